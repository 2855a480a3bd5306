# Intensities in plain R, from a file written by pm.r.export(). Needs only mgcv.
#
#   source("intensities.R")
#   fit <- readRDS("fit.rds")
#   pymsmgam_intensities(fit, data.frame(years = 0:5, dage = 26, ihd = 1))

# A matrix with a row for each row of `newdata` and a column for each transition.
pymsmgam_intensities <- function(fit, newdata) {
  rates <- lapply(pymsmgam_design(fit, newdata), function(x) {
    exp(drop(x %*% fit$coefficients[colnames(x)]) + attr(x, "offset"))
  })
  do.call(cbind, rates)
}

# Each transition's design matrix, with its offset as an attribute. Columns are named as in
# fit$coefficients and fit$covariance.
pymsmgam_design <- function(fit, newdata) {
  if (nrow(newdata) == 1) { # poly(x, y) would take a single y for the degree
    return(lapply(pymsmgam_design(fit, newdata[c(1, 1), , drop = FALSE]), function(x) {
      structure(x[1, , drop = FALSE], offset = attr(x, "offset")[1])
    }))
  }
  terms <- Filter(function(term) any(term$transitions %in% fit$transitions$label), fit$terms)
  blocks <- lapply(terms, pymsmgam_term, fit, newdata)
  sapply(fit$transitions$label, simplify = FALSE, function(label) {
    used <- vapply(terms, function(term) label %in% term$transitions, NA)
    own <- Map(function(x, term) {
      multiplier <- c(term$multipliers[term$transitions == label], 1)[1]
      structure(x * multiplier, offset = attr(x, "offset") * multiplier)
    }, blocks[used], terms[used])
    structure(do.call(cbind, own), offset = Reduce(`+`, lapply(own, attr, "offset")))
  })
}

pymsmgam_term <- function(term, fit, newdata) {
  n <- nrow(newdata)
  frame <- lapply(term$columns, function(column) {
    needed <- intersect(all.vars(column$call), names(fit$variables))
    data <- Map(pymsmgam_variable, needed, fit$variables[needed], list(newdata))
    value <- eval(column$call, data, asNamespace("splines"))
    if (length(value) == 1) value <- rep(value, n)
    if (is.null(column$levels)) value else pymsmgam_factor(value, column)
  })
  offset <- NULL
  if (is.null(term$smooth)) {
    terms <- stats::terms(term$formula)
    names(frame) <- vapply(as.list(attr(terms, "variables"))[-1], deparse1, "", width.cutoff = 500L)
    frame <- structure(frame, row.names = seq_len(n), class = "data.frame", terms = terms)
    settings <- options(contrasts = c("contr.treatment", "contr.poly"))
    on.exit(options(settings))
    x <- stats::model.matrix(terms, frame)
    borrowed <- attr(x, "assign") %in% match(term$borrowed, attr(terms, "term.labels"))
    x <- x[, (term$intercept | attr(x, "assign") > 0) & !borrowed, drop = FALSE]
    offset <- stats::model.offset(frame)
  } else {
    frame <- lapply(frame, function(value) if (is.factor(value)) value else as.numeric(value))
    x <- mgcv::PredictMat(term$smooth, list2DF(frame))
  }
  dimnames(x) <- list(NULL, term$coefficients)
  structure(x, offset = if (is.null(offset)) numeric(n) else c(offset))
}

pymsmgam_variable <- function(name, variable, newdata) {
  value <- newdata[[name]]
  if (is.null(value) || anyNA(value)) stop("newdata needs the column '", name, "', without NA.")
  if (variable$kind == "flag") return(as.logical(value))
  if (variable$kind != "number") {
    known <- list(name = name, levels = variable$levels, ordered = variable$kind == "ordered")
    return(pymsmgam_factor(value, known))
  }
  if (is.factor(value) || is.character(value)) stop("The column '", name, "' must be numeric.")
  as.numeric(value)
}

pymsmgam_factor <- function(value, column) {
  coded <- factor(as.character(value), column$levels, ordered = column$ordered)
  if (anyNA(coded)) stop(column$name, " must be one of: ", toString(column$levels))
  coded
}
