#' Observed and expected numbers in each state, as msm gives them
#'
#' As in msm, everyone is taken to set out at `timezero` in the same mix of states. Where subjects
#' enter at different times, `msmgam_call(fit, "prevalence")` is the better check: it predicts each
#' from their own first row. `plot.survfit.msm()` sets Kaplan and Meier's curve beside the fit's.
#'
#' @inheritParams pmatrix.msm
#' @param times By default, eleven across the data.
#' @param timezero,initstates When the expected numbers start, and the numbers in each state then.
#'   By default, the earliest time and those observed at it.
#' @param covariates `"population"` for each subject's own, or as in [qmatrix.msm()].
#' @param piecewise.times Times at which the covariates change.
#' @param misccovariates The same for the errors.
#' @param interp Whether a move is counted at the visit that shows it, or halfway to it.
#' @param censtime When the dead stop counting: one time, or one for each subject.
#' @param subset The subjects to count.
#' @param plot Whether to plot the result too.
#' @param mintime,maxtime,range The times to plot.
#' @param from,to The first state, and an absorbing one.
#' @param survdata Whether to return the times and deaths behind the observed curve.
#' @param xlab,ylab,legend.pos,mark.time,lty,lwd,col As for any plot; `legend.pos` is `c(x, y)`.
#' @param lwd.obs,lwd.exp,lty.obs,lty.exp,col.obs,col.exp For the observed and the expected curves.
#' @param lty.ci,lwd.ci,col.ci,col.surv,lty.surv,lwd.surv For the limits, and the observed curve.
#' @param ... Passed to [plot()].
#' @return What msm's function of the same name gives.
#' @seealso [extractors]
#' @export
prevalence.msm <- function(
  x,
  times = NULL,
  timezero = NULL,
  initstates = NULL,
  covariates = "population",
  misccovariates = "mean",
  piecewise.times = NULL,
  piecewise.covariates = NULL,
  ci = c("none", "normal", "bootstrap"),
  cl = 0.95,
  B = 1000,
  cores = NULL,
  interp = c("start", "midpoint"),
  censtime = Inf,
  subset = NULL,
  plot = FALSE,
  ...
) {
  if (!is_ours(x)) {
    return(passed_on("prevalence.msm"))
  }
  x <- up_to_date(x)
  everyone <- rows_seen(x)
  rows <- everyone[is.null(subset) | everyone$.subject %in% subset, ]
  if (!nrow(rows)) {
    refuse("data", "subset has none of the fit's subjects.")
  }
  times <- times %or% seq(min(everyone$.time), max(everyone$.time), length.out = 11)
  timezero <- timezero %or% min(everyone$.time)
  states <- states_at(x, rows, times, match.arg(interp), censtime)
  counted <- function(states) t(apply(states, 2, tabulate, length(x$states)))
  observed <- `dimnames<-`(counted(states), list(times, paste("State", seq_along(x$states))))
  if (has_names(x$states)) {
    colnames(observed) <- x$states
  }

  initial <- if (length(x$errors) && is.null(initstates)) first_shares(x, rows)
  initial <- initial %or% initstates %or% counted(states_at(x, everyone, timezero))[1, ]
  if (length(initial) != length(x$states) || !isTRUE(sum(initial) > 0)) {
    refuse("data", "Give initstates, the numbers in each state at timezero.")
  }
  limits <- limits_for(x, ci, DRAWN_CI, cl, B, cores)
  later <- times >= timezero
  on_rates <- x$effects$column[x$effects$predictor %in% x$transitions]
  alike <- all(c(on_rates, x[["fixed"]]$column) == BASELINE) &&
    !nrow(x$smooths) &&
    is.null(x[["model"]]$arguments$subjects)
  if (alike && identical(covariates, "population")) {
    covariates <- "mean"
  }
  found <- if (identical(covariates, "population") && is.null(piecewise.times)) {
    expected_of_population(
      x,
      rows,
      !is.na(states[, later, drop = FALSE]),
      times[later],
      timezero,
      initial,
      limits
    )
  } else {
    periods <- checked_periods(piecewise.covariates, piecewise.times, covariates)
    options <- list(
      start = timezero,
      end = times[later],
      initial = by_state(seq_along(initial), initial)
    )
    shares <- extracted(x, "occupancy", options, periods, limits, piecewise.times)$values
    shares <- aperm(array(shares, c(length(initial), sum(later), ncol(shares))), c(2, 1, 3))
    as_recorded(x, shares, misccovariates, limits) * rowSums(observed)[later]
  }
  expected <- array(0, c(length(times), dim(found)[2:3] + 1:0))
  totals <- apply(found, c(1, 3), sum)
  expected[later, , ] <- apply(found, 3, function(counts) cbind(counts, rowSums(counts)))
  shares <- array(NaN, c(length(times), dim(found)[2:3]))
  shares[later, , ] <- 100 * sweep(found, c(1, 3), totals, "/")
  result <- list(
    Observed = cbind(observed, Total = rowSums(observed)),
    Expected = with_interval(expected, limits, list(times, c(msm_names(x), "Total"))),
    `Observed percentages` = 100 * observed / rowSums(observed),
    `Expected percentages` = with_interval(shares, limits, list(times, msm_names(x)))
  )
  if (plot) {
    plot.prevalence.msm(
      x,
      min(times),
      max(times),
      timezero,
      initstates,
      interp,
      censtime,
      subset,
      covariates,
      misccovariates,
      piecewise.times,
      piecewise.covariates,
      ...
    )
  }
  result
}

with_interval <- function(values, limits, names) {
  found <- summarised(values, limits)
  dimnames(found$estimates) <- names
  if (limits$ci == "none") {
    return(found$estimates)
  }
  ends <- array(c(found$L, found$U), c(dim(found$L), 2), list(NULL, NULL, tail_names(limits)))
  list(estimates = found$estimates, ci = ends)
}

# The rows that the fit used, in order. A state that was not recorded is the likeliest one.
rows_seen <- function(x) {
  rows <- rows_used(x)
  unsure <- !rows$.state %in% seq_along(x$states)
  if (any(unsure)) {
    rows$.state[unsure] <- decoded_rows(x, rows)$decoded[unsure]
  }
  rows
}

# With the columns .subject, .time and .state, and with the subjects in the order of the data.
rows_used <- function(x, data = NULL) {
  about <- (data %or% x$panel)$arguments
  if (is.null(about)) {
    refuse("data", "This fit has no rows of its own. Use one that was fitted to data.")
  }
  found <- backend("rows_used", list(data = data), x)
  rows <- about$frame[found$row, , drop = FALSE]
  rows[c(".subject", ".time", ".state", ".row")] <- list(
    rows[[about$subject]],
    found$time,
    rows[[about$state]],
    found$row
  )
  rows[order(match(rows$.subject, about$frame[[about$subject]])), , drop = FALSE]
}

# A matrix by subject and time, which is NA where a subject is not counted.
states_at <- function(x, rows, times, interp = "start", censtime = Inf) {
  subjects <- split(seq_len(nrow(rows)), match(rows$.subject, unique(rows$.subject)))
  if (!is.numeric(censtime) || !length(censtime) %in% c(1, length(subjects))) {
    refuse(
      "data",
      "censtime needs one number, or one for each of the ",
      length(subjects),
      " subjects."
    )
  }
  each <- Map(
    function(own, until) {
      seen <- rows$.time[own]
      last <- length(own)
      place <- findInterval(times, seen)
      if (interp == "midpoint") {
        place <- (place > 0) *
          (1 + findInterval(times, (seen[-1] + seen[-last]) / 2, left.open = TRUE))
      }
      stays <- rows$.state[own[last]] %in% x$reading$absorbing & times <= until
      replace(c(NA, rows$.state[own])[place + 1], times > seen[last] & !stays, NA)
    },
    subjects,
    censtime
  )
  matrix(unlist(each), ncol = length(times), byrow = TRUE)
}

first_shares <- function(x, rows) {
  used <- intersect(x$covariates, names(rows))
  first <- rows[!duplicated(rows$.subject), c(used, ".row"), drop = FALSE]
  whom <- pm_population(first[stats::complete.cases(first), , drop = FALSE])
  backend("initial_distribution", list(at = whom, times = min(rows$.time), draws = 0), x)$estimate
}

as_recorded <- function(x, shares, covariates, limits) {
  if (!length(x$errors)) {
    return(shares)
  }
  errors <- error_matrices(x, covariates, NULL, limits)
  for (k in seq_len(dim(shares)[3])) {
    shares[,, k] <- shares[,, k] %*% errors[,, k]
  }
  shares
}

# Subjects whose covariates take the same course are predicted once.
expected_of_population <- function(x, rows, at_risk, times, timezero, initial, limits) {
  used <- setdiff(intersect(x$covariates, names(rows)), x$time)
  subject <- match(rows$.subject, unique(rows$.subject))
  key <- do.call(paste, c(list(character(nrow(rows))), rows[used]))
  first <- !duplicated(subject)
  changed <- c(TRUE, key[-1] != key[-nrow(rows)]) & duplicated(subject, fromLast = TRUE)
  kept <- first | (changed & stats::complete.cases(rows[c(".row", used)]))
  if (length(x$reading$options$rising) || !is.null(x[["model"]]$arguments$background)) {
    refuse(
      "model",
      "This fit's covariates move between visits, so it has no common start. Use ",
      "msmgam_call(fit, \"prevalence\"), which follows each subject from their own first row."
    )
  }
  course <- tapply(
    paste(key, ifelse(first, "", rows$.time))[kept],
    subject[kept],
    paste,
    collapse = ";"
  )
  history <- match(course, unique(course))
  shown <- kept & !duplicated(history)[subject]
  histories <- rows[shown, used, drop = FALSE]
  histories[c("(history)", x$time)] <- list(history[subject[shown]], rows$.time[shown])
  found <- backend(
    "expected_counts",
    fit = x,
    list(
      histories = histories,
      at_risk = as.data.frame(rowsum(at_risk + 0, history)),
      start = timezero,
      times = data.frame(time = times),
      initial = by_state(seq_along(initial), initial),
      sets = limits$sets
    )
  )$values
  array(found, c(length(times), length(initial), length(found) / length(times) / length(initial)))
}
