# Data frames as lists of plain columns, for pandas.

frame_columns <- function(frame) {
  if (!is.data.frame(frame)) {
    refuse("data", "The R object is a ", class(frame)[1], ". Convert it with as.data.frame().")
  }
  unname(Map(plain_column, names(frame), as.list(frame)))
}

plain_column <- function(name, x) {
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  if (inherits(x, "haven_labelled")) x <- without_missing_codes(unclass(x))
  if (is.list(x) || NCOL(x) > 1 || is.complex(x) || is.raw(x) || inherits(x, "integer64")) {
    refuse("data", "The R column '", name, "' is not a plain vector. Convert it, or leave it out.")
  }
  column <- if (is.factor(x)) {
    x <- factor(x, levels(x)) # a level that is itself NA becomes a missing value
    kind <- if (is.ordered(x)) "ordered" else "factor"
    list(kind = kind, values = as.integer(x), levels = enc2utf8(levels(x)))
  } else if (inherits(x, c("Date", "POSIXct"))) {
    list(kind = "instant", values = as.numeric(x) * if (inherits(x, "Date")) 86400 else 1)
  } else if (inherits(x, "difftime")) {
    list(kind = "duration", values = as.numeric(x, units = "secs"))
  } else {
    attributes(x) <- NULL
    list(kind = typeof(x), values = if (is.character(x)) enc2utf8(x) else x)
  }
  c(list(name = enc2utf8(name)), column)
}

without_missing_codes <- function(x) {
  range <- attr(x, "na_range")
  x[x %in% attr(x, "na_values")] <- NA
  if (length(range)) x[which(x >= range[1] & x <= range[2])] <- NA
  x
}

msm_dataset <- function(name) {
  package <- if (startsWith(name, "survival::")) "survival" else "msm"
  name <- sub(paste0("^", package, "::"), "", name)
  need_package(package)
  available <- sub(" .*", "", utils::data(package = package)$results[, "Item"])
  if (!name %in% available || !is.data.frame(getExportedValue(package, name))) {
    refuse("data", package, " has no data set '", name, "'. It has: ", toString(available), ".")
  }
  frame_columns(getExportedValue(package, name))
}
