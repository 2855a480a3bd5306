"""Hidden states: how they start and how they are misread, as functions of logits."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymsmgam._types import Bools, Floats


@dataclass(frozen=True)
class Misclassification:
    """There is a logit for each of ``errors``, against a correct reading."""

    errors: tuple[tuple[int, int], ...]  # (true, observed) pairs that are estimated
    fixed: Floats  # (states, states): error probabilities that are not

    @property
    def possible(self) -> Bools:
        """Whether the row's true state can be read as the column's."""
        return self.matrices(np.zeros((len(self.errors), 1)))[:, :, 0] > 0

    def matrices(self, logits: Floats) -> Floats:
        """The probability of each reading (column) of each true state (row)."""
        odds = np.repeat(np.eye(len(self.fixed))[:, :, None], logits.shape[1], axis=2)
        for logit, pair in zip(logits, self.errors, strict=True):
            odds[pair] = np.exp(np.clip(logit, -300, 300))
        free = 1 - self.fixed.sum(axis=1)
        return odds * (free[:, None] / odds.sum(axis=1))[:, None] + self.fixed[:, :, None]

    def chances(self, logits: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """The chance, by true state, of a reading in the set ``seen``; and its derivatives.

        An error's logit changes only the chance for its own true state, so each has one row.
        """
        matrices = self.matrices(logits)
        chance = np.einsum("ijn,jn->in", matrices, seen)
        share = (chance - self.fixed @ seen) / (1 - self.fixed.sum(axis=1))[:, None]
        slopes = [matrices[i, j] * (seen[j] - share[i]) for i, j in self.errors]
        return chance, np.reshape(slopes, (len(self.errors), seen.shape[1]))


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
        return self.chances(np.zeros((self.count, 1)))[:, 0] > 0

    def chances(self, logits: Floats) -> Floats:
        chances = np.repeat(self.fixed[:, None], logits.shape[1], axis=1)
        if self.estimated:
            chances[list(self.estimated)] = (1 - self.fixed.sum()) * self._shares(logits)
        return chances

    def log_slopes(self, logits: Floats) -> Floats:
        """Derivatives of the log chances, of shape (states, logits, n)."""
        slopes = np.zeros((len(self.fixed), *logits.shape))
        if self.estimated:
            own = np.eye(len(self.estimated))[:, 1:, None]
            slopes[list(self.estimated)] = own - self._shares(logits)[1:]
        return slopes

    @staticmethod
    def _shares(logits: Floats) -> Floats:
        return softmax(np.vstack([np.zeros(logits.shape[1]), logits]), axis=0)
