#' From a survey's file, or a table of counts, to rows
#'
#' [msmgam()] reads from the result which deaths are dated, what the codes mean and what the weights
#' are. `transform()` and `merge()` lose that, so add any covariates beforehand, or with `$<-`.
#'
#' @param data A data frame with a row for each person.
#' @param states,times The columns for each wave, or a pattern such as `"r{wave}adl"`.
#' @param ... `death`, `last_contact`, `birth`, `dead`, `missing`, `alive`, `varying` and `subject`,
#'   as in pymsmgam's `from_waves`. With `birth`, time is age in years.
#' @param counts A matrix or table of moves, with a row for each earlier state; or a list of them.
#' @param interval The time between the two visits of each table, which follow one another.
#' @return A data frame with the columns `subject`, `time` and `state`. From waves, 99 means alive
#'   in an unknown state, and 98 found dead at a wave. From counts, `count` holds the weights.
#' @examplesIf backend_available()
#' rows <- from_counts(rbind(c(80, 15, 5), c(10, 70, 20)))
#' fit <- msmgam(state ~ time, subject, rows, qmatrix = rbind(c(0, 1, 1), c(1, 0, 1), 0))
#' pmatrix.msm(fit)
#' @export
from_waves <- function(data, states, times, ...) {
  found <- backend("from_waves", list(frame = data, states = states, times = times, ...))
  rows <- found$rows
  for (name in setdiff(intersect(names(rows), names(data)), c("state", "time", "wave"))) {
    if (is.factor(data[[name]])) attr(rows[[name]], "contrasts") <- attr(data[[name]], "contrasts")
  }
  as_given <- function(states) if (is.numeric(rows$state)) as.numeric(states) else states
  structure(
    rows,
    msmgam = list(
      deaths = if (length(found$deaths)) as_given(found$deaths),
      notes = found$notes,
      censor = if (length(found$sets)) as.numeric(names(found$sets)),
      sets = lapply(unname(found$sets), as_given)
    )
  )
}

#' @rdname from_waves
#' @export
from_counts <- function(counts, interval = 1) {
  tables <- if (is.list(counts) && !is.data.frame(counts)) unname(counts) else list(counts)
  tables <- lapply(tables, function(table) {
    table <- as.matrix(table)
    states <- colnames(table) %or% seq_len(ncol(table))
    stats::setNames(
      data.frame(
        rownames(table) %or% as.character(states[seq_len(nrow(table))]),
        matrix(table, nrow(table))
      ),
      c(".from", states)
    )
  })
  ends <- cumsum(rep_len(interval, length(tables)))
  rows <- backend(
    "from_counts",
    list(tables = tables, spans = data.frame(c(0, ends[-length(ends)]), ends))
  )
  structure(rows, msmgam = list(weights = "count"))
}

#' Tables, pictures and a report for a paper
#'
#' @param x A fit from [msmgam()]. The table `"flow"` also takes the result of [from_waves()], and
#'   the picture `"power"` that of [msmgam_power()].
#' @param what The table `"cohort"`, `"moves"`, `"flow"`, `"hazard_ratios"` or `"expectancies"`. Or
#'   a picture of pymsmgam's, such as `"state_diagram"`, `"forest"`, `"expectancies"`,
#'   `"decomposition"`, `"incidence"` or `"power"`.
#' @param ... Further arguments of that function of pymsmgam, with `newdata` for its `at`.
#' @param file Where to write it: a table as `.html`, `.tex` or `.docx`, a picture as `.pdf`, `.svg`
#'   or `.png`, and the report as `.html`. Without it, a picture is drawn on the current device.
#' @return `msmgam_table()` gives a data frame of text, with the attributes `caption` and `note`.
#'   The others give `file`, invisibly.
#' @export
msmgam_table <- function(x, what, ..., file = NULL) {
  arguments <- c(
    list(source = x, what = what, file = if (!is.null(file)) path.expand(file)),
    for_python(x, list(...))
  )
  if (what == "expectancies") {
    arguments$rng <- new_seed()
  }
  found <- backend("table", arguments)
  structure(found$rows, caption = found$caption, note = found$note)
}

#' @rdname msmgam_table
#' @export
msmgam_picture <- function(x, what, ..., file = NULL) {
  path <- path.expand(file %or% tempfile())
  size <- backend(
    "picture",
    c(list(source = x, what = what, file = path, pixels = is.null(file)), for_python(x, list(...))),
    seed = new_seed()
  )
  if (!is.null(file)) {
    return(invisible(file))
  }
  pixels <- readBin(path, "integer", prod(size), endian = "little")
  unlink(path)
  old <- graphics::par(mar = numeric(4))
  on.exit(graphics::par(old))
  graphics::plot.new()
  graphics::plot.window(c(0, size[1]), c(0, size[2]), asp = 1, xaxs = "i", yaxs = "i")
  graphics::rasterImage(
    structure(pixels, dim = rev(size), class = "nativeRaster", channels = 4L),
    0,
    0,
    size[1],
    size[2]
  )
  invisible()
}

#' @rdname msmgam_table
#' @export
msmgam_report <- function(x, file, ...) {
  msmgam_call(x, "report", path = path.expand(file), ...)
  invisible(file)
}
