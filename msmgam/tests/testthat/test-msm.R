expect_as_msm <- function(...) {
  ours <- theirs <- substitute(f(state ~ years, subject = PTNUM, ...))
  ours[[1]] <- quote(msmgam)
  theirs[[1]] <- quote(msm::msm)
  theirs$control <- list(fnscale = 4000, maxit = 2000, reltol = 1e-10)
  theirs$hessian <- FALSE
  ours$preset <- "paper" # the same likelihood for constant rates, and no time spent on limits
  # msm sets out from our rates to save time. It would climb away if they were not its maximum.
  fit <- eval.parent(ours)
  theirs$qmatrix <- eval.parent(theirs$qmatrix)
  theirs$qmatrix[] <- pmax(qmatrix.msm(fit, ci = "none"), 0)
  reference <- suppressWarnings(eval.parent(theirs))$minus2loglik
  expect_lt(abs(-2 * logLik(fit) - reference), 0.01)
}

test_that("the CAV models give msm's likelihood", {
  expect_as_msm(data = cav, qmatrix = Q, deathexact = 4)
  expect_as_msm(data = few, qmatrix = Q, deathexact = 4, covariates = ~ I(dage / 10))
  expect_as_msm(
    data = cav,
    qmatrix = Q,
    deathexact = TRUE,
    covariates = list("1-2" = ~ sex + I(dage / 10), "3-4" = ~sex)
  )
  censored <- transform(
    few,
    state = ifelse(!firstobs & state < 3 & seq_along(state) %% 9 == 0, 99, state)
  )
  expect_as_msm(data = censored, qmatrix = Q, deathexact = 4, censor = 99)
  expect_as_msm(data = censored, qmatrix = Q, deathexact = 4, censor = 99, censor.states = 1:2)
  E <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0)
  expect_as_msm(data = few, qmatrix = forward, ematrix = E, deathexact = 4, obstrue = firstobs)
})

test_that("obstype and weights keep their meanings", {
  mixed <- transform(cav, how = ifelse(state == 4 & PTNUM %% 2 == 0, 3, 1))
  expect_as_msm(data = mixed, qmatrix = Q, obstype = how)
  expect_equal(c(logLik(plain(subject.weights = rep(2, nrow(cav))))), 2 * c(logLik(plain())))
})

test_that("other arguments of msm name their alternative", {
  expect_error(plain(phase.states = 1), "duration = ", class = "msmgam_model_error")
  expect_error(plain(hmodel = list()), "list of 4", class = "msmgam_error")
  expect_error(plain(covariate = ~sex), "no argument covariate")
  expect_error(plain(obstrue = absent), "do not give obstrue", class = "msmgam_data_error")
  expect_warning(plain(control = list(fnscale = 4000)), class = "msmgam_argument_warning")
})

test_that("obstrue with an ematrix is only an indicator", {
  E <- rbind(0, c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0)
  first_mild <- few$state == 2 & !duplicated(few[c("PTNUM", "state")])
  some <- transform(few, sure = ifelse(firstobs == 1 | first_mild, 1, NA))
  ours <- msmgam(
    state ~ years,
    subject = PTNUM,
    data = some,
    qmatrix = forward,
    ematrix = E,
    deathexact = 4,
    obstrue = sure
  )
  # With a row of zeros in ematrix, msm 1.7's likelihood is not the limit of that with a rare error.
  E[1, 2] <- 1e-9
  theirs <- msm::msm(
    state ~ years,
    subject = PTNUM,
    data = some,
    qmatrix = forward,
    ematrix = E,
    deathexact = 4,
    obstrue = sure,
    fixedpars = 6,
    hessian = FALSE,
    control = list(fnscale = 2000, maxit = 2000, reltol = 1e-10)
  )
  expect_lt(abs(deviance(ours) - theirs$minus2loglik), 0.01)
})

test_that("a number is a row of qmatrix, whatever the rows are called", {
  named <- Q
  dimnames(named) <- rep(list(c("0", "1", "2", "Dead")), 2)
  some <- transform(
    few,
    state = ifelse(!firstobs & state < 3 & seq_along(state) %% 5 == 0, 99, state)
  )
  expect_as_msm(data = some, qmatrix = named, deathexact = 4, censor = 99, censor.states = c(1, 2))
  expect_as_msm(data = few, qmatrix = named, deathexact = 4, covariates = list("1-2" = ~dage))
  expect_equal(transitions_of(c("0-1", "1-2"), rownames(named)), list(1:2, 2:3))
})

test_that("what msm ignores is ignored", {
  first <- transform(few, how = ifelse(firstobs == 1, 0, ifelse(state == 4, 3, 1)))
  fit <- msmgam(
    state ~ years,
    subject = PTNUM,
    data = first,
    qmatrix = Q,
    obstype = how,
    initprobs = c(0.5, 0.5, 0, 0)
  )
  expect_equal(logLik(fit), logLik(small()))
})

test_that("time as a covariate is explained, and grid = NULL gives msm's", {
  expect_message(fit <- small(covariates = list("1-2" = ~years)), "grid = NULL")
  expect_output(print(fit), "msm holds it")
  frozen <- suppressWarnings(small(covariates = list("1-2" = ~years), grid = NULL))
  theirs <- msm::msm(
    state ~ years,
    subject = PTNUM,
    data = few,
    qmatrix = Q,
    deathexact = 4,
    covariates = list("1-2" = ~years),
    hessian = FALSE,
    control = list(fnscale = 1000, maxit = 2000, reltol = 1e-12)
  )
  expect_lt(abs(deviance(frozen) - theirs$minus2loglik), 0.01)
})

test_that("rows that msm would drop are named", {
  lacking <- transform(few, dage = replace(dage, c(2, which(statemax == 3)[1]), NA))
  said <- capture_warnings(
    fit <- msmgam(
      statemax ~ years,
      subject = PTNUM,
      data = lacking,
      qmatrix = forward,
      deathexact = 4,
      covariates = list("1-2" = ~dage)
    )
  )
  expect_equal(fit$dropped, 2)
  expect_match(said, "Another 1 .*msm drops those too", all = FALSE)
})
