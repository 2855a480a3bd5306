# The one Python child process. Requests and answers are files, and the pipes carry their names.

child <- new.env(parent = emptyenv())

managed_python <- function(folder = file.path(tools::R_user_dir("msmgam"), "python")) {
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

# R's own settings would mislead the R that Python embeds, and its library path Python itself.
child_environment <- function() {
  all <- Sys.getenv()
  kept <- stats::setNames(as.character(all), names(all))
  kept <- kept[
    !grepl("^(R_TESTS|R_SESSION_.*|R_LIBS|R_DEFAULT_PACKAGES|LD_LIBRARY_PATH)$", names(kept))
  ]
  c(kept, R_LIBS = paste(.libPaths(), collapse = .Platform$path.sep))
}

# processx draws random names, which must not move the user's stream.
keeping_seed <- function(code) {
  seed <- globalenv()$.Random.seed
  if (!is.null(seed)) {
    on.exit(assign(".Random.seed", seed, envir = globalenv()))
  }
  code
}

has_pymsmgam <- function(python) {
  probe <- "import importlib.util as u, sys; sys.exit(u.find_spec('pymsmgam') is None)"
  nzchar(python) &&
    file.exists(python) &&
    keeping_seed(processx::run(
      python,
      c("-I", "-c", probe),
      env = child_environment(),
      error_on_status = FALSE
    ))$status ==
      0
}

find_python <- function() {
  named <- getOption("msmgam.python", Sys.getenv("MSMGAM_PYTHON"))
  usual <- c(managed_python(), Sys.getenv("RETICULATE_PYTHON"), Sys.which(c("python3", "python")))
  Find(has_pymsmgam, path.expand(if (nzchar(named)) named else unname(usual)))
}

#' Set up the Python side
#'
#' `install_backend()` makes a private Python environment, and installs pymsmgam in it. To use an
#' environment of your own instead, name its Python in the option `msmgam.python` or the variable
#' `MSMGAM_PYTHON`. Python starts at the first fit, and stops with R or at `stop_backend()`.
#'
#' @param source What pip is to install: a checkout's folder, or a `git+` URL. By default, the
#'   repository and commit that `remotes::install_git()` took this package from.
#' @param python Python 3.11 or later, to make the environment with.
#' @return `install_backend()` gives the new Python's path, and `backend_available()` whether there
#'   is one with pymsmgam.
#' @examples
#' backend_available()
#' @importFrom tools R_user_dir
#' @export
install_backend <- function(source = NULL, python = Sys.which("python3")) {
  if (is.null(source)) {
    source <- own_source()
  }
  if (!nzchar(python)) {
    refuse("backend", "Python was not found. Install 3.11 or later, and pass python=.")
  }
  stop_backend()
  target <- managed_python()
  show <- function(line, process) {
    if (grepl("^(Collecting|Installing collected|Successfully installed)", line)) {
      message("  ", strtrim(sub(" [(]from .*", "", line), 76))
    }
  }
  step <- function(doing, program, ...) {
    message(doing)
    done <- keeping_seed(processx::run(
      program,
      c(...),
      env = c(child_environment(), RPY2_CFFI_MODE = "ABI", PYTHONUNBUFFERED = "1"),
      error_on_status = FALSE,
      stderr_to_stdout = TRUE,
      stdout_line_callback = show
    ))
    if (done$status != 0) refuse("backend", "The backend could not be installed:\n", done$stdout)
  }
  folder <- dirname(dirname(target))
  step(paste("1/3 Making a Python environment in", folder), python, "-m", "venv", "--clear", folder)
  # Compiling every module of every library takes longer than the rest, and most are never used.
  step(
    "2/3 Installing pymsmgam, which can take a minute or two",
    target,
    "-m",
    "pip",
    "install",
    "--no-compile",
    "--",
    path.expand(source)
  )
  step("3/3 Checking that it can reach R and mgcv", target, "-I", "-m", "pymsmgam", "check")
  message("The backend is ready.")
  invisible(target)
}

own_source <- function() {
  about <- utils::packageDescription("msmgam")
  url <- about$RemoteUrl
  if (identical(about$RemoteType, "github")) {
    url <- paste("https://github.com", about$RemoteUsername, about$RemoteRepo, sep = "/")
  }
  if (is.null(url)) {
    refuse("backend", "Say where pymsmgam is: install_backend(\"path/to/the/checkout\").")
  }
  if (dir.exists(url)) {
    url <- paste0("file://", normalizePath(url, "/"))
  }
  if (identical(about$RemoteType, "local")) {
    return(dirname(about$RemoteUrl))
  }
  paste0("git+", sub("^([^/:]+@[^/:]+):", "ssh://\\1/", url), "@", about$RemoteSha)
}

#' @rdname install_backend
#' @export
backend_available <- function() running() || !is.null(find_python())

#' @rdname install_backend
#' @export
stop_backend <- function() {
  if (!is.null(child$process)) {
    child$process$kill()
  }
  child$process <- NULL
  invisible()
}

.onUnload <- function(libpath) stop_backend()

running <- function() {
  identical(child$owner, Sys.getpid()) && !is.null(child$process) && child$process$is_alive()
}

start_backend <- function() {
  python <- find_python()
  if (is.null(python)) {
    refuse(
      "backend",
      "msmgam needs the Python package pymsmgam, and found no Python that has it. ",
      "Run msmgam::install_backend() once, or name one in options(msmgam.python = )."
    )
  }
  child$log <- tempfile("msmgam", fileext = ".log")
  child$inherited <- c(child$inherited, child$process) # a forked R must not collect its parent's
  child$owner <- Sys.getpid()
  child$process <- keeping_seed(processx::process$new(
    python,
    c("-I", "-m", "pymsmgam.r._server"),
    stdin = "|",
    stdout = "|",
    stderr = child$log,
    env = child_environment()
  ))
}

# NULL if the child died. An interrupt ends the child, and so the work.
exchange <- function(request) {
  if (!running()) {
    start_backend()
  }
  path <- tempfile("msmgam", fileext = ".json")
  answered <- FALSE
  on.exit({
    unlink(path)
    if (!answered) stop_backend()
  })
  json <- jsonlite::toJSON(request, auto_unbox = TRUE, null = "null", na = "null")
  writeLines(enc2utf8(json), path, useBytes = TRUE)
  line <- paste0(jsonlite::toJSON(enc2utf8(path), auto_unbox = TRUE), "\n")
  tryCatch(child$process$write_input(line), error = function(e) NULL)
  while (!answered && child$process$is_incomplete_output()) {
    child$process$poll_io(200)
    answered <- length(child$process$read_output_lines()) > 0
  }
  if (answered) jsonlite::read_json(path)
}

# Call a public function of pymsmgam, or a method of a fit, and raise what it raised.
backend <- function(name, arguments, fit = NULL, seed = NULL) {
  force(seed)
  request <- function(whole) {
    list(
      version = 2L,
      folder = enc2utf8(getwd() %or% tempdir()),
      name = name,
      seed = seed,
      fit = encode(fit, whole),
      arguments = encode(arguments, whole)
    )
  }
  answer <- exchange(request(FALSE))
  if (is.null(answer) || isTRUE(answer$forgotten)) {
    answer <- exchange(request(TRUE))
  }
  if (is.null(answer)) {
    said <- paste(utils::tail(readLines(child$log, warn = FALSE), 15), collapse = "\n")
    refuse(
      "backend",
      "Python stopped without an answer. install_backend() sets it up afresh.\n",
      said
    )
  }
  for (item in answer$warnings) {
    caution(item$kind, item$message)
  }
  if (!is.null(answer$error)) {
    refuse(answer$error$kind, answer$error$message)
  }
  decode(answer$value)
}

refuse <- function(kind, ...) {
  classes <- c(paste0("msmgam_", kind, "_error"), "msmgam_error")
  stop(errorCondition(paste0(...), class = classes, call = child$caller))
}

caution <- function(kind, ...) {
  classes <- c(paste0("msmgam_", kind, "_warning"), "msmgam_warning")
  warning(warningCondition(paste0(...), class = classes, call = child$caller))
}

# Conditions within `code` show the function that the user called, without its long arguments.
with_caller <- function(call, code) {
  if (!is.null(child$caller)) {
    return(code)
  }
  child$caller <- if (is.language(call[[1]])) call[1]
  on.exit(child$caller <- NULL)
  code
}
