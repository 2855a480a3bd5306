#' Any other result of a fit
#'
#' `msmgam_call()` calls a method, or reads a property, of pymsmgam's `Fit`, such as
#' `"check_markov"`, `"test_terms"`, `"check_incidence"`, `"draws"` or `"bootstrap"`.
#' `msmgam_pool()` combines fits to imputed data by Rubin's rules.
#'
#' @param object A fit from [msmgam()].
#' @param method The method's name.
#' @param ... Its arguments, by name. `newdata` is its `at`, and `data` is a data frame with the
#'   columns of the fit's own.
#' @param fits A list of fits, or the result of `with()` on mice's imputations.
#' @return A data frame, a list or a fit. [set.seed()] fixes whatever is drawn.
#' @export
msmgam_call <- function(object, method, ...) {
  arguments <- for_python(object, list(...), parent.frame())
  subjects <- (arguments[["data"]] %or% object$panel)$arguments$frame[[
    object$subject %or% "subject"
  ]]
  result <- backend(method, arguments, object, new_seed())
  if (method == "with_values") {
    object <- without_data(up_to_date(object))
    added <- setdiff(result$covariates, object$covariates)
    object$opening[added] <- lapply(added, function(name) numeric(nrow(object$opening)))
    object$formulas <- c(object$formulas, lapply(added, one_sided))
  }
  if (method %in% c("bootstrap", "with_values")) {
    renewed(object, result)
  } else {
    relabelled(result, object, subjects)
  }
}

# Arguments for a method of a fit, with states as numbers and data read as the fit's were.
for_python <- function(object, arguments, env = parent.frame()) {
  if (!is_ours(object)) {
    return(arguments)
  }
  if (length(arguments) && !all(nzchar(names(arguments) %or% ""))) {
    refuse("model", "Give each further argument its name, as in periods = 3.")
  }
  names(arguments)[names(arguments) == "newdata"] <- "at"
  if (is.data.frame(arguments[["versus"]])) {
    arguments$versus[[object$time %or% ".time"]] <- NULL
  }
  whom <- intersect(c("at", "versus", "covariates"), names(arguments))
  arguments[whom] <- lapply(arguments[whom], with_derived, object)
  covariates <- arguments[whom] # whose names may be those of arguments, such as state
  arguments <- c(numbered(arguments[!names(arguments) %in% whom], object$states), covariates)
  if (is.data.frame(arguments[["data"]])) {
    arguments$data <- panel_for(object, arguments$data, env)
  }
  arguments
}

panel_for <- function(object, data, env) {
  reading <- object$reading
  for (role in c("subject.weights", "cluster", "strata")) {
    # which new subjects need not have
    needs <- all.vars(reading$columns[[role]])
    if (!length(needs) || !all(needs %in% names(data))) reading$columns[[role]] <- NULL
  }
  if (is.null(reading$columns$subject.weights)) {
    reading$options$weight_type <- NULL
  }
  panel_of(reading, with_derived(data, object), env)
}

#' @rdname msmgam_call
#' @export
msmgam_pool <- function(fits, ...) {
  if (inherits(fits, "mira")) {
    fits <- fits$analyses
  }
  if (is_ours(fits) || !length(fits) || !all(vapply(fits, is_ours, NA))) {
    refuse("model", "fits must be a list of fits from msmgam(), one for each imputation.")
  }
  fits <- lapply(unname(fits), up_to_date)
  pooled <- renewed(fits[[1]], backend("pool", list(fits = fits, ...)))
  without_data(pooled, do.call(rbind, lapply(fits, rows_for_means)))
}

# It keeps the covariates that the extractors take their means over.
without_data <- function(object, rows = rows_for_means(object)) {
  object[c("opening", "panel")] <- list(
    rows[intersect(c(object$covariates, covariates_of(object)), names(rows))],
    NULL
  )
  object
}

renewed <- function(object, fitted) {
  object[names(fitted)] <- fitted
  object
}
