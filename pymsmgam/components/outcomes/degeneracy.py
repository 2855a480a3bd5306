"""States that a fit has left empty, or narrowed onto one value."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymsmgam import say
from pymsmgam._types import Floats
from pymsmgam.components.outcomes.distributions import Parametric
from pymsmgam.components.outcomes.emission import Measured
from pymsmgam.design.specification import Specification

_FEWEST_ROWS = 2
_COLLAPSED = 0.95  # share of a state's measurements that have one value


def degenerate_states(
    specification: Specification, measured: Sequence[Measured], probabilities: Floats
) -> Iterator[str]:
    """From the probability of each state on each closing row, given all the data."""
    for state in sorted({i for part in measured for i in part.model.states}):
        label = specification.states[state]
        if (rows := probabilities[state].sum()) < _FEWEST_ROWS:
            yield (
                f"Hardly anyone is seen in state {label!r}: about {rows:.1f} rows in all, so its "
                "outcomes and exits mean nothing. Fit a model without it."
            )
            continue
        for name, column in zip(specification.measured, measured, strict=True):
            model, values = column.model, column.values[column.present]
            if (
                not isinstance(model, Parametric)
                or model.family.support.discrete
                or state not in model.states
            ):
                continue
            distinct, index = np.unique(np.clip(values, *model.detection), return_inverse=True)
            shares = np.bincount(index, probabilities[state, column.present])
            if shares.max() > _COLLAPSED * shares.sum():
                yield (
                    f"State {label!r} has collapsed onto one value of {name!r}, "
                    f"{distinct[shares.argmax()]:g}, so its spread and the likelihood mean "
                    "nothing. If that value is a code, make it missing; if it is a limit, give "
                    f"it in detection=. Otherwise use {say.option(shared_scale=True)}, or fewer "
                    "states."
                )
