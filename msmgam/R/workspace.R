# Formulas as R means them. Python's own R sees nothing of this session, so what a formula takes
# from the workspace is written into it: constants by value, and simple functions by their bodies.
# Any other call is computed here, as a derived column.

SMOOTHS <- c("s", "te", "ti", "t2")
OPERATORS <- c("+", "-", "*", "/", ":", "^", "(", "%in%")

# It gathers the columns that formulas add to `frame`. The `clocks` change between rows.
new_workspace <- function(frame, clocks) {
  list2env(list(frame = frame, clocks = clocks, derived = list()), parent = emptyenv())
}

head_of <- function(tree) if (is.call(tree)) sub("^.*::", "", deparse1(tree[[1]])) else ""

# Every formula within some arguments, at any depth.
resolved <- function(x, space) {
  if (inherits(x, "formula")) {
    x[[length(x)]] <- resolved_terms(x[[length(x)]], environment(x), space)
  } else if (inherits(x, "msmgam_part")) {
    x$arguments <- resolved(x$arguments, space)
  } else if (identical(class(x), "list")) {
    x[] <- lapply(x, resolved, space)
  }
  x
}

formulas_in <- function(x) {
  if (inherits(x, "formula")) {
    return(list(x))
  }
  if (inherits(x, "msmgam_part")) {
    x <- x$arguments
  }
  if (identical(class(x), "list")) do.call(c, unname(lapply(x, formulas_in)))
}

resolved_terms <- function(tree, env, space) {
  head <- head_of(tree)
  if (head %in% c("+", "-") && length(tree) == 3) {
    # in a loop, as a sum may be very long
    later <- list()
    while (head_of(tree) %in% c("+", "-") && length(tree) == 3) {
      later <- c(list(list(head_of(tree), resolved_terms(tree[[3]], env, space))), later)
      tree <- tree[[2]]
    }
    joined <- function(sum, term) call(term[[1]], sum, term[[2]])
    return(Reduce(joined, later, resolved_terms(tree, env, space)))
  }
  if (!head %in% c(OPERATORS, SMOOTHS, "offset")) {
    return(resolved_variable(tree, env, space))
  }
  names <- names(tree) %or% character(length(tree))
  for (k in seq_along(tree)[-1]) {
    is_option <- (head %in% SMOOTHS && !names[k] %in% c("", "by")) || (head == "^" && k == 3)
    value <- if (is_option) {
      tryCatch(eval(tree[[k]], env), error = function(e) {
        refuse("model", "In ", deparse1(tree), ": ", conditionMessage(e), ".")
      })
    } else if (head %in% OPERATORS) {
      resolved_terms(tree[[k]], env, space)
    } else {
      resolved_variable(tree[[k]], env, space)
    }
    if (is_option && !length(all.vars(tree[[k]]))) {
      next
    }
    tree[k] <- list(value)
  }
  tree
}

# One variable of a model frame, under the name that the user wrote.
resolved_variable <- function(tree, env, space) {
  if (!is.language(tree)) {
    return(tree)
  }
  known <- c(names(space$frame), space$clocks)
  written <- if (is.name(tree)) as.character(tree) else deparse1(tree)
  if (is.name(tree) && !written %in% known) {
    value <- get0(written, env)
    if (is.atomic(value) && length(value) == nrow(space$frame)) {
      space$frame[[written]] <- value
    }
    if (!is.matrix(value)) return(tree) # if it is no column either, Python says so
  }
  own <- lapply(stats::setNames(nm = known), as.name)
  inlined <- tryCatch(written_out(tree, env, own, space), msmgam_opaque = function(e) NULL)
  if (identical(inlined, tree)) {
    return(tree)
  }
  call("named", written, inlined %or% derived_column(tree, written, env, space))
}

opaque <- function() stop(errorCondition("", class = "msmgam_opaque"))

# A tree in terms of columns and of the functions that Python's R allows. `own` has the trees that
# names stand for: the columns themselves, or inside a function its arguments.
written_out <- function(tree, env, own, space, depth = 0) {
  if (!is.language(tree)) {
    return(tree)
  }
  if (is.name(tree) && as.character(tree) %in% names(own)) {
    return(own[[as.character(tree)]])
  }
  if (is.name(tree) && as.character(tree) %in% c("T", "F", "pi", "")) {
    return(tree)
  }
  head <- head_of(tree)
  definition <- if (is.call(tree) && is.name(tree[[1]])) get0(head, env, mode = "function")
  is_own <- is.function(definition) &&
    !is.primitive(definition) &&
    !isNamespace(environment(definition))
  is_allowed <- !is_own && head %in% allowed_functions()
  if (!is_allowed && (head %in% c("$", "@") || !any(all.vars(tree) %in% names(own)))) {
    return(workspace_value(tree, env, space))
  }
  if (!(is_allowed || is_own) || depth > 20) {
    opaque()
  }
  for (k in seq_along(tree)[-1]) {
    tree[k] <- list(written_out(tree[[k]], env, own, space, depth))
  }
  if (is_allowed) tree else body_of(definition, tree, space, depth + 1)
}

workspace_value <- function(tree, env, space) {
  value <- tryCatch(eval(tree, env), error = function(e) NULL)
  if (is.name(tree) && (is.null(value) || is.function(value))) {
    return(tree)
  }
  if (!is.atomic(value) || is.null(value) || !is.null(dim(value))) {
    opaque()
  }
  if (length(value) == nrow(space$frame)) {
    space$frame[[deparse1(tree)]] <- value
    return(as.name(deparse1(tree)))
  }
  if (is.object(value) && !is.factor(value)) {
    opaque()
  }
  as.vector(value)
}

# A function of assignments and one last expression, with its arguments put in.
body_of <- function(definition, call, space, depth) {
  env <- environment(definition)
  own <- as.list(match.call(definition, call))[-1]
  if ("..." %in% names(formals(definition))) {
    opaque()
  }
  for (name in setdiff(names(formals(definition)), names(own))) {
    own[name] <- list(written_out(formals(definition)[[name]], env, own, space, depth))
  }
  body <- body(definition)
  steps <- if (head_of(body) == "{") as.list(body)[-1] else list(body)
  for (step in steps[-length(steps)]) {
    if (!head_of(step) %in% c("<-", "=") || !is.name(step[[2]])) {
      opaque()
    }
    own[as.character(step[[2]])] <- list(written_out(step[[3]], env, own, space, depth))
  }
  last <- steps[[length(steps)]]
  written_out(if (head_of(last) == "return") last[[2]] else last, env, own, space, depth)
}

allowed_functions <- function() {
  if (is.null(child$allowed)) {
    child$allowed <- backend("allowed_functions", NULL)
  }
  child$allowed
}

# The name of a new column that holds a call's values, or a call that joins several such columns.
derived_column <- function(tree, name, env, space) {
  if (length(clock <- intersect(all.vars(tree), space$clocks))) {
    refuse(
      "model",
      name,
      " depends on ",
      clock[1],
      ", so it is needed between visits too. Write ",
      "its function with assignments, arithmetic, comparisons and: ",
      toString(sort(grep("^[a-z]", allowed_functions(), value = TRUE))),
      "."
    )
  }
  value <- column_value(name, eval(tree, space$frame, env))
  if (NROW(value) != nrow(space$frame)) {
    refuse("data", name, " needs a value for each row.")
  }
  tree <- stats::makepredictcall(value, tree)
  inputs <- intersect(all.vars(tree), names(space$frame))
  if (length(inputs)) {
    require_row_by_row(tree, name, value, space$frame, env)
  }
  names <- if (is.matrix(value)) paste0(name, seq_len(ncol(value))) else name
  for (k in seq_along(names)) {
    call <- if (is.matrix(value)) bquote(.(tree)[, .(k)]) else tree
    space$derived[[names[k]]] <- list(call = call, env = env, inputs = inputs)
    space$frame[[names[k]]] <- if (is.matrix(value)) as.vector(value[, k]) else value
  }
  if (is.matrix(value)) as.call(c(quote(cbind), lapply(names, as.name))) else as.name(name)
}

require_row_by_row <- function(tree, name, value, frame, env) {
  rows <- unique(round(seq(nrow(frame), 1, length.out = 4)))
  alone <- tryCatch(eval(tree, frame[rows, , drop = FALSE], env), error = function(e) NULL)
  within <- if (is.matrix(value)) value[rows, ] else value[rows]
  if (!isTRUE(all.equal(as.vector(alone), as.vector(within)))) {
    refuse(
      "model",
      "The value of ",
      name,
      " on a row depends on the other rows, so it cannot be ",
      "computed for new data. Make it a column of data."
    )
  }
}

# Covariates for a fit, as a data frame or a list, with its derived columns.
with_derived <- function(values, fit) {
  if (inherits(values, "msmgam_part") && is.data.frame(values$arguments$frame)) {
    values$arguments$frame <- with_derived(values$arguments$frame, fit)
  }
  if (!length(fit$derived) || !is.list(values) || inherits(values, "msmgam_part")) {
    return(values)
  }
  inputs <- unique(unlist(lapply(fit$derived, `[[`, "inputs")))
  for (name in names(fit$derived)) {
    column <- fit$derived[[name]]
    if (length(column$inputs) && all(column$inputs %in% names(values))) {
      values[[name]] <- column_value(name, eval(column$call, values, column$env))
    }
  }
  if (is.data.frame(values)) values else values[!names(values) %in% setdiff(inputs, fit$covariates)]
}

# The columns that users give for a fit: its own covariates, and those that others come from.
covariates_of <- function(fit) {
  inputs <- function(name) if (length(x <- fit$derived[[name]]$inputs)) x else name
  unique(unlist(lapply(fit$covariates, inputs)))
}

`%or%` <- function(x, otherwise) if (is.null(x)) otherwise else x
