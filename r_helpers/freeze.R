# Freezing an expression: whatever it learns from the training data (levels, knots, centres,
# break points) is written into it, at any depth, so that each new row gives its own answer.

# Evaluated for columns of the data. R's "NaNs produced" is dropped: Python names those rows.
evaluate <- function(tree, data) {
  explaining(
    "model", paste0("R cannot compute ", as_text(tree)),
    suppressWarnings(eval(tree, data, formula_functions()))
  )
}

uses_data <- function(tree, data) any(variables_in(tree) %in% names(data))

freeze <- function(tree, data) {
  if (function_name(tree) == "named") return(freeze(tree[[3]], data))
  if (!is.call(tree) || !uses_data(tree, data)) return(tree)
  for (i in seq_along(tree)[-1]) if (is.call(tree[[i]])) tree[[i]] <- freeze(tree[[i]], data)
  name <- function_name(tree)
  if (name %in% SUMMARIES) return(unname(evaluate(tree, data)))
  learner <- switch(name,
    factor = , as.factor = , ordered = , as.ordered = freeze_factor,
    interaction = freeze_interaction,
    cut = freeze_cut,
    poly = , ns = , bs = , scale = freeze_basis,
    return(tree)
  )
  value <- evaluate(tree, data) # first, as it refuses a size that is too large
  learner(tree, name, value, data)
}

freeze_factor <- function(tree, name, value, data) {
  if (name %in% c("ordered", "as.ordered")) tree$ordered <- TRUE
  tree[[1]] <- quote(factor)
  tree <- match.call(factor, tree)
  if (is.null(tree$levels)) tree$levels <- levels(factor(evaluate(tree$x, data)))
  tree
}

freeze_interaction <- function(tree, name, value, data) {
  call("factor", tree, levels = levels(droplevels(value)))
}

freeze_cut <- function(tree, name, value, data) {
  tree <- match.call(cut.default, tree)
  count <- evaluate(tree$breaks, data)
  if (length(count) == 1) {
    # As documented for cut(): equal widths, with the ends moved out by a thousandth of the range.
    ends <- range(evaluate(tree$x, data))
    breaks <- seq(ends[1], ends[2], length.out = count + 1)
    breaks[c(1, count + 1)] <- ends + c(-1, 1) * diff(ends) / 1000
    tree$breaks <- breaks
  }
  tree
}

freeze_basis <- function(tree, name, value, data) {
  learnt <- function(what) unname(attr(value, what))
  if (name == "poly") {
    tree$coefs <- attr(value, "coefs")
    return(tree)
  }
  x <- match.call(formula_functions()[[name]], tree)$x
  if (name == "scale") {
    or_false <- function(number) if (is.null(number)) FALSE else number
    return(call("scale", x, or_false(learnt("scaled:center")), or_false(learnt("scaled:scale"))))
  }
  frozen <- call(name, x, Boundary.knots = learnt("Boundary.knots"), intercept = learnt("intercept"))
  if (length(learnt("knots"))) frozen$knots <- as.numeric(learnt("knots"))
  if (name == "bs") frozen$degree <- learnt("degree")
  frozen
}

row_count <- function(data) if (length(data)) length(data[[1]]) else 1L

take_rows <- function(x, rows) if (is.matrix(x)) x[rows, , drop = FALSE] else x[rows]

# The numbers written in an expression. Those in a function of time are where it may jump.
numbers_in <- function(tree) {
  if (is.call(tree)) unlist(lapply(as.list(tree)[-1], numbers_in)) else if (is.numeric(tree)) tree
}

JUMPING <- c(
  "<", "<=", ">", ">=", "==", "!=", "%in%", "%/%", "%%",
  "floor", "ceiling", "round", "sign", "cut", "as.integer", "as.logical"
)

# The calls within a tree that are constant but for their jumps.
steps_in <- function(tree) {
  if (!is.call(tree)) return(list())
  inner <- do.call(c, lapply(as.list(tree)[-1], steps_in))
  if (function_name(tree) == "%%") tree[[1]] <- quote(`%/%`)
  c(if (function_name(tree) %in% JUMPING) list(tree), inner)
}

# A matrix whose rows are equal for two rows of data unless some column jumps between them.
step_values <- function(columns, data) {
  data <- as_columns(data)
  steps <- do.call(c, lapply(columns, function(column) steps_in(parse_checked(column$call))))
  n <- row_count(data)
  values <- vapply(steps, function(tree) rep_len(as.numeric(evaluate(tree, data)), n), numeric(n))
  values[is.na(values)] <- -Inf
  values
}

# One column of a model frame, as plain data: its frozen text and, for a factor, its levels.
# With `flag_levels`, a logical is a factor too.
learn_column <- function(tree, data, flag_levels = FALSE) {
  name <- if (function_name(tree) == "named") tree[[2]] else as_text(tree)
  frozen <- freeze(tree, data)
  value <- evaluate(frozen, data)
  n <- row_count(data)
  if (is.call(frozen)) {
    rows <- unique(c(n, (n + 1) %/% 2, 2, 1))
    rows <- rows[rows <= n]
    row_by_row <- if (!uses_data(frozen, data)) {
      length(value) == 1
    } else {
      alone <- evaluate(frozen, lapply(data, take_rows, rows))
      NROW(value) == n && isTRUE(all.equal(as.vector(alone), as.vector(take_rows(value, rows))))
    }
    if (!row_by_row) {
      refuse(
        "model", "The term ", name, " does not give each row a value of its own, so it cannot be ",
        "computed for new data. Make it a column of the data instead."
      )
    }
  }
  if (flag_levels && is.logical(value)) value <- factor(value)
  if (is.character(value)) value <- factor(value, sort(unique(value), method = "radix"))
  levels <- if (is.factor(value)) enc2utf8(levels(droplevels(value)))
  if (length(levels) == 1) {
    refuse(
      "model", "The term ", name, " is constant: its only level is '", levels, "'. Remove it."
    )
  }
  if (length(levels) > MOST_COLUMNS) {
    refuse(
      "model", "The term ", name, " has ", length(levels), " levels, and the limit is ",
      MOST_COLUMNS, " coefficients. Merge levels, or make it a number."
    )
  }
  list(
    name = enc2utf8(name),
    call = enc2utf8(as_text(frozen, control = c("keepNA", "niceNames", "hexNumeric"))),
    levels = levels,
    ordered = is.ordered(value),
    variables = enc2utf8(intersect(variables_in(frozen), names(data))),
    numbers = as.numeric(numbers_in(frozen))
  )
}

# The values of a learnt column for any data. Its text is checked again at every use.
column_values <- function(column, data, n) {
  # With one row, poly(x, y) would take y for the degree.
  if (n == 1) data <- lapply(data, rep, 2)
  value <- evaluate(parse_checked(column$call), data)
  if (length(value) == 1) value <- rep(value, n) else if (n == 1) value <- take_rows(value, 1)
  if (is.null(column$levels)) return(value)
  coded <- factor(as.character(value), column$levels, ordered = column$ordered)
  if (anyNA(coded)) {
    row <- vapply(data[column$variables], function(x) as.character(x[which.max(is.na(coded))]), "")
    refuse(
      "data", "The term ", column$name, " has no level for ", toString(paste(names(row), "=", row)),
      ". Its levels are ", paste0("'", column$levels, "'", collapse = ", "), "."
    )
  }
  coded
}

# Python sends factors as codes and levels, so that their order never depends on R's locale.
as_columns <- function(data) {
  lapply(data, function(x) {
    if (!is.list(x)) return(x)
    structure(x$codes, levels = x$levels, class = c(if (x$ordered) "ordered", "factor"))
  })
}
