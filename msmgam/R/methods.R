#' Methods for fits
#'
#' @param x,object A fit from [msmgam()].
#' @param conf.level,level Of the limits.
#' @param method `"fit"` for the fit's own limits, or `"profile"` for the parametric terms' profile
#'   likelihood.
#' @param parm The names or numbers of some coefficients; by default all.
#' @param exponentiate Whether to give estimates and limits as ratios.
#' @param ... For `anova()` and `BIC()`, further fits to the same data.
#' @return `coef()` and `vcov()` cover every coefficient. `tidy()` has a row for each parametric
#'   term, and `glance()` one for the fit. The degrees of freedom of `logLik()` are those that AIC
#'   counts, which allow for the choice of smoothing parameters. `summary()` holds the tables
#'   `coefficients`, `smooths` and `random_effects`.
#'
#'   `tidy()` repeats the transition in `y.level`, by which `mice::pool()` keeps them apart. `BIC()`
#'   counts the effective degrees of freedom, and its n is the weighted number of intervals, which
#'   `glance()` gives as `BIC.n`. `confint()` has the fit's own kind of limits, such as a
#'   bootstrap's. `deviance()` is -2 log L. `residuals()` gives the pseudo-residuals of outcomes.
#' @name msmgam-methods
NULL

#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics glance
#' @export
generics::glance

#' @rdname msmgam-methods
#' @export
print.msmgam <- function(x, ...) {
  cat(x$summary, "\n", sep = "")
  invisible(x)
}

#' @rdname msmgam-methods
#' @export
summary.msmgam <- function(object, ...) {
  tables <- c("summary", "coefficients_table", "smooths", "random_effects")
  structure(stats::setNames(object[tables], sub("_table", "", tables)), class = "summary.msmgam")
}

#' @export
print.summary.msmgam <- function(x, ...) print.msmgam(x)

#' @rdname msmgam-methods
#' @importFrom stats coef
#' @export
coef.msmgam <- function(object, ...) stats::setNames(object$params, object$names)

#' @rdname msmgam-methods
#' @importFrom stats vcov
#' @export
vcov.msmgam <- function(object, ...) {
  matrix(object$cov, length(object$cov_names), dimnames = list(object$cov_names, object$cov_names))
}

#' @rdname msmgam-methods
#' @importFrom stats logLik
#' @export
logLik.msmgam <- function(object, ...) {
  structure(object$loglik, df = object$aic_df, nobs = bic_n(object), class = "logLik")
}

bic_n <- function(object) if (is.null(object$bic_n)) object$intervals else object$bic_n

#' @rdname msmgam-methods
#' @importFrom stats BIC
#' @export
BIC.msmgam <- function(object, ...) {
  if (!...length()) return(object$bic)
  fits <- list(object, ...)
  df <- function(fit) if (inherits(fit, "msmgam")) fit$edf else attr(logLik(fit), "df")
  data.frame(df = vapply(fits, df, 1), BIC = vapply(fits, BIC, 1),
             row.names = make.unique(as.character(match.call()[-1])))
}

#' @rdname msmgam-methods
#' @importFrom stats confint
#' @export
confint.msmgam <- function(object, parm, level = 0.95, method = c("fit", "profile"), ...) {
  names <- object$cov_names
  if (match.arg(method) == "profile") {
    if (!missing(parm) && is.numeric(parm)) parm <- names[parm]
    found <- backend("confint", list(terms = if (!missing(parm)) as.list(parm), level = level), object)
    names <- paste(found$transition, found$term, sep = ":")
  } else {
    found <- backend("limits", list(level = level), object)
  }
  tails <- paste(format(50 * c(1 - level, 1 + level), trim = TRUE, digits = 3), "%")
  limits <- matrix(c(found$lower, found$upper), ncol = 2, dimnames = list(names, tails))
  if (missing(parm)) limits else limits[parm, , drop = FALSE]
}

#' @rdname msmgam-methods
#' @importFrom stats deviance
#' @export
deviance.msmgam <- function(object, ...) -2 * object$loglik

#' @rdname msmgam-methods
#' @importFrom stats residuals
#' @export
residuals.msmgam <- function(object, ...) msmgam_call(object, "pseudo_residuals", ...)

#' @rdname msmgam-methods
#' @importFrom stats fitted
#' @export
fitted.msmgam <- function(object, ...) {
  refuse("model", "A multistate model has no single fitted value for a row. Use predict(), with ",
    "type = \"decode\" for each row's states, or msmgam_call(fit, \"prevalence\").")
}

#' @rdname msmgam-methods
#' @importFrom stats nobs
#' @export
nobs.msmgam <- function(object, ...) object$intervals

#' @rdname msmgam-methods
#' @importFrom stats anova
#' @export
anova.msmgam <- function(object, ...) backend("compare_fits",
  list(fits = unname(list(object, ...))))

#' @rdname msmgam-methods
#' @export
#' @method tidy msmgam
tidy.msmgam <- function(x, conf.level = 0.95, exponentiate = FALSE, ...) {
  table <- if (conf.level == 0.95) x$coefficients_table else backend("coefficients",
    list(level = conf.level), x)
  scaled <- if (exponentiate) exp else identity
  data.frame(
    transition = table$transition, term = table$term, estimate = scaled(table$estimate),
    std.error = table$se, statistic = table$estimate / table$se, p.value = table$p_value,
    conf.low = scaled(table$lower), conf.high = scaled(table$upper), y.level = table$transition
  )
}

#' @rdname msmgam-methods
#' @export
#' @method glance msmgam
glance.msmgam <- function(x, ...) {
  data.frame(logLik = x$loglik, edf = x$edf, AIC = x$aic, BIC = x$bic, nobs = x$intervals,
             subjects = x$subjects, converged = x$converged, BIC.n = bic_n(x))
}

#' Any other result of a fit
#'
#' `msmgam_call()` calls a method of pymsmgam's `Fit`, such as `"check_markov"`, `"prevalence"`
#' or `"bootstrap"`. `msmgam_pool()` combines fits to imputed data by Rubin's rules.
#'
#' @param object A fit from [msmgam()].
#' @param method The method's name.
#' @param ... Its arguments, by name. `data` is a data frame with the columns of the fit's own.
#' @param fits A list of fits.
#' @return A data frame, a list or a fit. [set.seed()] fixes whatever is drawn.
#' @export
msmgam_call <- function(object, method, ...) {
  arguments <- numbered(list(...), object$states)
  subjects <- object$panel$arguments$frame[[object$subject]]
  if (is.data.frame(arguments$data)) {
    reading <- object$reading
    for (role in c("subject.weights", "cluster", "strata")) { # which new subjects need not have
      needs <- all.vars(reading$columns[[role]])
      if (!length(needs) || !all(needs %in% names(arguments$data))) reading$columns[[role]] <- NULL
    }
    arguments$data <- panel_of(reading, arguments$data, parent.frame())
    subjects <- arguments$data$arguments$frame[[object$subject]]
  }
  result <- backend(method, arguments, object, sample.int(.Machine$integer.max, 1))
  if (method == "bootstrap") renewed(object, result) else relabelled(result, object, subjects)
}

#' @rdname msmgam_call
#' @export
msmgam_pool <- function(fits, ...) {
  pooled <- renewed(fits[[1]], backend("pool", list(fits = unname(fits), ...)))
  pooled["panel"] <- list(NULL)
  pooled
}

renewed <- function(object, fitted) {
  object[names(fitted)] <- fitted
  object
}
