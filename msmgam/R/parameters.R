# msm's parameters, in the order that `fixedpars` counts them, and the formulas that tie or fix
# them.
#
# A table has a row for each: its `family` (such as "rates"), its `place` in that family, the
# design's `column` or BASELINE, its initial `value` on the scale of the link, its `tie`, which it
# shares with the parameters that equal it, and its `sign` within that tie.

BASELINE <- "(Intercept)"

parameter_rows <- function(family, place, column, value, constraint = NULL, argument = NULL) {
  if (!length(place)) {
    return(NULL)
  }
  if (is.null(constraint)) {
    constraint <- seq_along(place)
  }
  if (
    !is.numeric(constraint) || length(constraint) != length(place) || !isTRUE(all(constraint != 0))
  ) {
    refuse(
      "model",
      argument,
      " needs ",
      length(place),
      " numbers other than zero",
      if (column[1] != BASELINE) paste0(" for ", column[1]),
      ", in the order of the rows."
    )
  }
  first <- match(abs(constraint), abs(constraint))
  sign <- sign(constraint) * sign(constraint[first])
  data.frame(
    family,
    place,
    column,
    value = rep_len(value, length(place))[first] * sign,
    tie = paste(family, column, place[first]),
    sign
  )
}

# The columns of several formulas, with main effects first and the periods of `pci` last among them.
all_columns <- function(designs) {
  order <- unlist(lapply(unname(designs), `[[`, "order"))
  unique(names(order)[order(as.integer(order), grepl("^timeperiod\\[", names(order)))])
}

# The effects of covariates on each of a family's predictors, column by column.
effect_rows <- function(family, designs, constraint, inits, argument) {
  names <- all_columns(designs)
  if (
    length(unknown <- setdiff(names(constraint), names)) ||
      length(constraint) > length(names(constraint))
  ) {
    refuse(
      "model",
      argument,
      " must be a list with names among the model's columns: ",
      if (length(names)) toString(names) else "it has none",
      ".",
      if (length(unknown)) paste0(" It names ", unknown[1], ". For a smooth, use shared =.")
    )
  }
  do.call(
    rbind,
    lapply(names, function(name) {
      place <- which(vapply(designs, function(design) name %in% names(design$columns), NA))
      value <- inits[[name]] %or% 0
      if (!length(value) %in% c(1, length(place))) {
        value <- NA
      }
      parameter_rows(family, place, name, value, constraint[[name]], argument)
    })
  )
}

with_fixed <- function(table, fixedpars) {
  ties <- unique(table$tie)
  if (is.logical(fixedpars) && length(fixedpars) == 1) {
    fixedpars <- if (fixedpars) seq_along(ties)
  }
  if (!all(fixedpars %in% seq_along(ties))) {
    refuse(
      "model",
      "fixedpars must be TRUE, or numbers from 1 to ",
      length(ties),
      ". They count, in ",
      "msm's order: ",
      toString(rle(table$family[!duplicated(table$tie)])$values),
      "."
    )
  }
  table$fixed <- table$tie %in% ties[fixedpars]
  table$tied <- table$tie %in% table$tie[duplicated(table$tie)]
  if (any(bad <- table$fixed & !is.finite(table$value))) {
    refuse(
      "model",
      "fixedpars holds ",
      table$column[bad][1],
      " among the ",
      table$family[bad][1],
      " at its initial value, and that is not valid. Give one for each place where it acts."
    )
  }
  table
}

# What writes a column into a formula, less its mean if the family is centred. msm centres
# everything; here that is done only if it was asked for, or if it changes the model.
column_writer <- function(designs, rows, center, opening, space) {
  columns <- do.call(c, unname(lapply(designs, `[[`, "columns")))
  centred <- center %or% any((rows$fixed | rows$tied) & rows$column == BASELINE)
  write <- function(name) {
    if (name == BASELINE) {
      return(1)
    }
    call <- column_call(columns[[name]])
    known <- all(all.vars(call) %in% c(names(opening), "T", "F", "pi"))
    mean <- if (centred && known) mean(value_on(call, opening)) else 0
    if ("[" %in% all.names(call)) {
      call <- derived_column(call, name, formula_home(), space)
    }
    if (mean == 0) call else bquote(.(call) - .(mean))
  }
  structure(write, needed = centred || any(rows$fixed | rows$tied))
}

as_term <- function(name, write) {
  call <- write(name)
  if (is.language(call) && !identical(call, as.name(name))) call("named", name, call) else call
}

as_formula <- function(terms) stats::as.formula(call("~", sum_of(terms)), baseenv())

# One predictor's formula, without the parameters that it shares.
separate_formula <- function(rows, design, write) {
  if (!design$intercept) {
    refuse("model", "With center, fixedpars or a constraint, each formula needs its intercept.")
  }
  free <- rows$column[!rows$fixed & !rows$tied]
  fixed <- rows[rows$fixed & (rows$value != 0 | rows$column == BASELINE), ]
  known <- Map(function(value, name) bquote(.(value) * .(write(name))), fixed$value, fixed$column)
  as_formula(c(
    list(as.numeric(BASELINE %in% free)),
    lapply(setdiff(free, BASELINE), as_term, write),
    design$others,
    if (length(known)) call("offset", sum_of(known))
  ))
}

# For rates or errors: the `formulas` of the `pairs`, and the `shared` terms that tie them.
tied_formulas <- function(rows, formulas, designs, pairs, write, errors = FALSE) {
  if (!attr(write, "needed")) {
    return(list(formulas = formulas))
  }
  tied <- rows[rows$tied & !rows$fixed, ]
  shared <- lapply(split(tied, factor(tied$tie, unique(tied$tie))), function(tie) {
    part(
      "Shared",
      list(
        formula = as_formula(list(as_term(tie$column[1], write))),
        on = map(pairs[tie$place], as.list(tie$sign)),
        errors = errors
      )
    )
  })
  formulas <- lapply(seq_along(pairs), function(k) {
    separate_formula(rows[rows$place == k, ], designs[[k]], write)
  })
  list(formulas = formulas, shared = unname(shared))
}
