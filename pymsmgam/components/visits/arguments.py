"""`Visits`."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymsmgam import say
from pymsmgam.data.columns import plain_label
from pymsmgam.design.arguments import formula_text
from pymsmgam.errors import ModelError


@dataclass(frozen=True)
class Visits:
    """The rate at which subjects seek visits in each living state, for ``Model(visits=)``.

    Formulas may use ``since_visit``, the time since the previous visit, and ``last_seen``, the
    state that was recorded there.

    Parameters
    ----------
    formula : str or dict, default "1"
        For the log rate, with coefficients of its own in each state. A dict gives one by state.
    shared : str, optional
        Terms whose coefficients are common to all states.
    ratio : dict, optional
        By state, its rate over that of the first living state, held fixed. Such a state shares the
        first one's coefficients.
    """

    formula: str | Mapping[Any, str] = "1"
    shared: str | None = None
    ratio: Mapping[Any, float] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.formula, Mapping):
            formulas = {
                plain_label(s): formula_text(x, say.function("Visits"))
                for s, x in self.formula.items()
            }
            object.__setattr__(self, "formula", formulas)
        else:
            object.__setattr__(self, "formula", formula_text(self.formula, say.function("Visits")))
        if self.shared is not None:
            object.__setattr__(
                self, "shared", formula_text(self.shared, f"shared= of {say.function('Visits')}")
            )
        if self.ratio is None:
            return
        if not isinstance(self.ratio, Mapping) or not all(
            isinstance(x, Real) and 0 < float(x) < np.inf for x in self.ratio.values()
        ):
            raise ModelError(
                f"ratio must give states positive numbers, as in {say.value({2: 3})}, not "
                f"{say.value(self.ratio)}."
            )
        object.__setattr__(self, "ratio", {plain_label(s): float(x) for s, x in self.ratio.items()})

    def __hash__(self) -> int:
        return hash(self.shared)
