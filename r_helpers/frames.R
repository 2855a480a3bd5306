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
    coding <- if (!is.null(attr(x, "contrasts"))) stats::contrasts(x)
    x <- factor(x, levels(x)) # a level that is itself NA becomes a missing value
    kind <- if (is.ordered(x)) "ordered" else "factor"
    plain <- list(kind = kind, values = as.integer(x), levels = enc2utf8(levels(x)))
    if (!is.null(coding)) {
      plain$contrasts <- as.numeric(coding)
      plain$contrast_names <- enc2utf8(colnames(coding, do.NULL = FALSE, prefix = ""))
    }
    plain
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

# A ratetable, with its dates as decimal years.
# Each class of date has its own origin, which survival knows. Bare numbers count from 1960.
days_since_1970 <- function(dates) {
  if (!is.object(dates)) return(as.numeric(dates) - 3653)
  need_package("survival")
  as.numeric(survival::ratetableDate(dates)) - as.numeric(survival::ratetableDate(.Date(0)))
}

rate_table <- function(name) {
  parts <- strsplit(name, "::", fixed = TRUE)[[1]]
  table <- tryCatch(
    if (length(parts) == 2) getExportedValue(parts[1], parts[2]) else suppressWarnings(readRDS(name)),
    error = function(e) NULL
  )
  if (!inherits(table, "ratetable")) {
    refuse("data", name, " is no ratetable. Name one, such as survival::survexp.us, or an .rds file.")
  }
  cuts <- attr(table, "cutpoints")
  types <- attr(table, "type")
  if (is.null(types)) refuse("data", name, " is in an old format, with no type attribute. Rebuild it.")
  for (k in which(types >= 3)) {
    date <- as.POSIXlt(as.Date(days_since_1970(cuts[[k]]), origin = "1970-01-01"))
    cuts[[k]] <- 1900 + date$year + date$yday / 365.25
  }
  names <- if (is.null(attr(table, "dimid"))) names(dimnames(table)) else attr(table, "dimid")
  list(
    rates = as.numeric(table), shape = dim(table), names = names, types = as.integer(types),
    cuts = unname(lapply(cuts, as.numeric)), labels = unname(lapply(dimnames(table), as.character))
  )
}
