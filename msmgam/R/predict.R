#' Predict and simulate
#'
#' @param object A fit from [msmgam()].
#' @param newdata A data frame or list of covariates, with a row for each profile, or a
#'   [pm_population()]. Rows of the data serve too: each is predicted from its own time, or at it.
#'   For `"forecast"` and `"decode"`, subjects' rows as in the fit's own data.
#'   For `simulate()`, a row for each subject; by default the first rows of the fit's own.
#' @param type What to predict. From `start`: `"transition_probabilities"`, `"occupancy"`,
#'   `"survival"`, `"net_survival"`, `"time_in_states"`, `"life_expectancy"`, `"episodes"`,
#'   `"decompose"`, `"sojourn_times"`, `"rewards"`, `"passage_probabilities"`,
#'   `"next_state_probabilities"`, `"first_passage_times"`, `"expected_entries"` or
#'   `"excess_mortality"`. At `times`: `"intensities"`, `"hazard_ratios"`, `"visit_rates"`,
#'   `"stayers"`, `"misclassification"`, `"fitted_outcomes"` or `"initial_distribution"`. For
#'   particular subjects: `"forecast"` or `"decode"`. As in mgcv, for each row of `newdata` or of
#'   the data: `"terms"`, or `"link"` for the log rates.
#' @param times At which intensities are wanted; the ends of other predictions; or, for a forecast,
#'   how far past each last row. By default they run across the data, or for ever for a life
#'   expectancy, a sojourn and rewards. For `simulate()`, the visits; by default each subject's own
#'   rows, which for the dead end early.
#' @param start When the subject is in `from_state`; by default the data's earliest time, where msm
#'   has 0. The column `start` of the result shows it. Expectancies take several.
#' @param nsim,seed How many cohorts to simulate, and a value for [set.seed()].
#' @param ... Further arguments of the method of pymsmgam's `Fit` that `type` names, such as
#'   `level`, `draws`, `versus`, `discount` or `per_time = c("1" = 0.9)`. `"terms"` and
#'   `"link"` take `se.fit`.
#' @return A long data frame, or for `"terms"` and `"link"` a matrix. Predictions have `estimate`,
#'   `lower` and `upper`. States have the form that the data gave them; if that is a number and
#'   `qmatrix` names it, a column such as `to_state_name` stands beside. Several simulated cohorts
#'   are numbered in `sim`, and each can be passed to [update()] as `data`. [set.seed()] fixes the
#'   draws.
#' @importFrom stats predict
#' @export
predict.msmgam <- function(
  object,
  newdata = NULL,
  type = "transition_probabilities",
  times = NULL,
  start = object$range[1],
  ...
) {
  object <- up_to_date(object)
  type <- TYPES[pmatch(type[1], TYPES)]
  if (is.na(type)) {
    refuse("model", "type must be one of ", toString(dQuote(TYPES, FALSE)), ".")
  }
  if (type %in% c("terms", "link")) {
    return(linear_parts(object, newdata, type == "terms", ...))
  }
  env <- parent.frame()
  predicted <- function(newdata, start, times) {
    across <- function(default = seq(max(start), max(start, object$range[2]), length.out = 11)) {
      unname(times %or% unique(default))
    }
    arguments <- switch(
      type,
      decode = list(data = newdata),
      forecast = list(ahead = across(0), data = newdata),
      intensities = ,
      hazard_ratios = ,
      visit_rates = list(times = across(), at = newdata),
      stayers = ,
      misclassification = ,
      fitted_outcomes = ,
      initial_distribution = list(times = times, at = newdata),
      life_expectancy = ,
      sojourn_times = ,
      rewards = ,
      first_passage_times = ,
      excess_mortality = ,
      episodes = ,
      decompose = list(start = start, end = across(Inf), at = newdata),
      list(start = start, end = across(), at = newdata)
    )
    further <- list(...)
    arguments[names(further)] <- further
    do.call(msmgam_call, c(list(object, type), arguments), envir = env)
  }
  if (
    type %in% c("decode", "forecast") || !is.data.frame(newdata) || !object$time %in% names(newdata)
  ) {
    return(predicted(newdata, start, times))
  }
  if (!missing(start)) {
    return(predicted(newdata[names(newdata) != object$time], start, times))
  }
  at_own_times(newdata, object$time, function(rows, time) {
    predicted(rows, time, times %or% if (type %in% INSTANT) time)
  })
}

INSTANT <- c(
  "intensities",
  "hazard_ratios",
  "visit_rates",
  "stayers",
  "misclassification",
  "fitted_outcomes",
  "initial_distribution"
)
TYPES <- c(
  "transition_probabilities",
  "occupancy",
  "survival",
  "net_survival",
  "time_in_states",
  "life_expectancy",
  "episodes",
  "decompose",
  "sojourn_times",
  "rewards",
  "passage_probabilities",
  "next_state_probabilities",
  "first_passage_times",
  "expected_entries",
  "excess_mortality",
  INSTANT,
  "forecast",
  "decode",
  "terms",
  "link"
)

# Rows of data have a time of their own, from which, or at which, each is predicted.
at_own_times <- function(newdata, time, predicted) {
  if (!is.numeric(newdata[[time]]) || anyNA(newdata[[time]])) {
    refuse(
      "data",
      "The column ",
      time,
      " of newdata must be a number on every row, or be left out."
    )
  }
  runs <- rle(newdata[[time]])
  each <- split(newdata[names(newdata) != time], rep(seq_along(runs$values), runs$lengths))
  `rownames<-`(do.call(rbind, unname(Map(predicted, each, runs$values))), NULL)
}

linear_parts <- function(object, newdata, by_term, se.fit = FALSE) {
  if (!is.null(newdata)) {
    newdata <- with_derived(as.data.frame(newdata, optional = TRUE), object)
  }
  found <- backend("linear_parts", list(by_term = by_term, rows = newdata), object)
  order <- order(found$row)
  names <- rownames(newdata %or% object$panel$arguments$frame)[found$row[order]]
  shaped <- function(columns) {
    matrix(as.numeric(unlist(columns)), length(order), dimnames = list(NULL, names(columns)))[
      order,
      ,
      drop = FALSE
    ]
  }
  parts <- lapply(list(fit = found$fit, se.fit = found$se), function(x) {
    `rownames<-`(shaped(x), names)
  })
  if (by_term) {
    attr(parts$fit, "constant") <- stats::coef(object)[endsWith(object$names, BASELINE)]
  }
  if (se.fit) parts else parts$fit
}

# The fit's own subjects, on their first rows, in order of subject.
first_rows <- function(object) {
  about <- object$panel$arguments
  frame <- about$frame[order(about$frame[[about$subject]], about$frame[[about$time]]), ]
  first <- frame[!duplicated(frame[[about$subject]]), , drop = FALSE]
  first[
    stats::complete.cases(first[c(about$time, intersect(object$covariates, names(first)))]),
    ,
    drop = FALSE
  ]
}

average_subject <- function(object) {
  first <- first_rows(object)
  used <- intersect(object$covariates, names(first))
  if (length(used)) {
    pm_population(first[unique(round(seq(1, nrow(first), length.out = 100))), used, drop = FALSE])
  }
}

#' @rdname predict.msmgam
#' @importFrom stats simulate
#' @export
simulate.msmgam <- function(object, nsim = 1, seed = NULL, newdata = NULL, times = NULL, ...) {
  if (!is.null(seed)) {
    set.seed(seed)
  }
  about <- object$panel$arguments
  if (is.null(about) && is.null(newdata)) {
    refuse("model", "Give newdata, with a row for each subject.")
  }
  if (is.null(times) && (!is.null(newdata) || !is.numeric(about$frame[[about$time]]))) {
    refuse("model", "Give times, the visits of the new subjects.")
  }
  if (is.null(newdata)) {
    newdata <- first_rows(object)
  }
  if (is.null(times)) {
    times <- split(about$frame[[about$time]], as.character(about$frame[[about$subject]]))
    times <- lapply(unname(times[as.character(newdata[[about$subject]])]), function(x) {
      sort(unique(x))
    })
    newdata <- newdata[lengths(times) > 1, , drop = FALSE]
    times <- times[lengths(times) > 1]
  }
  newdata <- with_derived(newdata, object)
  arguments <- list(n = nrow(newdata), visits = times)
  used <- intersect(object$covariates, names(newdata))
  if (length(used)) {
    arguments$covariates <- newdata[used]
  }
  first <- newdata[[about$state %or% "state"]]
  if (!is.numeric(first)) {
    first <- match(first, object$states)
  }
  if (!object$hidden && length(first) && all(first %in% seq_along(object$states))) {
    arguments$initial <- first
  }
  cohorts <- lapply(seq_len(nsim), function(k) {
    rows <- do.call(
      msmgam_call,
      c(list(object, "simulate"), utils::modifyList(arguments, list(...)))
    )
    inputs <- setdiff(intersect(covariates_of(object), names(newdata)), names(rows))
    subject <- rows[[about$subject %or% "subject"]]
    rows[inputs] <- newdata[match(subject, unique(subject)), inputs, drop = FALSE]
    if (!is.null(object$reading$hmodel)) {
      rows <- as_written(object, rows, rows[[about$state]])
    }
    if (nsim > 1) cbind(sim = k, rows) else rows
  })
  do.call(rbind, cohorts)
}
