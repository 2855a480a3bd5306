#' Hazard ratios and odds ratios, as msm gives them
#'
#' They are for the parametric terms. [plot.msmgam()] shows the smooths.
#'
#' @inheritParams qmatrix.msm
#' @param cl The level of the limits, which come from standard errors.
#' @param hazard.scale,odds.scale The change in each column of the design that a ratio is for.
#' @return A list with a matrix for each column.
#' @seealso [extractors]
#' @export
hazard.msm <- function(x, hazard.scale = 1, cl = 0.95) {
  if (!is_ours(x)) {
    return(passed_on("hazard.msm"))
  }
  x <- up_to_date(x)
  rows <- vapply(x$pairs, function(pair) paste(msm_names(x)[pair], collapse = " - "), "")
  found <- ratios(x, effects_on(x, x$pairs, "-"), rows, "HR", hazard.scale, "hazard.scale", cl)
  if (length(found)) {
    return(found)
  }
  if (nrow(x$smooths)) {
    "No parametric covariates on transition intensities. plot() shows the smooths."
  } else {
    "No covariates on transition intensities"
  }
}

#' @rdname hazard.msm
#' @export
odds.msm <- function(x, odds.scale = 1, cl = 0.95) {
  if (!is_ours(x)) {
    return(passed_on("odds.msm"))
  }
  x <- up_to_date(x)
  if (!length(x$errors)) {
    refuse("model", "This fit has no misclassification. Add it with ematrix.")
  }
  rows <- vapply(
    x$errors,
    function(pair) paste("Obs", msm_names(x)[pair[2]], "|", msm_names(x)[pair[1]]),
    ""
  )
  found <- ratios(x, effects_on(x, x$errors, " read as "), rows, "OR", odds.scale, "odds.scale", cl)
  if (length(found)) found else "No covariates on misclassification probabilities"
}

ratios <- function(x, effects, rows, name, scale, argument, cl) {
  if (!length(scale) %in% c(1, length(effects))) {
    refuse(
      "model",
      argument,
      " needs one number, or one for each of ",
      toString(names(effects)),
      "."
    )
  }
  z <- stats::qnorm((1 + checked_level(cl)) / 2)
  Map(
    function(effect, scale) {
      table <- exp(scale * (effect$estimate + outer(effect$se, c(0, -z, z))))
      dimnames(table) <- list(rows, c(name, "L", "U"))
      if (x$certain) table[, 1, drop = FALSE] else table
    },
    effects,
    rep_len(scale, length(effects))
  )
}

# For each column of the design, its whole effect on each pair: their own, shared or fixed.
effects_on <- function(x, pairs, joint) {
  labels <- vapply(pairs, paste, "", collapse = joint)
  own <- x$effects[x$effects$predictor %in% labels, ]
  fixed <- x[["fixed"]][x[["fixed"]]$predictor %in% labels, ]
  names <- setdiff(c(own$column, fixed$column), BASELINE)
  written <- names(design_columns(x, x$panel$arguments$frame %or% rows_for_means(x)))
  names <- names[order(match(names, written))]
  lapply(stats::setNames(nm = names), function(name) {
    rows <- own[own$column == name, ]
    weights <- outer(labels, rows$predictor, "==") * rep(rows$multiplier, each = length(labels))
    held <- outer(labels, fixed$predictor[fixed$column == name], "==") %*%
      as.numeric(fixed$value[fixed$column == name])
    variances <- rowSums(
      weights %*% stats::vcov(x)[rows$coefficient, rows$coefficient, drop = FALSE] * weights
    )
    list(estimate = drop(weights %*% stats::coef(x)[rows$coefficient] + held), se = sqrt(variances))
  })
}

baseline_of <- function(x) if (isFALSE(x[["center"]])) 0 else "mean"

# msm's fields such as `Qmatrices` and `EmatricesSE`. Changing rates are those of the first time.
msm_matrices <- function(x, field) {
  of_rates <- startsWith(field, "Q")
  pairs <- if (of_rates) x$pairs else x$errors
  kind <- sub("^.matrices", "", field)
  if (!length(pairs) || (x$certain && nzchar(kind))) {
    return(NULL)
  }
  limits <- limits_for(x, if (nzchar(kind)) "delta" else "none", EVERY_CI, x$cl)
  values <- (if (of_rates) intensity_matrices else error_matrices)(
    x,
    baseline_of(x),
    x$range[1],
    limits
  )
  baseline <- with_limits(values, limits, x, logit = !of_rates)
  cells <- do.call(rbind, pairs)
  links <- apply(values, 3, function(each) {
    log(each[cells] / if (of_rates) 1 else diag(each)[cells[, 1]])
  })
  links <- summarised(matrix(links, nrow(cells)), limits)
  effects <- c(
    list(list(estimate = links$estimates, se = links$SE)),
    effects_on(x, pairs, if (of_rates) "-" else " read as ")
  )
  names(effects)[1] <- if (of_rates) "logbaseline" else "logitbaseline"
  z <- stats::qnorm((1 + x$cl) / 2)
  matrices <- lapply(effects, function(effect) {
    shown <- switch(
      kind,
      SE = effect$se,
      L = effect$estimate - z * effect$se,
      U = effect$estimate + z * effect$se,
      effect$estimate
    )
    replace(0 * baseline$estimates, cells, shown)
  })
  c(matrices, list(baseline = baseline[[if (nzchar(kind)) kind else "estimates"]]))
}

# The outcomes' distributions, at the baseline's covariates.
outcome_table <- function(x) {
  if (is.null(x[["model"]]$arguments$outcomes)) {
    return(NULL)
  }
  limits <- limits_for(x, "delta", EVERY_CI, x$cl)
  found <- extracted(x, "fitted_outcomes", list(times = x$range[1]), list(baseline_of(x)), limits)
  values <- summarised(found$values, limits)
  cbind(found$cells, estimate = values$estimates, se = values$SE %or% 0)
}
