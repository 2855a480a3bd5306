# Python knows the states as 1, 2, ...; users may write those numbers, or the names in qmatrix.

state_number <- function(written, labels) {
  text <- trimws(as.character(written))
  number <- match(text, labels)
  number[is.na(number)] <- match(text[is.na(number)], seq_along(labels))
  if (anyNA(number)) refuse("model", "There is no state ", text[is.na(number)][1],
    ". The states are ", toString(labels), ".")
  number
}

transition_of <- function(written, labels) {
  for (names in list(labels, seq_along(labels))) {
    found <- which(outer(names, names, paste, sep = "-") == gsub(" *->? *", "-", written),
      arr.ind = TRUE)
    if (nrow(found) == 1) return(as.vector(found))
  }
  refuse("model", "Write a transition as \"1-2\", with states among ", toString(labels), "; not \"",
    written, "\".")
}

# Arguments, with their states and transitions as numbers.
numbered <- function(arguments, labels) {
  for (name in setdiff(names(arguments), "")) {
    x <- arguments[[name]]
    read <- if (name %in% c("on", "per_move")) {
      transition_of
    } else if (name %in% c("per_time", "ratio", "initial", "into", "to", "states") ||
                 (name == "formula" && !is.null(names(x)))) {
      state_number
    }
    if (is.null(x) || inherits(x, c("msmgam_part", "msmgam_map", "formula"))) read <- NULL
    if (!is.null(read) && !is.null(names(x))) {
      arguments[[name]] <- map(lapply(names(x), read, labels), as.list(x))
    } else if (!is.null(read) && !identical(x, "estimate")) {
      arguments[[name]] <- if (name == "on") lapply(x, read, labels) else read(x, labels)
    }
  }
  lapply(arguments, function(x) {
    if (inherits(x, "msmgam_part")) x$arguments <- numbered(x$arguments, labels)
    if (identical(class(x), "list")) numbered(x, labels) else x
  })
}

# A result, with its states and subjects as the user's data have them.
relabelled <- function(table, object, subjects = object$panel$arguments$frame[[object$subject]]) {
  if (!is.data.frame(table)) {
    return(if (is.list(table)) lapply(table, relabelled, object, subjects) else table)
  }
  named <- c("state", "from_state", "to_state", "true_state", "observed_state", "observed",
    "decoded")
  for (name in if (object$named) intersect(names(table), named)) {
    if (is.integer(codes <- table[[name]])) {
      others <- setdiff(stats::na.omit(codes), seq_along(object$states))
      table[[name]] <- factor(codes, c(seq_along(object$states), others), c(object$states, others))
    }
  }
  if ("subject" %in% names(table) && is.factor(subjects)) {
    table$subject <- factor(as.character(table$subject), levels(subjects))
  }
  table
}
