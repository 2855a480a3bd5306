#' Probabilities and expected times, as msm gives them
#'
#' See [extractors] for what these share. Rates that change with time are followed exactly.
#'
#' @inheritParams qmatrix.msm
#' @param t,tot How long after the start.
#' @param t1 The time at which to start. By default it is 0, as in msm; but if the rates change and
#'   the data begin later, it is required.
#' @param t2 The time at which to end.
#' @param times,piecewise.times Times at which the covariates change.
#' @param covariates `"mean"`, `0`, or a list of values by name. For `pmatrix.piecewise.msm()`, a
#'   list of those with one for each period.
#' @param piecewise.covariates The same, for the periods between `piecewise.times`.
#' @param start The state at the start, or shares of each. `"all"` gives a result from each state.
#' @param end The states to report.
#' @param fromt How long after the start the counting begins.
#' @param num.integ Not needed.
#' @param discount A rate of discounting.
#' @param env Whether to count visits, and not time.
#' @param tostate The states to be reached.
#' @param qmatrix,qlist For msm's own function, in place of a fit.
#' @return What msm's function of the same name gives.
#' @examplesIf backend_available()
#' Q <- rbind(c(0, 1, 0, 0), c(0, 0, 1, 0), c(0, 0, 0, 1), 0)
#' fit <- msmgam(state ~ months, subject = ptnum, data = msm::psor, qmatrix = Q)
#' pmatrix.msm(fit, t = 10, ci = "normal")
#' totlos.msm(fit)
#' @export
pmatrix.msm <- function(
  x = NULL,
  t = 1,
  t1 = 0,
  covariates = "mean",
  ci = c("none", "normal", "bootstrap"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  qmatrix = NULL,
  ...
) {
  if (!is_ours(x)) {
    return(passed_on("pmatrix.msm"))
  }
  x <- up_to_date(x)
  t1 <- start_asked(x, if (!missing(t1)) t1, covariates)
  limits <- limits_for(x, ci, DRAWN_CI, cl, B, cores)
  as_estimate(probabilities(x, t1, t1 + checked_time(t, "t", 0), list(covariates), NULL, limits))
}

DRAWN_CI <- c("none", "normal", "bootstrap")

probabilities <- function(x, start, end, covariates, cuts, limits) {
  values <- by_states(
    x,
    "transition_probabilities",
    list(start = start, end = end),
    covariates,
    limits,
    cuts
  )
  found <- without_se(values, limits, x)
  if (limits$asked) found else found$estimates
}

#' @rdname pmatrix.msm
#' @export
pmatrix.piecewise.msm <- function(
  x = NULL,
  t1,
  t2,
  times,
  covariates,
  ci = c("none", "normal", "bootstrap"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  qlist = NULL,
  ...
) {
  if (!is_ours(x)) {
    return(passed_on("pmatrix.piecewise.msm"))
  }
  x <- up_to_date(x)
  periods <- checked_periods(covariates, times)
  limits <- limits_for(x, ci, DRAWN_CI, cl, B, cores)
  probabilities(x, checked_time(t1, "t1"), checked_time(t2, "t2"), periods, times, limits)
}

checked_periods <- function(periods, times, otherwise = NULL) {
  if (is.null(periods) && is.null(times)) {
    return(list(otherwise))
  }
  if (
    !is.list(periods) || length(periods) != length(times) + 1 || is.unsorted(times, strictly = TRUE)
  ) {
    refuse(
      "model",
      "Give rising times, and a list of covariates for each of the ",
      length(times) + 1,
      " periods that they make."
    )
  }
  periods
}

# The shares in each state at the start.
starting_shares <- function(x, start) {
  size <- length(x$states)
  if (length(start) == 1) {
    return(as.numeric(seq_len(size) == state_number(start, x$states)))
  }
  if (!is.numeric(start) || length(start) != size || !isTRUE(all(start >= 0) && any(start > 0))) {
    refuse("model", "start must be one state, or a share for each of the ", size, " states.")
  }
  start
}

# From an array by starting state, the mixture. A state that no one starts in may have infinite
# values.
mixed <- function(values, shares) colSums(values[shares > 0, , , drop = FALSE] * shares[shares > 0])

# A vector of estimates, with any limits in two more rows.
with_rows_of_limits <- function(values, limits, first) {
  found <- summarised(values, limits)
  if (limits$ci == "none") {
    return(found$estimates)
  }
  `rownames<-`(rbind(found$estimates, found$L, found$U), c(first, tail_names(limits)))
}

#' @rdname pmatrix.msm
#' @export
totlos.msm <- function(
  x,
  start = 1,
  end = NULL,
  fromt = 0,
  tot = Inf,
  covariates = "mean",
  piecewise.times = NULL,
  piecewise.covariates = NULL,
  num.integ = FALSE,
  discount = 0,
  env = FALSE,
  ci = c("none", "normal", "bootstrap"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  ...,
  t1 = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("totlos.msm"))
  }
  x <- up_to_date(x)
  periods <- checked_periods(piecewise.covariates, piecewise.times, covariates)
  t1 <- start_asked(x, t1 %or% if (length(piecewise.times)) 0, covariates)
  if (checked_time(fromt, "fromt", 0) > checked_time(tot, "tot", 0)) {
    refuse("model", "tot must not be less than fromt.")
  }
  shares <- starting_shares(x, start)
  limits <- limits_for(x, ci, DRAWN_CI, cl, B, cores)
  until <- function(time) {
    options <- list(start = t1, end = t1 + time, discount = discount)
    quantity <- if (env) "expected_entries" else "time_in_states"
    mixed(by_states(x, quantity, options, periods, limits, piecewise.times), shares)
  }
  found <- with_rows_of_limits(until(tot) - if (fromt > 0) until(fromt) else 0, limits, "res")
  end <- state_number(end %or% seq_along(x$states), x$states)
  if (is.matrix(found)) {
    `colnames<-`(found, msm_names(x))[, end]
  } else {
    stats::setNames(found, msm_names(x))[end]
  }
}

#' @rdname pmatrix.msm
#' @export
envisits.msm <- function(
  x = NULL,
  start = 1,
  end = NULL,
  fromt = 0,
  tot = Inf,
  covariates = "mean",
  piecewise.times = NULL,
  piecewise.covariates = NULL,
  num.integ = FALSE,
  discount = 0,
  ci = c("none", "normal", "bootstrap"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  ...,
  t1 = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("envisits.msm"))
  }
  totlos.msm(
    x,
    start,
    end,
    fromt,
    tot,
    covariates,
    piecewise.times,
    piecewise.covariates,
    num.integ,
    discount,
    TRUE,
    ci,
    cl,
    B,
    cores,
    t1 = t1
  )
}

#' @rdname pmatrix.msm
#' @export
efpt.msm <- function(
  x = NULL,
  qmatrix = NULL,
  tostate,
  start = "all",
  covariates = "mean",
  ci = c("none", "normal", "bootstrap"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  ...,
  t1 = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("efpt.msm"))
  }
  x <- up_to_date(x)
  to <- state_number(if (is.character(tostate)) sub("^State ", "", tostate) else tostate, x$states)
  options <- list(start = start_asked(x, t1, covariates), to = as.list(to))
  limits <- limits_for(x, ci, DRAWN_CI, cl, B, cores)
  times <- apply(
    by_states(x, "first_passage_times", options, list(covariates), limits, fill = Inf),
    3,
    diag
  )
  times[to, ] <- 0
  if (identical(start, "all")) {
    return(with_rows_of_limits(times, limits, "est"))
  }
  shares <- starting_shares(x, start)
  found <- with_rows_of_limits(
    mixed(array(times, c(nrow(times), 1, ncol(times))), shares / sum(shares)),
    limits,
    ""
  )
  as.matrix(found)
}

#' @rdname pmatrix.msm
#' @export
ppass.msm <- function(
  x = NULL,
  qmatrix = NULL,
  tot,
  start = "all",
  covariates = "mean",
  piecewise.times = NULL,
  piecewise.covariates = NULL,
  ci = c("none", "normal", "bootstrap"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  ...,
  t1 = NULL
) {
  if (!is_ours(x)) {
    return(passed_on("ppass.msm"))
  }
  x <- up_to_date(x)
  periods <- checked_periods(piecewise.covariates, piecewise.times, covariates)
  t1 <- start_asked(x, t1 %or% if (length(piecewise.times)) 0, covariates)
  options <- list(start = t1, end = t1 + checked_time(tot, "tot", 0))
  limits <- limits_for(x, ci, DRAWN_CI, cl, B, cores)
  values <- by_states(x, "passage_probabilities", options, periods, limits, piecewise.times)
  for (state in seq_along(x$states)) {
    values[state, state, ] <- 1
  }
  from <- msm_names(x)
  if (!identical(start, "all")) {
    shares <- starting_shares(x, start)
    values <- array(mixed(values, shares / sum(shares)), c(1, dim(values)[-1]))
    from <- "start"
  }
  found <- lapply(summarised(values, limits), `dimnames<-`, list(from = from, to = msm_names(x)))
  if (limits$ci == "none") found$estimates else as_estimate(found[names(found) != "SE"])
}
