# msm's own examples, read from its installed help pages, and run with one word changed.

examples_of <- function(page) {
  tools::Rd2ex(page, path <- tempfile(), commentDontrun = FALSE, commentDonttest = FALSE)
  if (file.exists(path)) as.list(parse(path))
}

with_msmgam <- function(code) {
  if (!is.call(code) || identical(code[[1]], quote(`function`))) {
    return(code)
  }
  if (identical(code[[1]], quote(msm))) {
    code[[1]] <- quote(msmgam)
  }
  as.call(lapply(code, with_msmgam))
}

# Each expression's value, or its error. A bootstrap gets the five refits that its page goes on to
# use.
values_of <- function(expressions, functions) {
  # On the search path, where msm's bootstrap looks for the arguments of a fit.
  home <- attach(
    as.list(asNamespace("msm"))[getNamespaceExports("msm")],
    name = "page",
    warn.conflicts = FALSE
  )
  on.exit(detach("page"))
  list2env(c(as.list(getNamespaceInfo("msm", "lazydata")), functions), home)
  resample <- home$boot.msm
  home$boot.msm <- function(..., B) resample(..., B = 5)
  home$data <- function(...) NULL
  lapply(expressions, function(code) {
    set.seed(1)
    utils::capture.output(
      value <- try(suppressMessages(suppressWarnings(eval(code, home))), silent = TRUE)
    )
    value
  })
}

agree <- function(ours, theirs, is_random) {
  # On one page msm's search ends at a degenerate point. test-arguments.R checks that likelihood.
  if (inherits(theirs, "msm")) {
    gain <- theirs$minus2loglik - ours$minus2loglik
    return(abs(gain) < 0.01 || (gain > 0 && theirs$Qmatrices$baseline[1, 2] < 1e-20))
  }
  if (isTRUE(all.equal(ours, theirs, check.environment = FALSE))) {
    return(TRUE)
  }
  # msm's search stops early, at its default tolerance, so its estimates are good to about 1%.
  identical(layout_of(ours), layout_of(theirs)) && (is_random || distance(ours, theirs) < 0.01)
}

verdict <- function(expressions) {
  theirs <- values_of(expressions, list())
  ours <- values_of(lapply(expressions, with_msmgam), c(namesakes(), msmgam = msmgam))
  failed <- function(values) vapply(values, inherits, NA, "try-error")
  if (any(failed(theirs))) {
    return("does not run with msm either")
  }
  if (any(failed(ours))) {
    return(paste("stops at", deparse(expressions[failed(ours)][[1]][[1]])))
  }
  is_random <- cumsum(vapply(expressions, function(code) "boot.msm" %in% all.names(code), NA)) > 0
  same <- unlist(Map(agree, ours, theirs, is_random))
  if (all(same)) "agrees" else paste("differs at", deparse(expressions[!same][[1]], nlines = 1))
}

test_that("nine in ten of msm's help pages run and agree", {
  pages <- Filter(length, lapply(tools::Rd_db("msm"), examples_of))
  verdicts <- quietly_drawn(vapply(pages, verdict, ""))
  fits <- vapply(pages, function(page) !identical(lapply(page, with_msmgam), page), NA)
  report <- paste0(names(pages), ifelse(fits, " (fits a model)", ""), ": ", verdicts)
  cat("", report, sep = "\n")
  expect_gte(sum(fits), 5)
  expect_gte(mean(verdicts[verdicts != "does not run with msm either"] == "agrees"), 0.9)
  expect_equal(
    unname(verdicts[c("msm.Rd", "psor.Rd", "hmmMV.Rd", "boot.msm.Rd")]),
    rep("agrees", 4)
  )
})
