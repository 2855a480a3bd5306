#' @rdname prevalence.msm
#' @usage plot.prevalence.msm(x, mintime = NULL, maxtime = NULL, timezero = NULL,
#'   initstates = NULL, interp = c("start", "midpoint"), censtime = Inf, subset = NULL,
#'   covariates = "population", misccovariates = "mean", piecewise.times = NULL,
#'   piecewise.covariates = NULL, xlab = "Times", ylab = "Prevalence (\%)", lwd.obs = 1,
#'   lwd.exp = 1, lty.obs = 1, lty.exp = 2, col.obs = "blue", col.exp = "red",
#'   legend.pos = NULL, ...)
#' @export plot.prevalence.msm
plot.prevalence.msm <- function(
  x,
  mintime = NULL,
  maxtime = NULL,
  timezero = NULL,
  initstates = NULL,
  interp = c("start", "midpoint"),
  censtime = Inf,
  subset = NULL,
  covariates = "population",
  misccovariates = "mean",
  piecewise.times = NULL,
  piecewise.covariates = NULL,
  xlab = "Times",
  ylab = "Prevalence (%)",
  lwd.obs = 1,
  lwd.exp = 1,
  lty.obs = 1,
  lty.exp = 2,
  col.obs = "blue",
  col.exp = "red",
  legend.pos = NULL,
  ...
) {
  if (!is_ours(x)) {
    return(passed_on("plot.prevalence.msm"))
  }
  times <- seq(mintime %or% x$range[1], maxtime %or% x$range[2], length.out = 100)
  found <- prevalence.msm(
    x,
    times,
    timezero,
    initstates,
    covariates,
    misccovariates,
    piecewise.times,
    piecewise.covariates,
    interp = interp,
    censtime = censtime,
    subset = subset
  )
  style <- list(lty = c(lty.obs, lty.exp), lwd = c(lwd.obs, lwd.exp), col = c(col.obs, col.exp))
  old <- graphics::par(mfrow = grDevices::n2mfrow(length(x$states)))
  on.exit(graphics::par(old))
  for (k in seq_along(x$states)) {
    curves <- cbind(found$`Observed percentages`[, k], found$`Expected percentages`[, k])
    frame <- list(type = "l", ylim = c(0, 100), xlab = xlab, ylab = ylab, main = msm_names(x)[k])
    do.call(graphics::matplot, c(list(times, curves), style, utils::modifyList(frame, list(...))))
  }
  add_legend(legend.pos, "topleft", c("Observed", "Expected"), style)
  invisible()
}

add_legend <- function(position, otherwise, labels, style) {
  where <- if (is.numeric(position) && length(position) == 2) as.list(position) else otherwise
  do.call(graphics::legend, c(where, list(legend = labels, bty = "n"), style))
}

#' @rdname prevalence.msm
#' @usage plot.survfit.msm(x, from = 1, to = NULL, range = NULL, covariates = "mean",
#'   interp = c("start", "midpoint"), ci = c("none", "normal", "bootstrap"), B = 100,
#'   legend.pos = NULL, xlab = "Time", ylab = "Survival probability", lty = 1, lwd = 1,
#'   col = "red", lty.ci = 2, lwd.ci = 1, col.ci = "red", mark.time = TRUE,
#'   col.surv = "blue", lty.surv = 2, lwd.surv = 1, survdata = FALSE, ...)
#' @export plot.survfit.msm
plot.survfit.msm <- function(
  x,
  from = 1,
  to = NULL,
  range = NULL,
  covariates = "mean",
  interp = c("start", "midpoint"),
  ci = c("none", "normal", "bootstrap"),
  B = 100,
  legend.pos = NULL,
  xlab = "Time",
  ylab = "Survival probability",
  lty = 1,
  lwd = 1,
  col = "red",
  lty.ci = 2,
  lwd.ci = 1,
  col.ci = "red",
  mark.time = TRUE,
  col.surv = "blue",
  lty.surv = 2,
  lwd.surv = 1,
  survdata = FALSE,
  ...
) {
  if (!is_ours(x)) {
    return(passed_on("plot.survfit.msm"))
  }
  x <- up_to_date(x)
  limits <- limits_for(x, ci, DRAWN_CI, B = B)
  fitted <- survival_curves(x, from, to, range, covariates, limits)
  lives <- lives_from(rows_used(x), fitted$from, fitted$to, match.arg(interp))
  band <- cbind(fitted$L, fitted$U)
  style <- list(
    lty = c(lty, lty.surv, lty.ci),
    lwd = c(lwd, lwd.surv, lwd.ci),
    col = c(col, col.surv, col.ci)
  )
  do.call(
    graphics::plot,
    utils::modifyList(
      list(
        fitted$times,
        fitted$estimates,
        type = "l",
        xlab = xlab,
        ylab = ylab,
        ylim = 0:1,
        lty = lty,
        lwd = lwd,
        col = col
      ),
      list(...)
    )
  )
  if (length(band)) {
    graphics::matlines(fitted$times, band, lty = lty.ci, lwd = lwd.ci, col = col.ci)
  }
  # The observed curve is on the model's time scale, and each counts from when they were seen in
  # `from`.
  lives_shown <- if (follows_time(x, covariates)) {
    later <- lives[lives$exit > pmax(lives$entry, fitted$times[1]), ]
    survival::Surv(later$entry, later$exit, later$died)
  } else {
    survival::Surv(fitted$times[1] + lives$exit - lives$entry, lives$died)
  }
  graphics::lines(
    survival::survfit(lives_shown ~ 1),
    mark.time = mark.time,
    col = col.surv,
    lty = lty.surv,
    lwd = lwd.surv,
    conf.int = FALSE
  )
  shown <- seq_len(2 + (length(band) > 0))
  add_legend(
    legend.pos,
    "topright",
    c("Fitted", "Empirical", "Limits of the fit")[shown],
    lapply(style, `[`, shown)
  )
  if (survdata) data.frame(survtime = lives$exit - lives$entry, died = lives$died) else invisible()
}

# The chance of not having reached `to`, by time and by state `from`.
survival_curves <- function(x, from, to, range, covariates, limits) {
  from <- state_number(from, x$states)
  if (!length(absorbing.msm(x))) {
    refuse("model", "This model has no absorbing state.")
  }
  to <- state_number(to %or% max(absorbing.msm(x)), x$states)
  if (!all(from %in% transient.msm(x)) || !isTRUE(to %in% absorbing.msm(x))) {
    refuse("model", "from must be a living state, and to an absorbing one.")
  }
  times <- seq((range %or% x$range)[1], (range %or% x$range)[2], length.out = 51)
  found <- extracted(
    x,
    "transition_probabilities",
    list(start = times[1], end = times),
    list(covariates),
    limits
  )
  chosen <- unlist(lapply(from, function(k) {
    which(found$cells$from_state == k & found$cells$to_state == to)
  }))
  alive <- array(1 - found$values[chosen, ], c(length(times), length(from), ncol(found$values)))
  c(summarised(alive, limits), list(times = times, from = from, to = to))
}

# For each subject, from their first row in one state to their first in another, or else their last.
lives_from <- function(rows, from, to, interp) {
  subject <- match(rows$.subject, unique(rows$.subject))
  rows <- rows[stats::ave(rows$.state == from, subject, FUN = cumsum) > 0, ]
  if (!nrow(rows)) {
    refuse("data", "No row records the state from. Use msmgam_call(fit, \"kaplan_meier\").")
  }
  lives <- lapply(
    split(rows[c(".time", ".state")], match(rows$.subject, unique(rows$.subject))),
    function(own) {
      end <- match(to, own$.state)
      exit <- if (is.na(end)) max(own$.time) else mean(own$.time[end - 0:(interp == "midpoint")])
      c(entry = own$.time[1], exit = exit, died = !is.na(end))
    }
  )
  as.data.frame(do.call(rbind, unname(lives)))
}
