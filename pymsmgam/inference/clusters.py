"""The units that subjects were sampled in, for the sandwich and the bootstrap."""

from dataclasses import dataclass, replace

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.inference.profile import Profile


@dataclass(frozen=True)
class Clusters:
    codes: Ints  # of each subject, counting up from zero
    count: int  # with those that were sampled, but have no subject in the analysis
    strata: Ints | None = None  # of each cluster
    is_design: bool = True  # otherwise each is one person, and the sandwich is the usual one
    copies: Floats | None = None  # of each cluster, where they are persons with frequency weights

    @classmethod
    def of_subjects(cls, codes: Ints, copies: Floats | None = None) -> "Clusters":
        """``copies`` has the frequency of each subject."""
        clusters = cls(codes, int(codes.max()) + 1, is_design=False)
        if copies is None:
            return clusters
        return replace(clusters, copies=copies[np.unique(codes, return_index=True)[1]])

    def take(self, subjects: Bools) -> "Clusters":
        """The clusters that are left with no one still count in their strata."""
        return replace(self, codes=self.codes[subjects])

    @property
    def df(self) -> float:
        """The clusters less the strata, of those with subjects (Korn and Graubard, 1999)."""
        if not self.is_design:
            return np.inf
        used = np.unique(self.codes)
        strata = 1 if self.strata is None else len(np.unique(self.strata[used]))
        return float(max(len(used) - strata, 1))

    def of_scores(self, profile: Profile) -> Floats:
        """`filling`, at an estimate."""
        return self.filling(profile.by_subject(profile.whole)[1])

    def filling(self, scores: Floats) -> Floats:
        """The variance of the total of the subjects' scores.

        For a design it is that of sampling with replacement in each stratum (Binder, 1983,
        International Statistical Review 51:279).
        """
        totals = np.zeros((self.count, scores.shape[1]))
        np.add.at(totals, self.codes, scores)
        if self.copies is not None:
            totals /= np.sqrt(self.copies)[:, None]
        if self.is_design:
            strata = np.zeros(self.count, dtype=np.intp) if self.strata is None else self.strata
            sizes = np.bincount(strata)[:, None]
            sums = np.zeros((len(sizes), scores.shape[1]))
            np.add.at(sums, strata, totals)
            totals = (totals - (sums / sizes)[strata]) * np.sqrt(sizes / (sizes - 1).clip(1))[
                strata
            ]
        return totals.T @ totals

    def drawn(self, rng: np.random.Generator) -> Ints | Floats:
        """Each subject's copies in a resample.

        A stratum of n clusters draws n - 1 and scales them up (Rao and Wu, 1988, JASA 83:231).
        """
        if self.copies is not None:
            total = self.copies.sum()
            return (rng.multinomial(round(total), self.copies / total) / self.copies)[self.codes]
        if self.strata is None:
            chosen = rng.integers(self.count, size=self.count)
            return np.bincount(chosen, minlength=self.count)[self.codes]
        copies = np.empty(len(self.strata))
        for stratum, n in enumerate(np.bincount(self.strata)):
            copies[self.strata == stratum] = rng.multinomial(n - 1, np.full(n, 1 / n)) * n / (n - 1)
        return copies[self.codes]
