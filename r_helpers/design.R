# Formulas to design columns and penalties. A formula is learnt once, from the training rows,
# as a list of parts: its parametric terms, and each mgcv smooth. Parts are plain data.

MOST_COLUMNS <- 3000
MOST_ENTRIES <- 4e8

smooth_specification <- function(tree, data) {
  label <- as_text(tree)
  kind <- function_name(tree)
  arguments <- as.list(match.call(getExportedValue("mgcv", kind), tree, expand.dots = FALSE))[-1]
  covariates <- as.list(arguments$...)
  if (!length(covariates) || any(nzchar(names(covariates)))) {
    refuse("model", label, " needs a variable, and only the options of mgcv's ", kind, "().")
  }
  settings <- arguments[setdiff(names(arguments), c("...", "by"))]
  if (length(setdiff(unlist(lapply(settings, variables_in)), names(CONSTANTS)))) {
    refuse("model", "The options of ", label, " must be written out, as in k=10 or bs='cr'.")
  }
  settings <- lapply(settings, evaluate, list())
  if (!is.null(settings$id)) {
    refuse("model", label, " uses id=, which is not supported. To share a smooth, use pm.Shared.")
  }
  if (!all(settings$bs %in% BASES)) {
    refuse("model", label, " asks for an unsupported basis. Use one of ", toString(BASES), ".")
  }
  by <- if (!identical(arguments$by, NA)) arguments$by
  columns <- lapply(c(covariates, by), learn_column, data)
  # mgcv handles only syntactic names reliably, so anything else goes under an alias.
  written <- vapply(columns, `[[`, "", "name")
  simple <- written == make.names(written) & !grepl("[^ -~]", written)
  aliases <- ifelse(simple, written, paste0(".v", vapply(written, hex_of, "")))
  names(columns) <- aliases
  own <- seq_along(covariates)
  if (!is.null(by)) settings$by <- as.name(aliases[[length(aliases)]])
  specification <- explaining(
    "model", paste("mgcv cannot set up", label),
    do.call(getExportedValue("mgcv", kind), c(lapply(unname(aliases[own]), as.name), settings))
  )
  specification$label <- paste0(kind, "(", paste(written[own], collapse = ","), ")")
  list(specification = specification, columns = columns)
}

hex_of <- function(text) paste(charToRaw(enc2utf8(text)), collapse = "")

margins_of <- function(specification) {
  if (is.null(specification$margin)) list(specification) else specification$margin
}

# Refuse a k that the data cannot support. With `enlarge`, double k as far as the data allow.
sized_margin <- function(margin, values, label, enlarge) {
  if (inherits(margin, "re.smooth.spec")) return(margin)
  own <- values[margin$term]
  if (!all(vapply(own, function(x) is.numeric(x) && NCOL(x) == 1, NA))) {
    refuse("model", label, " needs numeric variables. Give a factor as by=, or with bs='re'.")
  }
  distinct <- if (length(own) == 1) length(unique(own[[1]])) else sum(!duplicated(list2DF(own)))
  k <- if (margin$bs.dim > 0) margin$bs.dim else c(10, 30, 110)[min(length(own), 3)]
  if (enlarge) {
    margin$bs.dim <- min(2 * k, distinct)
  } else if (k > distinct) {
    refuse(
      "model", label, " has k = ", k, ", but its variable has only ", distinct,
      " distinct values: the largest usable k is ", distinct, ".",
      if (distinct < 3) " That is too few for a smooth, so use a parametric term."
    )
  }
  margin
}

# smoothCon holds a dense matrix over all rows, so refuse before it runs out of memory.
check_width <- function(label, margins, values, n) {
  width <- prod(vapply(margins, function(margin) {
    if (!inherits(margin, "re.smooth.spec")) return(if (margin$bs.dim > 0) margin$bs.dim else 10)
    prod(pmax(vapply(values[margin$term], nlevels, 1), 1))
  }, 1))
  if (width > MOST_COLUMNS || width * n > MOST_ENTRIES) {
    refuse(
      "model", label, " has ", width, " coefficients on ", n, " rows. The limits are ", MOST_COLUMNS,
      " coefficients and ", format(MOST_ENTRIES), " entries. Lower k, or merge factor levels."
    )
  }
}

# smoothCon learns knots, constraints and scaling from every row. `few` rows of the matrix are
# enough to keep, unless nested smooths have to be compared, and save most of its memory.
construct_smooths <- function(term, data, knots, enlarge, few) {
  specification <- term$specification
  label <- specification$label
  n <- row_count(data)
  values <- lapply(term$columns, function(column) {
    value <- column_values(column, data, n)
    if (!is.factor(value) && !all(is.finite(value))) {
      refuse("data", label, " is given values of ", column$name, " that are not finite.")
    }
    if (is.factor(value) || NCOL(value) > 1) value else as.numeric(value)
  })
  margins <- lapply(margins_of(specification), sized_margin, values, label, enlarge)
  if (is.null(specification$margin)) specification <- margins[[1]] else specification$margin <- margins
  check_width(label, margins, values, n)
  own_knots <- lapply(term$columns, function(column) knots[[gsub("^`|`$", "", column$name)]])
  own_knots <- if (!enlarge) Filter(Negate(is.null), own_knots)
  frame <- list2DF(values)
  kept <- NULL
  if (few && n > 5000) {
    by <- as.numeric(values[[specification$by]])
    kept <- frame[unique(c(1:50, which.min(by), which.max(by))), , drop = FALSE]
  }
  smooths <- explaining("model", paste("mgcv cannot build", label), mgcv::smoothCon(
    specification, frame,
    knots = if (length(own_knots)) own_knots, absorb.cons = TRUE,
    n = if (is.null(kept)) n else nrow(kept), dataX = kept
  ))
  lapply(smooths, function(smooth) {
    by <- term$columns[[smooth$by]]$name
    smooth$label <- paste0(label, if (!is.null(by)) ":", by, smooth$by.level)
    smooth$columns <- term$columns
    smooth
  })
}

smooth_part <- function(smooth) {
  columns <- smooth$columns
  width <- ncol(smooth$X)
  smooth$columns <- smooth$X <- NULL
  for (i in seq_along(smooth$margin)) smooth$margin[[i]]$X <- NULL
  count <- length(smooth$S)
  list(
    recipe = list(columns = columns, smooth = to_plain(smooth)),
    names = enc2utf8(paste0(smooth$label, ".", seq_len(width))),
    terms = enc2utf8(rep(smooth$label, width)),
    penalties = lapply(unname(as.list(smooth$S)), unname),
    ranks = as.numeric(smooth$rank[seq_len(count)]),
    scales = as.numeric(smooth$S.scale[seq_len(count)]),
    sp = if (length(smooth$sp) == count) as.numeric(smooth$sp) else rep(-1, count)
  )
}

parametric_matrix <- function(recipe, data, n) {
  terms <- formula_terms(recipe$formula)
  frame <- lapply(recipe$columns, column_values, data, n)
  variables <- as.list(attr(terms, "variables"))[-1]
  names <- vapply(variables, function(v) if (is.symbol(v)) as.character(v) else as_text(v), "")
  frame <- structure(frame, names = names, row.names = c(NA, -n), class = "data.frame", terms = terms)
  x <- stats::model.matrix(terms, frame)
  labels <- c("(Intercept)", attr(terms, "term.labels"))[attr(x, "assign") + 1]
  kept <- recipe$intercept | attr(x, "assign") > 0
  offset <- stats::model.offset(frame)
  list(x = x[, kept, drop = FALSE], terms = labels[kept], offset = if (length(offset)) c(offset) + 0)
}

# R's term labels lose their brackets, so "(x > 3):z" would be read back as x > 3:z.
term_texts <- function(terms) {
  texts <- vapply(as.list(attr(terms, "variables"))[-1], function(variable) {
    is_operation <- is.call(variable) && !grepl("^[[:alpha:]]", function_name(variable))
    if (is_operation) paste0("(", as_text(variable), ")") else as_text(variable)
  }, "")
  members <- attr(terms, "factors") > 0
  vapply(seq_along(attr(terms, "term.labels")), function(term) {
    paste(texts[members[, term]], collapse = ":")
  }, "")
}

# `intercept` keeps the intercept's column. `contrasts` codes factors as if it were there.
learn_formula <- function(text, data, knots, intercept, contrasts, enlarge, built) {
  terms <- formula_terms(text)
  labels <- term_texts(terms)
  trees <- lapply(labels, str2lang)
  is_smooth <- vapply(trees, function_name, "") %in% SMOOTHS
  offsets <- vapply(as.list(attr(terms, "variables"))[-1][attr(terms, "offset")], as_text, "")
  formula <- paste(c(as.integer(contrasts), labels[!is_smooth], offsets), collapse = " + ")
  variables <- as.list(attr(formula_terms(formula), "variables"))[-1]
  recipe <- list(
    columns = lapply(variables, learn_column, data), formula = enc2utf8(formula), intercept = intercept
  )
  first <- parametric_matrix(recipe, lapply(data, take_rows, 1), 1L)
  parts <- list(list(
    recipe = recipe, names = enc2utf8(as.character(colnames(first$x))), terms = enc2utf8(first$terms),
    penalties = list(), ranks = numeric(), scales = numeric(), sp = numeric()
  ))
  if (!ncol(first$x) && is.null(first$offset)) parts <- list()
  if (!any(is_smooth)) return(parts)

  need_package("mgcv")
  specified <- lapply(trees[is_smooth], smooth_specification, data)
  nested <- anyDuplicated(unlist(lapply(specified, function(s) s$specification$term))) > 0
  smooths <- do.call(c, unname(Map(function(term, label) {
    key <- hex_of(paste(label, nested))
    if (is.null(built[[key]])) built[[key]] <- construct_smooths(term, data, knots, enlarge, !nested)
    built[[key]]
  }, specified, labels[is_smooth])))
  if (nested) {
    x <- parametric_matrix(utils::modifyList(recipe, list(intercept = TRUE)), data, row_count(data))$x
    x <- x[, colSums(!is.finite(x)) == 0, drop = FALSE]
    smooths <- mgcv::gam.side(smooths, x, tol = .Machine$double.eps^0.5)
  }
  c(parts, lapply(smooths, smooth_part))
}

# The distinct parts of several formulas, and which of them each formula uses.
learn_formulas <- function(formulas, data, knots, enlarge) {
  data <- as_columns(data)
  built <- new.env()
  by_formula <- lapply(formulas, function(f) {
    learn_formula(f$text, data, knots, f$intercept, f$contrasts, enlarge, built)
  })
  if (row_count(data) > 1e5) gc()
  parts <- unique(do.call(c, by_formula))
  place <- function(part) Position(function(other) identical(part, other), parts)
  list(parts = as.list(parts), used = lapply(by_formula, vapply, place, 1L))
}

smooth_of <- function(recipe) {
  need_package("mgcv")
  checked_smooth(from_plain(recipe$smooth), c(names(recipe$columns), recipe$left_out))
}

# A part's design columns, and its offset if it has one, for any rows.
part_matrix <- function(recipe, data, n) {
  data <- as_columns(data)
  if (is.null(recipe$smooth)) {
    result <- parametric_matrix(recipe, data, n)
    return(list(x = unname(result$x), offset = result$offset))
  }
  values <- lapply(recipe$columns, function(column) {
    value <- column_values(column, data, n)
    if (is.factor(value)) return(value)
    if (!all(is.finite(value))) refuse("data", "The term ", column$name, " is not finite there.")
    as.numeric(value)
  })
  smooth <- smooth_of(recipe)
  if (!smooth$by %in% names(values)) smooth$by <- "NA" # the curve itself is wanted
  list(x = unname(mgcv::PredictMat(smooth, list2DF(values))), offset = NULL)
}

# Check everything in a stored recipe that could be evaluated, without evaluating it.
check_recipe <- function(recipe) {
  for (column in recipe$columns) parse_checked(column$call)
  if (is.null(recipe$smooth)) formula_terms(recipe$formula) else smooth_of(recipe)
  NULL
}
