#' Parts of a model, and whom to predict for
#'
#' Each describes the object of the same name in pymsmgam, whose manual gives the details.
#'
#' @param formula,shared One-sided formulas: with coefficients of their own for each state or
#'   transition, and with common ones.
#' @param on Transitions, as in `c("1-2", "2-3")`; or multipliers that are named by them.
#' @param sd,share,ratio Values to hold fixed. `ratio` is named by state, as in `c("2" = 3)`.
#' @param family Such as `"normal"`, `"poisson"` or `"categorical"`.
#' @param level Whether each subject has an unseen level of their own.
#' @param table For `pm_life_table()`, a data frame, a `ratetable`, or the name of one such as
#'   `"survival::survexp.us"`. For `pm_background()`, that life table or a column's name.
#' @param into The state of death.
#' @param kind `"excess"` or `"ratio"`. For replicates, `"brr"`, `"fay"`, `"jackknife"` or
#'   `"bootstrap"`.
#' @param origin,state The time from which subjects had to survive to enter, and their state then.
#' @param what,median,upper `"rate"`, `"sojourn"`, `"misclassification"`, `"frailty"` or a term,
#'   with its median and its 97.5% point. For a sojourn, `on` has states.
#' @param frame,weights Subjects to average over, and the name of a column of their weights.
#' @param columns,rho A survey's replicate weights, or a pattern such as `"repwt{}"`; and Fay's
#'   coefficient.
#' @param value,since A covariate that rises with time, and when it has that value.
#' @param times,values,clock A value from each time onwards, by `"time"` or by the `"stay"`.
#' @param ... Further arguments of the Python class, such as `age`, `year` and `unit`.
#' @return A description, for an argument of [msmgam()] or [predict.msmgam()].
#' @examples
#' pm_frailty(on = "1-2")
#' pm_background(pm_life_table("survival::survexp.us", year = "dxyr"))
#' @name parts
NULL

#' @rdname parts
#' @export
pm_shared <- function(formula, on = NULL) part("Shared", list(formula = formula, on = on))

#' @rdname parts
#' @export
pm_frailty <- function(on = NULL, sd = NULL) part("Frailty", list(on = on, sd = sd))

#' @rdname parts
#' @export
pm_stayers <- function(formula = ~1, on = NULL, share = NULL) {
  part("Stayers", list(formula = formula, on = on, share = share))
}

#' @rdname parts
#' @export
pm_outcome <- function(family, formula = ~1, shared = NULL, level = FALSE, ...) {
  part("Outcome", list(family = family, formula = formula, shared = shared, level = level, ...))
}

#' @rdname parts
#' @export
pm_visits <- function(formula = ~1, shared = NULL, ratio = NULL) {
  part("Visits", list(formula = formula, shared = shared, ratio = ratio))
}

#' @rdname parts
#' @export
pm_life_table <- function(table, ...) {
  if (is.data.frame(table)) {
    return(part("LifeTable", list(frame = table, ...)))
  }
  if (!is.character(table)) {
    saveRDS(table, table_file <- tempfile(fileext = ".rds"))
  }
  part("LifeTable.from_r", list(name = if (is.character(table)) table else table_file, ...))
}

#' @rdname parts
#' @export
pm_background <- function(table, into = NULL, kind = "excess") {
  part("Background", list(table = table, into = into, kind = kind))
}

#' @rdname parts
#' @export
pm_entry <- function(origin = 0, state = NULL) part("Entry", list(origin = origin, state = state))

#' @rdname parts
#' @export
pm_prior <- function(what, median = NULL, upper, on = NULL) {
  where <- stats::setNames(list(on), if (identical(what, "sojourn")) "states" else "on")
  part("Prior", c(list(what = what, median = median, upper = upper), where))
}

#' @rdname parts
#' @export
pm_replicates <- function(columns, kind, rho = NULL, ...) {
  part("Replicates", list(columns = columns, kind = kind, rho = rho, ...))
}

#' @rdname parts
#' @export
pm_population <- function(frame, weights = NULL) {
  part("Population", list(frame = frame, weights = weights))
}

#' @rdname parts
#' @export
pm_rising <- function(value, since = 0) part("Rising", list(value = value, since = since))

#' @rdname parts
#' @export
pm_steps <- function(times, values, clock = "time") {
  part("Steps", list(values = map(as.list(times), as.list(values)), clock = clock))
}
