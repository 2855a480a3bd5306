#' Methods for fits
#'
#' @param x,object A fit from [msmgam()].
#' @param conf.level,level Of the limits.
#' @param method `"fit"` for the fit's own limits, or `"profile"` for the parametric terms' profile
#'   likelihood.
#' @param parm The names or numbers of some coefficients; by default all.
#' @param exponentiate Whether to give estimates and limits as ratios.
#' @param by.subject Whether to give each subject's log-likelihood.
#' @param type `"martingale"`, `"response"`, or `"pseudo"`, which is the default for a fit with
#'   outcomes.
#' @param formula. A change to every transition's covariates, such as `~ . + age`; or a new
#'   `state ~ time`. A dot may stand in `covariates` too.
#' @param evaluate Whether to fit, or to return the call.
#' @param b A fit from [msmgam()] or from `mgcv::gam()`.
#' @param ... For `anova()` and `BIC()`, further fits to the same data. For `update()`, arguments of
#'   [msmgam()].
#' @return `coef()` and `vcov()` cover every coefficient. `tidy()` has a row for each parametric
#'   term, and `glance()` one for the fit. The degrees of freedom of `logLik()` are those that AIC
#'   counts, which allow for the choice of smoothing parameters. `summary()` holds the tables
#'   `coefficients`, `smooths` and `random_effects`, and mgcv's `p.table` and `s.table`. `k.check()`
#'   refits with every `k` doubled, and says whether each basis is large enough.
#'
#'   `tidy()` repeats the transition in `y.level`, by which `mice::pool()` keeps them apart. `BIC()`
#'   counts the effective degrees of freedom, and its n is the weighted number of intervals, which
#'   `glance()` gives as `BIC.n`. `confint()` has the fit's own kind of limits, such as a
#'   bootstrap's. `deviance()` is -2 log L.
#'
#'   `fitted()` has a row for each row of data that is modelled, and a column for each state: the
#'   probability of recording it then, given the subject's earlier rows. A `"response"` residual is
#'   an indicator less that. A dated move sets its own time, so those do not average zero. A
#'   `"martingale"` residual does: it takes off the move's cumulative intensity instead. A
#'   `"pseudo"` residual is a measurement's normal quantile in its forecast.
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
  tables <- stats::setNames(object[tables], sub("_table", "", tables))
  as_matrix <- function(table, columns, names) {
    rows <- paste(in_words(table$transition, object), table$term, sep = ":")
    `dimnames<-`(data.matrix(table[columns]), list(rows, names))
  }
  terms <- cbind(tables$coefficients, z = tables$coefficients$estimate / tables$coefficients$se)
  smooths <- tables$smooths[!duplicated(tables$smooths[c("transition", "term")]), ]
  structure(
    class = "summary.msmgam",
    c(
      relabelled(tables, object),
      list(
        p.table = as_matrix(
          terms,
          c("estimate", "se", "z", "p_value"),
          c("Estimate", "Std. Error", "z value", "Pr(>|z|)")
        ),
        s.table = if (nrow(smooths)) as_matrix(smooths, c("edf", "p_value"), c("edf", "p-value"))
      )
    )
  )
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
logLik.msmgam <- function(object, by.subject = FALSE, ...) {
  if (by.subject) {
    return(by_subject(object, "loglik"))
  }
  structure(
    object$loglik,
    df = object$aic_df,
    edf = object$edf,
    nobs = bic_n(object),
    class = c(if (object$edf != object$aic_df) "msmgam_logLik", "logLik")
  )
}

#' @export
BIC.msmgam_logLik <- function(object, ...) {
  -2 * c(object) + log(attr(object, "nobs")) * attr(object, "edf")
}

bic_n <- function(object) if (is.null(object$bic_n)) object$intervals else object$bic_n

#' @rdname msmgam-methods
#' @importFrom stats BIC
#' @export
BIC.msmgam <- function(object, ...) {
  if (!...length()) {
    return(object$bic)
  }
  fits <- list(object, ...)
  df <- function(fit) if (inherits(fit, "msmgam")) fit$edf else attr(logLik(fit), "df")
  data.frame(
    df = vapply(fits, df, 1),
    BIC = vapply(fits, BIC, 1),
    row.names = make.unique(as.character(match.call()[-1]))
  )
}

#' @rdname msmgam-methods
#' @importFrom stats confint
#' @export
confint.msmgam <- function(object, parm, level = 0.95, method = c("fit", "profile"), ...) {
  names <- object$cov_names
  if (match.arg(method) == "profile") {
    if (!missing(parm) && is.numeric(parm)) {
      parm <- names[parm]
    }
    found <- backend(
      "confint",
      list(terms = if (!missing(parm)) as.list(parm), level = level),
      object
    )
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
residuals.msmgam <- function(object, type = NULL, ...) {
  measured <- !is.null(object[["model"]]$arguments$outcomes) || grepl("\nOutcome ", object$summary)
  type <- match.arg(
    type %or% if (measured) "pseudo" else "martingale",
    c("martingale", "response", "pseudo")
  )
  if (type == "pseudo") {
    return(msmgam_call(object, "pseudo_residuals", ...))
  }
  expected <- by_row(object, if (type == "response") "probability" else "expected")
  state <- object$panel$arguments$frame[rownames(expected), object$panel$arguments$state]
  outer(match(state, seq_along(object$states)), seq_along(object$states), "==") - expected
}

#' @rdname msmgam-methods
#' @importFrom stats fitted
#' @export
fitted.msmgam <- function(object, ...) by_row(object, "probability")

by_row <- function(object, name) {
  found <- backend("fitted_rows", NULL, object)
  names <- list(rownames(object$panel$arguments$frame)[found$row], msm_names(object))
  matrix(found[[name]], length(found$row), dimnames = names)[order(found$row), , drop = FALSE]
}

#' @rdname msmgam-methods
#' @importFrom stats update
#' @export
update.msmgam <- function(object, formula., ..., evaluate = TRUE) {
  call <- object$call
  changes <- as.list(match.call(expand.dots = FALSE)$...)
  if (length(changes) && !all(nzchar(names(changes) %or% ""))) {
    refuse("model", "Name each argument to change.")
  }
  if (!missing(formula.)) {
    if ("." %in% all.vars(formula.[[length(formula.)]]) || length(formula.) == 2) {
      changes$covariates <- one_sided(formula.)
    } else {
      call$formula <- stats::update(eval(call$formula, parent.frame()), formula.)
      environment(call$formula) <- environment(formula.)
    }
  }
  if ("." %in% all.vars(changes$covariates)) {
    changes$covariates <- updated_covariates(
      object,
      eval(call$covariates, parent.frame()),
      eval(changes$covariates, parent.frame())
    )
  }
  call <- as.call(c(
    as.list(call)[!names(call) %in% names(changes)],
    Filter(Negate(is.null), changes)
  ))
  if (evaluate) eval(call, parent.frame()) else call
}

# A dot stands for each transition's old formula.
updated_covariates <- function(object, old, new) {
  changed <- function(old, new) {
    `environment<-`(stats::update(one_sided(old), new), environment(new))
  }
  if (!is.list(old) && !is.list(new)) {
    return(changed(old, new))
  }
  object <- up_to_date(object)
  labels <- vapply(object$pairs, paste, "", collapse = "-")
  touched <- !is.list(new) | object$pairs %in% transitions_of(names(new), object$states)
  formulas <- formulas_of(old, object$pairs, object$states)
  formulas[touched] <- Map(changed, formulas, formulas_of(new, object$pairs, object$states))[
    touched
  ]
  stats::setNames(formulas, labels)
}

#' @rdname msmgam-methods
#' @export
k.check <- function(b, ...) {
  if (!is_ours(b)) {
    return(passed_on("k.check", "mgcv"))
  }
  if (!nrow(b$smooths)) {
    return(NULL)
  }
  found <- backend("check_k", NULL, b)
  names <- paste0(in_words(found$transition, b), ":", found$term)
  for (k in which(!found$enough)) {
    message(names[k], ": ", found$advice[k], ".")
  }
  table <- data.matrix(found[c("size", "edf", "doubled_edf", "aic_change", "enough")])
  `dimnames<-`(table, list(names, c("k'", "edf", "edf, k doubled", "AIC change", "enough")))
}

#' @rdname msmgam-methods
#' @importFrom stats nobs
#' @export
nobs.msmgam <- function(object, ...) object$intervals

#' @rdname msmgam-methods
#' @importFrom stats anova
#' @export
anova.msmgam <- function(object, ...) {
  backend("compare_fits", list(fits = unname(list(object, ...))))
}

#' @rdname msmgam-methods
#' @export
#' @method tidy msmgam
tidy.msmgam <- function(x, conf.level = 0.95, exponentiate = FALSE, ...) {
  table <- if (conf.level == 0.95) {
    x$coefficients_table
  } else {
    backend("coefficients", list(level = conf.level), x)
  }
  scaled <- if (exponentiate) exp else identity
  table <- data.frame(
    transition = table$transition,
    term = table$term,
    estimate = scaled(table$estimate),
    std.error = table$se,
    statistic = table$estimate / table$se,
    p.value = table$p_value,
    conf.low = scaled(table$lower),
    conf.high = scaled(table$upper),
    y.level = table$transition
  )
  relabelled(table, x)
}

#' @rdname msmgam-methods
#' @export
#' @method glance msmgam
glance.msmgam <- function(x, ...) {
  data.frame(
    logLik = x$loglik,
    edf = x$edf,
    AIC = x$aic,
    BIC = x$bic,
    nobs = x$intervals,
    subjects = x$subjects,
    converged = x$converged,
    BIC.n = bic_n(x)
  )
}
