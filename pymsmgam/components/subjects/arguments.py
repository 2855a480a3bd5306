"""`Frailty` and `Stayers`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from pymsmgam import say
from pymsmgam._types import Pair
from pymsmgam.design.arguments import checked_pairs, formula_text
from pymsmgam.errors import ModelError


@dataclass(frozen=True)
class Frailty:
    """An unseen normal effect of each subject on their log rates, for ``Model(subjects=)``.

    Parameters
    ----------
    on : list of (from, to), or dict, optional
        The transitions that it acts on; by default, all. A dict gives each a multiplier, or
        "estimate": ``{(1, 2): 1, (2, 1): -1, (2, 3): "estimate"}``.
    sd : float, optional
        Hold its standard deviation at this value.
    """

    on: Iterable[Pair] | Mapping[Pair, float | str] | None = None
    sd: float | None = None
    _multipliers: tuple[float | None, ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        if self.sd is not None and not (isinstance(self.sd, Real) and 0 <= float(self.sd) < np.inf):
            raise ModelError(f"sd must be a number, zero or more, not {self.sd!r}.")
        if self.on is None:
            return
        pairs = checked_pairs(self.on, "on=")
        given = list(self.on.values()) if isinstance(self.on, Mapping) else [1] * len(pairs)
        numbers = [x for x in given if isinstance(x, Real) and np.isfinite(float(x))]
        if len(numbers) + given.count("estimate") < len(given) or (
            "estimate" in given and not any(numbers)
        ):
            raise ModelError(
                "on= needs a finite number or 'estimate' for each transition, and a number other "
                f"than zero to set the scale of those estimated; not {given}."
            )
        object.__setattr__(self, "on", pairs)
        object.__setattr__(
            self, "_multipliers", tuple(None if x == "estimate" else float(x) for x in given)
        )


@dataclass(frozen=True)
class Stayers:
    """An unseen class of subjects who never make some moves, for ``Model(subjects=)``.

    Parameters
    ----------
    formula : str, default "1"
        For the log odds of being one, by the covariates of a subject's first row.
    on : list of (from, to), optional
        The moves that they never make; by default, any move, death included.
    share : float, optional
        Hold their share at this value.
    """

    formula: str = "1"
    on: Iterable[Pair] | None = None
    share: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "formula", formula_text(self.formula, say.function("Stayers")))
        if isinstance(self.on, Mapping):
            raise ModelError(
                f"on= of {say.function('Stayers')} takes a list of transitions, and no multipliers."
            )
        if self.on is not None:
            object.__setattr__(self, "on", checked_pairs(self.on, "on="))
        if self.share is not None and not (
            isinstance(self.share, Real) and 0 <= float(self.share) < 1 and self.formula == "1"
        ):
            raise ModelError("share must be at least 0 and below 1, and cannot have a formula.")
