#' Hidden states, influence and goodness of fit, as msm gives them
#'
#' `pearson.msm()` does not give msm's table. It runs this package's own test of observed against
#' expected moves, `msmgam_call(fit, "check_counts")`, and says so.
#'
#' @inheritParams qmatrix.msm
#' @param normboot Whether to decode at one draw of the coefficients, and not at the estimate.
#' @param newdata Other subjects' rows, with the columns of the fit's data.
#' @param plot Whether to plot the residuals too.
#' @param transitions,intervalgroups,covgroups Used only with a fit from `msm()`.
#' @param timegroups The number of periods.
#' @param groups The name of a column with one value for each subject.
#' @param boot,B Whether to simulate `B` data sets for the p-value, and not 200.
#' @return What msm's function of the same name gives, but for `pearson.msm()`: a list with the
#'   `table`, the `statistic` and the `p_value`.
#' @seealso [extractors]
#' @export
viterbi.msm <- function(x, normboot = FALSE, newdata = NULL) {
  if (!is_ours(x)) {
    return(passed_on("viterbi.msm"))
  }
  x <- up_to_date(x)
  data <- if (!is.null(newdata)) panel_for(x, newdata, parent.frame())
  rows <- rows_used(x, data)
  found <- decoded_rows(x, rows, data, normboot)
  observed <- if (is.null(x$reading$hmodel)) {
    replace(rows$.state, rows$.state > max(1000, x$reading$censor), NA)
  } else {
    eval(x$formula[[2]], as_written(x, rows))
  }
  observed <- if (is.matrix(observed)) {
    observed
  } else {
    ifelse(is.na(observed), found$decoded, observed)
  }
  result <- data.frame(subject = rows$.subject, time = rows$.time, observed, fitted = found$decoded)
  if (x$named && is.null(x$reading$hmodel)) {
    result[3:4] <- with_names(lapply(result[3:4], as.integer), x, c("observed", "fitted"))
  }
  if (x$hidden || length(x$reading$censor)) {
    result$pstate <- unname(as.matrix(found[paste0("p_", seq_along(x$states))]))
  }
  result
}

# In the order of `rows`.
decoded_rows <- function(x, rows, data = NULL, drawn = FALSE) {
  found <- backend(
    if (drawn) "decode_one_draw" else "decode",
    list(data = data),
    x,
    if (drawn) new_seed()
  )
  key <- function(subject, time) {
    paste(if (is.numeric(subject)) as.numeric(subject) else subject, time)
  }
  found[match(key(rows$.subject, rows$.time), key(found$subject, found$time)), ]
}

# Rows of a fit with hmodel, with the codes of the states that are seen put back among the outcomes.
as_written <- function(x, rows, state = rows$.state) {
  hidden <- x$reading$hmodel
  code <- ifelse(
    state %in% x$reading$censor,
    state,
    hidden$codes[match(state, seq_along(x$states))]
  )
  for (name in hidden$columns) {
    rows[[name]] <- ifelse(is.na(code), rows[[name]], code)
  }
  if (length(hidden$columns) > 1 && is.name(x$formula[[2]])) {
    rows[[as.character(x$formula[[2]])]] <- as.matrix(rows[hidden$columns])
  }
  rows
}

#' @rdname viterbi.msm
#' @export
scoreresid.msm <- function(x, plot = FALSE) {
  if (!is_ours(x)) {
    return(passed_on("scoreresid.msm"))
  }
  # msm takes the score of -2 log L, so its squared distance is four times as large.
  residuals <- 4 * by_subject(x, "influence")
  if (plot) {
    graphics::plot(residuals, type = "n", xlab = "Subject", ylab = "Score residual")
    graphics::text(residuals, labels = names(residuals))
  }
  residuals
}

# A column of the table of influence, in the order of the data.
by_subject <- function(x, column) {
  found <- backend("influence", NULL, x)
  subjects <- unique(x$panel$arguments$frame[[x$subject]])
  subjects <- subjects[subjects %in% found$subject]
  stats::setNames(found[[column]][match(subjects, found$subject)], subjects)
}

#' @rdname viterbi.msm
#' @export
pearson.msm <- function(
  x,
  transitions = NULL,
  timegroups = 3,
  intervalgroups = 3,
  covgroups = 3,
  groups = NULL,
  boot = FALSE,
  B = 500,
  ...
) {
  if (!is_ours(x)) {
    return(passed_on("pearson.msm"))
  }
  if (!is.null(groups) && !(is.character(groups) && length(groups) == 1)) {
    refuse(
      "model",
      "For this fit, groups must be the name of a column with one value for each subject."
    )
  }
  message(
    "For this fit, pearson.msm() runs msmgam_call(fit, \"check_counts\", periods = ",
    timegroups,
    "). It compares moves by period, and takes its p-value from simulation."
  )
  msmgam_call(
    x,
    "check_counts",
    periods = timegroups,
    by = groups,
    replicates = if (boot) B else 200
  )
}
