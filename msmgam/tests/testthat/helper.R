cav <- msm::cav
Q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), 0)
forward <- rbind(c(0, 0.1, 0, 0.04), c(0, 0, 0.25, 0.05), c(0, 0, 0, 0.3), 0)
plain <- function(...) {
  msmgam(state ~ years, subject = PTNUM, data = cav, qmatrix = Q, deathexact = 4, ...)
}
few <- cav[cav$PTNUM < 100250, ]
small <- function(..., data = few) {
  msmgam(state ~ years, subject = PTNUM, data = data, qmatrix = Q, deathexact = 4, ...)
}
psor <- msm::psor
chain <- rbind(c(0, 0.1, 0, 0), c(0, 0, 0.1, 0), c(0, 0, 0, 0.1), 0)
errors <- rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), 0)

# The same call to msmgam() and to msm(), whose search is made to run to the end.
both <- function(..., scale = 1000) {
  ours <- theirs <- substitute(msmgam(...))
  theirs[[1]] <- quote(msm::msm)
  theirs$preset <- NULL
  theirs$control <- list(fnscale = scale, maxit = 5000, reltol = 1e-13)
  list(
    ours = suppressWarnings(eval.parent(ours), classes = "msmgam_data_warning"),
    theirs = suppressWarnings(eval.parent(theirs))
  )
}

layout_of <- function(x) {
  own <- list(oldClass(x), names(x), dim(x), dimnames(x))
  if (is.list(x)) c(own, lapply(unclass(x), layout_of)) else own
}

# The largest difference, relative to any value that is above one.
distance <- function(ours, theirs) {
  if (is.character(theirs)) {
    return(as.numeric(!identical(ours, theirs)))
  }
  ours <- as.numeric(unlist(ours))
  theirs <- as.numeric(unlist(theirs))
  if (length(ours) != length(theirs) || any(is.na(ours) != is.na(theirs))) {
    return(Inf)
  }
  max(0, ifelse(ours == theirs, 0, abs(ours - theirs) / pmax(abs(theirs), 1)), na.rm = TRUE)
}

# `call` is evaluated with `x` as each of the fits.
expect_alike <- function(fits, call, tolerance = 1e-3) {
  call <- substitute(call)
  env <- parent.frame()
  found <- lapply(fits, function(x) eval(call, list(x = x), env))
  expect_identical(layout_of(found$ours), layout_of(found$theirs), label = deparse1(call))
  expect_lt(distance(found$ours, found$theirs), tolerance, label = deparse1(call))
}

expect_same_fit <- function(fits) {
  expect_lt(abs(deviance(fits$ours) - fits$theirs$minus2loglik), 0.002)
  expect_equal(attr(logLik(fits$ours), "df"), attr(logLik(fits$theirs), "df"), tolerance = 1e-4)
}

quietly_drawn <- function(code) {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  code
}

in_new_r <- function(code) {
  script <- c(sprintf(".libPaths(%s)", deparse1(.libPaths())), "library(msmgam)", deparse(code))
  writeLines(script, path <- tempfile(fileext = ".R"))
  processx::process$new(
    file.path(R.home("bin"), "Rscript"),
    path,
    stdout = "|",
    env = c("current", R_TESTS = "")
  )
}
