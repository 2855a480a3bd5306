# Asking Python for a quantity at several sets of coefficients, and msm's limits from the answers.

DELTA_STEP <- 1e-4 # in standard errors

# The kind and level of some limits, and the `sets` of coefficients that they need.
limits_for <- function(x, ci, choices, cl = 0.95, B = 1000, cores = NULL) {
  choices <- c(choices, "likelihood")
  ci <- choices[pmatch(ci[1], choices)]
  if (is.na(ci)) {
    refuse("model", "ci must be one of ", toString(dQuote(choices, FALSE)), ".")
  }
  if (!is.numeric(B) || !isTRUE(B >= 1)) {
    refuse("model", "B must be a positive number.")
  }
  limits <- list(asked = ci != "none", ci = if (x$certain) "none" else ci, cl = checked_level(cl))
  values <- if (limits$ci != "none") {
    arguments <- list(
      ci = ci,
      count = round(B),
      step = DELTA_STEP,
      cores = if (is.numeric(cores)) cores
    )
    backend("coefficient_sets", arguments, x, new_seed())$values
  }
  c(limits, list(sets = data.frame(values = as.numeric(values))))
}

new_seed <- function() sample.int(.Machine$integer.max, 1)

# An array by state, state and set of coefficients, the first being the estimate. `covariates` has a
# value for each period between the `cuts`.
by_states <- function(x, quantity, options, covariates, limits, cuts = NULL, fill = 0) {
  found <- extracted(x, quantity, options, covariates, limits, cuts)
  cells <- found$cells
  from <- cells$from_state %or% cells$true_state
  to <- if (quantity == "first_passage_times") {
    from
  } else {
    cells$to_state %or% cells$observed_state %or% from
  }
  size <- length(x$states)
  values <- matrix(fill, size^2, ncol(found$values))
  values[from + size * (to - 1), ] <- found$values
  array(values, c(size, size, ncol(values)))
}

extracted <- function(x, quantity, options, covariates, limits, cuts = NULL) {
  found <- backend(
    "extract",
    fit = x,
    list(
      quantity = quantity,
      options = options,
      settings = lapply(unname(covariates), setting_of, x = x),
      cuts = data.frame(time = as.numeric(cuts)),
      sets = limits$sets
    )
  )
  list(cells = found$cells, values = matrix(found$values, nrow(found$cells)))
}

# The `estimates`, `SE`, `L` and `U` of an array whose last dimension runs over the sets. The delta
# method works on the scale of the log, or of the logit.
summarised <- function(values, limits, logit = FALSE) {
  shape <- dim(values)[-length(dim(values))]
  values <- matrix(values, prod(shape))
  shaped <- function(x) if (length(shape) > 1) array(x, shape) else as.vector(x)
  estimate <- values[, 1]
  others <- values[, -1, drop = FALSE]
  if (limits$ci == "none") {
    return(list(estimates = shaped(estimate)))
  }
  if (limits$ci == "delta") {
    up <- seq_len(ncol(others) / 2)
    se <- sqrt(rowSums((others[, up, drop = FALSE] - others[, -up, drop = FALSE])^2)) /
      (2 * DELTA_STEP)
    se[is.infinite(estimate) | (logit & estimate > 1 - 1e-12)] <- 0
    half <- stats::qnorm((1 + limits$cl) / 2) *
      ifelse(se > 0, se / estimate / (1 - logit * estimate), 0)
    moved <- function(by) {
      if (logit) stats::plogis(stats::qlogis(pmin(estimate, 1)) + by) else estimate * exp(by)
    }
    ends <- cbind(moved(-half), moved(half))
  } else {
    se <- apply(others, 1, stats::sd)
    ends <- t(apply(others, 1, stats::quantile, tails(limits), names = FALSE, na.rm = TRUE))
  }
  lapply(list(estimates = estimate, SE = se, L = ends[, 1], U = ends[, 2]), shaped)
}

tails <- function(limits) (1 + c(-1, 1) * limits$cl) / 2

tail_names <- function(limits) names(stats::quantile(0, tails(limits)))

# msm prints these, and takes them apart with `[`.
as_estimate <- function(x) {
  loadNamespace("msm")
  structure(x, class = "msm.est")
}

with_state_names <- function(matrix, x) {
  if (!is.null(matrix)) `dimnames<-`(matrix, rep(list(msm_names(x)), 2))
}

# Whether the rates follow the time, and are not held by the covariates.
follows_time <- function(x, covariates) {
  x$varies && !(is.list(covariates) && any(c(x$time, "timeperiod") %in% names(covariates)))
}

time_asked <- function(x, value, covariates, argument, meaning) {
  if (is.null(value) && follows_time(x, covariates)) {
    refuse(
      "time",
      "The rates of this fit change with time. Give ",
      meaning,
      ", as in ",
      argument,
      " = ",
      signif(mean(x$range), 2),
      ". The data have ",
      x$time,
      " from ",
      signif(x$range[1], 4),
      " to ",
      signif(x$range[2], 4),
      "."
    )
  }
  checked_time(value %or% x$range[1], argument)
}

# msm starts at time 0, which serves unless the data begin later.
start_asked <- function(x, t1, covariates) {
  if (is.null(t1) && (length(x[["cuts"]]) || (x$range[1] <= 0 && x$range[2] > 0))) {
    t1 <- 0
  }
  time_asked(x, t1, covariates, "t1", "the time at which to start")
}

checked_time <- function(value, argument, least = -Inf) {
  if (!is.numeric(value) || !isTRUE(value >= least)) {
    refuse(
      "model",
      argument,
      " must be a single number",
      if (least == 0) " that is not negative",
      "."
    )
  }
  as.vector(value)
}
