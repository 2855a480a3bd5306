#' Fit a multistate model to panel data
#'
#' It takes the arguments of `msm::msm()`, with smooths in the formulas and no starting values.
#' Intercepts are at covariates of zero, where msm's are at their means.
#'
#' An argument of msm that describes a model in another way, such as `hmodel` or `pci`, is an
#' error that names the alternative. One that only tunes msm's search, such as `control`, cannot
#' change the answer, and gets a warning.
#'
#' Errors have the class `msmgam_error`, and warnings `msmgam_warning`. Each also has a class for
#' its kind, such as `msmgam_data_error`, `msmgam_model_error`, `msmgam_backend_error`,
#' `msmgam_convergence_warning` or `msmgam_extrapolation_warning`.
#'
#' @param formula `state ~ time`. States are 1, 2, ..., or the row names of `qmatrix`. In other
#'   arguments, a number is always a row of `qmatrix`.
#' @param subject,obstrue,subject.weights Columns of `data`, as in msm.
#' @param data A data frame with a row for each observation.
#' @param qmatrix A square matrix whose nonzero entries, off the diagonal, are the transitions.
#' @param gen.inits Starting values are always generated.
#' @param ematrix The same for misclassification, with a row for each true state.
#' @param obstype For all rows or each: 1 for a visit, 2 for a move at this very time from the
#'   state before, and 3 for a dated death. It overrides `deathexact` and `exacttimes`.
#' @param covariates A one-sided mgcv formula for every transition, or a list of them with names
#'   such as `"1-2"`.
#' @param misccovariates,initcovariates Formulas for the errors, and for the true first state.
#' @param initprobs,est.initprobs The distribution of the true first state; and whether to estimate
#'   it, among the states to which `initprobs` gives some probability.
#' @param deathexact,death States whose entry is dated; `TRUE` is the last one.
#' @param exacttimes Whether every move is dated.
#' @param censor,censor.states Codes that stand for sets of states; by default the living ones.
#' @param ... Further arguments of pymsmgam's `Model` (`knots`, `select`), `PanelData` (`rising`,
#'   `origin`, `unit`, `tie_gap`, `exact_entry`, `weight_type`) or `fit` (`sp`, `grid`, `criterion`,
#'   `information`, `starts`, `budget`, `max_iter`, `threads`).
#' @param shared A formula whose coefficients are common to all transitions, a [pm_shared()], or a
#'   list of them.
#' @param duration A name, such as `"stay"`, by which formulas may use the time in the state.
#' @param entered A column with the time at which each subject's first state was entered.
#' @param outcomes A list of [pm_outcome()], named by their columns.
#' @param subjects [pm_frailty()], [pm_stayers()], or a list of both.
#' @param visits,initiated A formula or [pm_visits()] for the rate of visits that subjects seek;
#'   and the logical column that marks those, or `TRUE` for all.
#' @param background A [pm_background()].
#' @param entry A [pm_entry()], to condition on survival from an origin.
#' @param priors `"weak"`, a [pm_prior()], or a list of those.
#' @param recurrent,recurred States within which an event recurs, as the transition `"2-2"`; and
#'   the logical column that marks such events.
#' @param cluster,strata Columns, for a sandwich covariance.
#' @param preset `"accurate"`, or `"paper"` for the method of Machado, van den Hout and Marra.
#' @return An object of class `msmgam`. It holds its data, and survives [saveRDS()].
#' @seealso [predict.msmgam()], [msmgam-methods], [install_backend()]
#' @examplesIf backend_available() && requireNamespace("msm")
#' Q <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
#' fit <- msmgam(state ~ years, subject = PTNUM, data = msm::cav, qmatrix = Q, deathexact = 4,
#'               covariates = list("1-2" = ~ sex + s(dage)))
#' summary(fit)
#' predict(fit, data.frame(sex = 0, dage = 30), type = "occupancy", times = 5)
#' @export
msmgam <- function(formula, subject = NULL, data, qmatrix, gen.inits = TRUE, ematrix = NULL, ...,
                   obstype = NULL, obstrue = NULL, covariates = NULL, misccovariates = NULL,
                   initprobs = NULL, est.initprobs = FALSE, initcovariates = NULL,
                   deathexact = death, death = NULL, exacttimes = FALSE, censor = NULL,
                   censor.states = NULL, subject.weights = NULL, shared = NULL, duration = NULL,
                   entered = NULL, outcomes = NULL, subjects = NULL, visits = NULL,
                   initiated = NULL,
                   background = NULL, recurrent = NULL, recurred = NULL, cluster = NULL,
                   strata = NULL, preset = "accurate", entry = NULL, priors = NULL) {
  call <- match.call()
  further <- further_arguments(...)
  if (missing(formula) || !inherits(formula, "formula") || length(formula) != 3) refuse("model",
    "formula must be state ~ time.")
  if (missing(data) || !is.data.frame(data)) refuse("data", "data must be a data frame.")
  if (missing(qmatrix)) qmatrix <- NULL
  pairs <- allowed(qmatrix, "qmatrix")
  labels <- rownames(qmatrix, do.NULL = FALSE, prefix = "")
  pairs <- c(pairs, lapply(state_number(recurrent, labels), rep, 2))
  if (is.logical(deathexact)) deathexact <- if (isTRUE(deathexact)) length(labels)
  if (!is.null(further$data$exact_entry)) further$data$exact_entry <-
    state_number(further$data$exact_entry, labels)

  roles <- c("subject", "obstype", "obstrue", "subject.weights", "entered", "initiated", "recurred",
    "cluster", "strata")
  here <- environment()
  columns <- lapply(stats::setNames(nm = roles), function(role) {
    written <- do.call(substitute, list(as.name(role), here))
    if (any(all.vars(written) %in% names(data))) written else column_value(role, get(role, here))
  })
  reading <- list(
    columns = c(list(state = formula[[2]], time = formula[[3]]), columns),
    states = labels, absorbing = setdiff(seq_along(labels), vapply(pairs, `[`, 1L, 1)),
    deaths = state_number(deathexact, labels), exacttimes = isTRUE(exacttimes), censor = censor,
    censor.states = censor.states, options = further$data,
    obstrue_is_flag = !is.null(ematrix) || is.null(outcomes)
  )
  panel <- panel_of(reading, data, parent.frame())
  if (is.null(ematrix) && !is.null(misccovariates)) refuse("model", "misccovariates needs ematrix.")
  errors <- if (!is.null(ematrix)) allowed(ematrix, "ematrix")
  parts <- list(shared = shared, duration = duration, outcomes = outcomes, subjects = subjects,
                visits = visits, background = background, entry = entry, priors = priors)
  model <- part("Model", c(numbered(parts, labels), further$model, list(
    transitions = map(pairs, formulas_of(covariates, pairs, labels)),
    misclassification = if (length(errors)) map(errors,
      formulas_of(misccovariates, errors, labels)),
    initial = if (length(errors) || length(outcomes) || !is.null(initcovariates)) {
      first_state(initprobs, est.initprobs, initcovariates)
    }
  )))
  fitted <- backend("fit", c(list(model = model, data = panel, preset = preset),
    attr(panel, "groups"), further$fit))
  named <- !is.numeric(eval(formula[[2]], data, parent.frame())) && !is.null(rownames(qmatrix))
  about <- list(call = call, panel = panel, reading = reading, states = labels, named = named,
                subject = panel$arguments$subject)
  fit <- structure(c(fitted, about), class = "msmgam")
  by_default <- identical(preset, "accurate") && !"grid" %in% names(further$fit)
  if (by_default) fit <- with_note_on_time(fit, c(covariates, shared))
  caution_rows_kept(fit)
  fit
}

# msm holds every covariate at its value on the row before, even if it is the time itself.
with_note_on_time <- function(fit, formulas) {
  time <- fit$panel$arguments$time
  used <- unlist(lapply(Filter(function(x) inherits(x, "formula"), formulas), all.vars))
  if (!time %in% used || nrow(fit$smooths)) return(fit)
  note <- paste(collapse = "\n", strwrap(width = 96, paste0(
    "Note: ", time, " is the time, so here it changes between visits. msm holds it at the ",
    "visit before, and so gives other estimates. For those, pass grid = NULL."
  )))
  message(note)
  fit$summary <- paste0(fit$summary, "\n\n", note)
  fit
}

# msm drops a row that lacks any covariate. Here it goes only if a transition at risk needs it.
caution_rows_kept <- function(fit) {
  about <- fit$panel$arguments
  used <- intersect(fit$covariates, names(about$frame))
  if (!length(used)) return()
  sorted <- order(about$frame[[about$subject]], about$frame[[about$time]])
  last <- sorted[!duplicated(about$frame[[about$subject]][sorted], fromLast = TRUE)]
  kept <- setdiff(which(!stats::complete.cases(about$frame[used])), c(last, fit$dropped))
  if (!length(kept)) return()
  shown <- function(rows) paste0(length(rows), if (length(rows)) paste0(" (", toString(rows, 40), ")"))
  caution("data", "Of the rows of data, ", shown(fit$dropped), " were dropped; fit$dropped lists ",
    "them. Another ", shown(kept), " lack a covariate that no transition at risk there uses. msm ",
    "drops those too, and here they are kept. To match msm, or to compare models with anova(), ",
    "first drop the rows that lack any of ", toString(used), ".")
}

# The pairs of a matrix that are not zero, row by row, as msm orders them.
allowed <- function(x, name) {
  if (!is.matrix(x) || nrow(x) != ncol(x) || anyNA(x) || any(x[row(x) != col(x)] < 0)) {
    refuse("model", name, " must be a square matrix, positive for each pair that can occur.")
  }
  found <- which(t(x != 0 & row(x) != col(x)), arr.ind = TRUE)
  lapply(seq_len(nrow(found)), function(k) unname(found[k, 2:1]))
}

formulas_of <- function(given, pairs, labels) {
  formulas <- rep(list(if (is.null(given) || is.list(given)) "1" else given), length(pairs))
  if (is.list(given) && is.null(names(given))) refuse("model",
    "Name each formula by its transition, as in list(\"1-2\" = ~ age).")
  named <- if (is.list(given)) transitions_of(names(given), labels)
  for (k in seq_along(named)) {
    place <- Position(function(pair) all(pair == named[[k]]), pairs)
    if (is.na(place)) refuse("model", "There is a formula for ", names(given)[k],
      ", which the matrix does not allow.")
    formulas[[place]] <- given[[k]]
  }
  formulas
}

first_state <- function(probabilities, estimated, covariates) {
  if (is.matrix(probabilities)) refuse("model",
    "initprobs cannot be a matrix. Use initcovariates, or obstrue.")
  states <- if (!is.null(probabilities)) as.list(unname(which(probabilities > 0)))
  if (!is.null(covariates)) return(part("Initial", list(formula = covariates, states = states)))
  if (estimated) return(if (is.null(states)) "estimate" else states)
  if (!is.null(states)) map(states, as.list(probabilities[probabilities > 0] / sum(probabilities)))
}

further_arguments <- function(...) {
  by_outcomes <- "Use outcomes = list(y = pm_outcome(\"normal\", ...))."
  instead <- c(
    hmodel = by_outcomes, hcovariates = by_outcomes, hranges = by_outcomes,
    hconstraint = "Use pm_outcome(shared = ).",
    constraint = "Use shared = ~ x, or pm_shared(~ x, on = c(\"1-2\", \"2-3\")).",
    qconstraint = paste(
      "Use pm_shared(~ 1, on = ), and start those transitions' covariates with ~ 0. Centre every",
      "covariate first, over all rows but each subject's last: msm ties the rates at those means,",
      "and here they are tied at zero."
    ),
    econstraint = "Estimate each error of ematrix.",
      miscconstraint = "Give misccovariates as a list, by error.",
    pci = "Use a smooth of time in covariates, or steps such as ~ I(years >= 5).",
    phase.states = "Use duration = \"stay\", with s(stay) in covariates.",
      phase.inits = "Use duration = \"stay\".",
    fixedpars = "Use offset() in a formula, or pm_outcome(fixed = ).",
    cl = "Pass level= to predict(), or conf.level= to tidy().",
    center = "Centre the columns of data yourself; intercepts are at zero.",
    na.action = "Rows are dropped, with a warning, only for a value that they need."
  )
  tuning <- c("control", "method", "opt.method", "hessian", "use.deriv", "use.expm", "analyticp",
              "covinits", "misccovinits", "hcovinits", "initcovinits")
  known <- list(
    model = c("knots", "select"), data = c("rising", "origin", "unit", "tie_gap", "exact_entry",
      "weight_type"),
    fit = c("sp", "grid", "criterion", "information", "starts", "budget", "max_iter", "threads")
  )
  given <- as.character(names(substitute(list(...)))[-1])
  if (length(given) < ...length() || !all(nzchar(given))) refuse("model",
    "Name every argument after ematrix.")
  for (name in setdiff(given, c(tuning, unlist(known)))) {
    if (name %in% names(instead)) refuse("model", "msmgam() does not take msm's ", name, "=. ",
      instead[[name]])
    refuse("model", "msmgam() has no argument ", name, "=. See ?msmgam.")
  }
  if (any(given %in% tuning)) {
    caution("argument", "msmgam() needs no tuning, and does not use ",
      toString(intersect(given, tuning)), ". Leave it out.")
  }
  values <- list(...)
  lapply(known, function(names) values[intersect(names, given)])
}
