# One smooth term, from its call to the part that mgcv builds for it.

PLAIN_SPECIFICATIONS <- paste0(
  c("tensor", "cr", "cs", "cc", "ps", "cp", "bs", "tp", "ts", "re"), ".smooth.spec"
)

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
    refuse("model", label, " uses id=, which is not supported. To share a smooth, give it as shared=.")
  }
  if (!all(c(settings$bs, bases_in(settings$xt)) %in% BASES)) {
    refuse("model", label, " asks for an unsupported basis. Use one of ", toString(BASES), ".")
  }
  by <- if (!identical(arguments$by, NA)) arguments$by
  absent <- Filter(function(basis) {
    is.null(get0(paste0("smooth.construct.", basis, ".smooth.spec"), asNamespace("mgcv")))
  }, settings$bs)
  if (length(absent)) refuse("model", label, " needs a newer mgcv, for the basis ", absent[1], ".")
  by_levels <- any(settings$bs %in% c("re", "fs", "sz"))
  columns <- c(
    lapply(covariates, learn_column, data, by_levels), lapply(c(by), learn_column, data, TRUE)
  )
  # mgcv handles only syntactic names reliably, so anything else goes under an alias.
  written <- vapply(columns, `[[`, "", "name")
  simple <- written == make.names(written) & !grepl("[^ -~]", written)
  aliases <- ifelse(simple, written, paste0(".v", vapply(written, hex_of, "")))
  names(columns) <- aliases
  own <- seq_along(covariates)
  if (!is.null(settings$pc)) settings$pc <- constraint_point(settings$pc, columns[own], label)
  if (!is.null(by)) settings$by <- as.name(aliases[[length(aliases)]])
  specification <- explaining(
    "model", paste("mgcv cannot set up", label),
    do.call(getExportedValue("mgcv", kind), c(lapply(unname(aliases[own]), as.name), settings))
  )
  specification$label <- paste0(kind, "(", paste(written[own], collapse = ","), ")")
  list(specification = specification, columns = columns)
}

bases_in <- function(xt) {
  if (is.character(xt)) xt else if (is.list(xt)) c(xt$bs, unlist(lapply(Filter(is.list, xt), bases_in)))
}

# pc= gives values of the data's variables, and mgcv is handed their transforms.
constraint_point <- function(pc, columns, label) {
  variables <- unique(unlist(lapply(columns, `[[`, "variables")))
  pc <- as.list(pc)
  if (is.null(names(pc)) && length(pc) == length(variables)) names(pc) <- variables
  if (!all(variables %in% names(pc)) || any(lengths(pc) != 1)) {
    refuse("model", "pc= in ", label, " needs one value for each of ", toString(variables), ".")
  }
  lapply(columns, column_values, pc, 1L)
}

hex_of <- function(text) paste(charToRaw(enc2utf8(text)), collapse = "")

margins_of <- function(specification) {
  if (is.null(specification$margin)) list(specification) else specification$margin
}

basis_size <- function(margin, variables) {
  usual <- if (inherits(margin, "ad.smooth.spec")) c(40, 15) else c(10, 30, 110)
  if (margin$bs.dim[1] > 0) margin$bs.dim else usual[min(variables, length(usual))]
}

# Knots at the quantiles of a transition's own moves. Too few of those leave the choice to mgcv.
event_knots <- function(margin, moves, label) {
  if (length(margin$term) > 1 || !inherits(margin, paste0(c("cr", "cs", "tp", "ts"), ".smooth.spec"))) {
    refuse(
      "model", "knots='events' needs a basis of one variable that takes uneven knots, and ", label,
      " is not one. Use bs='cr', or te() for several variables."
    )
  }
  moves <- moves[is.finite(moves)]
  shares <- seq(0, 1, length.out = basis_size(margin, 1))
  if (length(unique(moves)) < length(shares)) return(NULL)
  knots <- stats::quantile(moves, shares, names = FALSE)
  if (anyDuplicated(knots)) stats::quantile(unique(moves), shares, names = FALSE) else knots
}

# Refuse a k that the data cannot support. With `enlarge`, double k as far as the data allow.
sized_margin <- function(margin, values, label, enlarge) {
  if (inherits(margin, "re.smooth.spec")) return(margin)
  own <- values[margin$term]
  if (inherits(margin, c("fs.smooth.spec", "sz.smooth.spec"))) own <- Filter(Negate(is.factor), own)
  if (!length(own) || !all(vapply(own, function(x) is.numeric(x) && NCOL(x) == 1, NA))) {
    refuse("model", label, " needs numeric variables. Give a factor as by=, or with bs='re'.")
  }
  distinct <- if (length(own) == 1) length(unique(own[[1]])) else sum(!duplicated(list2DF(own)))
  k <- basis_size(margin, length(own))
  if (enlarge) {
    margin$bs.dim <- pmin(2 * k, distinct)
  } else if (k[1] > distinct) {
    refuse(
      "model", label, " has k = ", k[1], ", but its variable has only ", distinct,
      " distinct values: the largest usable k is ", distinct, ".",
      if (distinct < 3) " That is too few for a smooth, so use a parametric term."
    )
  }
  margin
}

# smoothCon holds a dense matrix over all rows, so refuse before it runs out of memory.
check_width <- function(label, margins, values, n) {
  width <- prod(vapply(margins, function(margin) {
    levels <- prod(pmax(vapply(values[margin$term], nlevels, 1), 1))
    if (inherits(margin, "re.smooth.spec")) levels else levels * prod(basis_size(margin, 1))
  }, 1))
  for (margin in Filter(function(x) inherits(x, "ad.smooth.spec"), margins)) {
    count <- prod(rep_len(margin$p.order, length(margin$term)))
    if (isTRUE(count > MOST_PENALTIES)) {
      refuse("model", label, " has ", count, " penalties, and the limit is ", MOST_PENALTIES, ". Lower m.")
    }
  }
  if (width > MOST_COLUMNS || width * n > MOST_ENTRIES) {
    refuse(
      "model", label, " has ", width, " coefficients on ", n, " rows. The limits are ", MOST_COLUMNS,
      " coefficients and ", format(MOST_ENTRIES), " entries. Lower k, or merge factor levels."
    )
  }
}

# smoothCon learns knots, constraints and scaling from every row. `few` rows of the matrix are
# enough to keep, unless nested smooths have to be compared, and save most of its memory.
construct_smooths <- function(term, data, options, moves, few) {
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
  margins <- lapply(margins_of(specification), sized_margin, values, label, options$enlarge)
  if (is.null(specification$margin)) specification <- margins[[1]] else specification$margin <- margins
  check_width(label, margins, values, n)
  own_knots <- list()
  for (margin in margins) {
    for (name in margin$term) {
      column <- term$columns[[name]]
      written <- gsub("^`|`$", "", column$name)
      if (any(c(written, column$variables) %in% options$at_events) && is.null(column$levels)) {
        at <- if (length(moves) && row_count(moves)) column_values(column, moves, row_count(moves))
        own_knots[[name]] <- event_knots(margin, as.numeric(at), label)
      } else if (!options$enlarge) {
        own_knots[[name]] <- options$knots[[written]]
      }
    }
  }
  frame <- list2DF(values)
  kept <- NULL
  if (few && n > 5000 && inherits(specification, PLAIN_SPECIFICATIONS)) {
    by <- as.numeric(values[[specification$by]])
    kept <- frame[unique(c(1:50, which.min(by), which.max(by))), , drop = FALSE]
  }
  smooths <- explaining("model", paste("mgcv cannot build", label), mgcv::smoothCon(
    specification, frame,
    knots = if (length(own_knots)) own_knots, absorb.cons = TRUE,
    null.space.penalty = options$select,
    # t2 would otherwise be predicted under another constraint than its penalties are for.
    modCon = if (inherits(specification, "t2.smooth.spec")) 3 else 0,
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
  smooth$columns <- smooth$X <- smooth$Xb <- smooth$fac <- NULL
  for (i in seq_along(smooth$margin)) smooth$margin[[i]]$X <- NULL
  count <- length(smooth$S)
  if (length(smooth$sp) && length(smooth$sp) != count) {
    refuse("model", paste0(
      smooth$label, " has ", count, if (count == 1) " penalty" else " penalties", ", but sp= gives ",
      length(smooth$sp), ". Give one for each, or -1 to have it chosen. Selection, by select=, adds a penalty."
    ))
  }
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

# An unconstrained cubic regression spline, whose coefficients are its values at the knots.
knot_spline <- function(x, knots) {
  smooth <- mgcv::smoothCon(
    mgcv::s(x, bs = "cr", k = length(knots)), data.frame(x = c(knots, x)),
    knots = list(x = knots), scale.penalty = FALSE
  )[[1]]
  list(design = smooth$X[-seq_along(knots), , drop = FALSE], penalty = smooth$S[[1]])
}
