smooth <- small(covariates = list("1-2" = ~ sex + s(dage, k = 5), "1-4" = ~ s(years, k = 4)))

test_that("plot draws the smooths, and takes mgcv's and R's options", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  drawn <- plot(smooth, pages = 1)
  expect_equal(unique(drawn$term), c("s(dage)", "s(years)"))
  expect_equal(graphics::par("mfrow"), c(1, 1))
  one <- plot(
    smooth,
    select = 1,
    main = "Onset",
    ylim = c(0, 4),
    trans = exp,
    shade = FALSE,
    col = 2,
    n = 100
  )
  expect_equal(one$estimate, exp(drawn$estimate[1:100]))
  expect_equal(graphics::par("usr")[3:4], c(-0.16, 4.16))
  expect_equal(nrow(plot(smooth, type = "survival", times = 1:3, draws = 0, xlab = "Years")), 9)
  expect_error(plot(smooth, select = 3), "from 1 to 2", class = "msmgam_model_error")
  expect_equal(ggplot2::layer_data(ggplot2::autoplot(smooth), 2)$y, drawn$estimate)
  expect_s3_class(ggplot2::autoplot(smooth, type = "occupancy", draws = 20), "ggplot")
})

test_that("terms, the summary and k.check are laid out as in mgcv", {
  terms <- predict(smooth, few[1:9, ], type = "terms", se.fit = TRUE)
  expect_equal(colnames(terms$fit), c("1-2:sex", "1-2:s(dage)", "1-4:s(years)"))
  rates <- predict(smooth, few[1:9, ], "intensities", draws = 0)
  logs <- log(rates$estimate[rates$from_state == 1 & rates$to_state == 2])
  expect_equal(unname(rowSums(terms$fit[, 1:2]) + attr(terms$fit, "constant")[[1]]), logs)
  expect_equal(unname(predict(smooth, type = "link")[1:9, "1-2"]), logs)
  ends <- msmgam_call(smooth, "smooth_curve", transition = "1-2", term = "s(dage)", points = 2)
  expect_equal(
    unname(predict(smooth, cbind(ends, sex = 0, years = 1), "terms", se.fit = TRUE)$se.fit[, 2]),
    ends$se
  )
  expect_equal(unname(summary(smooth)$s.table[, "edf"]), smooth$smooths$edf)
  expect_equal(k.check(smooth)[, "k'"], c(`1-2:s(dage)` = 4, `1-4:s(years)` = 3))
  expect_equal(BIC(logLik(smooth)), BIC(smooth))
})

test_that("formulas see the workspace", {
  K <- 5
  ages <- c(0, 30, 99)
  knee <- function(t, at = K) {
    later <- t - at
    pmax(later, 0)
  }
  squashed <- function(x) stats::plogis((x - 30) / 10)
  donor <- cav$dage
  ours <- suppressMessages(small(
    data = cav,
    covariates = list(
      "1-2" = ~ knee(years) + squashed(dage),
      "1-4" = ~ s(donor, k = K),
      "2-3" = ~ cut(dage, ages, right = FALSE)
    )
  ))
  by_hand <- suppressMessages(small(
    data = transform(cav, z = squashed(dage)),
    covariates = list(
      "1-2" = ~ pmax(years - 5, 0) + z,
      "1-4" = ~ s(dage, k = 5),
      "2-3" = ~ I(dage >= 30)
    )
  ))
  expect_equal(unname(coef(ours)), unname(coef(by_hand)), tolerance = 1e-5)
  expect_equal(names(coef(ours))[2:3], c("1-2:knee(years)", "1-2:squashed(dage)"))
  rm(K, knee)
  expect_equal(
    predict(ours, list(dage = 40, donor = 40), times = 8, draws = 0)$estimate,
    predict(by_hand, list(dage = 40, z = squashed(40)), times = 8, draws = 0)$estimate,
    tolerance = 1e-5
  )
  expect_equal(
    qmatrix.msm(ours, list(dage = 40, donor = 40), t = 8, ci = "none"),
    qmatrix.msm(by_hand, list(dage = 40, z = squashed(40)), t = 8, ci = "none"),
    tolerance = 1e-5
  )
  expect_error(
    small(covariates = ~ squashed(years)),
    "between visits",
    class = "msmgam_model_error"
  )
  expect_error(small(covariates = ~ rank(dage)), "other rows", class = "msmgam_model_error")
})

test_that("rows of the data are predicted from their own times", {
  found <- predict(smooth, few[c(1, 3), ], "survival", times = 10, draws = 0)
  expect_equal(unique(found$start), few$years[c(1, 3)])
  alone <- predict(smooth, few[3, c("sex", "dage")], "survival", 10, few$years[3], draws = 0)
  expect_equal(found$estimate[4:6], alone$estimate)
})

test_that("update changes arguments and formulas", {
  fit <- msmgam(state ~ months, subject = ptnum, data = psor, qmatrix = chain)
  larger <- update(fit, ~ . + hieffusn)
  expect_equal(coef(larger), coef(update(fit, covariates = ~hieffusn)))
  expect_equal(
    names(coef(update(larger, covariates = list("2-3" = ~ . - hieffusn))))[3:4],
    c("2-3:(Intercept)", "3-4:(Intercept)")
  )
  expect_equal(coef(update(fit, . ~ I(2 * months))), coef(fit) - log(2), tolerance = 1e-6)
  expect_equal(coef(update(fit, data = simulate(fit, seed = 1))), coef(fit), tolerance = 0.15)
})

test_that("fitted values are msm's probabilities, and residuals average zero", {
  fit <- plain()
  chances <- fitted(fit)
  expect_equal(rownames(chances), rownames(cav)[!cav$firstobs])
  rates <- qmatrix.msm(fit, ci = "none")
  expect_equal(chances["3", ], msm::MatrixExp(rates, cav$years[3] - cav$years[2])[cav$state[2], ])
  expect_equal(residuals(fit, "response")["3", ], (1:4 == cav$state[3]) - chances["3", ])
  residuals <- residuals(fit)
  expect_lt(max(abs(colSums(residuals)) / sqrt(colSums(residuals^2))), 2)
  steps <- rbind(c(0, 1, 0, 0, 1), c(0, 0, 1, 0, 1), c(0, 0, 0, 1, 1), c(0, 0, 0, 0, 1), 0)
  timed <- msmgam(state ~ time, ptnum, msm::bos, steps, exacttimes = TRUE)
  expect_equal(unname(colSums(residuals(timed))), numeric(5), tolerance = 1e-3)
})

test_that("with() on imputations is pooled by mice, or here", {
  lacking <- transform(psor, hieffusn = replace(hieffusn, seq(5, 800, 9), NA))[1:4]
  imputed <- mice::mice(lacking, m = 2, maxit = 1, printFlag = FALSE, seed = 1)
  fits <- with(
    imputed,
    msmgam(state ~ months, subject = ptnum, qmatrix = chain, covariates = ~hieffusn)
  )
  by_mice <- mice::pool(fits)$pooled
  pooled <- msmgam_pool(fits)
  expect_equal(sort(sqrt(by_mice$t)), sort(tidy(pooled)$std.error), tolerance = 1e-6)
  each <- sapply(fits$analyses, function(fit) pmatrix.msm(fit, 5)[1, 1])
  expect_equal(pmatrix.msm(pooled, 5)[1, 1], mean(each), tolerance = 1e-3)
})

test_that("the states' names survive", {
  names <- c("Well", "Mild", "Severe", "Dead")
  fit <- msmgam(
    state ~ years,
    PTNUM,
    few,
    `rownames<-`(Q, names),
    deathexact = "Dead",
    covariates = list("Well-Mild" = ~dage)
  )
  expect_output(print(fit), "Well-Mild +dage")
  expect_equal(tidy(fit)$transition_name[2], "Well-Mild")
  expect_equal(colnames(fitted(fit)), names)
  table <- predict(fit, list(dage = 30), "occupancy", 1, draws = 0)
  expect_equal(as.character(table$to_state_name), names[table$to_state])
  expect_true("p_Severe" %in% names(predict(fit, type = "decode")))
  expect_match(unlist(dimnames(msmgam_table(fit, "hazard_ratios"))), "Mild", all = FALSE)
  worded <- update(fit, data = transform(few, state = factor(state, 1:4, names)))
  expect_equal(levels(simulate(worded, seed = 1)$state), names)
  expect_equal(levels(viterbi.msm(worded)$fitted), names)
})

test_that("conditions have classes, and speak R", {
  said <- function(code, class) conditionMessage(expect_condition(code, class = class))
  odd <- transform(few, state = replace(state, 3, 99))
  expect_match(said(small(data = odd), "msmgam_data_error"), "declare the code in censor=")
  expect_match(
    said(msmgam(state ~ years, PTNUM, few, forward), "msmgam_data_error"),
    "with ematrix="
  )
  expect_match(
    said(msmgam(state ~ years, PTNUM, few, Q, deathexact = 3), "msmgam_error"),
    "^deathexact names"
  )
  expect_match(said(predict(smooth, list(sex = 0)), "msmgam_data_error"), "^newdata lacks")
  expect_match(
    said(predict(smooth, type = "stayers"), "msmgam_model_error"),
    "subjects = pm_stayers()",
    fixed = TRUE
  )
  expect_match(
    said(msmgam_call(smooth, "check_counts", period = 2), "msmgam_model_error"),
    "Did you mean 'periods'"
  )
  expect_identical(conditionCall(expect_error(small(data = odd))), quote(msmgam()))
})

test_that("the ways out of an unidentified fit can be pasted", {
  never <- replace(chain, cbind(2, 1), 1)
  warned <- expect_warning(
    fit <- msmgam(state ~ months, ptnum, psor, never),
    class = "msmgam_identifiability_warning"
  )
  ways <- grep("^  update", strsplit(conditionMessage(warned), "\n")[[1]], value = TRUE)
  expect_length(ways, 3)
  for (way in ways) {
    expect_no_warning(eval(parse(text = way)))
  }
})
