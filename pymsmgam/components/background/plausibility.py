"""Setting the deaths that a life table expects beside those that were seen."""

from collections.abc import Callable, Mapping

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.data.sample import Sample
from pymsmgam.errors import DataWarning, warn

_TOO_MANY = 2.5  # expected for each one seen; healthy volunteers reach about 2
_TOO_FEW, _BRIEF = 50, 0.15  # seen for each one expected, in a follow-up of so many years
_POINTS = (np.arange(4) + 0.5) / 4


def deaths(
    sample: Sample, dead: Bools, log_rate: Callable[[Mapping[str, Floats]], Floats]
) -> Floats:
    """Those observed, and those expected in the same time at risk."""
    rows = sample.rows
    opening = np.flatnonzero(~rows.last)
    start, length = rows.time[opening], rows.time[opening + 1] - rows.time[opening]
    rates = np.mean(
        [np.exp(log_rate(sample.at(opening, start + x * length))) for x in _POINTS], axis=0
    )
    weight = rows.weight / (1 if rows.counts else rows.weight.mean())
    return np.array([weight @ (dead & ~rows.first), weight[opening] @ (rates * length)])


def check_deaths(observed: float, expected: float, unit: str | None, years: float) -> None:
    """``unit`` is None for a column of rates. ``years`` is the longest follow-up, as it implies."""
    too_many = expected > _TOO_MANY * (observed + 2 * np.sqrt(observed + 1))
    too_few = unit is not None and observed > _TOO_FEW * expected and years < _BRIEF
    if not (too_many or too_few):
        return
    cause = "The column must hold rates of death for each unit of the data's time."
    if unit is not None:
        cause = (
            f"The life table takes the data's time to be in {unit}, which makes the longest "
            f"follow-up {years:.3g} years. If that is wrong, pass it the right unit=. Check too "
            "that its column holds yearly rates of death, and the data's ages years."
        )
    warn(
        f"The background rates expect {expected:,.1f} deaths, and "
        f"{observed:,.0f} were seen. {cause}",
        DataWarning,
    )
