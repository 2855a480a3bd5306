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
    arguments$obstrue <- frame$known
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
