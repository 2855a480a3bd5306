# From msm's description of the rows to that of pymsmgam's PanelData.

# `reading` has the expressions of columns, and the options that go with them.
panel_of <- function(reading, data, env) {
  frame <- as.data.frame(data, optional = TRUE)
  value <- function(role) {
    x <- column_value(role, eval(reading$columns[[role]], frame, env))
    if (is.character(x) && length(x) == 1 && x %in% names(frame)) x <- frame[[x]]
    if (!is.null(x) && !length(x) %in% c(1, nrow(frame))) refuse("data", role,
      " needs a value for each row.")
    x
  }
  place <- function(role, x = value(role)) {
    if (is.null(x)) return(NULL)
    written <- reading$columns[[role]]
    own <- (is.name(written) || is.character(written)) && as.character(written)[1] %in% names(frame)
    name <- if (own) as.character(written) else paste0(".", role)
    frame[[name]] <<- x
    name
  }
  subject <- value("subject")
  obstype <- without_first_rows(value("obstype"), subject, value("time"))
  scheme <- observation_scheme(reading, value("state"), obstype, value("obstrue"))
  arguments <- list(
    subject = place("subject", if (is.null(subject)) 1L else subject), time = place("time"),
    state = place("state", scheme$state), exact_death = scheme$deaths, censored = scheme$censored,
    exact_times = place("exact", scheme$exact), known_state = place("known", scheme$known),
    weights = place("subject.weights"), entered = place("entered"), recurred = place("recurred"),
    initiated = if (isTRUE(reading$columns[["initiated"]])) TRUE else place("initiated")
  )
  groups <- list(cluster = place("cluster"), strata = place("strata"))
  structure(part("PanelData", c(list(frame = frame), arguments, reading$options)), groups = groups)
}

# The type of an observation describes the interval before it, and a first row has none.
without_first_rows <- function(obstype, subject, time) {
  if (length(obstype) < 2) return(obstype)
  subject <- rep_len(if (is.null(subject)) 1L else subject, length(obstype))
  sorted <- order(subject, time)
  replace(obstype, sorted[!duplicated(subject[sorted])], NA)
}

column_value <- function(role, code) {
  tryCatch(code, error = function(e) refuse("data", "The data do not give ", role, ": ",
    conditionMessage(e)))
}

observation_scheme <- function(reading, written, obstype, obstrue) {
  labels <- reading$states
  living <- setdiff(seq_along(labels), reading$absorbing)
  state <- written
  if (!is.numeric(written)) {
    state <- match(as.character(written), labels)
    state[is.na(state)] <- suppressWarnings(as.numeric(as.character(written[is.na(state)])))
    if (any(strange <- is.na(state) & !is.na(written))) {
      refuse("data", "The state \"", written[strange][1],
        "\" is not among the row names of qmatrix: ", toString(labels), ".")
    }
  }
  codes <- reading$censor
  sets <- if (is.null(reading$censor.states)) rep(list(living),
    length(codes)) else reading$censor.states
  if (!is.list(sets)) sets <- list(sets)
  if (length(sets) != length(codes)) refuse("model",
    "censor.states needs a set of states for each code in censor.")
  deaths <- reading$deaths
  exact <- if (reading$exacttimes) TRUE
  if (!is.null(obstype)) {
    obstype <- rep_len(obstype, length(state))
    later <- !is.na(obstype)
    if (!all(obstype[later] %in% 1:3)) refuse("data", "obstype must be 1, 2 or 3.")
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
  if (!is.null(obstrue) && isTRUE(reading$obstrue_is_flag)) obstrue <- !obstrue %in% c(0, NA)
  if (!is.null(obstrue) && !is.logical(obstrue) && (anyNA(obstrue) || any(obstrue > 1))) {
    state <- ifelse(obstrue %in% seq_along(labels), obstrue, state) # it holds the true states
    obstrue <- obstrue %in% seq_along(labels)
  }
  list(
    state = state, deaths = if (length(deaths)) as.list(deaths), exact = exact,
    known = if (!is.null(obstrue)) obstrue %in% 1,
    censored = if (length(codes)) map(as.list(codes),
      lapply(sets, function(x) as.list(state_number(x, labels))))
  )
}
