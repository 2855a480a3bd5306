#' Predict, plot and simulate
#'
#' @param object,x A fit from [msmgam()].
#' @param newdata A data frame or list of covariates, with a row for each profile, or a
#'   [pm_population()]; `plot()` averages over 100 of the fit's subjects by default.
#'   For `"forecast"` and `"decode"`, subjects' rows as in the fit's own data.
#'   For `simulate()`, a row for each subject; by default the first rows of the fit's own.
#' @param type What to predict. `"forecast"` and `"decode"` are for particular subjects.
#' @param times At which intensities are wanted; the ends of other predictions; or, for a forecast,
#'   how far past each last row. By default they run across the data, or for ever for a life
#'   expectancy, a sojourn and rewards. For `simulate()`, the visits; by default each subject's own
#'   rows, which for the dead end early.
#' @param start When the subject is in `from_state`; by default the data's earliest time, where msm
#'   has 0. The column `start` of the result shows it.
#' @param nsim,seed How many cohorts to simulate, and a value for [set.seed()].
#' @param ... Further arguments of the method of pymsmgam's `Fit` that `type` names, such as
#'   `level`, `draws`, `versus`, `discount` or `per_time = c("1" = 0.9)`.
#' @return A long data frame. Predictions have `estimate`, `lower` and `upper`, and `plot()` returns
#'   the one that it drew. Several simulated cohorts are numbered in `sim`. [set.seed()] fixes the
#'   draws.
#' @importFrom stats predict
#' @export
predict.msmgam <- function(object, newdata = NULL,
                           type = c("transition_probabilities", "intensities", "hazard_ratios",
                                    "occupancy", "survival", "time_in_states", "life_expectancy",
                                    "sojourn_times", "rewards", "passage_probabilities",
                                    "next_state_probabilities", "first_passage_times",
                                    "expected_entries", "excess_mortality", "visit_rates",
                                      "stayers",
                                    "misclassification", "fitted_outcomes", "initial_distribution",
                                    "forecast", "decode"),
                           times = NULL, start = object$range[1], ...) {
  type <- match.arg(type)
  across <- function(default = seq(start, object$range[2],
    length.out = 11)) if (is.null(times)) default else unname(times)
  arguments <- switch(type,
    decode = list(data = newdata),
    forecast = list(ahead = across(0), data = newdata),
    intensities = , hazard_ratios = , visit_rates = list(times = across(), at = newdata),
    stayers = , misclassification = , fitted_outcomes = ,
      initial_distribution = list(times = times, at = newdata),
    life_expectancy = , sojourn_times = , rewards = , first_passage_times = , excess_mortality =
      list(start = start, end = across(Inf), at = newdata),
    list(start = start, end = across(), at = newdata)
  )
  do.call(msmgam_call, c(list(object, type), utils::modifyList(arguments, list(...))),
    envir = parent.frame())
}

#' @rdname predict.msmgam
#' @export
plot.msmgam <- function(x, newdata = NULL, type = "intensities", times = NULL, ...) {
  if (is.null(times)) times <- seq(x$range[1], x$range[2], length.out = 61)[-1]
  if (is.null(newdata)) newdata <- average_subject(x)
  table <- predict(x, newdata, type, times, ...)
  cell <- do.call(paste, c(table[intersect(c("from_state", "to_state", "state", "measure"),
    names(table))], sep = " - "))
  old <- graphics::par(mfrow = grDevices::n2mfrow(length(unique(cell))), mar = c(4, 4, 2, 1))
  on.exit(graphics::par(old))
  for (name in unique(cell)) {
    own <- table[cell == name, ]
    top <- max(own$estimate, stats::quantile(own$upper, 0.8, na.rm = TRUE), na.rm = TRUE)
    graphics::plot(range(times), c(min(0, own$estimate), top), type = "n", main = name,
                   xlab = x$panel$arguments$time, ylab = gsub("_", " ", type))
    curves <- split(own, ceiling(seq_len(nrow(own)) / length(times)))
    for (k in seq_along(curves)) {
      curve <- curves[[k]]
      graphics::polygon(c(times, rev(times)), pmin(c(curve$lower, rev(curve$upper)), 10 * top),
                        col = grDevices::adjustcolor(k, 0.2), border = NA)
      graphics::lines(times, curve$estimate, col = k, lty = k)
    }
  }
  invisible(table)
}

# The fit's own subjects, on their first rows, in order of subject.
first_rows <- function(object) {
  about <- object$panel$arguments
  frame <- about$frame[order(about$frame[[about$subject]], about$frame[[about$time]]), ]
  first <- frame[!duplicated(frame[[about$subject]]), , drop = FALSE]
  first[stats::complete.cases(first[c(about$time, intersect(object$covariates, names(first)))]), ,
    drop = FALSE]
}

average_subject <- function(object) {
  first <- first_rows(object)
  used <- intersect(object$covariates, names(first))
  if (length(used)) pm_population(first[unique(round(seq(1, nrow(first), length.out = 100))), used,
    drop = FALSE])
}

#' @rdname predict.msmgam
#' @importFrom stats simulate
#' @export
simulate.msmgam <- function(object, nsim = 1, seed = NULL, newdata = NULL, times = NULL, ...) {
  if (!is.null(seed)) set.seed(seed)
  about <- object$panel$arguments
  if (is.null(times) && (!is.null(newdata) || !is.numeric(about$frame[[about$time]]))) {
    refuse("model", "Give times, the visits of the new subjects.")
  }
  if (is.null(newdata)) newdata <- first_rows(object)
  if (is.null(times)) {
    times <- split(about$frame[[about$time]], as.character(about$frame[[about$subject]]))
    times <- lapply(unname(times[as.character(newdata[[about$subject]])]),
      function(x) sort(unique(x)))
    newdata <- newdata[lengths(times) > 1, , drop = FALSE]
    times <- times[lengths(times) > 1]
  }
  arguments <- list(n = nrow(newdata), visits = times)
  used <- intersect(object$covariates, names(newdata))
  if (length(used)) arguments$covariates <- newdata[used]
  first <- newdata[[about$state]]
  if (!object$hidden && length(first) &&
    all(first %in% seq_along(object$states))) arguments$initial <- first
  cohorts <- lapply(seq_len(nsim), function(k) {
    rows <- do.call(msmgam_call,
      c(list(object, "simulate"), utils::modifyList(arguments, list(...))))
    if (nsim > 1) cbind(sim = k, rows) else rows
  })
  do.call(rbind, cohorts)
}
