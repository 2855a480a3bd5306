# A formula's parametric terms as msm sees them: one column for each coefficient.

# Where a formula that has been `resolved()` can be evaluated.
formula_home <- function() {
  own <- list(named = function(name, value) value, ns = splines::ns, bs = splines::bs)
  list2env(own, parent = asNamespace("stats"))
}

label_of <- function(variable) {
  if (head_of(variable) == "named") variable[[2]] else deparse1(variable, backtick = TRUE)
}

# A list of `columns`, and of the `others`: smooths and offsets, as calls. A column is a product of
# parts. A part has its `name`, its variable's `label`, its `call` and, for a factor, its `coding`.
columns_of <- function(formula, frame) {
  terms <- stats::terms(stats::as.formula(call("~", formula[[length(formula)]]), baseenv()))
  variables <- as.list(attr(terms, "variables"))[-1]
  columns <- list()
  others <- variables[attr(terms, "offset")]
  for (k in seq_along(attr(terms, "term.labels"))) {
    codes <- attr(terms, "factors")[, k]
    own <- variables[codes > 0]
    if (head_of(own[[1]]) %in% SMOOTHS) {
      others <- c(others, own)
      next
    }
    parts <- Map(parts_of, own, codes[codes > 0] == 1, list(frame))
    choices <- expand.grid(lapply(parts, seq_along))
    for (row in seq_len(nrow(choices))) {
      product <- Map(`[[`, parts, unlist(choices[row, ]))
      columns[[paste(vapply(product, `[[`, "", "name"), collapse = ":")]] <- product
    }
  }
  list(
    columns = columns,
    others = others,
    intercept = attr(terms, "intercept") == 1,
    order = vapply(columns, length, 1L)
  )
}

parts_of <- function(variable, contrasted, frame) {
  label <- label_of(variable)
  if (head_of(variable) == "named") {
    variable <- variable[[3]]
  }
  part <- function(suffix, call, ...) {
    list(name = paste0(label, suffix), label = label, call = call, ...)
  }
  if (!all(all.vars(variable) %in% c(names(frame), "T", "F", "pi"))) {
    return(list(part("", variable)))
  }
  value <- column_value(label, suppressWarnings(eval(variable, frame, formula_home())))
  if (is.matrix(value) && ncol(value) > 1) {
    whole <- stats::makepredictcall(value, variable)
    suffixes <- colnames(value, do.NULL = FALSE, prefix = "")
    return(lapply(seq_along(suffixes), function(k) part(suffixes[k], bquote(.(whole)[, .(k)]))))
  }
  if (is.numeric(value)) {
    return(list(part("", variable)))
  }
  if (is.logical(value)) {
    value <- factor(value, c(FALSE, TRUE))
  }
  if (is.character(value)) {
    value <- factor(value, sort(unique(value), method = "radix"))
  }
  if (is.null(attr(value, "contrasts")) && !is.logical(eval(variable, frame, formula_home()))) {
    value <- droplevels(value)
  }
  if (nlevels(value) < 2) {
    refuse("model", "The term ", label, " is constant. Remove it.")
  }
  coding <- stats::contrasts(value, contrasts = contrasted)
  suffixes <- colnames(coding, do.NULL = FALSE, prefix = "")
  lapply(seq_along(suffixes), function(k) {
    codes <- stats::setNames(coding[, k], levels(value))
    each <- Map(
      function(code, level) bquote(.(code) * (.(variable) == .(level))),
      unname(codes),
      names(codes)
    )
    part(suffixes[k], sum_of(each[codes != 0]), coding = codes, is_dummy = !contrasted)
  })
}

sum_of <- function(calls) Reduce(function(a, b) call("+", a, b), calls)

column_call <- function(column) Reduce(function(a, b) call("*", a, b), lapply(column, `[[`, "call"))

value_on <- function(call, frame) {
  twice <- frame[rep(seq_len(nrow(frame)), 1 + (nrow(frame) == 1)), , drop = FALSE] # for poly()
  value <- suppressWarnings(eval(call, twice, formula_home()))
  rep_len(as.numeric(value), nrow(frame))
}

# The rows that msm takes its means over: those that open an interval, with one more at each change
# of period within it.
opening_rows <- function(frame, subject, time, needed, cuts = NULL, dropped = NULL) {
  frame <- frame[
    setdiff(order(frame[[subject]], frame[[time]], na.last = NA), dropped),
    ,
    drop = FALSE
  ]
  last <- !duplicated(frame[[subject]], fromLast = TRUE)
  complete <- stats::complete.cases(frame[intersect(c(time, needed), names(frame))])
  frame <- frame[complete | last, , drop = FALSE]
  opens <- which(duplicated(frame[[subject]], fromLast = TRUE))
  rows <- frame[opens, , drop = FALSE]
  for (cut in cuts) {
    added <- frame[
      opens[frame[[time]][opens] < cut & cut < frame[[time]][opens + 1]],
      ,
      drop = FALSE
    ]
    added[[time]] <- rep(cut, nrow(added))
    rows <- rbind(rows, added)
  }
  rows
}

# msm's `pci`: the periods' labels, and a term for each but the first.
period_labels <- function(cuts) gsub(" ", "", levels(cut(0, c(-Inf, cuts, Inf), right = FALSE)))

with_periods <- function(formula, time, cuts) {
  time <- as.name(time)
  terms <- lapply(seq_along(cuts), function(k) {
    within <- bquote(as.numeric(.(time) >= .(cuts[k])))
    if (k < length(cuts)) {
      within <- bquote(.(within) * (.(time) < .(cuts[k + 1])))
    }
    call("named", paste0("timeperiod", period_labels(cuts)[k + 1]), within)
  })
  formula[[2]] <- sum_of(c(formula[[2]], terms))
  formula
}

checked_cuts <- function(pci, times) {
  if (is.null(pci)) {
    return(NULL)
  }
  if (!is.numeric(pci) || anyNA(pci) || !is.numeric(times)) {
    refuse("model", "pci must be numbers, on the scale of a numeric time.")
  }
  ends <- range(times, na.rm = TRUE)
  if (any(outside <- pci <= ends[1] | pci >= ends[2])) {
    caution(
      "argument",
      "pci has ",
      toString(pci[outside]),
      ", which is left out, as the times run ",
      "from ",
      signif(ends[1], 4),
      " to ",
      signif(ends[2], 4),
      "."
    )
  }
  if (!all(outside)) sort(unique(pci[!outside]))
}
