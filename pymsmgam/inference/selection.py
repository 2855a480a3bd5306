"""The smoothing parameters of one fit, from one search for them to the next."""

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.curvature import Curvature
from pymsmgam.inference.marginal_likelihood import TREND_SD, MarginalSearch, weak_trends
from pymsmgam.inference.protocol import L
from pymsmgam.inference.scoring import Optimiser
from pymsmgam.inference.smoothing import GIVEN, UNSETTLED, FixedPointSearch, Round, Search


class Selection:
    """Under the marginal likelihood, ``sp`` ends with the precision of a prior on each trend."""

    def __init__(
        self,
        optimiser: Optimiser[L],
        given: Floats,
        criterion: str,
        slack: float = 1.0,
        first: Floats | None = None,
    ) -> None:
        """Those that are NaN in ``given`` are chosen, from ``first`` or else a moderate smooth."""
        self._penalties = penalties = optimiser.likelihood.coordinates.penalties
        self._criterion, self._slack = criterion, slack
        if criterion == "marginal":
            given = np.pad(given, (0, len(penalties) + len(penalties.trends) - len(given)))
        self.chosen, self._sp = np.isnan(given), given.copy()
        self._searches: list[Search] = []
        if self.chosen.any():
            ranges = penalties.ranges(optimiser.point.outer, optimiser.likelihood.unit)
            self._ranges = ranges[:, np.flatnonzero(self.chosen)]
            low, moderate, high = np.exp(self._ranges)
            self._sp[self.chosen] = (
                moderate if first is None else np.clip(first[self.chosen], low, high)
            )

    @property
    def sp(self) -> Floats:
        return self._sp.copy()

    @property
    def penalty(self) -> Curvature:
        return self._penalties.total(self._sp)

    @property
    def outcome(self) -> str:
        if not self.chosen.any():
            return GIVEN
        return self._searches[-1].outcome or UNSETTLED

    @property
    def rounds(self) -> list[Round]:
        return [each for search in self._searches for each in search.rounds]

    def search(self) -> Search | None:
        """A new search, which moves ``sp`` on from where it is. None if there is none to choose."""
        if not self.chosen.any():
            return None
        kind = MarginalSearch if self._criterion == "marginal" else FixedPointSearch
        self._searches.append(
            kind(self._sp, self.chosen, self._ranges, self._criterion, self._slack)
        )
        return self._searches[-1]

    def hold_weak_trends(self, optimiser: Optimiser[L]) -> bool:
        """Give a prior to each straight line that needs one, and say whether any got a new one."""
        if self._criterion != "marginal" or not len(self._penalties):
            return False
        precisions = self._sp[len(self._penalties) :]
        new = weak_trends(optimiser, self.penalty) & (precisions == 0)
        precisions[new] = optimiser.likelihood.unit / TREND_SD**2
        return bool(new.any())
