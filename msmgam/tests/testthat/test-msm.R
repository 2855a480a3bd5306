expect_as_msm <- function(...) {
  ours <- theirs <- substitute(f(state ~ years, subject = PTNUM, ...))
  ours[[1]] <- quote(msmgam)
  theirs[[1]] <- quote(msm::msm)
  theirs$control <- list(fnscale = 4000, maxit = 2000, reltol = 1e-10)
  theirs$hessian <- FALSE
  reference <- suppressWarnings(eval.parent(theirs))$minus2loglik
  expect_lt(abs(-2 * logLik(eval.parent(ours)) - reference), 0.01)
}

test_that("the CAV models give msm's likelihood", {
  expect_as_msm(data = cav, qmatrix = Q, deathexact = 4)
  expect_as_msm(data = cav, qmatrix = Q, deathexact = 4, covariates = ~dage)
  expect_as_msm(data = cav, qmatrix = Q, deathexact = TRUE,
    covariates = list("1-2" = ~ sex + dage, "3-4" = ~sex))
  censored <- transform(cav, state = ifelse(!firstobs & state < 3 & seq_along(state) %% 9 == 0, 99,
    state))
  expect_as_msm(data = censored, qmatrix = Q, deathexact = 4, censor = 99)
  expect_as_msm(data = censored, qmatrix = Q, deathexact = 4, censor = 99, censor.states = 1:2)
  E <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0)
  expect_as_msm(data = cav, qmatrix = forward, ematrix = E, deathexact = 4, obstrue = firstobs)
})

test_that("obstype and weights keep their meanings", {
  mixed <- transform(cav, how = ifelse(state == 4 & PTNUM %% 2 == 0, 3, 1))
  expect_as_msm(data = mixed, qmatrix = Q, obstype = how)
  expect_equal(c(logLik(plain(subject.weights = rep(2, nrow(cav))))), 2 * c(logLik(plain())))
})

test_that("other arguments of msm name their alternative", {
  expect_error(plain(pci = 5), "smooth of time", class = "msmgam_model_error")
  expect_error(plain(hmodel = list()), "pm_outcome", class = "msmgam_error")
  expect_error(plain(covariate = ~sex), "no argument covariate")
  expect_error(plain(obstrue = absent), "do not give obstrue", class = "msmgam_data_error")
  expect_warning(plain(control = list(fnscale = 4000)), class = "msmgam_argument_warning")
})
