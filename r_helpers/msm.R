# Fitting a translated model with msm. Python has already made every design column a numeric
# covariate; msm gives each covariate to each transition, so unwanted effects are fixed at zero.

# `values` holds baselines and effects: rates and effects of shape (transitions, covariates),
# then error probabilities and their effects, then initial probabilities.
call_msm <- function(model, values, ...) {
  as_matrix <- function(pairs, entries) {
    result <- matrix(0, model$states, model$states)
    result[pairs] <- entries
    result
  }
  by_covariate <- function(effects, names) {
    stats::setNames(lapply(seq_along(names), function(i) effects[, i]), names)
  }
  frame <- list2DF(model$data)
  arguments <- list(
    formula = state ~ time, subject = frame$id, data = frame, obstype = frame$kind,
    qmatrix = as_matrix(model$transitions, values$rates), qconstraint = model$ties, center = FALSE
  )
  if (length(model$covariates)) {
    arguments$covariates <- stats::reformulate(model$covariates)
    arguments$constraint <- by_covariate(model$effect_ties, model$covariates)
    arguments$covinits <- by_covariate(values$effects, model$covariates)
  }
  if (length(model$censor)) {
    arguments$censor <- model$censor
    arguments$censor.states <- if (length(model$censor) > 1) model$sets else model$sets[[1]]
  }
  if (!is.null(model$errors)) {
    arguments$ematrix <- as_matrix(model$errors, values$errors)
  }
  if (!is.null(values$hidden)) {
    frame$state <- drop(as.matrix(frame[model$responses]))
    frame$state[is.nan(frame$state)] <- NA
    arguments$data <- frame
    arguments <- c(arguments, hidden_arguments(values))
  }
  if (!is.null(values$initial)) {
    if (is.null(values$hidden)) arguments$obstrue <- frame$known
    arguments$initprobs <- values$initial
    arguments$est.initprobs <- model$estimate_initial
  }
  if (length(model$error_covariates)) {
    arguments$misccovariates <- stats::reformulate(model$error_covariates)
    arguments$misccovinits <- by_covariate(values$error_effects, model$error_covariates)
  }
  if (!is.null(frame$weight)) {
    if (!"subject.weights" %in% names(formals(msm::msm))) {
      refuse("model", "msm before version 1.8 can express only weights that are whole numbers.")
    }
    arguments$subject.weights <- frame$weight
  }
  # msm evaluates parts of its call again, and must find its own imports when it does.
  home <- new.env(parent = asNamespace("msm"))
  environment(arguments$formula) <- home
  do.call(msm::msm, c(arguments, list(...)), envir = home)
}

hidden_arguments <- function(values) {
  each <- lapply(values$hidden, function(state) {
    lapply(state$distributions, function(own) do.call(getExportedValue("msm", own$make), own$arguments))
  })
  arguments <- list(hmodel = lapply(each, function(own) {
    if (length(own) == 1) own[[1]] else do.call(msm::hmmMV, own)
  }))
  covariates <- lapply(values$hidden, function(state) state$covariates)
  if (length(unlist(covariates))) {
    arguments$hcovariates <- lapply(covariates, function(own) if (length(own)) stats::reformulate(own))
    arguments$hcovinits <- lapply(values$hidden, function(own) if (length(own$effects)) own$effects)
  }
  # A covariate is named after its coefficient, so one that recurs is shared between states.
  uses <- table(unlist(covariates))
  constraints <- lapply(uses[uses > 1], function(count) rep(1, count))
  # Each outcome ties its own scale, and leaves those of the same name in other outcomes free.
  ties <- unlist(lapply(values$hidden, function(state) lapply(state$distributions, `[[`, "tie")), FALSE)
  parameters <- lapply(unlist(each, FALSE), function(own) names(own$pars))
  for (name in values$tied) {
    has <- vapply(parameters, function(own) name %in% own, NA)
    keys <- vapply(which(has), function(i) if (name %in% ties[[i]]) ties[[i]][1] else paste(i), "")
    constraints[[name]] <- match(keys, unique(keys))
  }
  if (length(constraints)) arguments$hconstraint <- constraints
  arguments
}

# Fit from our estimates, holding fixed what none of our coefficients moves. `nearby` has the
# values a little above, and then a little below, each coefficient.
msm_hidden_fit <- function(model, start, nearby) {
  need_package("msm")
  here <- call_msm(model, start, fixedpars = TRUE)
  table <- here$paramdata
  distinct <- setdiff(which(!duplicated(abs(table$constr))), table$auxpars)
  nearby <- vapply(nearby, function(values) {
    call_msm(model, values, fixedpars = TRUE)$paramdata$allinits[distinct]
  }, numeric(length(distinct)))
  moves <- apply(nearby, 1, function(own) all(is.finite(own)) && diff(range(own)) > 1e-13)
  if (2 * sum(moves) != ncol(nearby)) {
    refuse("model", "msm cannot fix or share these outcomes' parameters. Pass refit=False.")
  }
  fit <- explaining("model", "msm cannot refit these outcomes, so pass refit=False", call_msm(
    model, start, fixedpars = if (!all(moves)) which(!moves), use.deriv = FALSE,
    control = list(fnscale = max(abs(here$minus2loglik), 1), reltol = 1e-14, maxit = 10000)
  ))
  free <- distinct[moves]
  list(
    deviance = fit$minus2loglik, change = unname(fit$opt$par - table$allinits[free]),
    nearby = unname(nearby[moves, , drop = FALSE]),
    cov = matrix(if (isTRUE(fit$foundse)) fit$covmat[free, free] else NA_real_, sum(moves), sum(moves))
  )
}

msm_deviance <- function(model, values) {
  need_package("msm")
  call_msm(model, values, fixedpars = TRUE)$minus2loglik
}

# Fit from msm's own crude rates, scaled and with a tight tolerance so that it does not stop early.
msm_fit <- function(model, start) {
  need_package("msm")
  frame <- list2DF(model$data)
  crude <- tryCatch(
    {
      allowed <- matrix(0, model$states, model$states)
      allowed[model$transitions] <- 1
      known <- frame[frame$state <= model$states, ]
      msm::crudeinits.msm(state ~ time, id, allowed, data = known)[model$transitions]
    },
    error = function(e) start$rates
  )
  usable <- is.finite(crude) & crude > 0
  start$rates[usable] <- crude[usable]
  start$rates <- stats::ave(start$rates, model$ties)
  scale <- max(abs(call_msm(model, start, fixedpars = TRUE)$minus2loglik), 1)
  fit <- call_msm(
    model, start,
    fixedpars = if (length(model$fixed)) model$fixed,
    control = list(fnscale = scale, reltol = 1e-14, maxit = 10000)
  )
  free <- fit$paramdata$optpars
  cov <- if (isTRUE(fit$foundse)) fit$covmat[free, free] else NA_real_
  list(
    deviance = fit$minus2loglik, estimates = unname(fit$opt$par),
    cov = matrix(cov, length(free), length(free))
  )
}
