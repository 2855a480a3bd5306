# msm's argument `covariates`, as rows over which Python averages the columns of the design.

# The rows that open an interval. A pooled fit keeps those of all its imputations.
rows_for_means <- function(x) {
  if (!is.null(x[["opening"]])) {
    return(x[["opening"]])
  }
  about <- x$panel$arguments
  opening_rows(about$frame, about$subject, about$time, x$covariates, x[["cuts"]], x[["unused"]])
}

design_columns <- function(x, rows) {
  designs <- lapply(
    unique(lapply(x$formulas, function(formula) formula[[length(formula)]])),
    function(side) {
      columns_of(call("~", side), rows)
    }
  )
  do.call(c, lapply(designs, `[[`, "columns"))[all_columns(designs)]
}

setting_of <- function(x, covariates) {
  rows <- rows_for_means(x)
  if (identical(covariates, "mean") && nrow(rows)) {
    used <- setdiff(intersect(x$covariates, names(rows)), x$groups)
    return(list(rows = if (length(used)) rows[used] else data.frame(none = 0)))
  }
  if (identical(covariates, "mean") || identical(covariates, 0) || identical(covariates, 0L)) {
    covariates <- list()
  }
  if (!is.list(covariates) || any(lengths(covariates) != 1) || anyNA(covariates)) {
    refuse("model", "covariates must be 0, \"mean\", or a list with one value for each.")
  }
  columns <- design_columns(x, x$panel$arguments$frame %or% rows)
  given <- named_values(x, lapply(covariates, as.vector), columns)
  row <- row_with(x, given, rows, columns)
  free <- setdiff(c(x$time, x$reading$options$rising), names(given))
  shifts <- vapply(columns, shift_of, 1, given, row, free, x)
  shifts <- shifts[shifts != 0]
  fixed <- x[["fixed"]]
  offsets <- if (NROW(fixed)) {
    tapply(fixed$value * shifts[fixed$column], fixed$predictor, sum, na.rm = TRUE)
  }
  list(rows = row, shifts = as.list(shifts), offsets = as.list(offsets))
}

# The values by name, with a period turned into a time within it.
named_values <- function(x, given, columns) {
  parts <- do.call(c, unname(columns))
  labels <- unique(sub("^timeperiod.*", "timeperiod", vapply(parts, `[[`, "", "label")))
  if (length(given) && is.null(names(given))) {
    if (length(given) != length(labels)) {
      refuse("model", "Name the covariates, or give one value for each of ", toString(labels), ".")
    }
    names(given) <- labels
  }
  if (length(x[["cuts"]]) && !is.null(given$timeperiod)) {
    period <- match(gsub(" ", "", given$timeperiod), period_labels(x$cuts))
    if (is.na(period)) {
      refuse("model", "timeperiod must be one of ", toString(period_labels(x$cuts)), ".")
    }
    given[[x$time]] <- c(x$range[1], x$cuts)[period]
    given$timeperiod <- NULL
  }
  known <- c(covariates_of(x), x$time, labels, vapply(parts, `[[`, "", "name"), names(columns))
  if (length(unknown <- setdiff(names(given), c(known, unseen_of(x))))) {
    caution(
      "argument",
      "The model has no covariate ",
      toString(unknown),
      ", so it is left out. It has ",
      if (length(x$covariates)) toString(covariates_of(x)) else "none",
      "."
    )
  }
  given[!names(given) %in% unknown]
}

unseen_of <- function(x) if (!is.null(x[["model"]]$arguments$subjects)) c("frailty", "stayer")

# One row of covariates. Those that are not given are zero or their first level, if that is valid.
row_with <- function(x, given, rows, columns) {
  in_formulas <- unique(unlist(lapply(x$formulas, all.vars)))
  inputs <- unlist(lapply(x[["derived"]], `[[`, "inputs"))
  others <- setdiff(
    intersect(c(in_formulas, inputs), names(rows)),
    c(x$time, x$groups, names(given))
  )
  row <- list2DF(c(
    list(none = 0),
    given[names(given) %in% c(covariates_of(x), x$time, unseen_of(x))]
  ))
  for (name in intersect(names(row), names(rows))) {
    row[[name]] <- like(row[[name]], rows[[name]], name)
  }
  for (name in others) {
    row[[name]] <- if (nrow(rows)) rows[[name]][1] else 0
  }
  for (name in setdiff(others, names(x[["derived"]]))) {
    values <- rows[[name]]
    zeroed <- replace(
      row,
      name,
      list(if (is.numeric(values)) 0 else sort(values, method = "radix")[1])
    )
    parts <- Filter(function(part) name %in% all.vars(part$call), do.call(c, unname(columns)))
    valid <- function(part) {
      is_code <- !is.null(part$coding) && is.numeric(values) && !0 %in% values # as in factor(x)
      !is_code && tryCatch(is.finite(value_on(part$call, zeroed)), error = function(e) TRUE)
    }
    if (all(vapply(parts, valid, NA)) && !name %in% inputs) row <- zeroed
  }
  with_derived(row, x)
}

like <- function(value, column, name) {
  if (is.logical(column)) {
    return(as.logical(value))
  }
  if (is.numeric(column)) {
    return(value)
  }
  levels <- levels(as.factor(column))
  if (!value %in% levels) {
    refuse("data", name, " has no level \"", value, "\". Its levels are ", toString(levels), ".")
  }
  factor(value, levels, ordered = is.ordered(column))
}

# How far a column must move from its value on the row, to be what msm would make of `given`.
shift_of <- function(column, given, row, free, x) {
  uses <- function(call) setdiff(all.vars(call), c("T", "F", "pi"))
  sources <- function(call) covariates_of(list(covariates = uses(call), derived = x[["derived"]]))
  whole <- column_call(column)
  if (any(uses(whole) %in% free) || !all(uses(whole) %in% names(row))) {
    return(0)
  }
  wanted <- vapply(
    column,
    function(part) {
      if (all(sources(part$call) %in% names(given))) {
        return(value_on(part$call, row))
      }
      if (!is.null(part$coding) && part$label %in% names(given)) {
        return(part$coding[[as.character(like(
          given[[part$label]],
          names(part$coding),
          part$label
        ))]])
      }
      given[[part$name]] %or% if (isTRUE(part$is_dummy)) value_on(part$call, row) else 0
    },
    1
  )
  (given[[paste(vapply(column, `[[`, "", "name"), collapse = ":")]] %or% prod(wanted)) -
    value_on(whole, row)
}
