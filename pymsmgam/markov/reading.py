"""Misclassification and the initial distribution, as functions of their logits."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymsmgam._types import Bools, Floats


@dataclass(frozen=True)
class Reading:
    """How hidden states start, and how they are read.

    The logits are those of ``errors``, each against a correct reading, then those of
    ``start_states[1:]``, each against ``start_states[0]``.
    """

    errors: tuple[tuple[int, int], ...]  # (true, observed) pairs that are estimated
    fixed: Floats  # (states, states): error probabilities that are not
    start: Floats  # (states,): the initial distribution, unless it is estimated
    start_states: tuple[int, ...]  # the states among which it is estimated; empty if fixed

    @property
    def possible(self) -> Bools:
        """Whether the row's true state can be read as the column's."""
        return self.matrices(np.zeros((len(self.errors), 1)))[:, :, 0] > 0

    @property
    def possible_start(self) -> Bools:
        return self.initial(np.zeros((len(self.errors) + len(self.start_states[1:]), 1)))[:, 0] > 0

    def matrices(self, logits: Floats) -> Floats:
        """The probability of each reading (column) of each true state (row)."""
        states = len(self.start)
        odds = np.repeat(np.eye(states)[:, :, None], logits.shape[1], axis=2)
        for logit, pair in zip(logits, self.errors, strict=False):
            odds[pair] = np.exp(np.clip(logit, -300, 300))
        free = 1 - self.fixed.sum(axis=1)
        return odds * (free[:, None] / odds.sum(axis=1))[:, None] + self.fixed[:, :, None]

    def emission(self, logits: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """The chance, by true state, of a reading in the set ``seen``; and its derivatives.

        An error's logit changes only the chance for its own true state, so each has one row.
        """
        matrices = self.matrices(logits)
        chance = np.einsum("ijn,jn->in", matrices, seen)
        share = (chance - self.fixed @ seen) / (1 - self.fixed.sum(axis=1))[:, None]
        slopes = [matrices[i, j] * (seen[j] - share[i]) for i, j in self.errors]
        return chance, np.reshape(slopes, (len(self.errors), seen.shape[1]))

    def initial(self, logits: Floats) -> Floats:
        """The distribution of the true state on a subject's first row."""
        initial = np.repeat(self.start[:, None], logits.shape[1], axis=1)
        if self.start_states:
            own = np.vstack([np.zeros(logits.shape[1]), logits[len(self.errors) :]])
            initial[list(self.start_states)] = softmax(own, axis=0)
        return initial
