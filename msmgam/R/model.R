# From msm's description of a model to that of pymsmgam's Model.

# The pairs of a matrix that are not zero, row by row, as msm orders them.
allowed <- function(x, name) {
  if (!is.matrix(x) || nrow(x) != ncol(x) || anyNA(x) || any(x[row(x) != col(x)] < 0)) {
    refuse("model", name, " must be a square matrix, positive for each pair that can occur.")
  }
  found <- which(t(x != 0 & row(x) != col(x)), arr.ind = TRUE)
  lapply(seq_len(nrow(found)), function(k) unname(found[k, 2:1]))
}

one_sided <- function(given) {
  if (is.null(given)) {
    return(as_formula(list(1)))
  }
  if (is.character(given) && length(given) == 1) {
    given <- paste("~", sub("^ *~", "", given))
  }
  formula <- tryCatch(stats::as.formula(given, globalenv()), error = function(e) {
    refuse("model", "Write covariates as a formula, such as ~ age, and not ", deparse1(given), ".")
  })
  if (length(formula) == 3) formula[-2] else formula
}

formulas_of <- function(given, pairs, labels) {
  formulas <- rep(list(one_sided(if (!is.list(given)) given)), length(pairs))
  if (is.list(given) && length(given) && is.null(names(given))) {
    refuse("model", "Name each formula by its transition, as in list(\"1-2\" = ~ age).")
  }
  named <- if (is.list(given)) transitions_of(names(given), labels)
  for (k in seq_along(named)) {
    place <- Position(function(pair) all(pair == named[[k]]), pairs)
    if (is.na(place)) {
      refuse(
        "model",
        "There is a formula for ",
        names(given)[k],
        ", which the matrix does not allow."
      )
    }
    formulas[[place]] <- one_sided(given[[k]])
  }
  formulas
}

# Every formula of a model, by family, with the workspace written into it.
model_formulas <- function(given, about, space) {
  hidden <- about$reading$hmodel
  if (!is.null(given$hcovariates) && length(given$hcovariates) != length(about$states)) {
    refuse("model", "hcovariates must be a list with a formula, or NULL, for each state.")
  }
  if (length(hidden$distributions[[1]]) > 1 && length(unlist(given$hcovariates))) {
    cannot_fit("hcovariates with hmmMV()", "Give each column a pm_outcome() in outcomes.")
  }
  formulas <- resolved(
    space = space,
    list(
      rates = formulas_of(given$covariates, about$pairs, about$states),
      errors = formulas_of(given$misccovariates, about$errors, about$states),
      outcomes = lapply(hidden$states, function(k) one_sided(given$hcovariates[[k]])),
      first = if (!is.null(given$initcovariates)) list(one_sided(given$initcovariates))
    )
  )
  if (length(about$cuts)) {
    formulas$rates <- lapply(formulas$rates, with_periods, about$reading$time, about$cuts)
  }
  formulas
}

# Pymsmgam's arguments for msm's, with the table of msm's `parameters`.
translated <- function(given, formulas, about, space, opening) {
  restricting <- c("constraint", "qconstraint", "econstraint", "miscconstraint", "hmodel")
  plain <- !length(unlist(given[restricting])) && !any(given$fixedpars > 0) && !isTRUE(given$center)
  if (plain) {
    return(list(
      rates = formulas$rates,
      errors = formulas$errors,
      initial = first_state(given, formulas$first[[1]])
    ))
  }
  designs <- lapply(formulas, lapply, columns_of, space$frame)
  table <- with_fixed(msm_parameters(given, about, designs), given$fixedpars)
  writer <- function(designs, rows) column_writer(designs, rows, given$center, opening, space)
  family <- function(name) table[table$family %in% c(name, paste("effects on", name)), ]
  rates <- family("rates")
  write <- writer(designs$rates, rates)
  values <- NULL
  if (all(table$fixed)) {
    # nothing is estimated, and the rates keep coefficients that have values
    labels <- vapply(about$pairs, paste, "", collapse = "-")
    values <- as.list(stats::setNames(rates$value, paste0(labels[rates$place], ":", rates$column)))
    rates$fixed <- rates$tied <- FALSE
  }
  rates <- tied_formulas(rates, formulas$rates, designs$rates, about$pairs, write)
  errors <- tied_formulas(
    family("errors"),
    formulas$errors,
    designs$errors,
    about$errors,
    writer(designs$errors, family("errors")),
    errors = TRUE
  )
  hidden <- about$reading$hmodel
  list(
    rates = rates$formulas,
    errors = errors$formulas,
    shared = c(rates$shared, errors$shared),
    outcomes = if (!is.null(hidden)) {
      outcomes_of(hidden, table, formulas$outcomes, designs$outcomes, writer)
    },
    initial = first_state(given, formulas$first[[1]], family("first states")$fixed),
    values = values,
    parameters = table
  )
}

msm_parameters <- function(given, about, designs) {
  at <- function(matrix, pairs) vapply(pairs, function(pair) matrix[pair[1], pair[2]], 1)
  within <- vapply(about$pairs, function(pair) pair[1] == pair[2], NA)
  if (any(within) && any(given$fixedpars > 0)) {
    cannot_fit("fixedpars with recurrent", "Write what is known as an offset() in its formula.")
  }
  errors <- NULL
  if (length(about$errors)) {
    right <- 1 - rowSums(given$ematrix) + diag(given$ematrix)
    odds <- at(given$ematrix / pmax(right, 0), about$errors)
    effects <- effect_rows(
      "effects on errors",
      designs$errors,
      given$miscconstraint,
      given$misccovinits,
      "miscconstraint"
    )
    errors <- rbind(
      parameter_rows(
        "errors",
        seq_along(odds),
        BASELINE,
        log(odds),
        given$econstraint,
        "econstraint"
      ),
      if (!is.null(effects)) effects[order(effects$place), ]
    )
  }
  shares <- given$initprobs %or% rep(1, length(about$states))
  later <- if (given$est.initprobs && !is.matrix(shares)) which(shares[-1] > 0)
  columns <- c(BASELINE, all_columns(designs$first))
  rbind(
    parameter_rows(
      "rates",
      seq_along(about$pairs),
      BASELINE,
      log(abs(at(given$qmatrix, about$pairs))),
      given$qconstraint,
      "qconstraint"
    ),
    effect_rows("effects on rates", designs$rates, given$constraint, given$covinits, "constraint"),
    errors,
    if (!is.null(about$reading$hmodel)) {
      outcome_rows(about$reading$hmodel, designs$outcomes, given$hconstraint, given$hcovinits)
    },
    do.call(rbind, lapply(columns, function(name) parameter_rows("first states", later, name, 0)))
  )
}

# `fixed` marks the parameters of the first state that fixedpars holds.
first_state <- function(given, formula, fixed = NULL) {
  shares <- given$initprobs
  if (is.matrix(shares)) {
    if (nrow(unique(shares)) > 1) {
      cannot_fit("initprobs that differ between subjects", "Use initcovariates, or obstrue.")
    }
    shares <- shares[1, ]
  }
  if (any(fixed) || isTRUE(given$fixedpars)) {
    if (!all(fixed) || any(unlist(given$initcovinits) != 0)) {
      cannot_fit(
        "these fixedpars of the first state",
        "Fix all of initprobs with no effects, or none."
      )
    }
    if (given$est.initprobs) {
      shares <- shares %or% rep(1, nrow(given$qmatrix))
    }
    given$est.initprobs <- FALSE
    formula <- NULL
  }
  states <- if (!is.null(shares)) as.list(unname(which(shares > 0)))
  if (!is.null(formula)) {
    return(part("Initial", list(formula = formula, states = states)))
  }
  if (given$est.initprobs) {
    return(states %or% "estimate")
  }
  if (!is.null(states)) map(states, as.list(unname(shares[shares > 0] / sum(shares))))
}

# The effects that fixedpars holds, which are offsets and no coefficients.
fixed_effects <- function(model, about) {
  table <- model$parameters
  if (is.null(table)) {
    return(NULL)
  }
  of <- function(family, pairs, joint) {
    rows <- table[table$fixed & table$family %in% c(family, paste("effects on", family)), ]
    data.frame(
      predictor = vapply(pairs[rows$place], paste, "", collapse = joint),
      rows[c("column", "value")]
    )
  }
  rbind(
    if (is.null(model$values)) of("rates", about$pairs, "-"),
    of("errors", about$errors, " read as ")
  )
}
