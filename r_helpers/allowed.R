# The formula allow-list. Text is parsed and its tree checked before any of it is evaluated, and
# it is then evaluated where only these functions exist. docs/formulas.md lists them for users.

SMOOTHS <- c("s", "te", "ti", "t2")
BASES <- c("cr", "cs", "cc", "ps", "cp", "bs", "tp", "ts", "re", "fs", "sz", "ad", "gp", "ds")
SUMMARIES <- c("mean", "median", "sd", "min", "max", "quantile")
CONSTANTS <- list(T = TRUE, F = FALSE, pi = pi)
ALLOWED <- list(
  base = c(
    "(", "+", "-", "*", "/", "^", "%%", "%/%", ":", "%in%",
    "<", "<=", ">", ">=", "==", "!=", "&", "|", "!",
    "I", "c", "list", "abs", "sign", "sqrt", "exp", "expm1", "log", "log2", "log10", "log1p",
    "sin", "cos", "tan", "tanh", "floor", "ceiling", "round", "pmin", "pmax", "ifelse",
    "as.numeric", "as.integer", "as.logical", "factor", "as.factor", "ordered", "cut", "scale",
    "mean", "min", "max", "seq", "interaction", "as.ordered"
  ),
  stats = c("relevel", "poly", "offset", "median", "sd", "quantile"),
  splines = c("ns", "bs"),
  mgcv = SMOOTHS
)

# A formula needs a few cut points, and must not be able to fill the memory with them.
short_seq <- function(from = 1, to = NULL, by = NULL, length.out = NULL) {
  arguments <- Filter(Negate(is.null), list(from = from, to = to, by = by, length.out = length.out))
  count <- if (is.null(length.out)) abs(c(to, 1)[1] - from[1]) / abs(c(by, 1)[1]) else length.out
  if (any(lengths(arguments) != 1) || !isTRUE(count <= 1e4)) {
    stop("seq() takes single numbers, and may give at most 10,000 values")
  }
  do.call(seq.default, arguments)
}

# The environment that formulas are evaluated in. `pkg::f` has been checked, and just means `f`.
formula_functions <- local({
  known <- NULL
  function() {
    if (is.null(known)) {
      home <- list2env(CONSTANTS, parent = emptyenv())
      for (package in c("base", "stats", "splines")) {
        for (name in ALLOWED[[package]]) home[[name]] <- getExportedValue(package, name)
      }
      home$seq <- short_seq
      home[["::"]] <- function(package, name) home[[as.character(substitute(name))]]
      known <<- home
    }
    known
  }
})

as_text <- function(expression, ...) {
  paste(deparse(expression, width.cutoff = 500L, backtick = TRUE, ...), collapse = " ")
}

# The allowed function that a call calls, or "" for anything else.
function_name <- function(call) {
  if (!is.call(call)) return("")
  head <- call[[1]]
  if (is.symbol(head) && as.character(head) %in% unlist(ALLOWED)) return(as.character(head))
  qualified <- is.call(head) && length(head) == 3 && identical(head[[1]], quote(`::`)) &&
    is.symbol(head[[2]]) && is.symbol(head[[3]])
  if (qualified && as.character(head[[3]]) %in% ALLOWED[[as.character(head[[2]])]]) {
    return(as.character(head[[3]]))
  }
  ""
}

# Check a tree, and return the names of the variables in it.
check_tree <- function(tree, text, smooth_allowed) {
  if (is.symbol(tree)) return(setdiff(as.character(tree), ""))
  if (!is.call(tree)) return(character())
  name <- function_name(tree)
  if (name == "") {
    words <- grep("^[[:alpha:]]", unlist(ALLOWED), value = TRUE)
    refuse(
      "model", "The formula '", text, "' calls ", as_text(tree[[1]]), ", which is not allowed. ",
      "Compute the column in Python instead. Formulas may use arithmetic, comparisons and: ",
      paste(sort(words), collapse = ", "), "."
    )
  }
  if (name %in% SMOOTHS && !smooth_allowed) {
    refuse(
      "model", "In the formula '", text, "', ", as_text(tree), " must be a term of its own. ",
      "For an interaction with a smooth, use by= or ti()."
    )
  }
  if (name == "|" && smooth_allowed) {
    refuse(
      "model", "The formula '", text, "' has a term with '|'. Write a random effect as ",
      "s(group, bs='re'), and a logical 'or' inside I()."
    )
  }
  inner <- smooth_allowed && name %in% c("+", "-", "(")
  unique(unlist(lapply(as.list(tree)[-1], check_tree, text, inner)))
}

variables_in <- function(tree) as.character(check_tree(tree, "", TRUE))

parse_checked <- function(text, is_formula = FALSE) {
  # Given no text, parse() would wait for some from the console.
  if (!is.character(text) || length(text) != 1) refuse("model", "A formula is missing.")
  pasted <- any(utf8ToInt(enc2utf8(text)) %in% c(0xA0, 0x2018, 0x2019, 0x201C, 0x201D))
  hint <- if (pasted) " (retype its curly quotes or non-breaking spaces)"
  parsed <- explaining(
    "model", paste0("The formula '", text, "' is not valid R", hint),
    parse(text = text, keep.source = FALSE, encoding = "UTF-8")
  )
  if (length(parsed) != 1) {
    refuse(
      "model", "The formula '", text, "' must be one expression, such as '1' or 's(time) + x'."
    )
  }
  tree <- parsed[[1]]
  if (is_formula && is.call(tree) && identical(tree[[1]], quote(`~`))) {
    refuse("model", "The formula '", text, "' has a left-hand side. Give only what follows '~'.")
  }
  check_tree(tree, text, is_formula)
  tree
}

formula_of <- function(tree) {
  structure(call("~", tree), class = "formula", .Environment = formula_functions())
}

writes_one <- function(tree) {
  if (function_name(tree) %in% c("+", "(")) return(any(vapply(as.list(tree)[-1], writes_one, NA)))
  if (function_name(tree) == "-" && length(tree) == 3) return(writes_one(tree[[2]]))
  identical(tree, 1) || identical(tree, 1L)
}

formula_terms <- function(text) {
  tree <- parse_checked(text, is_formula = TRUE)
  explaining("model", paste0("The formula '", text, "' is not valid"), stats::terms(formula_of(tree)))
}

# What Python needs to know of a formula before it has any data.
describe_formula <- function(text) {
  terms <- formula_terms(text)
  list(
    variables = enc2utf8(variables_in(terms[[2]])),
    intercept = attr(terms, "intercept") == 1,
    writes_one = writes_one(terms[[2]])
  )
}
