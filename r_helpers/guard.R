# The one door from Python into R. It keeps a user's session as it was, and turns warnings,
# errors and interrupts into values, so that Python never has to read R's translated messages.

# Stop with an error that Python raises as ModelError ("model"), DataError ("data") or RError.
refuse <- function(kind, ...) {
  stop(structure(
    list(message = paste0(...), call = NULL, kind = kind),
    class = c("pymsmgam_refusal", "error", "condition")
  ))
}

# Evaluate `code`; any other error becomes a refusal that says what was being done.
explaining <- function(kind, doing, code) {
  withCallingHandlers(code, error = function(e) {
    if (!inherits(e, "pymsmgam_refusal")) refuse(kind, doing, ": ", conditionMessage(e))
  })
}

need_package <- function(name) {
  if (!requireNamespace(name, quietly = TRUE)) {
    refuse("package", "The R package ", name, " is not installed, or does not load. Install it:")
  }
}

# Does not load the packages: that takes seconds, and they may not be needed.
versions <- function() {
  of <- function(name) {
    tryCatch(utils::packageDescription(name)$Version,
      error = function(e) NA_character_, warning = function(w) NA_character_
    )
  }
  list(R = as.character(getRversion()), mgcv = of("mgcv"), msm = of("msm"))
}

restore_seed <- function(seed) {
  if (!is.null(seed)) {
    assign(".Random.seed", seed, envir = globalenv())
  } else if (exists(".Random.seed", envir = globalenv(), inherits = FALSE)) {
    rm(".Random.seed", envir = globalenv())
  }
}

# Names with accents parse only in a UTF-8 locale.
use_utf8 <- function() {
  for (name in c("C.UTF-8", "en_US.UTF-8", ".UTF-8")) {
    if (nzchar(suppressWarnings(Sys.setlocale("LC_CTYPE", name)))) break
  }
}

guarded_call <- function(name, arguments) {
  seed <- get0(".Random.seed", envir = globalenv(), inherits = FALSE)
  settings <- options(
    contrasts = c(unordered = "contr.treatment", ordered = "contr.poly"),
    na.action = "na.omit", OutDec = ".", scipen = 0, digits = 7, keep.source = FALSE
  )
  # Compiling these helpers on first use would take longer than a whole fit, and gain nothing.
  compiling <- compiler::enableJIT(0)
  on.exit({
    compiler::enableJIT(compiling)
    options(settings)
    restore_seed(seed)
  })
  characters <- Sys.getlocale("LC_CTYPE")
  if (!l10n_info()[["UTF-8"]] || !grepl("utf-?8", characters, ignore.case = TRUE)) {
    use_utf8()
    on.exit(Sys.setlocale("LC_CTYPE", characters), add = TRUE)
  }
  seen <- character()
  answer <- tryCatch(
    withCallingHandlers(
      list(value = do.call(name, arguments, quote = TRUE)),
      warning = function(w) {
        seen <<- union(seen, conditionMessage(w))
        invokeRestart("muffleWarning")
      },
      message = function(m) invokeRestart("muffleMessage")
    ),
    error = function(e) {
      kind <- if (inherits(e, "pymsmgam_refusal")) e$kind else "r"
      list(kind = kind, error = enc2utf8(conditionMessage(e)))
    },
    interrupt = function(i) list(kind = "interrupt", error = "")
  )
  c(answer, list(warnings = enc2utf8(seen)))
}
