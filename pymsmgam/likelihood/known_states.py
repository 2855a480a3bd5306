"""Terms of the likelihood that run from one known state to the next row: the common, fast case.

From state r at s to a row at t, the term is the sum over j of P_rj(s, t) e_j, where e_j is 1 if
the row allows state j (Kalbfleisch and Lawless, 1985, JASA 80:863). At a dated entry to d, e_j is
the rate q_jd(t), as in the paper's section 3.1.
"""

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.intervals import Intervals
from pymsmgam.likelihood.observations import Observations
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.transition_matrices import TransitionMatrices


class KnownStates:
    """Intervals that are independent of each other, and whose emissions have no parameters."""

    def __init__(
        self, observations: Observations, rates: Predictors, index: Ints, method: str
    ) -> None:
        # With the longest first, they are already in the order that `Intervals` works in.
        index = index[np.argsort(-observations.pieces[index], kind="stable")]
        self.index, self.size = index, rates.size
        self._intervals = Intervals(observations, rates, index, method)
        self._before = observations.sets.take(observations.start[index], axis=1)
        self._emission = observations.sets.take(observations.end[index], axis=1)

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        return np.log(self._at(gamma, offsets).value(self._before, self._emission))

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        value, slopes = self._at(gamma, offsets).slopes(self._before, self._emission)
        slopes /= value
        return np.log(value), slopes

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        transitions = self._at(gamma, offsets)
        value, slopes = transitions.slopes(self._before, self._emission)
        slopes /= value
        second = transitions.second_derivatives(self._before * (weight / value), self._emission)
        return (slopes * weight) @ slopes.T - second

    def _at(self, gamma: Floats, offsets: Offsets) -> TransitionMatrices:
        return TransitionMatrices(self._intervals, self._intervals.nodes.values(gamma, offsets))
