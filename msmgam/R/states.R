# Python knows the states as 1, 2, ...; users may write those numbers, or the names in qmatrix.
# As in msm, a number is a row of qmatrix, even if another row has that number as its name.

state_labels <- function(qmatrix) {
  rownames(qmatrix) %or% colnames(qmatrix) %or% as.character(seq_len(nrow(qmatrix)))
}

has_names <- function(labels) !identical(labels, as.character(seq_along(labels)))

# As msm's results show them.
msm_names <- function(x) if (has_names(x$states)) x$states else paste("State", x$states)

# Labels such as "1-2", with the states' names if they have any.
in_words <- function(labels, x) {
  words <- unlist(x$words)[labels]
  if (is.null(words)) labels else ifelse(is.na(words), labels, unname(words))
}

state_number <- function(written, labels) {
  text <- trimws(as.character(written))
  by_row <- match(text, seq_along(labels))
  if (is.numeric(written) && !anyNA(by_row)) {
    return(by_row)
  }
  number <- match(text, labels)
  number[is.na(number)] <- by_row[is.na(number)]
  if (anyNA(number)) {
    refuse(
      "model",
      "There is no state ",
      text[is.na(number)][1],
      ". The states are ",
      toString(labels),
      "."
    )
  }
  number
}

# Some transitions, as a list of pairs. They are read as rows if they all can be, or else as names.
transitions_of <- function(written, labels) {
  read <- function(names) {
    each <- outer(names, names, paste, sep = "-")
    lapply(gsub(" *->? *", "-", written), function(x) as.vector(which(each == x, arr.ind = TRUE)))
  }
  by_row <- read(seq_along(labels))
  if (all(lengths(by_row) == 2)) {
    return(by_row)
  }
  pairs <- read(labels)
  pairs[lengths(pairs) != 2] <- by_row[lengths(pairs) != 2]
  if (any(unknown <- lengths(pairs) != 2)) {
    refuse(
      "model",
      "Write a transition as \"1-2\", with states among ",
      toString(labels),
      "; not \"",
      written[unknown][1],
      "\"."
    )
  }
  pairs
}

# Arguments, with their states and transitions as numbers.
numbered <- function(arguments, labels) {
  for (name in setdiff(names(arguments), "")) {
    x <- arguments[[name]]
    read <- if (name %in% c("on", "per_move")) {
      transitions_of
    } else if (
      name %in%
        c(
          "per_time",
          "ratio",
          "initial",
          "into",
          "to",
          "state",
          "states",
          "cause",
          "from_state",
          "order"
        ) ||
        (name == "formula" && !is.null(names(x)))
    ) {
      state_number
    }
    if (is.null(x) || inherits(x, c("msmgam_part", "msmgam_map", "formula"))) {
      read <- NULL
    }
    if (name == "initial" && is_estimated_mix(x, labels)) {
      read <- NULL
    }
    if (name == "initial" && is.data.frame(x)) {
      names(arguments[[name]])[names(x) %in% labels] <- match(intersect(names(x), labels), labels)
      next
    }
    if (!is.null(read) && !is.null(names(x))) {
      arguments[[name]] <- map(as.list(read(names(x), labels)), as.list(x))
    } else if (!is.null(read) && !identical(x, "estimate")) {
      arguments[[name]] <- read(x, labels)
    }
  }
  lapply(arguments, function(x) {
    if (inherits(x, "msmgam_part")) {
      x$arguments <- numbered(x$arguments, labels)
    }
    if (identical(class(x), "list")) numbered(x, labels) else x
  })
}

is_estimated_mix <- function(x, labels) {
  is.character(x) && length(x) == 1 && !x %in% labels && grepl("^(period$|observed)", x)
}

# A result, with its states and subjects as the user's data have them.
relabelled <- function(table, object, subjects = object$panel$arguments$frame[[object$subject]]) {
  if (!is.data.frame(table)) {
    return(if (is.list(table)) lapply(table, relabelled, object, subjects) else table)
  }
  named <- c(
    "state",
    "from_state",
    "to_state",
    "true_state",
    "observed_state",
    "decoded",
    if ("decoded" %in% names(table)) "observed"
  )
  if (has_names(object$states)) {
    table <- with_names(table, object, c(named, object$panel$arguments$state))
  }
  if ("subject" %in% names(table) && is.factor(subjects)) {
    table$subject <- factor(as.character(table$subject), levels(subjects))
  }
  table
}

# States take the form that the data gave them. Where that is a number, and for labels that hold
# numbers, the names come in columns beside them.
with_names <- function(table, object, columns) {
  numbers <- seq_along(object$states)
  for (name in intersect(names(table), columns)) {
    if (!is.integer(codes <- table[[name]])) {
      next
    }
    others <- setdiff(stats::na.omit(codes), numbers)
    named <- factor(codes, c(numbers, others), c(object$states, others))
    table[[if (object$named) name else paste0(name, "_name")]] <- named
  }
  for (name in intersect(names(table), c("transition", "part"))) {
    table[[paste0(name, "_name")]] <- in_words(as.character(table[[name]]), object)
  }
  for (prefix in c("p_", "time_")) {
    new <- paste0(prefix, object$states)
    adding <- paste0(prefix, numbers) %in% names(table) & !new %in% names(table)
    table[new[adding]] <- table[paste0(prefix, numbers)[adding]]
  }
  table
}
