test_that("odd names, quotes, NAs and a tibble work", {
  odd <- tibble::tibble(
    id = factor(paste0("p\u00e9 ", cav$PTNUM)),
    years = cav$years,
    `my age` = replace(cav$dage, 2, NA),
    stage = factor(cav$state, 1:4, c("well", "mild", "severe", "dead")),
    notes = as.list(cav$sex),
    group = factor(cav$sex, 0:1, c("it's", "a \"b\"); stop('x"))
  )
  named <- `dimnames<-`(Q, rep(list(levels(odd$stage)), 2))
  expect_warning(
    fit <- msmgam(
      stage ~ years,
      id,
      odd,
      named,
      deathexact = "dead",
      covariates = list("well-mild" = ~ `my age` + group)
    ),
    class = "msmgam_data_warning"
  )
  same <- msmgam(
    state ~ years,
    PTNUM,
    cav[-2, ],
    Q,
    deathexact = 4,
    covariates = list("1-2" = ~ dage + sex)
  )
  expect_equal(unname(coef(fit)), unname(coef(same)), tolerance = 1e-6)
  new <- tibble::tibble(`my age` = 30, group = odd$group[1], seen = as.Date("2020-02-29"))
  table <- predict(fit, new, "occupancy", 5)
  expect_identical(class(table), "data.frame")
  expect_identical(table$to_state, factor(levels(odd$stage), levels(odd$stage)))
  expect_identical(as.list(table[1, names(new)]), as.list(new))
  expect_identical(levels(predict(fit, odd[8:14, ], "forecast", 1)$subject), levels(odd$id))
})

test_that("the methods agree with each other", {
  fit <- plain(covariates = list("1-2" = ~ sex + s(dage, k = 5)))
  expect_output(print(summary(fit)), "preset 'accurate'")
  expect_equal(AIC(fit), glance(fit)$AIC)
  expect_equal(tidy(fit)$std.error[2], sqrt(vcov(fit)["1-2:sex", "1-2:sex"]))
  expect_equal(tidy(fit, exponentiate = TRUE)$estimate[2], exp(coef(fit)[["1-2:sex"]]))
  expect_lt(anova(plain(), fit)$p_value[2], 0.001)
  at <- list(sex = 0, dage = 30)
  years <- predict(fit, at, "life_expectancy", draws = 0)$estimate
  expect_equal(
    predict(fit, at, "rewards", per_time = c("1" = 1, "2" = 1, "3" = 1), draws = 0)$estimate,
    years
  )
  steps <- predict(
    fit,
    at,
    "rewards",
    2,
    per_time = list("1" = pm_steps(c(0, 1), c(1, 0))),
    draws = 0
  )
  expect_equal(
    steps$estimate[1],
    predict(fit, at, "time_in_states", 1, draws = 0)$estimate[1],
    tolerance = 1e-5
  )
  expect_error(predict(fit, list(sex = 0)), "dage", class = "msmgam_data_error")
  expect_warning(
    predict(fit, list(sex = 0, dage = 99), times = 1),
    class = "msmgam_extrapolation_warning"
  )
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_equal(nrow(plot(fit, draws = 20)), 7 * 60)
  expect_identical(simulate(fit, seed = 1), simulate(fit, seed = 1))
  expect_equal(
    length(unique(simulate(fit, newdata = data.frame(at)[c(1, 1), ], times = 0:3)$PTNUM)),
    2
  )
})

test_that("fits are clustered, resampled and pooled", {
  fits <- lapply(1:3, function(k) {
    filled <- transform(cav, x = ifelse(PTNUM %% 3 == k - 1, 30, dage))
    msmgam(state ~ years, PTNUM, filled, Q, deathexact = 4, shared = ~x, cluster = PTNUM %% 50)
  })
  expect_output(print(fits[[1]]), "sandwich")
  pooled <- msmgam_pool(fits)
  expect_equal(coef(pooled), rowMeans(sapply(fits, coef)))
  expect_equal(sum(predict(pooled, list(x = 30), "occupancy", 5)$estimate), 1)
  chain <- msmgam(state ~ months, ptnum, msm::psor, 1 * (col(Q) == row(Q) + 1))
  expect_output(print(msmgam_call(chain, "bootstrap", replicates = 3)), "from 3 refits")
})

test_that("the components are reachable", {
  chain <- rbind(c(0, 1, 0, 0), c(0, 0, 1, 0), c(0, 0, 0, 1), 0)
  frail <- msmgam(
    state ~ months,
    ptnum,
    msm::psor,
    chain,
    subjects = pm_frailty(c("1-2", "2-3", "3-4"))
  )
  expect_equal(summary(frail)$random_effects$sd, 0.958, tolerance = 0.005)
  two <- rbind(c(0, 1), 0)
  mgus <- rbind(
    transform(survival::mgus2, years = 0, state = 1),
    transform(survival::mgus2, years = futime / 12, state = 1 + death)
  )
  table <- pm_life_table(survival::survexp.us, year = "dxyr")
  ratio <- msmgam(
    state ~ years,
    id,
    mgus,
    two,
    exacttimes = TRUE,
    background = pm_background(table, 2, "ratio")
  )
  expect_equal(exp(unname(coef(ratio))), 1.45, tolerance = 0.1)
  stay <- msmgam(
    state ~ years,
    id,
    mgus,
    two,
    exacttimes = TRUE,
    duration = "stay",
    covariates = ~ log(stay)
  )
  weibull <- survival::survreg(survival::Surv(futime / 12, death) ~ 1, survival::mgus2)
  expect_equal(c(logLik(stay)), weibull$loglik[1], tolerance = 1e-5)
  visited <- suppressWarnings(plain(
    visits = pm_visits(ratio = c("2" = 1, "3" = 1)),
    initiated = TRUE
  ))
  expect_equal(coef(visited)[1:7], coef(plain()), tolerance = 1e-5)
  fev <- transform(
    subset(msm::fev, ptnum < 30),
    state = ifelse(fev == 999, 3, 99),
    fev = ifelse(fev == 999, NA, fev)
  )
  hidden <- msmgam(
    state ~ days,
    ptnum,
    fev,
    rbind(c(0, 1, 1), c(0, 0, 1), 0),
    deathexact = 3,
    censor = 99,
    outcomes = list(fev = pm_outcome("normal", shared = ~acute))
  )
  expect_equal(
    predict(hidden, list(acute = 0), "fitted_outcomes")$estimate[1],
    100,
    tolerance = 0.15
  )
})
