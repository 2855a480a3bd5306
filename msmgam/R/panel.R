# From msm's description of the rows to that of pymsmgam's PanelData.

# The data as a plain frame, with any columns that they lack from where the formula was written.
frame_of <- function(data, formula, options) {
  env <- environment(formula)
  if (is.null(data) || identical(data, list())) {
    time <- column_value("time", eval(formula[[3]], env))
    data <- data.frame(row.names = seq_along(time))
  } else if (is.environment(data)) {
    return(frame_of(NULL, `environment<-`(formula, data), options))
  } else if (!is.list(data) || inherits(data, "mids")) {
    refuse("data", "data must be a data frame. For imputations, write with(imputed, msmgam(...)).")
  }
  frame <- as.data.frame(data, optional = TRUE)
  attr(frame, "msmgam") <- attr(data, "msmgam")
  wanted <- c(all.vars(formula), options$rising, if (is.character(options$origin)) options$origin)
  for (name in setdiff(wanted, names(frame))) {
    value <- get0(name, env)
    if (is.atomic(value) && NROW(value) == nrow(frame)) frame[[name]] <- value
  }
  frame
}

# How to read the rows of these data, and of any others for the same fit. A frame from from_waves()
# or from_counts() knows its own deaths, codes and weights.
reading_of <- function(given, options, frame, columns, about) {
  labels <- about$states
  formula <- given$formula
  known <- attr(frame, "msmgam")
  deaths <- given$deathexact %or% known$deaths
  if (is.logical(deaths)) {
    deaths <- if (isTRUE(deaths)) length(labels)
  }
  if (is.null(given$censor)) {
    given[c("censor", "censor.states")] <- list(known$censor, known$sets)
  }
  if (!is.null(known$weights) && is.null(columns$subject.weights)) {
    columns$subject.weights <- as.name(known$weights)
    options$weight_type <- "frequency"
  }
  if (!is.null(options$exact_entry)) {
    options$exact_entry <- state_number(options$exact_entry, labels)
  }
  if (has_names(labels)) {
    options$state_names <- by_state(seq_along(labels), labels)
  }
  response <- column_value("state", eval(formula[[2]], frame, environment(formula)))
  list(
    columns = c(list(state = formula[[2]], time = formula[[3]]), columns),
    states = labels,
    time = if (is.name(formula[[3]])) as.character(formula[[3]]) else ".time",
    absorbing = setdiff(seq_along(labels), vapply(about$pairs, `[`, 1L, 1)),
    deaths = state_number(deaths, labels),
    exacttimes = given$exacttimes,
    censor = given$censor,
    censor.states = given$censor.states,
    options = options,
    obstrue_is_flag = !is.null(given$ematrix) || is.null(given$outcomes),
    hmodel = if (!is.null(given$hmodel)) {
      read_hmodel(given$hmodel, response, deparse1(formula[[2]]), length(labels))
    }
  )
}

# msm needs no covariate on a subject's last row.
rows_to_keep <- function(na.action, reading, frame, needed) {
  rows <- seq_len(nrow(frame))
  if (is.null(na.action)) {
    return(rows)
  }
  is <- function(name) {
    identical(na.action, name) || identical(na.action, get(name, asNamespace("stats")))
  }
  if (!is("na.omit") && !is("na.fail")) {
    refuse("model", "na.action must be na.omit or na.fail.")
  }
  read <- panel_of(reading, frame, baseenv())$arguments
  sorted <- order(read$frame[[read$subject]], read$frame[[read$time]])
  last <- sorted[!duplicated(read$frame[[read$subject]][sorted], fromLast = TRUE)]
  basic <- c(read$subject, read$time, read$state)
  used <- intersect(c(basic, needed), names(read$frame))
  complete <- stats::complete.cases(read$frame[used]) |
    (rows %in% last & stats::complete.cases(read$frame[basic]))
  if (is("na.fail") && !all(complete)) {
    refuse("data", "Values are missing in the rows ", toString(which(!complete), 40), " of data.")
  }
  rows[complete]
}

# `reading` has the expressions of columns, and the options that go with them.
panel_of <- function(reading, data, env) {
  frame <- as.data.frame(data, optional = TRUE)
  attr(frame, "msmgam") <- attr(data, "msmgam")
  value <- function(role) {
    x <- column_value(role, eval(reading$columns[[role]], frame, env))
    if (is.character(x) && length(x) == 1 && x %in% names(frame)) {
      x <- frame[[x]]
    }
    if (!is.null(x) && !NROW(x) %in% c(1, nrow(frame))) {
      refuse("data", role, " needs a value for each row.")
    }
    x
  }
  place <- function(role, x = value(role)) {
    if (is.null(x)) {
      return(NULL)
    }
    written <- reading$columns[[role]]
    own <- (is.name(written) || is.character(written)) && as.character(written)[1] %in% names(frame)
    name <- if (own) as.character(written) else paste0(".", role)
    frame[[name]] <<- x
    name
  }
  subject <- value("subject")
  obstype <- without_first_rows(value("obstype"), subject, value("time"))
  state <- value("state")
  obstrue <- value("obstrue")
  if (!is.null(reading$hmodel)) {
    hidden <- hidden_rows(reading, state, obstrue)
    frame[names(hidden$values)] <- lapply(hidden$values, as.vector)
    state <- hidden$state
    obstrue <- reading$columns$state <- NULL
  } else if (NCOL(state) > 1) {
    refuse("data", "A matrix of outcomes needs hmodel.")
  }
  scheme <- observation_scheme(reading, state, obstype, obstrue)
  arguments <- list(
    subject = place("subject", if (is.null(subject)) 1L else subject),
    time = place("time"),
    state = place("state", scheme$state),
    exact_death = scheme$deaths,
    censored = scheme$censored,
    exact_times = place("exact", scheme$exact),
    known_state = place("known", scheme$known),
    weights = place("subject.weights"),
    entered = place("entered"),
    recurred = place("recurred"),
    initiated = if (isTRUE(reading$columns[["initiated"]])) TRUE else place("initiated")
  )
  groups <- list(cluster = place("cluster"), strata = place("strata"))
  structure(part("PanelData", c(list(frame = frame), arguments, reading$options)), groups = groups)
}

# The type of an observation describes the interval before it, and a first row has none.
without_first_rows <- function(obstype, subject, time) {
  if (length(obstype) < 2) {
    return(obstype)
  }
  subject <- rep_len(if (is.null(subject)) 1L else subject, length(obstype))
  sorted <- order(subject, time)
  replace(obstype, sorted[!duplicated(subject[sorted])], NA)
}

column_value <- function(role, code) {
  tryCatch(code, error = function(e) {
    refuse("data", "The data do not give ", role, ": ", conditionMessage(e))
  })
}

observation_scheme <- function(reading, written, obstype, obstrue) {
  labels <- reading$states
  living <- setdiff(seq_along(labels), reading$absorbing)
  state <- written
  if (!is.numeric(written)) {
    state <- match(as.character(written), labels)
    state[is.na(state)] <- suppressWarnings(as.numeric(as.character(written[is.na(state)])))
    if (any(strange <- is.na(state) & !is.na(written))) {
      refuse(
        "data",
        "The state \"",
        written[strange][1],
        "\" is not among the row names of qmatrix: ",
        toString(labels),
        "."
      )
    }
  }
  codes <- reading$censor
  sets <- if (is.null(reading$censor.states)) {
    rep(list(living), length(codes))
  } else {
    reading$censor.states
  }
  if (!is.list(sets)) {
    sets <- list(sets)
  }
  if (length(sets) != length(codes)) {
    refuse("model", "censor.states needs a set of states for each code in censor.")
  }
  if (!is.null(reading$hmodel)) {
    codes <- c(codes, HIDDEN)
    sets <- c(sets, list(reading$hmodel$states))
  }
  deaths <- reading$deaths
  exact <- if (reading$exacttimes) TRUE
  if (!is.null(obstype)) {
    obstype <- rep_len(obstype, length(state))
    later <- !is.na(obstype)
    if (!all(obstype[later] %in% 1:3)) {
      refuse("data", "obstype must be 1, 2 or 3.")
    }
    exact <- obstype == 2
    deaths <- unique(state[obstype %in% 3 & !is.na(state)])
    if (any(deaths %in% living)) {
      refuse("model", "obstype 3 is for deaths. To date a living state, use exact_entry=.")
    }
    # A death that was only found at a visit needs a code of its own.
    for (death in intersect(intersect(deaths, reading$absorbing), state[obstype %in% 1])) {
      codes <- c(codes, code <- max(1000, codes) + 1)
      sets <- c(sets, list(death))
      state[state %in% death & obstype %in% 1] <- code
    }
  }
  if (!is.null(obstrue) && isTRUE(reading$obstrue_is_flag)) {
    obstrue <- !obstrue %in% c(0, NA)
  }
  if (!is.null(obstrue) && !is.logical(obstrue) && (anyNA(obstrue) || any(obstrue > 1))) {
    state <- ifelse(obstrue %in% seq_along(labels), obstrue, state) # it holds the true states
    obstrue <- obstrue %in% seq_along(labels)
  }
  list(
    state = state,
    deaths = if (length(deaths)) as.list(deaths),
    exact = exact,
    known = if (!is.null(obstrue)) obstrue %in% 1,
    censored = if (length(codes)) {
      map(as.list(codes), lapply(sets, function(x) as.list(state_number(x, labels))))
    }
  )
}
