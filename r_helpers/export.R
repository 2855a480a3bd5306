# Writing a fit as an .rds file of ordinary R objects. intensities.R predicts from it.

export_part <- function(part) {
  columns <- lapply(part$recipe$columns, function(column) {
    list(name = column$name, call = parse_checked(column$call), levels = column$levels,
         ordered = column$ordered)
  })
  result <- list(transitions = part$transitions, multipliers = part$multipliers,
                 coefficients = part$coefficients, columns = columns)
  if (!is.null(part$recipe$smooth)) return(c(result, list(smooth = smooth_of(part$recipe))))
  formula <- formula_of(parse_checked(part$recipe$formula, is_formula = TRUE))
  environment(formula) <- baseenv()
  c(result, list(formula = formula, intercept = part$recipe$intercept,
                 borrowed = part$recipe$borrowed))
}

export_fit <- function(path, fit) {
  names(fit$coefficients) <- fit$names
  dimnames(fit$covariance) <- list(fit$names, fit$names)
  fit$names <- NULL
  fit$transitions <- list2DF(fit$transitions)
  fit$terms <- lapply(fit$terms, export_part)
  smooth <- Filter(function(term) !is.null(term$smooth), fit$terms)
  fit$smooths <- lapply(smooth, function(term) {
    term$smooth$first.para <- match(term$coefficients[1], names(fit$coefficients))
    term$smooth$last.para <- term$smooth$first.para + length(term$coefficients) - 1
    term$smooth
  })
  names(fit$smooths) <- vapply(smooth, function(term) sub("\\.1$", "", term$coefficients[1]), "")
  saveRDS(structure(fit, class = "pymsmgam_export"), path)
  NULL
}
