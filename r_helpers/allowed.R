# The formula allow-list. Text is parsed and its tree checked before any of it is evaluated, and
# it is then evaluated where only these functions exist. docs/formulas.md lists them for users.

SMOOTHS <- c("s", "te", "ti", "t2")
BASES <- c("cr", "cs", "cc", "ps", "cp", "bs", "tp", "ts", "re", "fs", "sz", "ad", "gp", "ds")
SUMMARIES <- c("mean", "median", "sd", "min", "max", "quantile")
CONSTANTS <- list(T = TRUE, F = FALSE, pi = pi)
MOST_DEPTH <- 64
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
  mgcv = SMOOTHS,
  pymsmgam = "named"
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

# A function whose arguments of size cannot ask for more columns than a model may have.
bounded <- function(name, make, sizes) {
  force(name); force(make); force(sizes)
  function(x, ...) {
    given <- as.list(match.call(make, as.call(c(list(make, x = 0), list(...)))))[-1]
    asked <- Filter(function(size) is.numeric(size) && length(size) == 1, given[names(given) %in% sizes])
    if (any(unlist(asked) > MOST_COLUMNS, na.rm = TRUE)) {
      stop(name, "() may give at most ", MOST_COLUMNS, " columns or levels")
    }
    make(x, ...)
  }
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
      home$named <- function(name, value) value
      home$seq <- short_seq
      home[[":"]] <- function(from, to) if (is.factor(from)) from:to else short_seq(from[1], to[1])
      home$cut <- bounded("cut", cut.default, "breaks")
      home$poly <- bounded("poly", stats::poly, c("degree", ""))
      home$ns <- bounded("ns", splines::ns, "df")
      home$bs <- bounded("bs", splines::bs, c("df", "degree"))
      home[["::"]] <- function(package, name) home[[as.character(substitute(name))]]
      known <<- home
    }
    known
  }
})

allowed_functions <- function() unname(unlist(ALLOWED))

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

# Check a tree, and return the names of the variables in it. R embedded in Python cannot tell when
# its stack is full, so this walks the tree with a list, and refuses one too deep for other helpers.
# The sum that makes up a formula adds no depth, as they take its terms one at a time.
check_tree <- function(tree, text, smooth_allowed) {
  waiting <- list(list(tree = tree, is_term = smooth_allowed, depth = 0))
  found <- character()
  steps <- 0
  while (length(waiting)) {
    node <- waiting[[length(waiting)]]
    waiting[[length(waiting)]] <- NULL
    if (is.symbol(node$tree)) found[length(found) + 1] <- as.character(node$tree)
    if (!is.call(node$tree)) next
    name <- check_call(node$tree, text, node$is_term)
    is_term <- node$is_term && name %in% c("+", "-", "(")
    is_sum <- is_term && length(node$tree) == 3
    steps <- steps + is_sum
    if (node$depth >= MOST_DEPTH || steps >= MOST_COLUMNS) {
      refuse(
        "model", "The formula '", strtrim(text, 60), "...' is too long. The limits are ", MOST_COLUMNS,
        " terms, and ", MOST_DEPTH, " operations inside one another. Make it a column of the data."
      )
    }
    for (k in rev(seq_along(node$tree)[-1])) {
      if (!identical(node$tree[[k]], quote(expr = ))) {
        depth <- node$depth + !(is_sum && k == 2)
        waiting[[length(waiting) + 1]] <- list(tree = node$tree[[k]], is_term = is_term, depth = depth)
      }
    }
  }
  unique(found)
}

# The name of the function that a call calls, if it may be called there.
check_call <- function(tree, text, is_term) {
  name <- function_name(tree)
  if (name == "") {
    words <- grep("^[[:alpha:]]", unlist(ALLOWED), value = TRUE)
    refuse(
      "model", "The formula '", text, "' calls ", as_text(tree[[1]]), ", which is not allowed. ",
      "Make it a column of the data instead. Formulas may use arithmetic, comparisons and: ",
      paste(sort(words), collapse = ", "), "."
    )
  }
  if (name %in% SMOOTHS && !is_term) {
    refuse(
      "model", "In the formula '", text, "', ", as_text(tree), " must be a term of its own. ",
      "For an interaction with a smooth, use by= or ti()."
    )
  }
  if (name == "named" && !(length(tree) == 3 && is.character(tree[[2]]) && is.null(names(tree)))) {
    refuse("model", "named() takes a name in quotes and a value, as in named('old', age > 60).")
  }
  if (name == "|" && is_term && nzchar(text)) { # with no text, it is a part of a checked tree
    refuse(
      "model", "The formula '", text, "' has a term with '|'. Write a random effect as ",
      "s(group, bs='re'), and a logical 'or' inside I()."
    )
  }
  name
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

# The parts of a sum, as a list of those `added` and a list of those `removed`.
summands <- function(tree) {
  parts <- list(added = list(), removed = list())
  while (function_name(tree) %in% c("+", "-") && length(tree) == 3) {
    side <- if (function_name(tree) == "+") "added" else "removed"
    parts[[side]] <- c(parts[[side]], list(tree[[3]]))
    tree <- tree[[2]]
  }
  parts$added <- c(parts$added, list(tree))
  parts
}

writes_one <- function(tree) {
  for (part in summands(tree)$added) {
    if (identical(part, 1) || identical(part, 1L)) return(TRUE)
    if (function_name(part) %in% c("+", "(") && writes_one(part[[2]])) return(TRUE)
  }
  FALSE
}

# The most terms that a formula can expand to. A product of n factors has 2^n - 1.
term_count <- function(tree) {
  name <- function_name(tree)
  if (!name %in% c("+", "-", "(", "*", ":", "/", "%in%", "^")) return(1)
  if (length(tree) == 2) return(term_count(tree[[2]]))
  if (name %in% c("+", "-")) return(sum(vapply(do.call(c, summands(tree)), term_count, 1)))
  left <- term_count(tree[[2]])
  if (name == "^") {
    order <- if (is.numeric(tree[[3]])) min(tree[[3]], left, MOST_COLUMNS) else 1
    return(sum(choose(min(left, 1e6), seq_len(order))))
  }
  right <- term_count(tree[[3]])
  switch(name, "*" = left + right + left * right, ":" = left * right, left + right)
}

formula_terms <- function(text) {
  tree <- parse_checked(text, is_formula = TRUE)
  if ((count <- term_count(tree)) > MOST_COLUMNS + 1) {
    refuse(
      "model", "The formula '", text, "' expands to ", format(count, big.mark = ","),
      " terms, and the limit is ", MOST_COLUMNS, ". For pairs alone, write (a + b + c)^2."
    )
  }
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
