#' Fit a multistate model to panel data
#'
#' It takes the arguments of `msm::msm()`, with msm's meanings, and smooths in the formulas. It
#' needs no starting values: the numbers in `qmatrix`, `ematrix` and `hmodel` matter only where
#' `fixedpars` holds them, and to say which hidden state has the higher outcome.
#'
#' Formulas are those of mgcv. They may use the workspace's constants, vectors and functions, and a
#' factor keeps its [contrasts()]. A function of the time is needed between visits, so it must be
#' made of assignments, arithmetic and common mathematical functions.
#'
#' What it cannot fit is an error that names the alternative: `phase.states`, `hranges`, initial
#' probabilities by subject, an outcome whose family differs between hidden states, and an
#' `hconstraint` on only some of them. An argument that only tunes msm's search, such as `control`,
#' cannot change the answer, and gets a warning.
#'
#' Errors have the class `msmgam_error`, and warnings `msmgam_warning`. Each also has a class for
#' its kind, such as `msmgam_data_error`, `msmgam_model_error`, `msmgam_backend_error`,
#' `msmgam_convergence_warning` or `msmgam_extrapolation_warning`.
#'
#' @param formula `state ~ time`. States are 1, 2, ..., or the row names of `qmatrix`. In other
#'   arguments, a number is always a row of `qmatrix`. With `hmodel`, the left side is the outcome.
#' @param subject,obstrue,subject.weights Columns of `data`, as in msm.
#' @param data A data frame with a row for each observation. Without it, the columns are found where
#'   `formula` was written, as within [with()].
#' @param qmatrix A square matrix whose nonzero entries, off the diagonal, are the transitions.
#' @param gen.inits If it is given as `TRUE`, `fixedpars` holds rates at msm's crude estimates.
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
#' @param hmodel,hcovariates For each state, one of msm's distributions such as `hmmNorm()`, and a
#'   formula for its location or `NULL`.
#' @param constraint,miscconstraint,hconstraint For each named column or parameter, numbers that are
#'   equal where its effects are, and of opposite sign where they are opposite.
#' @param qconstraint,econstraint The same for the baseline rates, and the odds of errors.
#' @param pci Times at which every rate steps. The periods are the covariate `timeperiod`.
#' @param fixedpars `TRUE`, or the places in msm's order of the parameters that keep their initial
#'   values. Smooths have no place in that order.
#' @param covinits,misccovinits,hcovinits,initcovinits Those values for the effects; by default
#'   zero.
#' @param center `TRUE` puts the intercepts of [coef()] at the covariates' means, and `FALSE` at
#'   zero. By default they are at zero, unless a baseline is tied or fixed: that holds at the means,
#'   as in msm. The [extractors] use the means whatever this is.
#' @param cl The level of the limits that are printed.
#' @param na.action `na.omit` drops each row that lacks a covariate, as msm does, and `na.fail`
#'   stops. By default a row is dropped, with a warning, only if a transition at risk needs the
#'   value.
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
#' @param priors.only Whether to give the model under its priors alone, to see what they imply.
#' @param recurrent,recurred States within which an event recurs, as the transition `"2-2"`; and
#'   the logical column that marks such events.
#' @param cluster,strata Columns, for a sandwich covariance.
#' @param replicates A survey's [pm_replicates()], in place of those.
#' @param preset `"accurate"`, or `"paper"` for the method of Machado, van den Hout and Marra.
#' @return An object of class `msmgam`. It holds its data, and survives [saveRDS()].
#' @seealso [extractors], [predict.msmgam()], [plot.msmgam()], [msmgam-methods], [install_backend()]
#' @examplesIf backend_available()
#' Q <- rbind(c(0, 1, 0, 0), c(0, 0, 1, 0), c(0, 0, 0, 1), 0)
#' fit <- msmgam(state ~ months, subject = ptnum, data = msm::psor, qmatrix = Q,
#'               covariates = ~ hieffusn, constraint = list(hieffusn = c(1, 1, 1)))
#' summary(fit)
#' predict(fit, data.frame(hieffusn = 0), type = "occupancy", times = 5)
#' @export
msmgam <- function(
  formula,
  subject = NULL,
  data,
  qmatrix,
  gen.inits = TRUE,
  ematrix = NULL,
  ...,
  obstype = NULL,
  obstrue = NULL,
  covariates = NULL,
  misccovariates = NULL,
  initprobs = NULL,
  est.initprobs = FALSE,
  initcovariates = NULL,
  deathexact = death,
  death = NULL,
  exacttimes = FALSE,
  censor = NULL,
  censor.states = NULL,
  subject.weights = NULL,
  shared = NULL,
  duration = NULL,
  entered = NULL,
  outcomes = NULL,
  subjects = NULL,
  visits = NULL,
  initiated = NULL,
  background = NULL,
  recurrent = NULL,
  recurred = NULL,
  cluster = NULL,
  strata = NULL,
  preset = "accurate",
  entry = NULL,
  priors = NULL,
  hmodel = NULL,
  hcovariates = NULL,
  constraint = NULL,
  miscconstraint = NULL,
  hconstraint = NULL,
  qconstraint = NULL,
  econstraint = NULL,
  pci = NULL,
  fixedpars = NULL,
  covinits = NULL,
  misccovinits = NULL,
  hcovinits = NULL,
  initcovinits = NULL,
  center = NULL,
  cl = 0.95,
  na.action = NULL,
  replicates = NULL,
  priors.only = FALSE
) {
  call <- match.call()
  with_caller(call, {
    further <- further_arguments(...)
    if (missing(formula) || !inherits(formula, "formula") || length(formula) != 3) {
      refuse("model", "formula must be state ~ time.")
    }
    if (missing(qmatrix)) {
      qmatrix <- NULL
    }
    here <- environment()
    given <- mget(setdiff(names(formals()), c("...", "data", "death", ROLES)), here)
    frame <- frame_of(if (!missing(data)) data, formula, further$data)
    columns <- list()
    for (role in ROLES) {
      written <- do.call(substitute, list(as.name(role), here))
      if (!any(all.vars(written) %in% names(frame))) {
        value <- column_value(role, get(role, here))
        is_column <- is.name(written) && is.atomic(value) && length(value) == nrow(frame)
        if (is_column) frame[[as.character(written)]] <- value else written <- value
      }
      columns[role] <- list(written)
    }
    given$gen.inits <- !missing(gen.inits) && isTRUE(gen.inits)
    fit_described(checked_arguments(given), further, frame, columns, call)
  })
}

ROLES <- c(
  "subject",
  "obstype",
  "obstrue",
  "subject.weights",
  "entered",
  "initiated",
  "recurred",
  "cluster",
  "strata"
)
PARTS <- c("shared", "duration", "outcomes", "subjects", "visits", "background", "entry", "priors")

fit_described <- function(given, further, frame, columns, call) {
  formula <- given$formula
  about <- list(
    call = call,
    formula = formula,
    qmatrix = given$qmatrix,
    cl = given$cl,
    pairs = allowed(given$qmatrix, "qmatrix"),
    states = state_labels(given$qmatrix),
    errors = if (!is.null(given$ematrix)) allowed(given$ematrix, "ematrix")
  )
  about$pairs <- c(about$pairs, lapply(state_number(given$recurrent, about$states), rep, 2))
  about$reading <- reading_of(given, further$data, frame, columns, about)
  about$cuts <- checked_cuts(given$pci, eval(formula[[3]], frame, environment(formula)))

  clocks <- c(
    all.vars(formula[[3]]),
    given$duration,
    further$data$rising,
    if (!is.null(given$visits)) c("since_visit", "last_seen")
  )
  space <- new_workspace(frame, clocks)
  formulas <- model_formulas(given, about, space)
  parts <- resolved(given[PARTS], space)
  about$formulas <- formulas_in(c(formulas, parts))
  needed <- unlist(lapply(about$formulas, all.vars))
  rows <- rows_to_keep(given$na.action, about$reading, space$frame, needed)
  about$reading$columns <- lapply(about$reading$columns, function(x) {
    if (is.atomic(x) && length(x) == nrow(frame)) x[rows] else x
  })
  panel <- function() {
    panel_of(about$reading, space$frame[rows, , drop = FALSE], environment(formula))
  }
  read <- panel()$arguments
  if (given$gen.inits && any(given$fixedpars > 0)) {
    given$qmatrix <- crude_rates(given, read)
  }
  model <- translated(
    given,
    formulas,
    about,
    space,
    opening_rows(read$frame, read$subject, read$time, needed, about$cuts)
  )

  parts$shared <- c(
    if (identical(class(parts$shared), "list")) parts$shared else list(parts$shared),
    model$shared
  )
  parts$shared <- if (length(shared <- Filter(Negate(is.null), parts$shared))) unname(shared)
  parts <- numbered(parts, about$states)
  parts$outcomes <- c(model$outcomes, parts$outcomes)
  is_hidden <- length(about$errors) || length(parts$outcomes) || !is.null(given$initcovariates)
  about$model <- part(
    "Model",
    c(
      parts,
      further$model,
      list(
        transitions = map(about$pairs, model$rates),
        initial = if (is_hidden) model$initial,
        misclassification = if (length(about$errors)) map(about$errors, model$errors)
      )
    )
  )
  about$panel <- panel()
  about$method <- c(
    list(preset = given$preset),
    attr(about$panel, "groups"),
    further$fit,
    list(replicates = given$replicates)
  )
  about$method <- with_grid_for(about$cuts, about$method, read$frame[[read$time]])
  fitted <- if (given$priors.only) {
    backend("from_priors", list(model = about$model, data = about$panel))
  } else if (!is.null(model$values)) {
    backend(
      "stated",
      list(model = about$model, values = model$values, time = read$time, data = about$panel)
    )
  } else {
    backend("fit", c(list(model = about$model, data = about$panel), about$method))
  }
  response <- eval(formula[[2]], frame, environment(formula))
  fit <- structure(
    class = "msmgam",
    c(
      fitted,
      about,
      list(
        named = !is.numeric(response) && !is.null(rownames(given$qmatrix)),
        subject = read$subject,
        derived = space$derived,
        fixed = fixed_effects(model, about),
        unused = fitted$dropped,
        center = given$center %or% TRUE
      )
    )
  )
  fit["dropped"] <- list(sort(c(setdiff(seq_len(nrow(frame)), rows), rows[fitted$dropped])))
  if (given$cl != 0.95) {
    fit$summary <- backend("summary_at", list(level = given$cl), fit)
  }
  fit$summary <- sub(paste0("\nCensored +", HIDDEN, " [^\n]*"), "", fit$summary) # a code of our own
  by_default <- identical(given$preset, "accurate") && !"grid" %in% names(further$fit)
  if (by_default) {
    fit <- with_note_on_time(fit, c(given$covariates, given$shared))
  }
  caution_rows_kept(fit)
  if (!is.null(given$hmodel)) {
    caution_of_order(fit)
  }
  note_masking()
  fit
}

crude_rates <- function(given, read) {
  rows <- stats::setNames(
    read$frame[c(read$subject, read$time, read$state)],
    c("id", "time", "state")
  )
  do.call(
    msm::crudeinits.msm,
    list(state ~ time, quote(id), given$qmatrix, rows, given$censor, given$censor.states)
  )
}

# Rates that are frozen between rows would miss the steps of `pci`.
with_grid_for <- function(cuts, method, times) {
  if (is.null(cuts)) {
    return(method)
  }
  if ("grid" %in% names(method) && !identical(method$grid, "exact")) {
    refuse("model", "pci sets its own grid, so leave grid = out.")
  }
  if (identical(method$preset, "paper")) {
    method$grid <- sort(c(cuts, range(times, na.rm = TRUE)))
  }
  method
}

# msm holds every covariate at its value on the row before, even if it is the time itself.
with_note_on_time <- function(fit, formulas) {
  time <- fit$panel$arguments$time
  used <- unlist(lapply(Filter(function(x) inherits(x, "formula"), formulas), all.vars))
  if (!time %in% used || nrow(fit$smooths)) {
    return(fit)
  }
  note <- paste(
    collapse = "\n",
    strwrap(
      width = 96,
      paste0(
        "Note: ",
        time,
        " is the time, so here it changes between visits. msm holds it at the ",
        "visit before, and so gives other estimates. For those, pass grid = NULL."
      )
    )
  )
  message(note)
  fit$summary <- paste0(fit$summary, "\n\n", note)
  fit
}

# msm drops a row that lacks any covariate. Here it goes only if a transition at risk needs it.
caution_rows_kept <- function(fit) {
  about <- fit$panel$arguments
  used <- intersect(fit$covariates, names(about$frame))
  if (!length(used)) {
    return()
  }
  sorted <- order(about$frame[[about$subject]], about$frame[[about$time]])
  last <- sorted[!duplicated(about$frame[[about$subject]][sorted], fromLast = TRUE)]
  kept <- setdiff(which(!stats::complete.cases(about$frame[used])), c(last, fit$unused))
  if (!length(kept)) {
    return()
  }
  shown <- function(rows) {
    paste0(length(rows), if (length(rows)) paste0(" (", toString(rows, 40), ")"))
  }
  caution(
    "data",
    "Of the rows of data, ",
    shown(fit$dropped),
    " were dropped; fit$dropped lists ",
    "them. Another ",
    shown(kept),
    " lack a covariate that no transition at risk there uses. msm ",
    "drops those too, and here they are kept. To match msm, or to compare models with anova(), ",
    "first drop the rows that lack any of ",
    toString(used),
    "."
  )
}
