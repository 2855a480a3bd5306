# Formulas to design columns and penalties. A formula is learnt once, from the training rows,
# as a list of parts: its parametric terms, and each mgcv smooth. Parts are plain data.

MOST_COLUMNS <- 3000
MOST_ENTRIES <- 4e8
MOST_PENALTIES <- 50 # of one smooth

parametric_matrix <- function(recipe, data, n) {
  terms <- formula_terms(recipe$formula)
  frame <- lapply(recipe$columns, column_values, data, n)
  variables <- as.list(attr(terms, "variables"))[-1]
  names <- vapply(variables, function(v) if (is.symbol(v)) as.character(v) else as_text(v), "")
  frame <- structure(frame, names = names, row.names = c(NA, -n), class = "data.frame", terms = terms)
  check_parametric_width(terms, frame)
  coding <- lapply(recipe$contrasts, function(given) {
    matrix(given$values, length(given$levels), dimnames = list(given$levels, given$columns))
  })
  for (name in names(coding)) stats::contrasts(frame[[name]], ncol(coding[[name]])) <- coding[[name]]
  x <- stats::model.matrix(terms, frame)
  labels <- c("(Intercept)", attr(terms, "term.labels"))[attr(x, "assign") + 1]
  kept <- (recipe$intercept | attr(x, "assign") > 0) & !labels %in% recipe$borrowed
  offset <- stats::model.offset(frame)
  list(x = x[, kept, drop = FALSE], terms = labels[kept], offset = if (length(offset)) c(offset) + 0)
}

# An interaction of factors has a column for nearly every cell, whether or not it occurs.
check_parametric_width <- function(terms, frame) {
  if (!any(attr(terms, "order") > 1)) return()
  widths <- vapply(frame, function(x) if (is.factor(x)) nlevels(x) - 1 else NCOL(x), 1)
  each <- apply(attr(terms, "factors"), 2, function(used) prod(widths[used > 0] + (used[used > 0] > 1)))
  if (sum(each) > MOST_COLUMNS) {
    refuse(
      "model", names(which.max(each)), " has ", format(max(each), big.mark = ","),
      " coefficients, and the limit for a model is ", MOST_COLUMNS, ". Merge levels."
    )
  }
}

# The contrasts that the user's data frame set on the factors of a formula.
contrasts_for <- function(columns, given) {
  chosen <- list()
  for (column in columns) {
    name <- gsub("^`|`$", "", column$name)
    if (is.null(given[[name]])) next
    if (!identical(as.character(column$levels), as.character(given[[name]]$levels))) {
      refuse(
        "data", "The factor ", name, " has contrasts for levels that no row uses. ",
        "Call droplevels() on it, and then set them."
      )
    }
    chosen[[name]] <- given[[name]]
  }
  if (length(chosen)) chosen
}

# A formula's terms as text, named so that a:b and b:a match. R's own labels lose their brackets,
# so "(x > 3):z" would be read back as x > 3:z.
term_texts <- function(terms) {
  texts <- vapply(as.list(attr(terms, "variables"))[-1], function(variable) {
    is_operation <- is.call(variable) && !grepl("^[[:alpha:]]", function_name(variable))
    if (is_operation) paste0("(", as_text(variable), ")") else as_text(variable)
  }, "")
  members <- lapply(seq_along(attr(terms, "term.labels")), function(term) {
    texts[attr(terms, "factors")[, term] > 0]
  })
  joined <- function(arrange) vapply(members, function(own) paste(arrange(own), collapse = ":"), "")
  stats::setNames(joined(identity), joined(function(own) sort(enc2utf8(own), method = "radix")))
}

is_smooth_term <- function(labels) {
  vapply(labels, function(label) function_name(str2lang(label)), "") %in% SMOOTHS
}

# The terms that all of a block's transitions have from their other formulas.
common_terms <- function(formulas_by_transition, own) {
  each <- lapply(formulas_by_transition, function(texts) {
    c(character(), unlist(lapply(unname(texts), function(text) term_texts(formula_terms(text)))))
  })
  if (!length(each)) return(character())
  each[[1]][setdiff(Reduce(intersect, lapply(each, names)), names(own))]
}

# Labels of columns or terms, in which each call of named() gives way to its name.
with_given_names <- function(labels, terms) {
  variables <- as.list(attr(terms, "variables"))[-1]
  for (k in which(vapply(variables, function_name, "") == "named")) {
    for (text in c(as_text(variables[[k]]), rownames(attr(terms, "factors"))[k])) {
      labels <- gsub(text, variables[[k]][[2]], labels, fixed = TRUE)
    }
  }
  enc2utf8(labels)
}

parametric_part <- function(block, labels, offsets, borrowed, data, options) {
  formula <- paste(c(as.integer(block$contrasts), labels, offsets), collapse = " + ")
  terms <- formula_terms(formula)
  recipe <- list(
    columns = lapply(as.list(attr(terms, "variables"))[-1], learn_column, data),
    formula = enc2utf8(formula), intercept = block$intercept
  )
  recipe$contrasts <- contrasts_for(recipe$columns, options$contrasts)
  if (length(borrowed)) {
    recipe$borrowed <- attr(terms, "term.labels")[names(term_texts(terms)) %in% names(borrowed)]
  }
  first <- parametric_matrix(recipe, lapply(data, take_rows, 1), 1L)
  if (!ncol(first$x) && is.null(first$offset)) return(NULL)
  list(
    recipe = recipe, names = with_given_names(as.character(colnames(first$x)), terms),
    terms = with_given_names(first$terms, terms),
    penalties = list(), ranks = numeric(), scales = numeric(), sp = numeric()
  )
}

# A block is coded as within its transitions' whole formula, whose other terms are only borrowed.
# `intercept` keeps the intercept's column. `contrasts` codes factors as if it were there.
learn_block <- function(block, data, options, built) {
  terms <- formula_terms(block$text)
  own <- term_texts(terms)
  before <- common_terms(block$before, own)
  after <- common_terms(block$after, c(own, before))
  whole <- c(before, own, after)
  smooth <- is_smooth_term(whole)
  is_own <- names(whole) %in% names(own)
  offsets <- vapply(as.list(attr(terms, "variables"))[-1][attr(terms, "offset")], as_text, "")
  part <- parametric_part(block, whole[!smooth & is_own], offsets, NULL, data, options)
  if (any(!smooth & is_own) && any(!smooth & !is_own)) {
    within <- parametric_part(block, whole[!smooth], offsets, whole[!is_own], data, options)
    if (length(within$names) != length(part$names)) part <- within
  }
  parts <- if (!is.null(part)) list(part)
  if (!any(smooth & is_own)) return(as.list(parts))
  c(parts, smooth_parts(block, whole[smooth], is_own[smooth], part, data, options, built))
}

smooth_parts <- function(block, labels, is_own, parametric, data, options, built) {
  need_package("mgcv")
  specified <- lapply(labels, function(label) smooth_specification(str2lang(label), data))
  variables <- lapply(specified, function(s) s$specification$term)
  related <- is_own | vapply(variables, function(v) any(v %in% unlist(variables[is_own])), NA)
  nested <- anyDuplicated(unlist(variables[related])) > 0
  moves <- as_columns(block$moves)
  by_term <- Map(function(term, label) {
    key <- hex_of(paste(label, nested, block$moves_key))
    if (is.null(built[[key]])) built[[key]] <- construct_smooths(term, data, options, moves, !nested)
    built[[key]]
  }, specified[related], labels[related])
  smooths <- do.call(c, unname(by_term))
  if (nested) {
    # mgcv only looks here for whether the model has a constant.
    x <- matrix(as.numeric(block$contrasts), row_count(data))
    if (!block$contrasts && !is.null(parametric)) {
      x <- parametric_matrix(parametric$recipe, data, row_count(data))$x
      x <- x[, colSums(!is.finite(x)) == 0, drop = FALSE]
    }
    smooths <- mgcv::gam.side(smooths, x, tol = .Machine$double.eps^0.5)
  }
  lapply(smooths[rep(is_own[related], lengths(by_term))], smooth_part)
}

# The distinct parts of several blocks, and which of them each block uses.
learn_blocks <- function(blocks, data, options) {
  data <- as_columns(data)
  by_block <- lapply(blocks, learn_block, data, options, new.env())
  if (row_count(data) > 1e5) gc()
  parts <- unique(do.call(c, by_block))
  place <- function(part) Position(function(other) identical(part, other), parts)
  list(parts = as.list(parts), used = lapply(by_block, vapply, place, 1L))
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

expression_values <- function(column, data) {
  data <- as_columns(data)
  as.numeric(column_values(column, data, row_count(data)))
}

# Check everything in a stored recipe that could be evaluated, without evaluating it.
check_recipe <- function(recipe) {
  for (column in recipe$columns) parse_checked(column$call)
  if (is.null(recipe$smooth)) formula_terms(recipe$formula) else smooth_of(recipe)
  NULL
}
