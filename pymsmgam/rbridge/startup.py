"""Starting embedded R without disturbing the Python process."""

import ctypes
import locale
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pymsmgam.errors import RError

INSTALL = (
    "Debian or Ubuntu: sudo apt-get install r-base-core r-cran-mgcv r-cran-msm make\n"
    "conda: conda install -c conda-forge r-base r-mgcv r-msm\n"
    "macOS: brew install r && Rscript -e "
    '\'install.packages(c("mgcv", "msm"), repos = "https://cloud.r-project.org")\''
)
_PINNED, _NEWEST = "'rpy2-rinterface==3.6.5'", "'rpy2-rinterface>=3.6.7'"
_OPTIONS = ("pymsmgam", "--quiet", "--no-save", "--no-restore", "--no-init-file")
# rpy2 copies these from R's launcher. They do nothing for the running R, but child processes
# inherit them: with R's library path, a worker can load another Python's library and fail.
_BORROWED = ("LD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH", "EDITOR", "PAGER", "MAKE", "TAR")


def r_home() -> Path:
    """The R installation in use: R_HOME, or else the R on the PATH."""
    home = os.environ.get("R_HOME")
    if not home and (program := shutil.which("R")):
        said = subprocess.run([program, "RHOME"], capture_output=True, text=True, check=False)
        home = said.stdout.strip().rpartition("\n")[2]
    if not home and os.name == "nt":
        from rpy2.situation import r_home_from_registry

        home = r_home_from_registry()
    if not home:
        raise RError(f"R was not found on the PATH. Install R with mgcv and msm:\n{INSTALL}")
    if not (Path(home) / "library" / "base").is_dir():
        raise RError(
            f"R_HOME is {home!r}, which holds no R. Correct or unset it, or install R:\n{INSTALL}"
        )
    return Path(home)


def r_version(home: Path) -> tuple[int, ...]:
    """Read without starting R; empty if it cannot be."""
    description = home / "library" / "base" / "DESCRIPTION"
    text = description.read_text("latin-1") if description.is_file() else ""
    found = re.search(r"^Version: (\d+)\.(\d+)", text, re.MULTILINE)
    return tuple(map(int, found.groups())) if found else ()


def reinstall(home: Path) -> str:
    """The command that installs an rpy2 which suits this R."""
    wanted = _NEWEST if r_version(home) >= (4, 6) else _PINNED
    return f"RPY2_CFFI_MODE=ABI pip install --force-reinstall 'rpy2>=3.6.6' {wanted}"


def start() -> Any:
    """Return ``rpy2.rinterface`` with R running. A session the user started is used as it is."""
    loaded = sys.modules.get("rpy2.rinterface")
    if loaded is not None and loaded.embedded.isinitialized():
        return loaded
    home = r_home()
    # rpy2 also runs Rscript while it starts, and that would read a .Rprofile.
    settings = {"RPY2_CFFI_MODE": os.environ.get("RPY2_CFFI_MODE", "ABI")}
    with _process_preserved(settings | {"R_PROFILE_USER": os.devnull}):
        try:
            _load_library(home)
            release_host_objects()
            import rpy2.rinterface as rinterface

            rinterface.embedded.set_initoptions(_OPTIONS)
            rinterface.initr(interactive=False)
        except Exception as error:  # rpy2 fails with ValueError, OSError or cffi's own error
            raise RError(
                f"rpy2 could not start the R in {home} ({type(error).__name__}: {error}).\n"
                f"If a library was not found, add {home / 'lib'} to LD_LIBRARY_PATH.\n"
                f"Otherwise install the rpy2 that suits this R: {reinstall(home)}\n"
                f"R itself must have its shared library, and make must be present:\n{INSTALL}"
            ) from error
    return rinterface


def release_host_objects() -> None:
    """When R is the host, through reticulate, let it free its dead Python objects now.

    rpy2 lets go of Python's global lock while R runs, and reticulate crashes if R frees one of
    them then. A call through PyDLL keeps the lock.
    """
    if "rpycall" in sys.modules and os.name == "posix":
        ctypes.PyDLL(None).R_gc()


def _load_library(home: Path) -> None:
    """Load this R's library first, or its packages may link to another R's and crash.

    An R built from source has a BLAS of its own, which only its launcher puts on the path.
    """
    for name, mode in (
        ("libRblas", ctypes.RTLD_LOCAL),
        ("libR", ctypes.RTLD_GLOBAL),
        ("libRlapack", ctypes.RTLD_LOCAL),
    ):
        for path in (home / "lib" / f"{name}.so", home / "lib" / f"{name}.dylib"):
            if path.exists():
                ctypes.CDLL(str(path), mode=mode)


@contextmanager
def _process_preserved(settings: dict[str, str]) -> Iterator[None]:
    """Set environment variables for a while; afterwards undo R's changes to the process."""
    environment = {name: os.environ.get(name) for name in (*settings, *_BORROWED)}
    saved_locale = locale.setlocale(locale.LC_ALL)
    handler = signal.getsignal(signal.SIGINT)
    os.environ.update(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rpy2")
            yield
    finally:
        locale.setlocale(locale.LC_ALL, saved_locale)
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        for name, value in environment.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
