"""``pymsmgam check``: is everything that we need there, and does it work?"""

import platform
import textwrap
from collections.abc import Callable
from importlib import metadata

from pymsmgam import rbridge
from pymsmgam._version import __version__
from pymsmgam.errors import PymsmgamError, RError
from pymsmgam.rbridge import startup


def _r() -> str:
    return str(startup.r_home())


def _rpy2() -> str:
    try:
        found = f"{metadata.version('rpy2')}, rpy2-rinterface {metadata.version('rpy2-rinterface')}"
    except metadata.PackageNotFoundError as error:
        raise RError(
            f"{error.name} is not installed. Run: {startup.reinstall(startup.r_home())}"
        ) from None
    return f"{found}; starts R {rbridge.versions()['R']}"


def _package(name: str) -> str:
    rbridge.call("need_package", name=name)
    return str(rbridge.versions()[name])


def run() -> int:
    print(f"pymsmgam {__version__} on Python {platform.python_version()}")
    checks: dict[str, Callable[[], str]] = {
        "R": _r,
        "rpy2": _rpy2,
        "mgcv": lambda: _package("mgcv"),
        "msm": lambda: _package("msm"),
    }
    failed: list[str] = []
    for name, check in checks.items():
        if blocking := [other for other in failed if other in ("R", "rpy2")]:
            print(f"{name:6}not checked until {blocking[0]} works")
            continue
        try:
            print(f"{name:6}ok       {check()}")
        except PymsmgamError as error:
            failed.append(name)
            print(f"{name:6}PROBLEM  {textwrap.indent(str(error), ' ' * 15).lstrip()}")
    return 1 if failed else 0
