#' Plan a study
#'
#' `msmgam_truth()` makes a model with given values, which predicts and simulates like a fit.
#' `msmgam_power()` gives the power of a study of it, or the number of subjects for a power.
#'
#' @param x A matrix of rates, or a pilot fit from [msmgam()].
#' @param values Coefficients by name. A name such as `"1-2:arm"` adds that covariate, with this log
#'   hazard ratio.
#' @param truth A fit, or the result of `msmgam_truth()`.
#' @param design A `pm_design()`, or a named list of them.
#' @param effect A coefficient's name, or a `pm_time_in()`.
#' @param n,power Numbers of subjects in all arms together; or the powers to find them for.
#' @param visits The scheduled times, starting with enrolment.
#' @param state,until The difference between arms in the time in this state, up to this time.
#' @param ... For `msmgam_power()`, `alpha` and `simulations`. For `pm_design()`, `window`,
#'   `missed`, `dropout`, `arms`, `covariates` and `initial`. They are those of pymsmgam's `power`
#'   and `Design`.
#' @return `msmgam_power()` gives a data frame with a row for each design and size.
#' @examplesIf backend_available()
#' truth <- msmgam_truth(rbind(c(0, 0.2, 0.05), c(0, 0, 0.3), 0), c("1-2:arm" = log(0.6)))
#' msmgam_power(truth, pm_design(0:4, dropout = 0.05), effect = "1-2:arm", power = 0.8)
#' @export
msmgam_truth <- function(x, values = NULL) {
  if (!is_ours(x)) {
    pairs <- allowed(x, "x")
    states <- state_labels(x)
    model <- part("Model", list(transitions = map(pairs, rep(list("1"), length(pairs)))))
    rates <- map(pairs, lapply(pairs, function(pair) x[pair[1], pair[2]]))
    x <- structure(
      class = "msmgam",
      c(
        backend("stated", list(model = model, values = rates, time = "time")),
        list(
          call = match.call(),
          pairs = pairs,
          states = states,
          named = has_names(states),
          cl = 0.95,
          opening = data.frame(),
          reading = list(absorbing = setdiff(seq_along(states), vapply(pairs, `[`, 1L, 1)))
        )
      )
    )
  }
  if (is.null(values)) x else msmgam_call(x, "with_values", values = values)
}

#' @rdname msmgam_truth
#' @export
msmgam_power <- function(truth, design, effect, n = NULL, power = NULL, ...) {
  arguments <- numbered(
    list(design = design, effect = effect, n = n, power = power, ...),
    truth$states
  )
  backend("power", c(list(truth = truth), arguments), seed = new_seed())
}

#' @rdname msmgam_truth
#' @export
pm_design <- function(visits, ...) part("Design", list(visits = visits, ...))

#' @rdname msmgam_truth
#' @export
pm_time_in <- function(state, until = NULL) part("TimeIn", list(state = state, until = until))
