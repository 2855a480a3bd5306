# mgcv's smooth objects as plain data and back, without serialize(). Plain data has no function,
# environment or expression, so a saved model cannot carry code into R.

SMOOTH_CLASSES <- c(
  "mgcv.smooth", "tensor.smooth", "cr.smooth", "cs.smooth", "cyclic.smooth", "pspline.smooth",
  "cpspline.smooth", "Bspline.smooth", "tprs.smooth", "ts.smooth", "random.effect",
  "t2.smooth", "fs.interaction", "sz.interaction", "gp.smooth", "duchon.spline"
)

# An object with attributes beyond dim, or a list's names, becomes list(.value, .attributes).
to_plain <- function(x) {
  extra <- attributes(x)
  kept <- intersect(names(extra), if (is.list(x)) "names" else "dim")
  attributes(x) <- extra[kept]
  extra <- extra[setdiff(names(extra), c(kept, "dimnames"))]
  if (is.list(x)) x <- lapply(x, to_plain)
  if (is.character(x)) x <- enc2utf8(x)
  if (is.language(x) || is.function(x) || is.environment(x)) return(NULL)
  if (length(extra)) list(.value = x, .attributes = lapply(extra, to_plain)) else x
}

from_plain <- function(x) {
  if (!is.list(x)) return(x)
  if (!identical(names(x), c(".value", ".attributes"))) return(lapply(x, from_plain))
  value <- from_plain(x$.value)
  extra <- lapply(x$.attributes, from_plain)
  unknown <- setdiff(extra[["class"]], c(SMOOTH_CLASSES, "qr", "sweepDrop", "factor", "AsIs"))
  if (length(unknown)) refuse("model", "A smooth holds an object of class ", unknown[1], ".")
  attributes(value) <- c(attributes(value), extra)
  value
}

# mgcv parses a variable's name as code when the data lacks it, and hands a smooth's arrays to C
# unchecked. So the names must be those we supply, and the sizes must agree with each other.
checked_smooth <- function(smooth, supplied) {
  names <- c(smooth$term, setdiff(smooth$by, "NA"))
  sound <- inherits(smooth, SMOOTH_CLASSES) && all(names %in% supplied) &&
    identical(make.names(names), names) &&
    (length(smooth$term) == smooth$dim || inherits(smooth, c("fs.interaction", "sz.interaction")))
  if (sound && inherits(smooth, c("cr.smooth", "cs.smooth"))) {
    sound <- length(smooth$xp) == smooth$bs.dim && length(smooth$F) == smooth$bs.dim^2
  }
  if (sound && inherits(smooth, c("tprs.smooth", "ts.smooth"))) {
    null <- mgcv::null.space.dimension(smooth$dim, smooth$p.order[1])
    sound <- ncol(smooth$Xu) == smooth$dim &&
      ncol(smooth$UZ) == smooth$bs.dim + null * isTRUE(smooth$drop.null > 0) &&
      nrow(smooth$UZ) == nrow(smooth$Xu) + null
  }
  if (sound && inherits(smooth, c("fs.interaction", "sz.interaction"))) {
    # mgcv predicts these by turning the object into the basis that it names.
    base <- smooth
    class(base) <- smooth$base$bs
    own <- intersect(names(smooth$base), c("term", "bs.dim", "dim"))
    base[own] <- smooth$base[own]
    sound <- all(smooth$base$bs %in% SMOOTH_CLASSES) && all(smooth$fterm %in% smooth$term) &&
      !inherits(base, c("fs.interaction", "sz.interaction")) &&
      !is.null(checked_smooth(base, supplied))
  }
  if (!isTRUE(sound)) refuse("model", "The smooth ", smooth$label, " is not one that mgcv built.")
  if (!is.null(smooth$margin)) smooth$margin <- lapply(smooth$margin, checked_smooth, supplied)
  if (inherits(smooth, "random.effect")) {
    smooth$form <- stats::reformulate(paste(smooth$term, collapse = ":"), NULL, FALSE, baseenv())
  }
  smooth
}
