set.seed(1)
ageing <- `dimnames<-`(
  rbind(c(0, 0.08, 0.03), c(0.15, 0, 0.15), 0),
  rep(list(c("well", "ill", "dead")), 2)
)
truth <- msmgam_truth(ageing, c("1-2:woman" = 0.4))
people <- data.frame(woman = rep(0:1, 200), state = rep(c(1, 1, 1, 1, 2), 80))
lives <- simulate(truth, newdata = people, times = c(0, 2, 4, 6))
wide <- data.frame(
  woman = people$woman,
  entry = runif(400, 65, 85),
  weight = runif(400, 1, 2),
  cluster = 1:8
)
lives$person <- match(lives$subject, unique(lives$subject))
for (wave in 0:3) {
  seen <- lives[lives$time == 2 * wave & lives$state != "dead", ]
  wide[seen$person, paste0(c("adl", "age"), wave)] <- list(
    as.character(seen$state),
    wide$entry[seen$person] + 2 * wave
  )
}
deaths <- lives[lives$state == "dead", ]
wide[deaths$person, "died"] <- wide$entry[deaths$person] + deaths$time
wide$adl1[wide$adl1 %in% "well" & seq_len(400) %% 10 == 0] <- NA
for (k in 1:8) {
  wide[[paste0("jk", k)]] <- wide$weight * (wide$cluster != k) * 8 / 7
}
rows <- from_waves(wide, "adl{wave}", "age{wave}", death = "died")
fit <- msmgam(
  state ~ time,
  subject,
  rows,
  ageing,
  covariates = list("well-ill" = ~woman),
  subject.weights = weight
)

test_that("a wide file keeps its deaths and codes, and takes replicate weights", {
  by_hand <- update(fit, data = transform(rows, again = 1), deathexact = "dead", censor = 99)
  expect_equal(logLik(fit), logLik(by_hand))
  expect_equal(msmgam_table(rows, "flow")$count[1], "400")
  replicated <- update(fit, replicates = pm_replicates("jk{}", "jackknife"))
  each <- sapply(1:8, function(k) {
    coef(update(fit, data = `[[<-`(rows, "weight", value = rows[[paste0("jk", k)]])))
  })
  expect_equal(diag(vcov(replicated)), 7 / 8 * rowSums((each - rowMeans(each))^2), tolerance = 0.01)
})

test_that("expectancies, their parts and tests of terms are reached", {
  years <- function(type, ...) predict(fit, list(woman = 1), type, 95, ..., draws = 0)
  gap <- years("time_in_states", start = 70, versus = list(woman = 0), initial = "well")
  parts <- years("decompose", start = 70, versus = list(woman = 0), initial = "well")
  expect_equal(
    sum(parts$estimate[parts$state == "ill"]),
    gap$estimate[gap$to_state == "ill"],
    tolerance = 1e-4
  )
  expect_equal(years("life_expectancy", start = c(70, 80), initial = "observed")$start, c(70, 80))
  expect_true("risk" %in% years("episodes", start = 70, initial = "period")$measure)
  expect_equal(
    msmgam_call(fit, "test", term = "woman", on = "well-ill")$p_value,
    tidy(fit)$p.value[2]
  )
  expect_equal(unique(msmgam_call(fit, "check_incidence", periods = 2, by = "woman")$woman), 0:1)
})

test_that("tables, pictures and the report are written where R is", {
  old <- setwd(tempdir())
  on.exit(setwd(old))
  table <- msmgam_table(
    fit,
    "expectancies",
    start = 70,
    end = 90,
    newdata = list(woman = 0:1),
    initial = "well",
    draws = 50,
    file = "years.tex"
  )
  expect_match(readLines("years.tex"), table[1, ncol(table)], fixed = TRUE, all = FALSE)
  msmgam_picture(fit, "forest", file = "forest.svg")
  expect_match(readLines("forest.svg"), "<svg", all = FALSE)
  expect_null(quietly_drawn(msmgam_picture(fit, "state_diagram")))
  msmgam_report(fit, "report.html", by = "woman", draws = 50)
  expect_match(readLines("report.html", warn = FALSE), "in the file", all = FALSE)
})

test_that("counts, priors and planning are reached", {
  counted <- msmgam(
    state ~ time,
    subject,
    from_counts(rbind(c(900, 100)), interval = 2),
    rbind(0:1, 0)
  )
  expect_equal(pmatrix.msm(counted, 2)[1, 2], 0.1, tolerance = 1e-6)
  expect_equal(sqrt(c(vcov(counted))), sqrt(0.1 / 900) / -log(0.9), tolerance = 1e-3)
  prior <- update(counted, priors = pm_prior("rate", 0.2, 0.8), priors.only = TRUE)
  expect_equal(
    unlist(predict(prior, type = "intensities", times = 1)[c("estimate", "upper")]),
    c(estimate = 0.2, upper = 0.8),
    tolerance = 0.15
  )
  expect_equal(qmatrix.msm(truth, list(woman = 1), ci = "none")[1, 2], 0.08 * exp(0.4))
  needed <- msmgam_power(truth, list(yearly = pm_design(0:4)), "1-2:woman", power = 0.8)
  expect_equal(needed$effect / needed$se, qnorm(0.975) + qnorm(0.8), tolerance = 0.01)
  expect_lt(
    msmgam_power(truth, pm_design(0:4, arms = list(woman = 0:1)), pm_time_in("ill"), n = 50)$power,
    0.5
  )
})
