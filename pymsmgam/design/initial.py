"""The distribution of the true state on a first row, as a function of logits."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymsmgam._types import Bools, Floats


@dataclass(frozen=True)
class InitialDistribution:
    """The true state on a first row. Each of ``estimated[1:]`` has a logit against the first."""

    fixed: Floats  # (states,)
    estimated: tuple[int, ...]  # the states that share what the fixed ones leave

    @property
    def count(self) -> int:
        """Of its logits."""
        return len(self.estimated[1:])

    @property
    def possible(self) -> Bools:
        return self.probabilities(np.zeros((self.count, 1)))[:, 0] > 0

    def probabilities(self, logits: Floats) -> Floats:
        probabilities = np.repeat(self.fixed[:, None], logits.shape[1], axis=1)
        if self.estimated:
            probabilities[list(self.estimated)] = (1 - self.fixed.sum()) * self._shares(logits)
        return probabilities

    def log_slopes(self, logits: Floats) -> Floats:
        """Derivatives of the log probabilities, of shape (states, logits, n)."""
        slopes = np.zeros((len(self.fixed), *logits.shape))
        if self.estimated:
            own = np.eye(len(self.estimated))[:, 1:, None]
            slopes[list(self.estimated)] = own - self._shares(logits)[1:]
        return slopes

    @staticmethod
    def _shares(logits: Floats) -> Floats:
        return softmax(np.vstack([np.zeros(logits.shape[1]), logits]), axis=0)
