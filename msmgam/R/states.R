# Python knows the states as 1, 2, ...; users may write those numbers, or the names in qmatrix.
# As in msm, a number is a row of qmatrix, even if another row has that number as its name.

state_number <- function(written, labels) {
  text <- trimws(as.character(written))
  by_row <- match(text, seq_along(labels))
  if (is.numeric(written) && !anyNA(by_row)) return(by_row)
  number <- match(text, labels)
  number[is.na(number)] <- by_row[is.na(number)]
  if (anyNA(number)) refuse("model", "There is no state ", text[is.na(number)][1],
    ". The states are ", toString(labels), ".")
  number
}

# Some transitions, as a list of pairs. They are read as rows if they all can be, or else as names.
transitions_of <- function(written, labels) {
  read <- function(names) {
    each <- outer(names, names, paste, sep = "-")
    lapply(gsub(" *->? *", "-", written), function(x) as.vector(which(each == x, arr.ind = TRUE)))
  }
  by_row <- read(seq_along(labels))
  if (all(lengths(by_row) == 2)) return(by_row)
  pairs <- read(labels)
  pairs[lengths(pairs) != 2] <- by_row[lengths(pairs) != 2]
  if (any(unknown <- lengths(pairs) != 2)) {
    refuse("model", "Write a transition as \"1-2\", with states among ", toString(labels),
      "; not \"", written[unknown][1], "\".")
  }
  pairs
}

# Arguments, with their states and transitions as numbers.
numbered <- function(arguments, labels) {
  for (name in setdiff(names(arguments), "")) {
    x <- arguments[[name]]
    read <- if (name %in% c("on", "per_move")) {
      transitions_of
    } else if (name %in% c("per_time", "ratio", "initial", "into", "to", "state", "states") ||
                 (name == "formula" && !is.null(names(x)))) {
      state_number
    }
    if (is.null(x) || inherits(x, c("msmgam_part", "msmgam_map", "formula"))) read <- NULL
    if (!is.null(read) && !is.null(names(x))) {
      arguments[[name]] <- map(as.list(read(names(x), labels)), as.list(x))
    } else if (!is.null(read) && !identical(x, "estimate")) {
      arguments[[name]] <- read(x, labels)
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
