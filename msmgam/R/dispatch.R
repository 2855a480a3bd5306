#' msm's extractors, for both kinds of fit
#'
#' Each of these takes a fit from [msmgam()], with the arguments and defaults of msm's function of
#' the same name, and gives the same layout. Anything else, such as a fit from `msm()` or a bare
#' `qmatrix`, is passed on to msm.
#'
#' * Rates: [qmatrix.msm()], [sojourn.msm()], [pnext.msm()], [qratio.msm()], [ematrix.msm()].
#' * Effects: [hazard.msm()], [odds.msm()].
#' * Over time: [pmatrix.msm()], [pmatrix.piecewise.msm()], [totlos.msm()], [envisits.msm()],
#'   [efpt.msm()], [ppass.msm()].
#' * Against the data: [prevalence.msm()], [plot.prevalence.msm()], [plot.survfit.msm()],
#'   [viterbi.msm()], [scoreresid.msm()], [pearson.msm()].
#' * Between fits: [lrtest.msm()], [draic.msm()], [boot.msm()].
#'
#' A fit also has msm's fields `minus2loglik`, `foundse`, `sojourn`, `Qmatrices` and `Ematrices`,
#' the last two with their `SE`, `L` and `U`. Its `hmodel` is a table of the outcomes'
#' distributions.
#'
#' @section Which package's function is used:
#' msm's functions are not generics, so these have to stand before them on the search path. If msm
#' or mgcv is attached after this package, they are put in front again, as `msmgam:first`. A call
#' that names its package goes to that one: `msm::qmatrix.msm()` takes only msm's fits.
#'
#' @section Covariates:
#' `"mean"` is the mean of each column of the design over the rows that open an interval, so that a
#' factor is a share of each level. `0` sets each column to zero. A list gives covariates or columns
#' by name, and the rest are zero. A random effect is zero unless its level is named. A list that
#' names the time, or `timeperiod`, holds the rates at their values then.
#'
#' @section Limits:
#' `"delta"` and `"normal"` are msm's approximations. `"bootstrap"` resamples subjects, where msm
#' may resample transitions. `"likelihood"` is added: use it if some transition has few events, as
#' the first two are then unreliable. [set.seed()] fixes the draws.
#'
#' @section Where the answers differ from msm's:
#' These are the known cases, against msm 1.7. In each, the answer here follows the model.
#'
#' * `viterbi.msm()` uses the dates of deaths, which make the deadlier states likelier just before.
#' * Time in a state, visits and passage follow piecewise covariates from one period into the next.
#' * The discount applies to an endless horizon too, and the expected visits to each of several
#'   absorbing states are the chances of ending there.
#' * In `prevalence.msm()`, the dead stop counting at every time past `censtime`.
#' * `ematrix.msm()` has other delta limits for a state with several errors; they match its draws.
#' * `draic.msm()` has another count of parameters from the expected information.
#' * With `pci`, a subject may have entered an absorbing state that is not dated before a cut.
#' * `econstraint` and `miscconstraint` reach the maximum, and tie only what they name.
#' @name extractors
NULL

is_ours <- function(x) inherits(x, "msmgam")

# From within one of these functions: its namesake, with the arguments that were given.
passed_on <- function(name, package = "msm") {
  call <- match.call(sys.function(-1), sys.call(-1), FALSE, parent.frame(2))
  given <- lapply(stats::setNames(nm = names(call)[-1]), as.name)
  names(given)[names(given) == "..."] <- ""
  eval(as.call(c(call("::", as.name(package), as.name(name)), given)), parent.frame())
}

FIRST <- "msmgam:first"

namesakes <- function() {
  names <- grep("[.]msm$|^k[.]check$", getNamespaceExports("msmgam"), value = TRUE)
  mget(names, asNamespace("msmgam"))
}

put_first <- function(...) {
  if (FIRST %in% search()) {
    detach(FIRST, character.only = TRUE)
  }
  if ("package:msmgam" %in% search()) {
    do.call("attach", list(namesakes(), name = FIRST, warn.conflicts = FALSE))
  }
}

.onAttach <- function(libname, pkgname) {
  for (event in lapply(c("msm", "mgcv"), packageEvent, "attach")) {
    setHook(event, put_first)
  }
}

.onDetach <- function(libpath) {
  for (event in lapply(c("msm", "mgcv"), packageEvent, "attach")) {
    setHook(event, Filter(function(hook) !identical(hook, put_first), getHook(event)), "replace")
  }
  # It is only emptied, as R has noted this package's place on the search path, and that must hold.
  if (FIRST %in% search()) rm(list = ls(FIRST), pos = FIRST)
}

# For those who write msmgam::msmgam() beside library(msm).
note_masking <- function() {
  if ("package:msm" %in% search() && !"package:msmgam" %in% search() && is.null(child$noted)) {
    child$noted <- TRUE
    message("For qmatrix.msm() and msm's other extractors to take this fit, write: library(msmgam)")
  }
}

# A fit that an earlier release stored lacks what the extractors read.
up_to_date <- function(x) {
  if (!is.null(.subset2(x, "effects"))) {
    return(x)
  }
  described <- backend("described", NULL, x)
  x[setdiff(names(described), names(x))] <- described[setdiff(names(described), names(x))]
  pairs <- function(labels, joint) lapply(strsplit(labels, joint), as.integer)
  errors <- grep("^[0-9]+ read as [0-9]+$", unique(x$effects$predictor), value = TRUE)
  x[c("pairs", "errors", "formulas", "unused", "cl", "center")] <- list(
    pairs(x$transitions, "-"),
    pairs(errors, " read as "),
    lapply(x$texts, one_sided),
    x$dropped,
    0.95,
    TRUE
  )
  x
}

#' @export
`$.msmgam` <- function(x, name) {
  if (name %in% names(x)) {
    return(.subset2(x, name))
  }
  if (grepl("^[QE]matrices(SE|L|U)?$", name)) {
    return(msm_matrices(up_to_date(x), name))
  }
  switch(
    name,
    minus2loglik = stats::deviance(x),
    foundse = !up_to_date(x)$certain,
    sojourn = sojourn.msm(x, baseline_of(x)),
    hmodel = outcome_table(up_to_date(x)),
    .subset2(x, name, exact = FALSE)
  )
}
