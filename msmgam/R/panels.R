# The panels of a plot, and how base graphics draw them.

# A panel has its `table`; the `x` and the `group` of each row, and a `y` for a surface; and its
# labels.
panels_of <- function(x, newdata, type, times, options, n = 100, multiple = NULL, select = NULL) {
  over_time <- !is.null(newdata) || !is.null(times) || length(options) || !nrow(x$smooths)
  type <- type %or% if (over_time) "intensities" else "smooths"
  panels <- if (type == "smooths") {
    smooth_panels(
      x,
      n,
      if (is.null(multiple)) options$level %or% 0.95 else 2 * stats::pnorm(multiple) - 1
    )
  } else {
    time_panels(x, newdata, type, times, options)
  }
  if (!all(select %in% seq_along(panels))) {
    refuse("model", "select must be from 1 to ", length(panels), ".")
  }
  structure(panels[select %or% seq_along(panels)], smooths = type == "smooths")
}

smooth_panels <- function(x, n, level) {
  smooths <- unique(x$smooths[c("transition", "term", "edf")])
  if (!nrow(smooths)) {
    refuse("model", "This fit has no smooth.")
  }
  lapply(seq_len(nrow(smooths)), function(k) {
    smooth <- smooths[k, ]
    surface <- grepl("^[^:]*,", smooth$term)
    table <- backend(
      "smooth_curve",
      fit = x,
      list(
        transition = smooth$transition,
        term = smooth$term,
        points = if (surface) min(n, 30) else n,
        level = level
      )
    )
    variables <- table[seq_len(match("estimate", names(table)) - 1)]
    numbers <- names(Filter(is.numeric, variables))
    along <- c(numbers, names(variables))[1]
    others <- variables[setdiff(names(variables), c(along, numbers[2]))]
    is_random <- smooth$term %in% x$random_effects$term
    list(
      table = cbind(smooth[c("transition", "term")], table, row.names = NULL),
      x = if (is_random) factor(table[[along]], unique(table[[along]])) else table[[along]],
      y = if (length(numbers) > 1) table[[numbers[2]]],
      second = numbers[2],
      group = do.call(paste, c(list(character(nrow(table))), others)),
      main = in_words(smooth$transition, x),
      xlab = along,
      rug = x$panel$arguments$frame[[along]],
      ylab = sub("\\)([^)]*)$", paste0(",", round(smooth$edf, 2), ")\\1"), smooth$term)
    )
  })
}

time_panels <- function(x, newdata, type, times, options) {
  times <- times %or% seq(x$range[1], x$range[2], length.out = 61)[-1]
  table <- do.call(
    stats::predict,
    c(list(x, newdata %or% average_subject(x), type, times), options)
  )
  table$.order <- seq_len(nrow(table))
  keys <- intersect(c("from_state", "to_state", "state", "measure"), names(table))
  cell <- do.call(
    paste,
    c(lapply(keys, function(key) table[[paste0(key, "_name")]] %or% table[[key]]), sep = " - ")
  )
  varying <- Filter(
    function(values) length(unique(values)) > 1,
    table[intersect(names(newdata), names(table))]
  )
  profile <- do.call(paste, c(unname(Map(paste, names(varying), "=", varying)), sep = ", "))
  lapply(unique(cell), function(name) {
    own <- table[cell == name, ]
    number <- ceiling(seq_len(nrow(own)) / length(times))
    labels <- if (length(profile)) profile[cell == name][!duplicated(number)] else unique(number)
    top <- max(own$estimate, stats::quantile(own$upper, 0.8, na.rm = TRUE), na.rm = TRUE)
    list(
      table = own,
      x = rep_len(times, nrow(own)),
      group = make.unique(as.character(labels))[number],
      main = name,
      xlab = x$time,
      ylab = gsub("_", " ", type),
      ylim = c(min(0, own$estimate), top)
    )
  })
}

draw_panel <- function(panel, style, limits, shade, rug, legend) {
  table <- panel$table
  if (!is.null(panel[["y"]])) {
    return(draw_surface(panel, style))
  }
  is_factor <- !is.numeric(panel[["x"]])
  x <- if (is_factor) match(panel[["x"]], unique(panel[["x"]])) else panel[["x"]]
  frame <- list(
    xlim = range(x),
    xaxt = if (is_factor) "n" else "s",
    ylim = panel$ylim %or% range(table[if (limits) LIMITS else "estimate"], finite = TRUE)
  )
  frame <- utils::modifyList(c(frame, panel[c("main", "xlab", "ylab")]), style)
  do.call(graphics::plot, c(list(frame$xlim, frame$ylim, type = "n"), frame))
  if (is_factor) {
    graphics::axis(1, unique(x), unique(panel[["x"]]))
  }
  groups <- split(seq_along(x), factor(panel$group, unique(panel$group)))
  reach <- graphics::par("usr")[3:4] + c(-10, 10) * diff(graphics::par("usr")[3:4])
  for (k in seq_along(groups)) {
    rows <- groups[[k]]
    colour <- rep_len(style$col %or% seq_along(groups), k)[k]
    band <- pmin(pmax(cbind(table$lower[rows], table$upper[rows]), reach[1]), reach[2])
    if (limits && is_factor) {
      graphics::segments(x[rows], band[, 1], x[rows], band[, 2], col = "gray60")
    } else if (limits && is.null(shade)) {
      graphics::matlines(x[rows], band, lty = 2, col = colour)
    } else if (limits) {
      graphics::polygon(
        c(x[rows], rev(x[rows])),
        c(band[, 1], rev(band[, 2])),
        border = NA,
        col = if (length(groups) == 1) shade else grDevices::adjustcolor(colour, 0.2)
      )
    }
    graphics::lines(
      x[rows],
      table$estimate[rows],
      type = if (is_factor) "p" else "l",
      pch = 16,
      col = colour,
      lty = style$lty %or% k,
      lwd = style$lwd %or% 1
    )
  }
  if (rug && !is_factor && is.numeric(panel$rug)) {
    graphics::rug(unique(panel$rug), quiet = TRUE)
  }
  if (legend && length(groups) %in% 2:8) {
    each <- seq_along(groups)
    add_legend(
      NULL,
      "topleft",
      names(groups),
      list(col = style$col %or% each, lty = style$lty %or% each)
    )
  }
  graphics::box()
}

# Any third variable is at the middle of its range.
draw_surface <- function(panel, style) {
  groups <- unique(panel$group)
  rows <- panel$group == groups[ceiling(length(groups) / 2)]
  heights <- tapply(panel$table$estimate[rows], list(panel[["x"]][rows], panel[["y"]][rows]), mean)
  axes <- lapply(unname(panel[c("x", "y")]), function(values) sort(unique(values)))
  frame <- list(
    main = paste(panel$main, panel$ylab),
    xlab = panel$xlab,
    ylab = panel$second,
    col = grDevices::hcl.colors(40, "Blue-Red 3"),
    zlim = c(-1.5, 1.5) * max(abs(heights), 1e-8)
  )
  do.call(
    graphics::image,
    c(axes, list(heights), utils::modifyList(frame, style[names(style) != "col"]))
  )
  graphics::contour(axes[[1]], axes[[2]], heights, add = TRUE)
}
