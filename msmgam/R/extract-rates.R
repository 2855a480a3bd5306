#' Rates, sojourns and errors, as msm gives them
#'
#' See [extractors] for what these share.
#'
#' @param x A fit from [msmgam()] or from `msm()`.
#' @param covariates `"mean"`, `0`, or a list of values by name.
#' @param sojourn Whether to add the mean sojourn times.
#' @param ci The kind of limits: one of those shown, or `"likelihood"`.
#' @param cl,B,cores Their level; the number of draws or refits; and the workers for refits.
#' @param ind1,ind2 The row and column of the numerator, and of the denominator.
#' @param t The time at which rates or errors are wanted. It is required if they change with time.
#' @param t1 The time at which the stay begins, if the rates change. The answer follows them from
#'   then on. By default it is 0, unless the data begin later.
#' @param ... Passed on with a fit from `msm()`.
#' @return What msm's function of the same name gives.
#' @examplesIf backend_available()
#' Q <- rbind(c(0, 1, 0, 0), c(0, 0, 1, 0), c(0, 0, 0, 1), 0)
#' fit <- msmgam(state ~ months, subject = ptnum, data = msm::psor, qmatrix = Q,
#'               covariates = ~ hieffusn)
#' qmatrix.msm(fit, covariates = list(hieffusn = 1))
#' sojourn.msm(fit)
#' hazard.msm(fit)
#' @export
qmatrix.msm <- function(
  x,
  covariates = "mean",
  sojourn = FALSE,
  ci = c("delta", "normal", "bootstrap", "none"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  ...,
  t = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("qmatrix.msm"))
  }
  x <- up_to_date(x)
  t <- time_asked(x, t, covariates, "t", "the time")
  limits <- limits_for(x, ci, EVERY_CI, cl, B, cores)
  rates <- with_limits(intensity_matrices(x, covariates, t, limits), limits, x)
  stays <- if (sojourn) sojourns(x, covariates, t, limits)
  if (!limits$asked) {
    return(if (sojourn) stays$estimates else rates$estimates)
  }
  if (sojourn) {
    names(stays) <- sub("estimates", "", paste0("sojourn", names(stays)))
  }
  as_estimate(c(rates, list(fixed = fixed_cells(x, x$pairs, "-")), stays))
}

EVERY_CI <- c("delta", "normal", "bootstrap", "none")

with_limits <- function(values, limits, x, logit = FALSE) {
  found <- summarised(values, limits, logit)
  lapply(stats::setNames(nm = c("estimates", "SE", "L", "U")), function(name) {
    with_state_names(found[[name]], x)
  })
}

# An event within a state is no move, so the diagonal leaves it out.
intensity_matrices <- function(x, covariates, t, limits) {
  rates <- by_states(x, "intensities", list(times = t), list(covariates), limits)
  for (i in seq_along(x$states)) {
    rates[i, i, ] <- -colSums(matrix(rates[i, -i, ], length(x$states) - 1))
  }
  rates
}

sojourns <- function(x, covariates, t1, limits) {
  means <- by_states(x, "sojourn_times", list(start = t1), list(covariates), limits, fill = Inf)
  lapply(summarised(apply(means, 3, diag), limits), stats::setNames, msm_names(x))
}

# The cells whose every parameter is held, which msm prints without limits.
fixed_cells <- function(x, pairs, joint) {
  fixed <- moving <- matrix(FALSE, length(x$states), length(x$states))
  for (pair in pairs) {
    label <- paste(pair, collapse = joint)
    estimated <- label %in% c(x$effects$predictor, x$smooths$transition)
    moving[pair[1], pair[2]] <- TRUE
    fixed[pair[1], pair[2]] <- !estimated && !x$certain
  }
  diag(fixed) <- rowSums(moving) > 1 & rowSums(moving) == rowSums(fixed)
  fixed
}

#' @rdname qmatrix.msm
#' @export
sojourn.msm <- function(
  x,
  covariates = "mean",
  ci = c("delta", "normal", "bootstrap", "none"),
  cl = 0.95,
  B = 1000,
  ...,
  t1 = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("sojourn.msm"))
  }
  x <- up_to_date(x)
  t1 <- start_asked(x, t1, covariates)
  stays <- lapply(
    sojourns(x, covariates, t1, limits_for(x, ci, EVERY_CI, cl, B)),
    `[`,
    transient.msm(x)
  )
  if (length(stays) > 1) as.data.frame(stays) else stays
}

#' @rdname qmatrix.msm
#' @export
pnext.msm <- function(
  x,
  covariates = "mean",
  ci = c("normal", "bootstrap", "delta", "none"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  ...,
  t1 = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("pnext.msm"))
  }
  x <- up_to_date(x)
  options <- list(start = start_asked(x, t1, covariates))
  limits <- limits_for(x, ci, EVERY_CI, cl, B, cores)
  as_estimate(without_se(
    by_states(x, "next_state_probabilities", options, list(covariates), limits),
    limits,
    x
  ))
}

# msm names the rows and columns of the estimates alone.
without_se <- function(values, limits, x) {
  found <- summarised(values, limits)
  found$estimates <- with_state_names(found$estimates, x)
  found[names(found) != "SE"]
}

#' @rdname qmatrix.msm
#' @export
qratio.msm <- function(
  x,
  ind1,
  ind2,
  covariates = "mean",
  ci = c("delta", "normal", "bootstrap", "none"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  ...,
  t = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("qratio.msm"))
  }
  x <- up_to_date(x)
  cells <- lapply(list(ind1, ind2), state_number, x$states)
  if (any(lengths(cells) != 2)) {
    refuse("model", "ind1 and ind2 must each be a pair of states.")
  }
  t <- time_asked(x, t, covariates, "t", "the time")
  limits <- limits_for(x, ci, EVERY_CI, cl, B, cores)
  rates <- intensity_matrices(x, covariates, t, limits)
  each <- lapply(cells, function(cell) rates[cell[1], cell[2], ])
  if (each[[2]][1] == 0) {
    refuse("model", "The rate of ind2 is zero, so there is no ratio.")
  }
  found <- unlist(summarised(matrix(each[[1]] / each[[2]], 1), limits))
  stats::setNames(found, c("estimate", "se", "L", "U")[seq_along(found)])
}

#' @rdname qmatrix.msm
#' @export
ematrix.msm <- function(
  x,
  covariates = "mean",
  ci = c("delta", "normal", "bootstrap", "none"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  ...,
  t = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("ematrix.msm"))
  }
  x <- up_to_date(x)
  if (!length(x$errors)) {
    return(NULL)
  }
  limits <- limits_for(x, ci, EVERY_CI, cl, B, cores)
  errors <- with_limits(error_matrices(x, covariates, t, limits), limits, x, logit = TRUE)
  if (!limits$asked) {
    return(errors$estimates)
  }
  fixed <- fixed_cells(x, x$errors, " read as ")
  fixed[!seq_along(x$states) %in% vapply(x$errors, `[`, 1L, 1), ] <- !x$certain
  as_estimate(c(errors, list(fixed = fixed)))
}

error_matrices <- function(x, covariates, t, limits) {
  by_states(x, "misclassification", list(times = t), list(covariates), limits)
}

#' @rdname qmatrix.msm
#' @param qmatrix For msm's own function, in place of a fit.
#' @export
absorbing.msm <- function(x = NULL, qmatrix = NULL) {
  if (!is_ours(x)) {
    return(passed_on("absorbing.msm"))
  }
  stats::setNames(x$reading$absorbing, msm_names(x)[x$reading$absorbing])
}

#' @rdname qmatrix.msm
#' @export
transient.msm <- function(x = NULL, qmatrix = NULL) {
  if (!is_ours(x)) {
    return(passed_on("transient.msm"))
  }
  living <- setdiff(seq_along(x$states), x$reading$absorbing)
  stats::setNames(living, msm_names(x)[living])
}
