some <- transform(few, band = cut(dage, c(-1, 22, 35, 99), c("young", "mid", "old")))

test_that("constraints have msm's meaning", {
  fits <- both(
    state ~ months,
    subject = ptnum,
    data = psor,
    qmatrix = chain,
    covariates = ~ ollwsdrt + hieffusn,
    constraint = list(hieffusn = c(1, 1, -1), ollwsdrt = c(1, 1, 2))
  )
  expect_same_fit(fits)
  expect_alike(fits, hazard.msm(x))
  fits <- both(
    statemax ~ years,
    subject = PTNUM,
    data = some,
    qmatrix = forward,
    deathexact = 4,
    covariates = list("1-2" = ~ band + dage, "2-3" = ~band),
    qconstraint = c(1, 2, 1, 2, 3),
    constraint = list(bandold = c(1, 1))
  )
  expect_same_fit(fits)
  expect_alike(fits, qmatrix.msm(x, list(band = "mid", dage = 30)))
  expect_alike(fits, hazard.msm(x), 0.003)
  # msm's own search stops short under these two, so its likelihood is taken at our estimates.
  fit <- msmgam(
    state ~ years,
    PTNUM,
    some,
    forward,
    ematrix = errors,
    deathexact = 4,
    obstrue = firstobs,
    econstraint = c(1, 2, 2, 1),
    misccovariates = ~sex,
    miscconstraint = list(sex = c(1, 1, -1, 1))
  )
  expect_length(coef(fit), 5 + 2 + 1)
  expect_equal(fit$Ematrices$logitbaseline[1, 2], fit$Ematrices$logitbaseline[3, 2])
  at_ours <- msm::msm(
    state ~ years,
    PTNUM,
    some,
    fit$Qmatrices$baseline,
    ematrix = fit$Ematrices$baseline,
    deathexact = 4,
    obstrue = firstobs,
    misccovariates = ~sex,
    fixedpars = TRUE,
    misccovinits = list(sex = log(odds.msm(fit)$sex[1]) * c(1, 1, -1, 1))
  )
  expect_equal(deviance(fit), at_ours$minus2loglik)
  expect_error(
    small(covariates = ~dage, constraint = list(dage = 1:2)),
    "7 numbers",
    class = "msmgam_model_error"
  )
  expect_error(small(covariates = ~dage, constraint = list(age = 1:7)), "names age")
})

test_that("fixedpars counts, holds and centres as msm does", {
  for (center in c(TRUE, FALSE)) {
    fits <- both(
      state ~ months,
      subject = ptnum,
      data = psor,
      qmatrix = chain,
      center = center,
      covariates = ~ ollwsdrt + hieffusn,
      constraint = list(ollwsdrt = c(1, 1, 2)),
      fixedpars = c(2, 4, 7),
      covinits = list(ollwsdrt = c(-0.4, -0.4, 0), hieffusn = c(0, 0.3, 0))
    )
    expect_same_fit(fits)
    expect_alike(fits, hazard.msm(x))
    expect_alike(fits, qmatrix.msm(x, list(hieffusn = 1), ci = "none"))
    expect_alike(fits, x$Qmatrices)
  }
  fits <- both(
    state ~ years,
    subject = PTNUM,
    data = some,
    qmatrix = forward,
    ematrix = errors,
    deathexact = 4,
    misccovariates = ~ sex + dage,
    covariates = list("1-2" = ~sex),
    obstrue = firstobs,
    fixedpars = c(8, 11:17),
    misccovinits = list(sex = c(0.2, 0, 0, 0), dage = c(0, 0.01, 0, 0))
  )
  expect_same_fit(fits)
  fits <- both(
    state ~ years,
    subject = PTNUM,
    data = some,
    qmatrix = Q,
    deathexact = 4,
    fixedpars = TRUE,
    covariates = ~band,
    covinits = list(bandold = 1:7 / 10),
    gen.inits = TRUE
  )
  expect_same_fit(fits)
  expect_alike(fits, qmatrix.msm(x)$estimates)
  expect_alike(fits, hazard.msm(x))
  expect_same_fit(both(
    state ~ years,
    subject = PTNUM,
    data = some,
    qmatrix = forward,
    ematrix = errors,
    deathexact = 4,
    initprobs = c(0.8, 0.2, 0, 0),
    est.initprobs = TRUE,
    fixedpars = TRUE
  ))
  expect_error(small(fixedpars = 8), "from 1 to 7", class = "msmgam_model_error")
})

test_that("center moves the intercepts and nothing else", {
  formulas <- list("1-2" = ~ band * sex + poly(PTNUM, 2))
  plain <- small(covariates = formulas, data = some)
  centred <- small(covariates = formulas, data = some, center = TRUE)
  expect_equal(coef(centred)[-1], coef(plain)[-1], tolerance = 1e-3)
  expect_equal(exp(coef(centred)[[1]]), qmatrix.msm(plain, ci = "none")[1, 2], tolerance = 1e-4)
  rates <- function(fit) predict(fit, some[1:3, ], "intensities", draws = 0)$estimate
  expect_equal(rates(centred), rates(plain), tolerance = 1e-4)
})

test_that("pci gives msm's steps", {
  fits <- both(
    state ~ months,
    subject = ptnum,
    data = psor,
    qmatrix = chain,
    covariates = ~hieffusn,
    pci = c(5, 12),
    fixedpars = 9,
    deathexact = 4
  )
  expect_same_fit(fits)
  expect_alike(fits, hazard.msm(x))
  expect_alike(fits, qmatrix.msm(x, list(timeperiod = "[5,12)", hieffusn = 1)))
  expect_alike(fits, unclass(pmatrix.msm(x, 10, 3)))
  expect_equal(logLik(update(fits$ours, preset = "paper")), logLik(fits$ours), tolerance = 1e-5)
  expect_error(qmatrix.msm(fits$ours), class = "msmgam_time_error")
  expect_warning(small(pci = 100), "left out", class = "msmgam_argument_warning")
})

lungs <- msm::fev[msm::fev$ptnum < 25, ]
decline <- rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0)
normals <- list(msm::hmmNorm(100, 16), msm::hmmNorm(54, 18), msm::hmmIdent(999))

test_that("hmodel is msm's hidden Markov model", {
  fits <- both(
    fev ~ days,
    subject = ptnum,
    data = lungs,
    qmatrix = decline,
    deathexact = 3,
    hmodel = normals,
    hcovariates = list(~acute, ~acute, NULL),
    hconstraint = list(acute = c(1, 1), sd = c(1, 1)),
    fixedpars = c(2, 4),
    scale = 10000
  )
  expect_same_fit(fits)
  expect_alike(fits, viterbi.msm(x)[!lungs$ptnum %in% lungs$ptnum[lungs$fev == 999], ], 0.003)
  expect_alike(fits, sojourn.msm(x), 0.003)
  expect_equal(fits$ours$hmodel$estimate, unname(fits$theirs$hmodel$pars[1:4]), tolerance = 1e-3)
  expect_true(999 %in% simulate(fits$ours, seed = 1)$fev)
  known <- transform(lungs, truth = ifelse(!duplicated(ptnum), 1, NA))
  expect_same_fit(both(
    fev ~ days,
    subject = ptnum,
    data = known,
    qmatrix = decline,
    deathexact = 3,
    hmodel = normals,
    obstrue = truth,
    fixedpars = TRUE
  ))
  shares <- diag(1 - rowSums(errors)) + errors
  categories <- c(lapply(1:3, function(k) msm::hmmCat(shares[k, ])), list(msm::hmmIdent()))
  expect_same_fit(both(
    state ~ years,
    subject = PTNUM,
    data = few,
    qmatrix = forward,
    deathexact = 4,
    hmodel = categories,
    preset = "paper"
  ))
  expect_error(
    msmgam(fev ~ days, ptnum, lungs, decline, hmodel = replace(normals, 1, list(msm::hmmExp(1)))),
    "exponential in some states",
    class = "msmgam_model_error"
  )
})

test_that("each of msm's distributions has its density, and its effects their sign", {
  set.seed(1)
  rows <- data.frame(
    id = rep(1:20, each = 4),
    time = 0:3,
    x = rnorm(80),
    count = rpois(80, 2),
    share = runif(80)
  )
  two <- rbind(c(0, 0.3), c(0.2, 0))
  pairs <- with(
    asNamespace("msm"),
    list(
      share = list(hmmLNorm(-1, 0.5), hmmLNorm(0, 1)),
      share = list(hmmExp(1), hmmExp(3)),
      share = list(hmmGamma(2, 3), hmmGamma(1, 4)),
      share = list(hmmWeibull(2, 0.5), hmmWeibull(1, 2)),
      share = list(hmmT(0, 1, 4), hmmT(1, 2, 6)),
      share = list(hmmTNorm(0, 1, -1, 2), hmmTNorm(1, 2, -1, 2)),
      count = list(hmmPois(1), hmmPois(3)),
      count = list(hmmBinom(9, 0.1), hmmBinom(9, 0.4)),
      count = list(hmmNBinom(2, 0.3), hmmNBinom(3, 0.6)),
      count = list(hmmBetaBinom(9, 0.1, 0.2), hmmBetaBinom(9, 0.4, 0.1)),
      share = list(hmmBeta(1, 2), hmmBeta(3, 2))
    )
  )
  for (k in seq_along(pairs)) {
    rows$y <- rows[[names(pairs)[k]]]
    effects <- if (k < length(pairs)) list(~x, NULL)
    expect_same_fit(both(
      y ~ time,
      subject = id,
      data = rows,
      qmatrix = two,
      hmodel = pairs[[k]],
      hcovariates = effects,
      hcovinits = if (length(effects)) list(0.3, NULL),
      fixedpars = TRUE
    ))
  }
  rows$y <- cbind(rows$count, rev(rows$count))
  expect_same_fit(both(
    y ~ time,
    subject = id,
    data = rows,
    qmatrix = two,
    hmodel = pairs$count,
    fixedpars = TRUE
  ))
})

test_that("hmodel's initial values say which state is which", {
  set.seed(2)
  rows <- data.frame(id = rep(1:40, each = 5), time = 0:4)
  rows$y <- rnorm(
    200,
    4 * stats::ave(runif(200) < c(0.5, 0.2, 0.2, 0.2, 0.2), rows$id, FUN = cumsum) %% 2 * 1
  )
  falling <- list(msm::hmmNorm(5, 1), msm::hmmNorm(0, 1))
  fit <- msmgam(y ~ time, id, rows, rbind(0:1, 1:0), hmodel = falling, est.initprobs = TRUE)
  expect_equal(fit$hmodel$estimate[c(1, 3)], c(4, 0), tolerance = 0.1)
  first_low <- rows[rows$id %in% rows$id[rows$time == 0 & rows$y < 2], ]
  expect_warning(
    msmgam(y ~ time, id, first_low, rbind(0:1, 1:0), hmodel = falling),
    "best fit has the order 1, 2",
    class = "msmgam_optimum_warning"
  )
})

test_that("na.action and cl are msm's", {
  lacking <- transform(
    few,
    dage = replace(dage, which(statemax == 3 & duplicated(PTNUM, fromLast = TRUE))[1], NA)
  )
  fits <- both(
    statemax ~ years,
    subject = PTNUM,
    data = lacking,
    qmatrix = forward,
    deathexact = 4,
    covariates = list("1-2" = ~dage),
    na.action = na.omit,
    cl = 0.9
  )
  expect_same_fit(fits)
  expect_equal(fits$ours$dropped, which(is.na(lacking$dage)))
  expect_output(print(fits$ours), "90% limits")
  expect_alike(fits, qmatrix.msm(x))
  expect_error(
    update(fits$ours, na.action = na.fail),
    "missing in the rows",
    class = "msmgam_data_error"
  )
})
