"""The arguments of `Model.fit`, checked and completed from a preset."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from numbers import Integral
from typing import Any

import numpy as np

from pymsmgam import say
from pymsmgam._sizes import MOST_STARTS, require_at_most
from pymsmgam._types import Floats, Times
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, listing, require_choice
from pymsmgam.likelihood.grid import cell_cuts
from pymsmgam.record.contents import Settings
from pymsmgam.results.tables import penalty_names

_LARGEST_SP = 1e100


class Preset(Enum):
    """Stands for a grid that is left to the preset, as None has a meaning of its own."""

    GRID = "the preset's"

    def __repr__(self) -> str:
        return "..."


@dataclass(frozen=True)
class Method:
    """How to fit, as far as it was asked for. The design settles the rest."""

    preset: str | None
    grid: Times | None
    criterion: str | None
    information: str | None
    starts: int | None

    @classmethod
    def of(
        cls,
        specification: Specification,
        preset: str | None,
        grid: Times | Preset | None,
        *rest: Any,
    ) -> "Method":
        """Models that the paper's method has always fitted keep it."""
        preset = preset or next((c.preset for c in specification.components if c.preset), None)
        require_choice("preset", preset or "paper", ("paper", "accurate"))
        if isinstance(grid, Preset):
            grid = "exact" if preset == "accurate" else None
        return cls(preset, grid, *rest)

    @property
    def continuous(self) -> bool:
        return isinstance(self.grid, str) and self.grid == "exact"

    def cuts(self, times: Floats) -> Floats | None:
        return None if self.continuous else cell_cuts(self.grid, times)

    def settings(
        self,
        design: Design,
        sp: Floats,
        method: str,
        max_iter: int,
        cuts: Floats | None,
        cluster: str | None,
    ) -> Settings:
        accurate = self.preset == "accurate" or (self.preset is None and design.has_many_levels)
        criterion, information = ("marginal", "observed") if accurate else ("ubre", "outer")
        criterion = criterion if self.criterion is None else self.criterion
        information = information if self.information is None else self.information
        require_choice("criterion", criterion, ("ubre", "reml", "marginal"))
        require_choice("information", information, ("outer", "observed"))
        starts = (
            (None if self.continuous else 1)
            if self.starts is None
            else checked_count("starts", self.starts)
        )
        require_at_most("starts", starts or 1, MOST_STARTS)
        how = cuts, cluster, self.continuous, self.preset, starts
        return Settings(sp, criterion, information, method, max_iter, *how)


def checked_count(name: str, count: object) -> int:
    if not isinstance(count, Integral) or int(count) < 1:
        raise ModelError(f"{name} must be a positive whole number, not {count!r}.")
    return int(count)


def given_sp(design: Design, sp: Sequence[float | None] | Floats | float | None) -> Floats:
    """One for each penalty, from the argument or else from the formulas; NaN to be chosen."""
    written = np.concatenate([np.empty(0), *(slot.basis.sp for slot in design.smooths)])
    written = np.where(written < 0, np.nan, written)
    if sp is None:
        return written
    entries = np.atleast_1d(np.asarray(sp, dtype=object)).tolist()
    # The table of smooths has a row without sp for each unpenalised one; accept its column whole.
    rows = [bool(s.basis.penalties) for s in design.smooths for _ in s.basis.penalties or [0]]
    if len(entries) == len(rows):
        entries = [entry for entry, penalised in zip(entries, rows, strict=True) if penalised]
    try:
        valid = all(entry is None or 0 <= entry <= _LARGEST_SP for entry in entries)
    except (TypeError, ValueError):
        valid = False
    if not valid or len(entries) != len(written):
        raise ModelError(
            f"sp needs {len(written)} finite numbers, zero or more (or {say.either('None', 'NA')} "
            f"to choose one), for: {listing(penalty_names(design))}. It was {say.value(sp)}."
        )
    given = np.array(entries, dtype=float)
    return np.where(np.isnan(given), written, given)
