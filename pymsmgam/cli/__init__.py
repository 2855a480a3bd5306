"""The ``pymsmgam`` command."""

from pymsmgam.cli.main import main

__all__ = ["main"]
