# Values as tagged data, to and from Python. Numbers travel as their bytes, and so exactly.

# A dict whose keys need not be text.
map <- function(keys, values) structure(list(keys = keys, values = values), class = "msmgam_map")

# An object of one of pymsmgam's public classes.
part <- function(name, arguments) {
  structure(
    list(name = name, arguments = Filter(Negate(is.null), arguments)),
    class = "msmgam_part"
  )
}

formula_text <- function(x) {
  if (!inherits(x, "formula")) {
    return(x)
  }
  paste(trimws(deparse(x[[length(x)]], width.cutoff = 500, backtick = TRUE)), collapse = " ")
}

# With `whole`, a fit goes with all that a new child needs to rebuild it.
encode <- function(x, whole = FALSE) {
  each <- function(items) unname(lapply(items, encode, whole))
  if (is.null(x)) {
    return(NULL)
  }
  if (inherits(x, "formula")) {
    return(encode(formula_text(x)))
  }
  if (inherits(x, "msmgam")) {
    return(list(
      type = "fit",
      id = x$id,
      saved = if (whole) x$saved,
      data = if (whole) encode(x$panel)
    ))
  }
  if (inherits(x, "msmgam_part")) {
    return(list(type = "part", name = x$name, arguments = encode(x$arguments, whole)))
  }
  if (inherits(x, "msmgam_map")) {
    return(list(type = "map", keys = each(x$keys), values = each(x$values)))
  }
  if (is.data.frame(x)) {
    plain <- Filter(
      function(v) inherits(v, "POSIXlt") || (is.atomic(v) && NCOL(v) == 1),
      as.list(x)
    )
    return(list(
      type = "frame",
      names = I(enc2utf8(names(plain))),
      columns = unname(lapply(plain, column)),
      notes = attr(x, "msmgam")$notes
    ))
  }
  if (is.list(x) && !length(x)) {
    return(list(type = "map", keys = list(), values = list()))
  }
  if (!is.null(names(x))) {
    return(encode(map(names(x), as.list(x)), whole))
  }
  if (is.list(x)) {
    return(list(type = "list", values = each(x)))
  }
  if (!is.atomic(x)) {
    refuse(
      "model",
      "An argument cannot be a ",
      class(x)[1],
      ". For a value that changes, use ",
      "pm_steps() or pm_rising()."
    )
  }
  column(x)
}

column <- function(x) {
  if (inherits(x, "integer64")) {
    x <- as.character(x)
  }
  if (is.character(x)) {
    return(list(type = "character", values = I(enc2utf8(as.vector(x)))))
  }
  about <- list(type = typeof(x))
  if (is.factor(x)) {
    coding <- chosen_contrasts(x)
    x <- factor(x, levels(x))
    about <- list(type = "factor", levels = I(enc2utf8(levels(x))), ordered = is.ordered(x))
    about$contrasts <- coding
  } else if (inherits(x, c("Date", "POSIXt"))) {
    about$type <- "instant"
    x <- if (inherits(x, "Date")) unclass(x) * 86400 else as.POSIXct(x)
  } else if (inherits(x, "difftime")) {
    about$type <- "duration"
    x <- as.numeric(x, units = "secs")
  }
  c(about, bytes = jsonlite::base64_enc(writeBin(as.numeric(unclass(x)), raw(), endian = "little")))
}

# A factor's contrasts, if it or the session's options set any but the usual ones.
chosen_contrasts <- function(x) {
  usual <- all(getOption("contrasts") == c("contr.treatment", "contr.poly"))
  if ((is.null(attr(x, "contrasts")) && usual) || nlevels(x) < 2 || nlevels(x) > 1000) {
    return(NULL)
  }
  coding <- stats::contrasts(x)
  names <- colnames(coding, do.NULL = FALSE, prefix = "")
  c(column(as.numeric(coding)), list(columns = I(enc2utf8(names))))
}

decode <- function(x) {
  if (is.null(x)) {
    return(NULL)
  }
  if (x$type %in% c("map", "frame")) {
    values <- stats::setNames(lapply(x$values, decode), unlist(x$names))
    return(if (x$type == "frame") list2DF(values) else values)
  }
  if (x$type == "character") {
    return(vapply(x$values, function(text) if (is.null(text)) NA_character_ else text, ""))
  }
  bytes <- jsonlite::base64_dec(x$bytes)
  values <- readBin(bytes, "double", length(bytes) / 8, endian = "little")
  values[is.nan(values)] <- NA
  switch(
    x$type,
    double = values,
    integer = as.integer(values),
    logical = as.logical(values),
    factor = factor(values, seq_along(x$levels), unlist(x$levels), ordered = x$ordered),
    duration = as.difftime(values / 86400, units = "days"),
    instant = if (all(values %% 86400 == 0, na.rm = TRUE)) {
      .Date(values / 86400)
    } else {
      .POSIXct(values, "UTC")
    }
  )
}
