"""Arguments, and turning every failure into one message."""

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pymsmgam._version import __version__
from pymsmgam.cli import check, demo, fit, model_file, subjects
from pymsmgam.errors import PymsmgamError


def _on_new_subjects(command: argparse.ArgumentParser) -> argparse.ArgumentParser:
    command.add_argument("fit", type=Path, metavar="MODEL.json", help="a saved fit")
    command.add_argument("data", type=Path, metavar="DATA", help="with the fit's own columns")
    command.add_argument("--model", type=Path, metavar="MODEL.toml", help="to read or convert DATA")
    command.add_argument("--out", type=Path, metavar="FILE", help="a CSV file (default: print it)")
    command.add_argument("--overwrite", action="store_true", help="replace that file")
    command.add_argument("--level", type=float, default=0.95, help="of the limits")
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--exclude", nargs="+", metavar="TERM", help="smooths to set to zero")
    command.add_argument("--marginal", nargs="+", metavar="TERM", help="random effects to average")
    return command


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pymsmgam", description="Multistate Markov models with penalised-spline hazards."
    )
    parser.add_argument("--version", action="version", version=f"pymsmgam {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    command = commands.add_parser("demo", help="reproduce the paper's heart transplant analysis")
    command.add_argument(
        "--plot",
        type=Path,
        default=Path("cav_hazards.png"),
        help="where to save the plot (default: %(default)s)",
    )
    command.set_defaults(run=lambda given: demo.run(given.plot))

    command = commands.add_parser("fit", help="fit a model file to a data file")
    command.add_argument(
        "data", type=Path, metavar="DATA", help="CSV, Excel, Parquet, Stata, SPSS, SAS or R data"
    )
    command.add_argument("model", type=Path, metavar="MODEL.toml", help="see 'pymsmgam example'")
    command.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="folder for the results"
    )
    command.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    command.add_argument("--no-report", action="store_true", help="skip report.html, to be quicker")
    command.set_defaults(
        run=lambda given: fit.run(
            given.data, given.model, given.out, given.overwrite, not given.no_report
        )
    )

    command = _on_new_subjects(
        commands.add_parser("forecast", help="forecast each subject from a saved fit")
    )
    command.add_argument(
        "--ahead",
        type=float,
        nargs="+",
        help="times from each last row (default: 0, a tenth and a quarter of the fit's range)",
    )
    command.add_argument("--draws", type=int, default=200, help="for the limits; 0 skips them")
    command.add_argument("--time-in-states", action="store_true", help="add the time in each state")
    command.add_argument("--quantiles", type=float, nargs="+", help="of each outcome")
    command.set_defaults(run=subjects.forecast)

    command = _on_new_subjects(
        commands.add_parser("score", help="score a saved fit on other subjects")
    )
    command.add_argument("--landmarks", type=float, nargs="+", help="times to forecast from")
    command.add_argument("--horizons", type=float, nargs="+", help="times ahead of each landmark")
    command.add_argument("--cause", nargs="+", help="the absorbing states to score (default: all)")
    command.set_defaults(run=subjects.score)

    command = commands.add_parser("example", help="print an example model file")
    command.set_defaults(run=lambda _: print(model_file.EXAMPLE.read_text("utf-8"), end=""))

    command = commands.add_parser("check", help="check R, mgcv, msm and rpy2")
    command.set_defaults(run=lambda _: check.run())
    return parser


@contextmanager
def _tidy_on_termination() -> Iterator[None]:
    """SIGTERM unwinds the stack, as Ctrl-C does, so that no temporary file is left."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    given = _parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), _tidy_on_termination():
        warnings.showwarning = lambda message, *_, **__: print(
            f"warning: {message}", file=sys.stderr
        )
        try:
            return given.run(given) or 0
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
        except BrokenPipeError:  # the reader, such as head, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (PymsmgamError, OSError) as error:
            message = str(error)
        except Exception as error:
            if os.environ.get("PYMSMGAM_TRACEBACK"):
                raise
            message = (
                f"unexpected {type(error).__name__}: {error}. Set PYMSMGAM_TRACEBACK=1 for details."
            )
    print(f"error: {message}", file=sys.stderr)
    return 1
