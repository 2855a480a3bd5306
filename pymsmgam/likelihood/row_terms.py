"""Derivatives of what rows show, and of first states, for any pass through hidden states."""

from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.design.initial import InitialDistribution
from pymsmgam.likelihood.chunks import DIFFERENCE_STEP
from pymsmgam.likelihood.emissions import Emission
from pymsmgam.likelihood.predictors import Predictors


@dataclass(frozen=True)
class RowTerms:
    """For some runs of intervals. Each method takes the values of ``emitted`` as ``predictors``."""

    emission: Emission
    initial: InitialDistribution
    emitted: Predictors  # of the emissions, then of the initial distribution
    heads: Ints  # the first interval of each run
    opening: Bools  # the runs that begin with the initial distribution, and not in a known state

    def emissions(self, predictors: Floats) -> tuple[Floats, Floats]:
        """As `Emission.log_densities`."""
        return self.emission.log_densities(predictors[: len(self.emission.bears_on)])

    def first_states(self, predictors: Floats) -> Floats:
        """(states, runs): the initial distribution, whether or not a run begins with it."""
        return self.initial.probabilities(self._logits(predictors))

    def mean_slopes(
        self, predictors: Floats, slopes: Floats, posterior: Floats, start: Floats
    ) -> Floats:
        """The log-likelihood's derivatives in the predictors, from the emissions' ``slopes``.

        ``posterior`` has the states' probabilities at each row, and ``start`` as each run begins.
        """
        mean, count = np.zeros_like(predictors), len(slopes)
        mean[:count] = posterior[list(self.emission.bears_on)] * slopes
        if self.initial.count:
            by_state = self.initial.log_slopes(self._logits(predictors))
            mean[count:, self.heads] = np.einsum("in,iln->ln", start * self.opening, by_state)
        return mean

    def emission_scores(self, slopes: Floats) -> Floats:
        """(states, coefficients, intervals): those of the log emissions."""
        scores = np.zeros((len(self.initial.fixed), self.emitted.size, self.emitted.rows))
        for member, features, span in self.emitted.each():
            if member < len(slopes):
                scores[self.emission.bears_on[member], span] = features * slopes[member]
        return scores

    def initial_scores(self, predictors: Floats) -> Floats:
        """(states, coefficients, runs): those of the log probabilities of first states."""
        scores = np.zeros((len(self.initial.fixed), self.emitted.size, len(self.heads)))
        slopes = self.initial.log_slopes(self._logits(predictors)) * self.opening
        for member, features, span in self.emitted.each():
            if (logit := member - len(self.emission.bears_on)) >= 0:
                scores[:, span] = features[:, self.heads] * slopes[:, logit, None]
        return scores

    def second_derivatives(self, predictors: Floats, posterior: Floats, start: Floats) -> Floats:
        """The posterior mean of each term's second derivatives over the term, summed over them.

        They come from differences in the few predictors, and need no further pass along the runs.
        """
        slopes = self.emissions(predictors)[1]
        base = self.mean_slopes(predictors, slopes, posterior, start)
        second = np.zeros((self.emitted.size,) * 2)
        for member, features, span in self.emitted.each():
            moved = predictors.copy()
            moved[member] += DIFFERENCE_STEP
            change = self.mean_slopes(moved, self.emissions(moved)[1], posterior, start) - base
            second[span] = features @ self.emitted.scores(change).T / DIFFERENCE_STEP
        for scores, weights in (
            (self.emission_scores(slopes), posterior),
            (self.initial_scores(predictors), start),
        ):
            second += ((scores * weights[:, None]) @ scores.swapaxes(1, 2)).sum(axis=0)
        return second

    def _logits(self, predictors: Floats) -> Floats:
        return predictors[len(self.emission.bears_on) :, self.heads]
