"""The arguments of `Model`, each checked and put in a canonical, hashable form."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from pymsmgam import say
from pymsmgam._types import Pair
from pymsmgam.data.columns import plain_label
from pymsmgam.errors import ModelError, require_flag

EVENTS = "events"


Knots: TypeAlias = tuple[tuple[str, tuple[float, ...] | str], ...]


@dataclass(frozen=True)
class Shared:
    """A formula whose coefficients are common to several transitions.

    Parameters
    ----------
    formula : str
        The right-hand side of an mgcv formula. It adds no intercept unless it writes ``1``.
        To share a baseline, write ``1`` here and ``0`` in the transitions' own formulas.
    on : list of (from, to), or dict, optional
        The transitions that share it; by default, all. A dict gives each a multiplier of the
        effect: ``{(1, 2): 1, (2, 1): -1}`` makes it equal and opposite.
    errors : bool, default False
        Share it between the ``(true, observed)`` errors of ``misclassification=`` instead.
    """

    formula: str
    on: Iterable[Pair] | Mapping[Pair, float] | None = None
    errors: bool = False
    _multipliers: tuple[float, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "formula", formula_text(self.formula, say.function("Shared")))
        require_flag("errors", self.errors)
        if isinstance(self.on, Mapping):
            values = list(self.on.values())
            if not all(isinstance(x, Real) and 0 < abs(float(x)) < np.inf for x in values):
                raise ModelError(
                    f"on= needs a finite, nonzero multiplier for each transition, not {values}."
                )
            if any(value != 1 for value in values):
                object.__setattr__(self, "_multipliers", tuple(map(float, values)))
        if self.on is not None:
            object.__setattr__(self, "on", checked_pairs(self.on, "on="))

    def __repr__(self) -> str:
        errors = ", errors=True" * self.errors
        return f"Shared(formula={self.formula!r}, on={self._written!r}{errors})"

    @property
    def _written(self) -> Iterable[Pair] | None:
        if self.on is None or not self._multipliers:
            return self.on
        return dict(zip(self.on, self._multipliers, strict=True))


def formula_text(formula: object, owner: str) -> str:
    if not isinstance(formula, str):
        raise ModelError(f"{owner} needs a formula as text, such as '1' or 'x', not {formula!r}.")
    # R would end the formula at a line break, so join the lines, less their comments.
    lines = [re.sub(r"#[^'\"`]*$", "", line).strip() for line in formula.splitlines()]
    return " ".join(filter(None, lines)).removeprefix("~").strip()


def checked_pairs(items: object, role: str, loops: bool = True) -> tuple[Pair, ...]:
    pairs = []
    for item in items if isinstance(items, Iterable) else [items]:
        pair = tuple(map(plain_label, item)) if isinstance(item, tuple | list) else ()
        if len(pair) != 2 or not all(isinstance(state, str | int | float) for state in pair):
            raise ModelError(
                f"{role} takes pairs of states, such as {say.value((1, 2))}, not {say.value(item)}."
            )
        if (pair[0] == pair[1] and not loops) or pair in pairs:
            raise ModelError(
                f"{role} has {pair}: list each pair of {'different ' * (not loops)}states once."
            )
        pairs.append((pair[0], pair[1]))
    if not pairs:
        raise ModelError(f"{role} needs at least one pair of states.")
    return tuple(pairs)


def checked_knots(knots: Mapping[str, Iterable[float] | str] | None) -> Knots:
    try:
        return tuple((str(name), _positions(at)) for name, at in (knots or {}).items())
    except (AttributeError, TypeError, ValueError):
        raise ModelError(
            "knots must map variables to finite positions, as in "
            f"{say.value({'years': [0, 2, 5]})}, or to 'events'."
        ) from None


def _positions(at: Iterable[float] | str) -> tuple[float, ...] | str:
    if isinstance(at, str) and at == EVENTS:
        return at
    positions = () if isinstance(at, str | Mapping) else tuple(map(float, at))
    if len(positions) < 2 or not np.isfinite(positions).all():
        raise ValueError
    return positions


def as_pairs(value: Any) -> Any:
    """A dict as a list of pairs, for a saved file: JSON's keys are text, and states need not be."""
    if not isinstance(value, dict):
        return value
    return [(key, as_pairs(item)) for key, item in value.items()]


def from_pairs(value: Any) -> Any:
    return {key: from_pairs(item) for key, item in value} if isinstance(value, list) else value
