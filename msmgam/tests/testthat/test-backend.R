alive <- function(pid) {
  for (attempt in 1:50) {
    state <- tryCatch(ps::ps_status(ps::ps_handle(pid)), error = function(e) "gone")
    if (state %in% c("gone", "zombie")) {
      return(FALSE)
    }
    Sys.sleep(0.1)
  }
  TRUE
}

test_that("a fit survives a dead child and a new session, and set.seed fixes the draws", {
  fit <- plain(preset = "paper") # so that each prediction draws afresh
  set.seed(1)
  expected <- predict(fit, times = 5)
  expect_false(identical(predict(fit, times = 5), expected))
  msmgam:::child$process$kill()
  set.seed(1)
  expect_identical(predict(fit, times = 5), expected)
  saveRDS(fit, path <- tempfile())
  other <- in_new_r(bquote({
    set.seed(1)
    saveRDS(
      list(predict(readRDS(.(path)), times = 5), nrow(predict(readRDS(.(path)), type = "decode"))),
      .(path)
    )
    cat(msmgam:::child$process$get_pid())
  }))
  expect_false(alive(as.integer(other$read_all_output())))
  expect_identical(readRDS(path), list(expected, nrow(cav)))
})

test_that("an interrupt stops the work", {
  saveRDS(plain(), path <- tempfile())
  other <- in_new_r(bquote({
    fit <- readRDS(.(path))
    predict(fit, times = 1)
    tryCatch(
      {
        cat(msmgam:::child$process$get_pid(), "\n")
        msmgam_call(fit, "bootstrap", replicates = 1e5)
      },
      interrupt = function(e) cat("stopped\n")
    )
    Sys.sleep(60)
  }))
  on.exit(other$kill())
  line <- function() {
    while (other$is_alive() && !length(said <- other$read_output_lines(1))) {
      other$poll_io(200)
    }
    said
  }
  pid <- as.integer(line())
  Sys.sleep(0.5)
  other$interrupt()
  expect_identical(line(), "stopped")
  expect_false(alive(pid))
})

test_that("without a backend, the error says what to do", {
  stop_backend()
  old <- options(msmgam.python = tempfile())
  on.exit(options(old))
  expect_error(plain(), "install_backend", class = "msmgam_backend_error")
})

test_that("a fit that release 3 stored predicts, and takes the extractors", {
  stored <- readRDS("release-3.rds")
  again <- predict(stored$fit, list(x = 1), "occupancy", 3, draws = 0)
  expect_equal(again[names(stored$occupancy)], stored$occupancy)
  expect_equal(
    unname(pmatrix.msm(stored$fit, 3, covariates = list(x = 1))[1, ]),
    stored$occupancy$estimate
  )
  expect_equal(hazard.msm(stored$fit)$x[1], exp(coef(stored$fit)[["1-2:x"]]))
  expect_equal(nrow(fitted(stored$fit)), nobs(stored$fit))
  expect_equal(rownames(summary(stored$fit)$p.table), names(coef(stored$fit)))
})
