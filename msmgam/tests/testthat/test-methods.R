test_that("a factor's contrasts are used", {
  few$band <- cut(few$dage, c(0, 20, 30, 99))
  usual <- small(covariates = list("1-2" = ~band), data = few)
  contrasts(few$band) <- contr.sum(3)
  summed <- small(covariates = list("1-2" = ~band), data = few)
  levels <- coef(usual)[1] + c(0, coef(usual)[2:3])
  expect_equal(unname(coef(summed)[2:3]), unname(levels - mean(levels))[1:2], tolerance = 1e-4)
  rate <- function(fit) predict(fit, list(band = "(30,99]"), "intensities", 1, draws = 0)$estimate
  expect_equal(rate(summed), rate(usual), tolerance = 1e-4)
})

test_that("mice keeps the transitions apart", {
  fits <- lapply(0:1, function(k) {
    small(
      covariates = list("1-2" = ~dage, "2-3" = ~dage),
      data = transform(few, dage = dage + k * sex)
    )
  })
  pooled <- mice::pool(fits)$pooled
  expect_equal(nrow(pooled), length(coef(fits[[1]])))
  expect_equal(sort(pooled$estimate), sort(unname(coef(fits[[1]]) + coef(fits[[2]])) / 2))
})

test_that("there is one BIC, and other generics give a value or an error", {
  fit <- small(covariates = list("1-2" = ~ s(years, k = 4)), subject.weights = rep(2, nrow(few)))
  expect_equal(BIC(fit), glance(fit)$BIC)
  expect_equal(BIC(fit), deviance(fit) + log(glance(fit)$BIC.n) * fit$edf)
  expect_equal(BIC(fit, fit)$BIC, rep(BIC(fit), 2))
  expect_error(residuals(fit, "pseudo"), class = "msmgam_model_error")
})

test_that("confint gives a bootstrap's own limits", {
  set.seed(1)
  resampled <- suppressWarnings(msmgam_call(fit <- small(), "bootstrap", replicates = 10))
  expect_equal(unname(confint(fit)[, 1]), tidy(fit)$conf.low)
  expect_equal(confint(fit)[1, ], confint.default(fit)[1, ]) # a rate that the data determine
  expect_equal(unname(confint(resampled, level = 0.8)[, 1]), tidy(resampled, 0.8)$conf.low)
})

test_that("a prediction shows when it starts, and late entry can be allowed for", {
  later <- transform(few, years = years + 2)
  expect_equal(unique(predict(small(data = later), times = 10, draws = 0)$start), 2)
  fit <- small(data = later, subjects = pm_frailty("3-4", sd = 0.2), entry = pm_entry(0, state = 1))
  expect_output(print(fit), "conditional on survival")
})

test_that("priors, counts and profile limits reach Python", {
  tight <- list(
    pm_prior("dage", 1.1, 1.1001, on = "1-2"),
    pm_prior("sojourn", 5, 10, on = 1),
    "weak"
  )
  fit <- small(covariates = list("1-2" = ~dage), priors = tight)
  expect_equal(exp(coef(fit)[["1-2:dage"]]), 1.1, tolerance = 1e-3)
  counted <- small(subject.weights = rep(4, nrow(few)), weight_type = "frequency")
  expect_equal(vcov(counted), vcov(small()) / 4, tolerance = 1e-3)
  expect_equal(confint(counted, 1, method = "profile"), confint(counted, 1), tolerance = 0.01)
})
