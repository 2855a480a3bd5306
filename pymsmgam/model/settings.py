"""The arguments of `Model.fit`, checked and completed from a preset."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from numbers import Integral
from typing import Literal

import numpy as np

from pymsmgam._types import Floats, Times
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, listing, require_choice
from pymsmgam.record.contents import Settings
from pymsmgam.results.tables import penalty_names

_QUICK_WHEN_DENSE = 600  # coefficients
_LARGEST_SP = 1e100


class Preset(Enum):
    """Stands for a grid that is left to the preset, as None has a meaning of its own."""

    GRID = "the preset's"

    def __repr__(self) -> str:
        return "..."


@dataclass(frozen=True)
class Method:
    grid: Times | None
    criterion: str
    information: str

    @classmethod
    def of(
        cls,
        preset: str | None,
        grid: Times | Preset | None,
        criterion: str | None,
        information: str | None,
    ) -> "Method":
        require_choice("preset", preset or "paper", tuple(PRESETS))
        base = PRESETS[preset or "paper"]
        method = cls(
            base.grid if isinstance(grid, Preset) else grid,
            base.criterion if criterion is None else criterion,
            base.information if information is None else information,
        )
        require_choice("criterion", method.criterion, ("ubre", "reml", "marginal"))
        require_choice("information", method.information, ("outer", "observed"))
        return method

    @property
    def exact(self) -> bool:
        return isinstance(self.grid, str) and self.grid == "exact"

    def require_suited(self, specification: Specification) -> None:
        if specification.clocked.any() and not self.exact:
            raise ModelError(
                "Rates that depend on the stay cannot be frozen or put on a grid. Leave preset= "
                "and grid= out, or pass grid='exact'."
            )


def default_preset(specification: Specification) -> Literal["accurate"] | None:
    """Models that the paper's method has always fitted keep it."""
    newer = specification.duration or specification.outcomes or specification.initial_formula
    return "accurate" if newer else None


PRESETS = {
    "paper": Method(None, "ubre", "outer"),
    "accurate": Method("exact", "marginal", "observed"),
}


def suits_blocks(design: Design, settings: Settings) -> bool:
    """Whether a random effect of many levels may be fitted by its block structure.

    UBRE often cycles on such a term, and its answer then depends on the route. So it keeps the
    dense one for as long as that is quick.
    """
    quick = settings.criterion == "ubre" and design.size <= _QUICK_WHEN_DENSE
    return (
        settings.cluster is None
        and not (settings.sp == 0).any()
        and (design.has_many_levels or not quick)
    )


def checked_count(name: str, count: object) -> int:
    if not isinstance(count, Integral) or int(count) < 1:
        raise ModelError(f"{name} must be a positive whole number, not {count!r}.")
    return int(count)


def given_sp(design: Design, sp: Sequence[float | None] | Floats | float | None) -> Floats:
    """One for each penalty, from the argument or else from the formulas; NaN to be chosen."""
    written = np.concatenate([np.empty(0), *(slot.part.sp for slot in design.smooths)])
    written = np.where(written < 0, np.nan, written)
    if sp is None:
        return written
    entries = np.atleast_1d(np.asarray(sp, dtype=object)).tolist()
    # The table of smooths has a row without sp for each unpenalised one; accept its column whole.
    rows = [bool(s.part.penalties) for s in design.smooths for _ in s.part.penalties or [0]]
    if len(entries) == len(rows):
        entries = [entry for entry, penalised in zip(entries, rows, strict=True) if penalised]
    try:
        valid = all(entry is None or 0 <= entry <= _LARGEST_SP for entry in entries)
    except (TypeError, ValueError):
        valid = False
    if not valid or len(entries) != len(written):
        raise ModelError(
            f"sp needs {len(written)} finite numbers, zero or more (or None to choose one), for: "
            f"{listing(penalty_names(design))}. It was {sp!r}."
        )
    given = np.array(entries, dtype=float)
    return np.where(np.isnan(given), written, given)
