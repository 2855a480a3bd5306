# msm's `hmodel` as pymsmgam's outcomes.

# For each of msm's distributions: our family; our parameters from msm's, the location first; the
# one of msm's that stands for each of ours, if it does so alone; the location's link; and the sign
# that an effect on msm's location has on ours.
family_of <- function(family, ours, alone, link, sign = 1) {
  list(family = family, ours = ours, alone = alone, link = link, sign = sign)
}
FAMILIES <- list(
  normal = family_of(
    "normal",
    function(mean, sd, ...) c(mean = mean, sd = sd),
    c("mean", "sd"),
    identity
  ),
  lognormal = family_of(
    "lognormal",
    function(meanlog, sdlog) c(median = exp(meanlog), sdlog = sdlog),
    c("meanlog", "sdlog"),
    log
  ),
  t = family_of(
    "t",
    function(mean, scale, df) c(mean = mean, scale = scale, df = df),
    c("mean", "scale", "df"),
    identity
  ),
  exponential = family_of("exponential", function(rate) c(mean = 1 / rate), "rate", log, -1),
  gamma = family_of(
    "gamma",
    function(shape, rate) c(mean = shape / rate, shape = shape),
    c(NA, "shape"),
    log,
    -1
  ),
  weibull = family_of(
    "weibull",
    function(shape, scale) c(scale = scale, shape = shape),
    c("scale", "shape"),
    log
  ),
  poisson = family_of("poisson", function(rate) c(mean = rate), "rate", log),
  binomial = family_of(
    "binomial",
    function(prob, ...) c(probability = prob),
    "prob",
    stats::qlogis
  ),
  betabinomial = family_of(
    "beta_binomial",
    function(meanp, sdp, ...) c(probability = meanp, precision = 1 / sdp),
    c("meanp", "sdp"),
    stats::qlogis
  ),
  nbinom = family_of(
    "negative_binomial",
    function(disp, prob) c(mean = disp * (1 - prob) / prob, size = disp),
    c(NA, "disp"),
    log,
    -1
  ),
  beta = family_of(
    "beta",
    function(shape1, shape2) c(mean = shape1 / (shape1 + shape2), precision = shape1 + shape2),
    c(NA, NA),
    stats::qlogis
  )
)
FAMILIES$truncnorm <- FAMILIES$normal
GIVEN <- c("lower", "upper", "size", "ncats", "basecat", "p0", "pbase", "which") # never estimated

cannot_fit <- function(what, remedy) refuse("model", "msmgam() cannot fit ", what, ". ", remedy)

# The `states` that are measured, each with its list of `distributions`; the `codes` that stand for
# the others; and the `columns` that hold the outcomes.
read_hmodel <- function(hmodel, response, name, count) {
  if (
    !is.list(hmodel) || length(hmodel) != count || !all(vapply(hmodel, inherits, NA, "hmmdist"))
  ) {
    refuse(
      "model",
      "hmodel must be a list of ",
      count,
      " distributions, such as msm::hmmNorm(0, 1)."
    )
  }
  each <- lapply(hmodel, function(x) if (inherits(x, "hmmMVdist")) unclass(x) else list(x))
  exact <- vapply(each, function(x) all(vapply(x, `[[`, "", "label") == "identity"), NA)
  codes <- vapply(seq_len(count), function(k) c(each[[k]][[1]]$pars, k)[[1]], 1)
  for (k in which(exact)) {
    # a code that another state can give too is only a category
    for (other in Filter(function(x) x[[1]]$label == "categorical", each[!exact])) {
      if (!isTRUE(probabilities_of(other[[1]])[codes[k]] > 0)) {
        next
      }
      shares <- as.numeric(seq_along(probabilities_of(other[[1]])) == codes[k])
      each[[k]] <- list(list(label = "categorical", pars = c(ncats = 0, basecat = 0, p0 = shares)))
      exact[k] <- FALSE
    }
  }
  widths <- unique(lengths(each[!exact]))
  if (length(widths) != 1 || !widths %in% c(1, NCOL(response))) {
    refuse(
      "model",
      "hmodel must give the hidden states one distribution each, or all an hmmMV() ",
      "with one for each of the ",
      NCOL(response),
      " columns of ",
      name,
      "."
    )
  }
  columns <- if (NCOL(response) == 1) name else colnames(response, do.NULL = FALSE, prefix = name)
  list(
    states = which(!exact),
    distributions = each[!exact],
    columns = make.unique(columns),
    codes = replace(codes, !exact, NA)
  )
}

probabilities_of <- function(distribution) unname(distribution$pars[-(1:2)])

# The rows' states, as far as they are known, and their measurements.
hidden_rows <- function(reading, response, obstrue) {
  hidden <- reading$hmodel
  values <- as.matrix(response)
  if (!is.numeric(values)) {
    values <- array(suppressWarnings(as.numeric(values)), dim(values))
  }
  lead <- values[cbind(seq_len(nrow(values)), max.col(!is.na(values), "first"))]
  exact <- match(lead, hidden$codes, incomparables = NA)
  censored <- lead %in% reading$censor
  state <- ifelse(is.na(lead), NA, ifelse(censored, lead, ifelse(is.na(exact), HIDDEN, exact)))
  if (is.null(obstrue)) {
    obstrue <- rep(0, length(lead))
  }
  if (all(obstrue %in% 0:1)) {
    obstrue <- ifelse(obstrue == 1, lead, 0)
  }
  if (
    any(censored & obstrue %in% c(0, NA)) && hidden$distributions[[1]][[1]]$label == "categorical"
  ) {
    cannot_fit("a censored category of hmmCat()", "Give the errors as ematrix.")
  }
  known <- obstrue %in% seq_along(hidden$codes) & !censored
  values[censored | !is.na(exact), ] <- NA
  list(
    state = ifelse(known, obstrue, state),
    values = stats::setNames(asplit(values, 2), hidden$columns)
  )
}
HIDDEN <- -99 # in the state column: one of the states that are measured

# msm's parameters of the outcomes, by state, and then the effects on them.
outcome_rows <- function(hidden, designs, hconstraint, hcovinits) {
  own <- do.call(
    rbind,
    Map(
      function(state, distributions) {
        do.call(
          rbind,
          Map(
            function(outcome, distribution) {
              pars <- distribution$pars[
                !names(distribution$pars) %in% GIVEN & !grepl("^p0", names(distribution$pars))
              ]
              if (length(pars)) {
                data.frame(state, outcome, column = names(pars), value = unname(pars))
              }
            },
            seq_along(distributions),
            distributions
          )
        )
      },
      hidden$states,
      hidden$distributions
    )
  )
  effects <- do.call(
    rbind,
    Map(
      function(state, design) {
        if (length(design$columns)) {
          data.frame(state, outcome = 1, column = names(design$columns), value = 0)
        }
      },
      hidden$states,
      designs
    )
  )
  if (!is.null(effects) && length(hcovinits)) {
    effects$value <- if (length(unlist(hcovinits)) == nrow(effects)) unlist(hcovinits) else NA
  }
  if (length(unknown <- setdiff(names(hconstraint), c(own$column, effects$column)))) {
    refuse(
      "model",
      "hconstraint names ",
      unknown[1],
      ", but the outcomes have ",
      toString(unique(c(own$column, effects$column))),
      "."
    )
  }
  table <- function(rows, family) {
    if (is.null(rows)) {
      return(NULL)
    }
    pieces <- lapply(split(seq_len(nrow(rows)), rows$column), function(k) {
      name <- rows$column[k[1]]
      parameter_rows(family, k, name, rows$value[k], hconstraint[[name]], "hconstraint")
    })
    pieces <- do.call(rbind, pieces)
    pieces <- pieces[order(pieces$place), ]
    pieces$place <- (rows$outcome - 1) * length(hidden$codes) + rows$state
    pieces
  }
  rbind(table(own, "outcomes"), table(effects, "effects on outcomes"))
}

# The list for pymsmgam's `outcomes`. `writer` makes a `column_writer()` from some parameters.
outcomes_of <- function(hidden, table, formulas, designs, writer) {
  count <- length(hidden$codes)
  outcomes <- lapply(seq_along(hidden$distributions[[1]]), function(k) {
    distributions <- lapply(hidden$distributions, `[[`, k)
    label <- unique(vapply(distributions, `[[`, "", "label"))
    if (length(label) > 1 || !label %in% c(names(FAMILIES), "categorical")) {
      cannot_fit(
        paste("an outcome that is", paste(label, collapse = " in some states and ")),
        paste0("Give every hidden state one of: ", toString(c(names(FAMILIES), "categorical")), ".")
      )
    }
    rows <- table[
      table$family %in% c("outcomes", "effects on outcomes") & (table$place - 1) %/% count + 1 == k,
    ]
    rows$place <- match((rows$place - 1) %% count + 1, hidden$states)
    ties <- table(rows$tie[rows$tied & !rows$fixed])
    if (any(ties != length(distributions)) || (label == "categorical" && length(ties))) {
      cannot_fit(
        "this hconstraint",
        paste(
          "It ties a parameter across all the hidden states of",
          "one outcome, or across none. To tie the errors of categories, use ematrix."
        )
      )
    }
    arguments <- if (label == "categorical") {
      categorical_outcome(distributions, rows, hidden$states, formulas)
    } else {
      parametric_outcome(
        FAMILIES[[label]],
        distributions,
        rows,
        hidden$states,
        formulas,
        designs,
        writer
      )
    }
    part("Outcome", c(arguments, list(states = as.list(hidden$states))))
  })
  again <- outcomes[[1]]
  again$arguments$repeats <- hidden$columns[1]
  stats::setNames(
    c(outcomes, rep(list(again), length(hidden$columns) - length(outcomes))),
    hidden$columns
  )
}

by_state <- function(states, values) map(as.list(states), as.list(values))

categorical_outcome <- function(distributions, rows, states, formulas) {
  size <- max(lengths(lapply(distributions, probabilities_of)))
  shares <- vapply(
    distributions,
    function(x) c(probabilities_of(x), numeric(size))[seq_len(size)],
    numeric(size)
  )
  all_fixed <- vapply(seq_along(states), function(k) all(rows$fixed[rows$place == k]), NA)
  if (any(rows$fixed & (!all_fixed[rows$place] | (rows$family != "outcomes" & rows$value != 0)))) {
    cannot_fit(
      "these fixedpars of hmmCat()",
      "Fix all the probabilities of a state, or use ematrix."
    )
  }
  held <- shares == 0 | rep(all_fixed, each = size)
  some <- which(rowSums(held) > 0)
  fixed <- lapply(some, function(k) by_state(states[held[k, ]], shares[k, held[k, ]]))
  list(
    family = "categorical",
    categories = as.list(seq_len(size)),
    formula = if (any(!all_fixed)) by_state(states[!all_fixed], formulas[!all_fixed]),
    fixed = if (length(some)) map(as.list(some), fixed)
  )
}

parametric_outcome <- function(family, distributions, rows, states, formulas, designs, writer) {
  given <- unique(lapply(distributions, function(x) x$pars[names(x$pars) %in% GIVEN]))
  if (length(given) > 1) {
    cannot_fit("states that differ in size, lower or upper", "Give them all the same.")
  }
  own <- lapply(seq_along(states), function(k) rows[rows$family == "outcomes" & rows$place == k, ])
  values <- do.call(
    rbind,
    lapply(own, function(x) {
      do.call(family$ours, as.list(stats::setNames(x$value, x$column)))
    })
  )
  marked <- function(mark) {
    do.call(rbind, lapply(own, function(x) as_ours(family, x$column, mark(x))))
  }
  fixed <- marked(function(x) x$fixed)
  tied <- marked(function(x) x$tied & !x$fixed)[1, ]
  if (length(unique(tied[-1])) > 1) {
    cannot_fit("this hconstraint", "Tie both scale and df, or neither.")
  }
  effects <- rows[rows$family != "outcomes", ]
  effects$value <- family$sign * effects$value
  location <- rbind(
    effects,
    data.frame(
      family = "outcomes",
      place = seq_along(states),
      column = BASELINE,
      value = family$link(values[, 1]),
      tie = "",
      sign = 1,
      fixed = fixed[, 1],
      tied = tied[1]
    )
  )
  write <- writer(designs, location)
  shared <- unique(location$column[location$tied & !location$fixed])
  if (attr(write, "needed") && (nrow(effects) || tied[1])) {
    formulas <- lapply(seq_along(states), function(k) {
      separate_formula(location[location$place == k, ], designs[[k]], write)
    })
    fixed[, 1] <- FALSE # the formulas hold it
  }
  some <- which(colSums(fixed) > 0)
  held <- lapply(some, function(k) by_state(states[fixed[, k]], values[fixed[, k], k]))
  ends <- given[[1]][c("lower", "upper")]
  list(
    family = family$family,
    formula = by_state(states, formulas),
    shared_scale = any(tied[-1]),
    shared = if (length(shared)) as_formula(lapply(shared, as_term, write)),
    fixed = if (length(some)) stats::setNames(held, colnames(values)[some]),
    trials = if ("size" %in% names(given[[1]])) given[[1]][["size"]],
    truncated = if (any(is.finite(ends))) as.list(unname(ends)),
    order = as.list(states[order(values[, 1])])
  )
}

# Which of our parameters are fixed or tied, from which of msm's are.
as_ours <- function(family, names, marks) {
  if (all(marks)) {
    return(rep(TRUE, length(family$alone)))
  }
  if (length(odd <- setdiff(names[marks], family$alone))) {
    cannot_fit(
      paste("a", family$family, "outcome with", odd[1], "alone fixed or tied"),
      "Here it is written by its mean. Do the same for its other parameter, or see pm_outcome()."
    )
  }
  family$alone %in% names[marks]
}

# The initial values in hmodel say which state is which, and the search here does not start there.
caution_of_order <- function(fit) {
  wanted <- unlist(fit$model$arguments$outcomes[[1]]$arguments$order)
  if (length(wanted) < 2 || fit$certain) {
    return()
  }
  found <- suppressWarnings(fit$hmodel)
  found <- found[found$outcome == found$outcome[1] & found$parameter == found$parameter[1], ]
  starts <- vapply(fit$reading$hmodel$distributions, function(x) deparse1(x[[1]]$pars), "")
  if (
    !anyDuplicated(starts) && !identical(found$state[order(found$estimate)], as.integer(wanted))
  ) {
    caution(
      "optimum",
      "By hmodel's initial values, ",
      found$outcome[1],
      " rises through the states ",
      toString(fit$states[wanted]),
      ". The best fit has the order ",
      toString(fit$states[found$state[order(found$estimate)]]),
      ". See fit$hmodel before you name them."
    )
  }
}
