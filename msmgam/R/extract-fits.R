#' Comparing and resampling fits, as msm does
#'
#' @param ... For `lrtest.msm()`, fits of either kind, the simplest first. With smooths its degrees
#'   of freedom and p-values are those of [anova.msmgam()].
#' @param msm.full,msm.coarse Fits to the same rows, the second with some states merged.
#' @param likelihood.only Whether to leave out the penalty for the number of parameters.
#' @param information The kind that gives that penalty. With dated moves or smooths it is the
#'   observed.
#' @param tl The level of the tracking interval.
#' @param x A fit from [msmgam()] or from `msm()`.
#' @param stat A function of a fit, or `NULL` for the refits themselves.
#' @param B The number of refits. Each is to subjects drawn with replacement, or to whole clusters
#'   within strata.
#' @param file A file to save the results in as they come, under the name `boot.list`.
#' @param cores The number of forked workers.
#' @return What msm's function of the same name gives. A refit that failed is a `"try-error"`.
#' @seealso [extractors]
#' @export
lrtest.msm <- function(...) {
  fits <- list(...)
  if (length(fits) < 2) {
    refuse("model", "lrtest.msm() needs two or more fits.")
  }
  tests <- vapply(
    fits[-1],
    function(larger) {
      statistic <- 2 * (c(stats::logLik(larger)) - c(stats::logLik(fits[[1]])))
      df <- attr(stats::logLik(larger), "df") - attr(stats::logLik(fits[[1]]), "df")
      if (!is_ours(larger) || !is_ours(fits[[1]]) || df <= 0) {
        return(c(
          statistic,
          df,
          if (df > 0) stats::pchisq(statistic, df, lower.tail = FALSE) else NaN
        ))
      }
      unlist(stats::anova(fits[[1]], larger)[2, c("statistic", "df", "p_value")])
    },
    numeric(3)
  )
  names <- vapply(
    as.list(substitute(list(...)))[-(1:2)],
    function(x) strtrim(deparse(x, nlines = 1), 60),
    ""
  )
  matrix(tests, ncol = 3, byrow = TRUE, dimnames = list(unname(names), c("-2 log LR", "df", "p")))
}

#' @rdname lrtest.msm
#' @export
draic.msm <- function(
  msm.full,
  msm.coarse,
  likelihood.only = FALSE,
  information = c("expected", "observed"),
  tl = 0.95
) {
  if (!is_ours(msm.full) && !is_ours(msm.coarse)) {
    return(passed_on("draic.msm"))
  }
  if (!is_ours(msm.full) || !is_ours(msm.coarse)) {
    refuse("model", "Fit both models with msmgam(), or both with msm().")
  }
  expected <- match.arg(information) == "expected"
  found <- backend("restricted", list(coarse = msm.coarse, expected = expected), msm.full)
  n <- length(found$full)
  compared <- function(full, coarse) {
    c(
      complex = full,
      simple = coarse,
      `complex-simple` = full - coarse,
      `(complex-simple)/n` = (full - coarse) / n
    )
  }
  losses <- compared(-sum(found$full), -sum(found$coarse))
  if (likelihood.only) {
    return(losses)
  }
  table <- cbind(`-LL` = losses, npars = compared(found$parameters, msm.coarse$edf))
  difference <- sum(table[4, ])
  each <- found$full - found$coarse
  se <- sqrt(mean((each - mean(each))^2) / n)
  interval <- c(
    difference + stats::qnorm((1 + c(-1, 1) * checked_level(tl)) / 2) * se,
    stats::pnorm(0, difference, se)
  )
  names(interval) <- c(if (tl == 0.95) c("2.5%", "97.5%") else c("Lower", "Upper"), "Prob<0")
  list(lik.restricted = table, draic = difference, ti = interval)
}

#' @rdname lrtest.msm
#' @export
boot.msm <- function(x, stat = pmatrix.msm, B = 1000, file = NULL, cores = NULL, ...) {
  if (!is_ours(x)) {
    return(passed_on("boot.msm"))
  }
  x <- up_to_date(x)
  about <- x$panel$arguments
  if (is.null(x[["model"]]) && !is.null(about)) {
    refuse("model", "This fit was stored by an earlier release. Refit it first, with update(fit).")
  }
  if (
    is.null(about) ||
      x$certain ||
      !is.null(x$method$replicates) ||
      identical(about$weight_type, "frequency")
  ) {
    refuse(
      "model",
      "boot.msm() refits a model to its own subjects, and this fit has none to draw. For ",
      "counts, use msmgam_call(fit, \"bootstrap\"). Replicate weights need no bootstrap."
    )
  }
  one <- function(seed) {
    try(silent = TRUE, {
      refit <- resampled(x, seed)
      if (is.null(stat)) refit else stat(refit)
    })
  }
  seeds <- sample.int(.Machine$integer.max, B)
  boot.list <- vector("list", B)
  if (is.numeric(cores) && cores > 1 && .Platform$OS.type == "unix") {
    boot.list <- parallel::mclapply(seeds, one, mc.cores = cores)
  } else {
    for (k in seq_len(B)) {
      boot.list[k] <- list(one(seeds[k]))
      if (!is.null(file) && k %% 10 == 0) save(boot.list, file = file)
    }
  }
  if (!is.null(file)) {
    save(boot.list, file = file)
  }
  if (length(failed <- Filter(function(result) inherits(result, "try-error"), boot.list))) {
    caution(
      "convergence",
      length(failed),
      " of ",
      B,
      " refits failed. The first said: ",
      conditionMessage(attr(failed[[1]], "condition"))
    )
  }
  boot.list
}

# A refit to clusters drawn within strata. Each copy of a subject or a cluster is a new one.
resampled <- function(x, seed) {
  about <- x$panel$arguments
  frame <- about$frame[!is.na(about$frame[[about$subject]]), , drop = FALSE]
  units <- split(
    seq_len(nrow(frame)),
    frame[c(x$method$strata, x$method$cluster %or% about$subject)],
    drop = TRUE
  )
  stratum <- if (is.null(x$method$strata)) {
    1
  } else {
    frame[[x$method$strata]][vapply(units, `[`, 1L, 1)]
  }
  drawn <- keeping_seed({
    set.seed(seed)
    unlist(lapply(split(seq_along(units), stratum), function(own) {
      own[sample.int(length(own), replace = TRUE)]
    }))
  })
  copy <- rep(seq_along(drawn), lengths(units[drawn]))
  frame <- frame[unlist(units[drawn]), , drop = FALSE]
  for (name in c(about$subject, x$method$cluster)) {
    key <- paste(copy, frame[[name]])
    numbers <- match(key, unique(key))
    frame[[name]] <- if (is.numeric(frame[[name]])) numbers else factor(numbers)
  }
  x$panel$arguments$frame <- frame
  fitted <- suppressWarnings(backend("fit", c(list(model = x$model, data = x$panel), x$method)))
  if (!fitted$converged) {
    refuse("convergence", "The refit did not converge.")
  }
  renewed(x, c(fitted, list(unused = fitted$dropped)))
}
