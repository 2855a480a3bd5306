older <- transform(
  cav[cav$PTNUM < 100420, ],
  band = cut(dage, c(-1, 22, 35, 99), c("young", "mid", "old"))
)
older$state[!older$firstobs & older$state < 3 & seq_len(nrow(older)) %% 11 == 0] <- 99
named <- `dimnames<-`(Q, rep(list(c("Well", "Mild", "Severe", "Dead")), 2))
models <- list(
  covariates = both(
    state ~ months,
    subject = ptnum,
    data = psor,
    qmatrix = chain,
    covariates = ~ ollwsdrt + hieffusn
  ),
  censored = both(
    state ~ years,
    subject = PTNUM,
    data = older,
    qmatrix = named,
    deathexact = 4,
    censor = 99,
    covariates = list("1-2" = ~ band + log(age), "2-3" = ~band)
  ),
  misread = both(
    state ~ years,
    subject = PTNUM,
    data = few,
    qmatrix = forward,
    ematrix = errors,
    deathexact = 4,
    obstrue = firstobs,
    misccovariates = ~ I(dage / 10)
  )
)

for (name in names(models)) {
  test_that(paste("the extractors give msm's answers:", name), {
    fits <- models[[name]]
    expect_same_fit(fits)
    expect_alike(fits, qmatrix.msm(x))
    expect_alike(fits, unclass(qmatrix.msm(x, sojourn = TRUE, cl = 0.8))[1:6])
    expect_alike(fits, qmatrix.msm(x, ci = "none"))
    expect_alike(fits, qmatrix.msm(x)[1, 2])
    expect_alike(fits, sojourn.msm(x))
    expect_alike(fits, sojourn.msm(x, ci = "none"))
    expect_alike(fits, pnext.msm(x, ci = "none"))
    expect_alike(fits, pnext.msm(x, ci = "delta"), 0.005)
    expect_alike(fits, qratio.msm(x, c(1, 2), c(2, 3)))
    expect_alike(fits, qratio.msm(x, c(3, 4), c(1, 1), ci = "none"))
    expect_alike(fits, hazard.msm(x))
    expect_alike(fits, pmatrix.msm(x, t = 7))
    expect_alike(fits, totlos.msm(x))
    expect_alike(
      fits,
      totlos.msm(x, start = c(0.5, 0.5, 0, 0), end = 2:3, fromt = 2, tot = 9, discount = 0.03)
    )
    expect_alike(fits, envisits.msm(x, start = 2, tot = 9))
    expect_alike(fits, envisits.msm(x))
    expect_alike(fits, efpt.msm(x, tostate = 4))
    expect_alike(fits, efpt.msm(x, tostate = 3))
    expect_alike(fits, efpt.msm(x, tostate = 3:4, start = c(2, 1, 0, 0)))
    expect_alike(fits, ppass.msm(x, tot = 6))
    expect_alike(fits, ppass.msm(x, tot = 6, start = c(2, 1, 0, 0)))
    expect_alike(fits, absorbing.msm(x))
    expect_alike(fits, transient.msm(x))
    expect_alike(fits, logLik(x, by.subject = TRUE))
    expect_alike(fits, x$Qmatrices)
    expect_alike(fits, x$QmatricesSE, 0.005)
    expect_alike(fits, x$minus2loglik)
    expect_identical(
      capture.output(print(qmatrix.msm(fits$ours), digits = 1))[1],
      capture.output(print(qmatrix.msm(fits$theirs), digits = 1))[1]
    )
  })
}

test_that("covariates are read as msm reads them", {
  fits <- models$censored
  expect_alike(fits, qmatrix.msm(x, 0, ci = "none"))
  expect_alike(fits, qmatrix.msm(x, list(band = "old", `log(age)` = 4)))
  expect_alike(fits, pmatrix.msm(x, 3, covariates = list(bandmid = 0.3, `log(age)` = 4)))
  expect_alike(models$covariates, sojourn.msm(x, list(hieffusn = 1)))
  expect_alike(models$covariates, sojourn.msm(x, list(1, 0)))
  expect_alike(fits, hazard.msm(x, hazard.scale = c(1, 2, 0.1), cl = 0.9))
  expect_equal(
    qmatrix.msm(fits$ours, list(band = "old", age = exp(4))),
    qmatrix.msm(fits$ours, list(band = "old", `log(age)` = 4)),
    tolerance = 1e-6
  )
  expect_warning(
    qmatrix.msm(fits$ours, list(bnad = "old")),
    "bnad",
    class = "msmgam_argument_warning"
  )
  expect_error(
    qmatrix.msm(fits$ours, list(band = "older")),
    "young, mid, old",
    class = "msmgam_data_error"
  )
  periods <- list(list(hieffusn = 0), "mean", list(hieffusn = 1, ollwsdrt = 1))
  expect_alike(models$covariates, pmatrix.piecewise.msm(x, 1, 12, c(3, 8), periods))
  piecewise <- totlos.msm(
    models$covariates$ours,
    tot = 10,
    piecewise.times = c(3, 8),
    piecewise.covariates = periods
  )
  in_state_2 <- Vectorize(function(t) {
    pmatrix.piecewise.msm(models$covariates$theirs, 0, t, c(3, 8), periods)[1, 2]
  })
  expect_equal(piecewise[[2]], sum(in_state_2(seq(0.125, 10, 0.25))) / 4, tolerance = 1e-3)
})

test_that("limits from draws are msm's, within simulation error", {
  fits <- models$covariates
  set.seed(1)
  # With 300 draws a 2.5% point has a standard error of 0.15 of the quantity's own, or 2% here.
  expect_alike(fits, pmatrix.msm(x, 7, ci = "normal", B = 300), 0.04)
  expect_alike(fits, totlos.msm(x, tot = 20, ci = "normal", B = 300), 0.08)
  expect_alike(fits, efpt.msm(x, tostate = 4, ci = "normal", B = 300), 0.08)
  expect_alike(fits, ppass.msm(x, tot = 7, ci = "normal", B = 300), 0.04)
  expect_alike(fits, sojourn.msm(x, ci = "normal", B = 300), 0.1)
  expect_alike(fits, pnext.msm(x, B = 20))
  resampled <- qmatrix.msm(fits$ours, ci = "bootstrap", B = 40)
  expect_equal(resampled$SE[1, 2], qmatrix.msm(fits$theirs)$SE[1, 2], tolerance = 0.5)
  expect_lt(distance(qmatrix.msm(fits$ours, ci = "likelihood"), qmatrix.msm(fits$theirs)), 0.03)
})

test_that("errors, hidden states and influence are msm's", {
  fits <- models$misread
  expect_alike(fits, ematrix.msm(x, ci = "none"))
  expect_alike(fits, ematrix.msm(x)[c(1, 3), ], 0.003)
  set.seed(1)
  expect_lt(distance(ematrix.msm(fits$ours, ci = "normal"), ematrix.msm(fits$ours)), 0.03)
  expect_alike(fits, ematrix.msm(x, list(`I(dage/10)` = 2), ci = "none"))
  expect_alike(fits, odds.msm(x), 0.005)
  # msm decodes as if no death were dated, so the two can agree only on those who lived.
  lived <- !few$PTNUM %in% few$PTNUM[few$state == 4]
  expect_alike(fits, viterbi.msm(x)[lived, ])
  expect_alike(models$censored, viterbi.msm(x)[!older$PTNUM %in% older$PTNUM[older$state == 4], -4])
  expect_alike(models$covariates, viterbi.msm(x))
  expect_alike(models$covariates, scoreresid.msm(x))
  expect_null(ematrix.msm(models$covariates$ours))
  expect_equal(viterbi.msm(fits$ours, newdata = few[1:7, ]), viterbi.msm(fits$ours)[1:7, ])
  expect_false(identical(viterbi.msm(fits$ours, TRUE)$pstate, viterbi.msm(fits$ours)$pstate))
})

test_that("prevalences and survival are msm's", {
  expect_alike(
    models$covariates,
    prevalence.msm(x, times = c(2, 10, 20), timezero = 1, covariates = "mean")
  )
  expect_alike(models$covariates, prevalence.msm(x, times = c(5, 20), timezero = 1, subset = 1:60))
  expect_alike(models$misread, prevalence.msm(x, interp = "midpoint"))
  expect_alike(models$misread, prevalence.msm(x, times = 0:2 * 4, censtime = 3))
  expect_alike(
    models$covariates,
    prevalence.msm(x, times = c(5, 10), timezero = 1, covariates = "mean", ci = "normal", B = 200),
    0.2
  )
  quietly_drawn({
    expect_null(plot.prevalence.msm(models$misread$ours, maxtime = 10))
    expect_alike(models$misread, unname(as.matrix(plot.survfit.msm(x, survdata = TRUE)))[, 1] + 0)
    curves <- plot(models$misread$ours, range = c(0, 10))
  })
  expect_equal(
    curves$estimate[51],
    1 - pmatrix.msm(models$misread$theirs, 10)[1, 4],
    tolerance = 1e-3
  )
})

test_that("fits are compared and resampled as in msm", {
  simple <- both(state ~ months, subject = ptnum, data = psor, qmatrix = chain)
  pair <- function(kind) {
    lapply(list(NULL, ~hieffusn), function(own) {
      do.call(kind, list(state ~ months, quote(ptnum), psor, chain, covariates = own))
    })
  }
  expect_alike(list(ours = pair(msmgam), theirs = pair(msm::msm)), lrtest.msm(x[[1]], x[[2]]))
  merged <- transform(psor, stage = c(1, 2, 2, 3)[state])
  coarse <- both(stage ~ months, subject = ptnum, data = merged, qmatrix = chain[-1, -1])
  simple$theirs$call$qmatrix <- chain
  pairs <- Map(list, simple, coarse)
  expect_alike(pairs, draic.msm(x[[1]], x[[2]])$draic)
  # From a forward filter in plain R, differenced in each log rate.
  expect_equal(draic.msm(simple$ours, coarse$ours)$lik.restricted[1, 2], 1.874915, tolerance = 1e-4)
  expect_alike(pairs, draic.msm(x[[1]], x[[2]], information = "observed"), 0.002)
  expect_alike(pairs, draic.msm(x[[1]], x[[2]], likelihood.only = TRUE))
  expect_error(
    draic.msm(coarse$ours, simple$ours),
    "more states first",
    class = "msmgam_data_error"
  )
  set.seed(1)
  refits <- boot.msm(simple$ours, function(x) x$Qmatrices$baseline[1, 2], B = 20)
  expect_equal(sd(unlist(refits)), simple$theirs$QmatricesSE$baseline[1, 2], tolerance = 0.5)
  expect_identical(
    layout_of(boot.msm(simple$ours, B = 1)),
    layout_of(list(pmatrix.msm(simple$theirs)))
  )
  expect_message(
    checked <- pearson.msm(models$misread$ours, timegroups = 2, boot = TRUE, B = 5),
    "check_counts"
  )
  expect_equal(sum(checked$table$observed), sum(!few$firstobs))
})

test_that("rates that change with time ask for it", {
  fit <- small(covariates = list("1-2" = ~ s(years, k = 4) + sex))
  expect_error(qmatrix.msm(fit), "as in t = ", class = "msmgam_time_error")
  at <- list(sex = 1)
  expect_equal(
    qmatrix.msm(fit, at, t = 3, ci = "none")[1, 2],
    predict(fit, at, "intensities", 3, draws = 0)$estimate[1]
  )
  expect_equal(
    c(t(pmatrix.msm(fit, 4, 2, at))),
    predict(fit, at, times = 6, start = 2, draws = 0)$estimate
  )
  each <- vapply(
    0:1,
    function(sex) log(qmatrix.msm(fit, list(sex = sex), t = 3)$estimates[1, 2]),
    1
  )
  share <- mean(few$sex[duplicated(few$PTNUM, fromLast = TRUE)])
  expect_equal(log(qmatrix.msm(fit, t = 3)$estimates[1, 2]), sum(each * c(1 - share, share)))
  held <- qmatrix.msm(fit, list(years = 3), ci = "none")
  expect_equal(
    c(pmatrix.msm(fit, 2, covariates = list(years = 3))),
    c(msm::MatrixExp(held, 2)),
    tolerance = 1e-7
  )
  by_age <- suppressMessages(msmgam(state ~ age, PTNUM, few, Q, deathexact = 4, shared = ~age))
  expect_error(totlos.msm(by_age, tot = 5), "as in t1 = ", class = "msmgam_time_error")
  expect_equal(sum(totlos.msm(by_age, tot = 5, t1 = 50)), 5)
})

test_that("both kinds of fit work, whichever package is attached last", {
  other <- in_new_r(quote({
    library(msm)
    library(mgcv)
    rates <- rbind(c(0, 0.1, 0, 0), c(0, 0, 0.1, 0), c(0, 0, 0, 0.1), 0)
    ours <- msmgam(state ~ months, subject = ptnum, data = psor, qmatrix = rates)
    theirs <- msm(state ~ months, subject = ptnum, data = psor, qmatrix = rates)
    cat(round(
      c(
        sapply(list(ours, theirs), function(x) pmatrix.msm(x, 5)[1, 1]),
        length(k.check(ours)),
        nrow(k.check(gam(months ~ s(ptnum), data = psor)))
      ),
      2
    ))
    detach("package:msmgam")
    cat("", environmentName(environment(pmatrix.msm)))
  }))
  expect_match(other$read_all_output(), "^(0[.][0-9]+) \\1 0 1 msm$")
})
