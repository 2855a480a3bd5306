"""Posteriors: the sources of every standard error, limit and draw of the coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.errors import counted

_ENOUGH_REFITS = 100


@dataclass(frozen=True)
class LevelCovariance:
    """What the levels of large random effects vary by, given all other coefficients."""

    index: Ints  # (effects, levels): their places in ``theta``
    roots: Floats  # (effects, effects, levels)

    @classmethod
    def none(cls) -> "LevelCovariance":
        return cls(np.empty((0, 0), dtype=np.intp), np.empty((0, 0, 0)))


@dataclass(frozen=True)
class Posterior:
    """The normal approximation about the estimate (Wahba, 1983; Wood, 2017, section 6.10)."""

    cov: Floats  # of the coefficients that are not among ``levels``
    root: Floats  # (coefficients, any): times standard normals, gives draws about the estimate
    levels: LevelCovariance

    @cached_property
    def ordinary(self) -> Ints:
        """The coefficients that `cov` covers."""
        return np.setdiff1d(np.arange(len(self.root)), self.levels.index)

    @property
    def variances(self) -> Floats:
        variances = (self.root**2).sum(axis=1)
        variances[self.levels.index] += (self.levels.roots**2).sum(axis=1)
        variances[self.ordinary] = self.cov.diagonal()
        return variances

    def of(self, span: slice | Ints) -> Floats:
        """The covariance of some ordinary coefficients."""
        places = np.searchsorted(self.ordinary, np.arange(len(self.root))[span])
        return self.cov[np.ix_(places, places)]

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Of shape (coefficients, draws)."""
        noise = self.root @ rng.standard_normal((count, self.root.shape[1])).T
        normals = rng.standard_normal((*self.levels.index.shape, count))
        noise[self.levels.index] += np.einsum("jkl,kld->jld", self.levels.roots, normals)
        return theta[:, None] + noise

    def linear(
        self, theta: Floats, weights: Floats, span: slice | Ints, level: float
    ) -> dict[str, Floats]:
        """Estimates, standard errors and limits for ``weights @ theta[span]``."""
        estimate = weights @ theta[span]
        se = np.sqrt(np.maximum(((weights @ self.of(span)) * weights).sum(axis=1), 0))
        half = -special.ndtri((1 - level) / 2) * se
        return {"estimate": estimate, "se": se, "lower": estimate - half, "upper": estimate + half}

    def settled(self) -> "Posterior":
        """With any work that was put off done."""
        return self

    def skewed(self, weights: Floats, span: slice | Ints) -> Bools:
        """The rows of ``weights`` whose limits are not symmetric, and come from draws."""
        return np.zeros(len(weights), dtype=bool)

    def written_out(self) -> "Posterior":
        """With the levels as ordinary coefficients."""
        index, roots = self.levels.index, self.levels.roots
        if not index.size:
            return self
        cov, added = self.root @ self.root.T, np.zeros((len(self.root), index.size))
        cov[np.ix_(self.ordinary, self.ordinary)] = self.cov
        cov[index[:, None], index] += np.einsum("ijl,kjl->ikl", roots, roots)
        added[index[:, None], np.arange(index.size).reshape(index.shape)] = roots
        return replace(
            self, cov=cov, root=np.hstack([self.root, added]), levels=LevelCovariance.none()
        )

    def source(self, usual: str) -> str:
        """For the summary."""
        return usual

    def notes(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Student(Posterior):
    """For a covariance that is itself estimated, from few clusters: t in place of the normal."""

    df: float

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        noise = super().draws(0 * theta, count, rng)
        return theta[:, None] + noise / np.sqrt(rng.chisquare(self.df, count) / self.df)

    def linear(
        self, theta: Floats, weights: Floats, span: slice | Ints, level: float
    ) -> dict[str, Floats]:
        values = super().linear(theta, weights, span, level)
        estimate, half = (
            values["estimate"],
            special.stdtrit(self.df, (1 + level) / 2) * values["se"],
        )
        df = np.full(len(estimate), self.df)
        return values | {"lower": estimate - half, "upper": estimate + half, "df": df}

    def source(self, usual: str) -> str:
        return f"{usual}; limits from t on {self.df:g} df"


@dataclass(frozen=True)
class Bootstrap(Posterior):
    """Refits to resampled subjects, with percentile limits (Efron and Tibshirani, 1993)."""

    replicates: Floats  # (coefficients, successful refits)
    failures: tuple[str, ...]  # the reason for each one left out
    unidentified: int  # refits kept in which some effect was newly unidentified

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        return self.replicates

    def linear(
        self, theta: Floats, weights: Floats, span: slice | Ints, level: float
    ) -> dict[str, Floats]:
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(weights @ self.replicates[span], tails, axis=1)
        return super().linear(theta, weights, span, level) | {"lower": lower, "upper": upper}

    def source(self, usual: str) -> str:
        return (
            f"bootstrap, from {counted(self.replicates.shape[1], 'refit')}; "
            f"{len(self.failures)} more failed; {self.unidentified} left an effect unidentified"
        )

    def notes(self) -> list[str]:
        few = self.replicates.shape[1] < _ENOUGH_REFITS
        return [f"Percentile limits from fewer than {_ENOUGH_REFITS} refits are unreliable."] * few
