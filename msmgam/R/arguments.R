# Checks of the arguments of msmgam() that need no data.

checked_arguments <- function(given) {
  needs <- c(
    misccovariates = "ematrix",
    econstraint = "ematrix",
    miscconstraint = "misccovariates",
    hcovariates = "hmodel",
    hconstraint = "hmodel"
  )
  for (name in names(needs)) {
    if (length(given[[name]]) && is.null(given[[needs[name]]])) {
      refuse("model", name, " needs ", needs[name], ".")
    }
  }
  if (!is.null(given$hmodel) && !is.null(given$ematrix)) {
    refuse(
      "model",
      "Give either ematrix or hmodel. For errors beside measurements, use outcomes =."
    )
  }
  for (name in c(
    "est.initprobs",
    "exacttimes",
    "priors.only",
    if (!is.null(given$center)) "center"
  )) {
    if (!isTRUE(given[[name]] %in% 0:1)) {
      refuse("model", name, " must be TRUE or FALSE.")
    }
    given[[name]] <- as.logical(given[[name]])
  }
  checked_level(given$cl)
  given
}

checked_level <- function(cl) {
  if (!is.numeric(cl) || !isTRUE(cl > 0 & cl < 1)) {
    refuse("model", "cl must lie between 0 and 1.")
  }
  cl
}

further_arguments <- function(...) {
  by_stay <- "For rates that depend on the time in a state, use duration = \"stay\" and s(stay)."
  instead <- c(
    phase.states = by_stay,
    phase.inits = by_stay,
    hranges = "It needs no bounds to converge. To hold a parameter, use fixedpars."
  )
  tuning <- c("control", "method", "opt.method", "hessian", "use.deriv", "use.expm", "analyticp")
  known <- list(
    model = c("knots", "select"),
    data = c("rising", "origin", "unit", "tie_gap", "exact_entry", "weight_type"),
    fit = c("sp", "grid", "criterion", "information", "starts", "budget", "max_iter", "threads")
  )
  given <- as.character(names(substitute(list(...)))[-1])
  if (length(given) < ...length() || !all(nzchar(given))) {
    refuse("model", "Name every argument after ematrix.")
  }
  for (name in setdiff(given, c(tuning, unlist(known)))) {
    if (name %in% names(instead)) {
      if (!is.null(...elt(match(name, given)))) {
        cannot_fit(paste("msm's", name), instead[[name]])
      }
      next
    }
    close <- agrep(name, c(names(formals(msmgam)), unlist(known)), value = TRUE)
    refuse(
      "model",
      "msmgam() has no argument ",
      name,
      "=.",
      if (length(close)) paste0(" Did you mean ", close[1], "?"),
      " See ?msmgam."
    )
  }
  if (any(given %in% tuning)) {
    caution(
      "argument",
      "msmgam() needs no tuning, and does not use ",
      toString(intersect(given, tuning)),
      ". Leave it out."
    )
  }
  values <- list(...)
  lapply(known, function(names) values[intersect(names, given)])
}
