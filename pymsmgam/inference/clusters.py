"""The units that subjects were sampled in, for the sandwich and the bootstrap."""

from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints


@dataclass(frozen=True)
class Clusters:
    codes: Ints  # of each subject, counting up from zero
    strata: Ints | None = None  # of each cluster

    def take(self, subjects: Bools) -> "Clusters":
        """The clusters that are left with no one still count in their strata."""
        return Clusters(self.codes[subjects], self.strata)

    def filling(self, scores: Floats) -> Floats:
        """The variance of the total of the subjects' scores.

        With strata it is that of sampling with replacement in each (Binder, 1983, International
        Statistical Review 51:279).
        """
        count = self.codes.max() + 1 if self.strata is None else len(self.strata)
        totals = np.zeros((count, scores.shape[1]))
        np.add.at(totals, self.codes, scores)
        if self.strata is not None:
            sizes = np.bincount(self.strata)[:, None]
            sums = np.zeros((len(sizes), scores.shape[1]))
            np.add.at(sums, self.strata, totals)
            totals = (totals - (sums / sizes)[self.strata]) * np.sqrt(sizes / (sizes - 1))[
                self.strata
            ]
        return totals.T @ totals

    def drawn(self, rng: np.random.Generator) -> Ints | Floats:
        """Each subject's copies in a resample.

        A stratum of n clusters draws n - 1 and scales them up (Rao and Wu, 1988, JASA 83:231).
        """
        if self.strata is None:
            units = int(self.codes.max()) + 1
            return np.bincount(rng.integers(units, size=units), minlength=units)[self.codes]
        copies = np.empty(len(self.strata))
        for stratum, n in enumerate(np.bincount(self.strata)):
            copies[self.strata == stratum] = rng.multinomial(n - 1, np.full(n, 1 / n)) * n / (n - 1)
        return copies[self.codes]
