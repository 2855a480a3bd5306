#' Plot a fit
#'
#' `plot(fit)` draws each smooth's share of its log rate with 95% limits and a rug, as mgcv does. It
#' draws curves over time if the fit has no smooth, or if it is given `type`, `newdata`, `times` or
#' an option of [predict.msmgam()]. Given `from`, `to`, `range` or `covariates`, it draws msm's plot
#' of survival. `autoplot()` gives the first two as a ggplot.
#'
#' @param x,object A fit from [msmgam()].
#' @param newdata Whom to predict for; by default, the average over 100 of the fit's subjects.
#' @param type `"smooths"`, or what [predict.msmgam()] gives over time.
#' @param times By default, across the data.
#' @param select The numbers of the panels to draw. Smooths are in the order of the summary.
#' @param pages The number of pages. By default one, unless `par(mfrow)` has divided the page
#'   already.
#' @param se,shade,shade.col Whether to draw limits, or else their multiple of the standard error;
#'   whether to shade between them; and in what colour.
#' @param rug Whether to mark the covariate's values.
#' @param scale -1 gives all the smooths the same vertical axis, and 0 each its own.
#' @param trans,shift A function for the curve, such as `exp`, and a number to add before it.
#' @param n The number of points along a smooth.
#' @param from,to,range,covariates,legend.pos As in [plot.survfit.msm()], with a curve for each
#'   `from`.
#' @param ... Options of [predict.msmgam()], such as `level` or `draws`; and graphical parameters,
#'   such as `main`, `ylim`, `xlab` or `col`.
#' @return `plot()` returns the table that it drew, invisibly.
#' @examplesIf backend_available()
#' Q <- rbind(c(0, 1, 0, 0), c(0, 0, 1, 0), c(0, 0, 0, 1), 0)
#' fit <- msmgam(state ~ months, subject = ptnum, data = msm::psor, qmatrix = Q,
#'               covariates = ~ s(months, k = 5))
#' plot(fit, select = 1, main = "Onset")
#' @export
plot.msmgam <- function(
  x,
  newdata = NULL,
  type = NULL,
  times = NULL,
  ...,
  select = NULL,
  pages = 0,
  se = TRUE,
  shade = TRUE,
  shade.col = "gray85",
  rug = TRUE,
  scale = -1,
  trans = identity,
  shift = 0,
  n = 100,
  from = NULL,
  to = NULL,
  range = NULL,
  covariates = NULL,
  legend.pos = NULL
) {
  x <- up_to_date(x)
  given <- list(...)
  graphical <- c(names(formals(graphics::plot.default)), graphics_parameters())
  style <- given[names(given) %in% graphical]
  options <- given[!names(given) %in% c(graphical, MGCV_ONLY)]
  if (length(c(from, to, range, covariates, legend.pos))) {
    return(plot_survival(x, from, to, range, covariates %or% "mean", legend.pos, style))
  }
  panels <- panels_of(x, newdata, type, times, options, n, if (is.numeric(se)) se, select)
  if (attr(panels, "smooths")) {
    panels <- lapply(panels, function(panel) {
      panel$table[LIMITS] <- lapply(panel$table[LIMITS] + shift, trans)
      panel
    })
    ends <- unlist(lapply(panels, function(panel) {
      panel$table[if (isFALSE(se)) "estimate" else LIMITS]
    }))
    if (scale == -1) {
      panels <- lapply(panels, utils::modifyList, list(ylim = base::range(ends, finite = TRUE)))
    }
  }
  each_page <- ceiling(length(panels) / max(pages, 1))
  if (each_page > 1 && (pages > 0 || prod(graphics::par("mfrow")) == 1)) {
    shape <- sort(grDevices::n2mfrow(each_page), decreasing = diff(graphics::par("din")) > 0)
    old <- graphics::par(mfrow = shape, mar = c(4, 4, 2, 1))
    on.exit(graphics::par(old))
  }
  for (k in seq_along(panels)) {
    own <- style
    if (length(own$main) > 1) {
      own$main <- own$main[k]
    }
    draw_panel(panels[[k]], own, !isFALSE(se), if (shade) shade.col, rug, legend = k == 1)
  }
  invisible(stacked(lapply(panels, `[[`, "table")))
}

LIMITS <- c("estimate", "lower", "upper")
MGCV_ONLY <- c(
  "scheme",
  "residuals",
  "seWithMean",
  "unconditional",
  "all.terms",
  "too.far",
  "n2",
  "jit"
)

graphics_parameters <- function() {
  c(
    "col",
    "lwd",
    "lty",
    "las",
    "bty",
    "tck",
    "mgp",
    "xaxt",
    "yaxt",
    "xaxs",
    "yaxs",
    "pch",
    "family",
    outer(c("cex", "font", "col"), c("", ".main", ".lab", ".axis", ".sub"), paste0)
  )
}

stacked <- function(tables) {
  names <- unique(unlist(lapply(tables, names)))
  whole <- do.call(
    rbind,
    lapply(tables, function(table) replace(table, setdiff(names, names(table)), NA))
  )
  whole <- if (".order" %in% names) whole[order(whole$.order), names != ".order"] else whole
  `rownames<-`(whole, NULL)
}

plot_survival <- function(x, from, to, range, covariates, legend.pos, style) {
  curves <- survival_curves(
    x,
    from %or% transient.msm(x),
    to,
    range,
    covariates,
    limits_for(x, "none", DRAWN_CI)
  )
  each <- seq_along(curves$from)
  frame <- utils::modifyList(
    list(
      type = "l",
      ylim = 0:1,
      xlab = "Time",
      ylab = "Fitted survival probability",
      lty = each,
      col = each,
      lwd = 1
    ),
    style
  )
  do.call(graphics::matplot, c(list(curves$times, curves$estimates), frame))
  add_legend(
    legend.pos,
    "topright",
    paste("From", msm_names(x)[curves$from]),
    frame[c("lty", "col", "lwd")]
  )
  invisible(data.frame(
    time = curves$times,
    from_state = rep(curves$from, each = length(curves$times)),
    estimate = c(curves$estimates)
  ))
}

#' @rdname plot.msmgam
#' @exportS3Method ggplot2::autoplot
autoplot.msmgam <- function(object, newdata = NULL, type = NULL, times = NULL, select = NULL, ...) {
  panels <- panels_of(up_to_date(object), newdata, type, times, list(...), select = select)
  smooths <- attr(panels, "smooths")
  curves <- Filter(function(panel) is.numeric(panel[["x"]]) && is.null(panel[["y"]]), panels)
  if (length(curves) < length(panels)) {
    if (!length(curves)) {
      refuse("model", "autoplot() draws curves. For these smooths, use plot().")
    }
    message("Surfaces and random effects are left out. plot() draws them.")
  }
  title <- function(panel) if (smooths) paste0(panel$main, ": ", panel$ylab) else panel$main
  rows <- do.call(
    rbind,
    lapply(curves, function(panel) {
      # One wide limit must not flatten the curve.
      top <- if (smooths) Inf else 2 * panel$ylim[2]
      data.frame(
        panel = title(panel),
        x = panel[["x"]],
        curve = as.character(panel$group),
        panel$table[c("estimate", "lower")],
        upper = pmin(panel$table$upper, top)
      )
    })
  )
  rows$panel <- factor(rows$panel, unique(rows$panel))
  mapped <- function(...) do.call(ggplot2::aes, lapply(list(...), as.name))
  several <- length(unique(rows$curve)) > 1
  ggplot2::ggplot(rows, mapped(x = "x", y = "estimate", group = "curve")) +
    ggplot2::geom_ribbon(mapped(ymin = "lower", ymax = "upper"), alpha = 0.2, na.rm = TRUE) +
    ggplot2::geom_line(if (several) mapped(colour = "curve")) +
    ggplot2::expand_limits(y = 0) +
    ggplot2::facet_wrap("panel", scales = "free") +
    ggplot2::labs(
      colour = NULL,
      x = paste(unique(vapply(curves, `[[`, "", "xlab")), collapse = " or "),
      y = if (smooths) "effect on the scale of the link" else curves[[1]]$ylab
    )
}
