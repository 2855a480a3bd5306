"""What a fit consists of. None of it is a row of data or a subject's identifier."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.design.design import Design
from pymsmgam.estimation.covariance import LevelSpread

SD_ROOTS = np.linspace(-4, 4, 41)


@dataclass(frozen=True)
class Settings:
    """How the fit was asked for."""

    sp: Floats  # NaN where it is chosen automatically
    criterion: str
    information: str
    method: str
    max_iter: int
    edges: Floats | None  # of the grid's cells
    cluster: str | None  # the column that the sandwich covariance clusters by
    exact: bool = False  # the likelihood is that of the Kolmogorov equations
    preset: str | None = None
    starts: int | None = 1  # None for the search that an exact fit makes unasked


@dataclass(frozen=True)
class Account:
    """The data, in totals."""

    subject: str  # column names
    state: str
    subjects: int
    intervals: int
    weighted_intervals: float
    weighted: bool
    exact_rows: int
    exact_death: tuple[Label, ...]
    censored: tuple[tuple[Label, tuple[Label, ...]], ...]
    dropped: tuple[tuple[str, int], ...]
    moves: tuple[tuple[Label, Label, int], ...]  # the state table
    fingerprint: str
    rising: tuple[str, ...] = ()
    ageing: tuple[str, ...] = ()  # covariates seen to rise with time, whether declared so or not


@dataclass(frozen=True)
class Search:
    """How the optimum was found."""

    converged: bool
    gradient: float
    steps: int
    smoothing: str
    rounds: Floats  # a row for each: loglik, edf, score, movement, steps, then every sp
    error: float = 0.0  # of the quadrature, in log L
    # A row for each maximum found: loglik, penalised loglik, starts, then every coefficient.
    optima: Floats | None = None


@dataclass(frozen=True)
class Resampling:
    """Bootstrap refits."""

    theta: Floats  # (coefficients, successful refits)
    failures: tuple[str, ...]  # the reason for each one left out
    unidentified: int  # refits kept in which some effect was newly unidentified


@dataclass(frozen=True)
class Record:
    design: Design
    settings: Settings
    account: Account
    search: Search
    theta: Floats
    cov: Floats
    spread: Floats  # times standard normal draws, gives draws about theta
    edf: Floats  # of each coefficient
    sp: Floats
    smooth_p: Floats  # for each smooth
    loglik: float
    unidentified: Ints  # coefficients
    drift: float  # how far frozen rates are from those at mid-interval
    versions: dict[str, str | None]
    resampling: Resampling | None = None
    trend_priors: Floats | None = None  # precision, for each penalised smooth; zero where none
    added_df: float = 0.0  # for the uncertainty of the smoothing parameters
    test_df: float | None = None  # the degrees of freedom that a likelihood-ratio test counts
    at_risk: Floats | None = None  # (transitions, 2): the times between which each could be seen
    # (random effects, SD_ROOTS): each standard deviation where its signed root statistic is that
    random_sd: Floats | None = None
    longest_stays: Floats | None = None  # for each transition
    levels: LevelSpread | None = None  # which `cov` then leaves out, and `spread` in part

    @property
    def all_sp(self) -> Floats:
        """As estimation holds them."""
        return self.sp if self.trend_priors is None else np.r_[self.sp, self.trend_priors]

    @property
    def aic_df(self) -> float:
        return float(self.edf.sum()) + self.added_df

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.aic_df

    @property
    def bic(self) -> float:
        return -2 * self.loglik + float(np.log(self.account.weighted_intervals) * self.edf.sum())

    def random_effects(self) -> dict[int, float]:
        """The standard deviation of each, by its place among the design's slots."""
        slots = self.design.slots
        first = np.cumsum([0, *(len(slot.part.penalties) for slot in slots)])
        return {
            place: slot.part.standard_deviation(self.sp[first[place]])
            for place, slot in enumerate(slots)
            if slot.part.is_random and len(slot.part.penalties) == 1
        }

    def random_sd_at(self, place: int, roots: Floats) -> Floats:
        """A random effect's standard deviation at some normal deviates; NaN if not known."""
        if self.random_sd is None:
            return np.full(len(roots), np.nan)
        return np.interp(roots, SD_ROOTS, self.random_sd[list(self.random_effects()).index(place)])

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """The estimate, then draws about it: (coefficients, 1 + draws)."""
        if count == 0:
            return self.theta[:, None]
        if self.resampling is not None:
            return np.column_stack([self.theta, self.resampling.theta])
        noise = self.spread @ rng.standard_normal((count, self.spread.shape[1])).T
        if self.levels is not None:
            own = rng.standard_normal((*self.levels.index.shape, count))
            noise[self.levels.index] += np.einsum("jkl,kld->jld", self.levels.roots, own)
        return np.column_stack([self.theta, self.theta[:, None] + noise])

    @property
    def variances(self) -> Floats:
        if self.levels is None:
            return self.cov.diagonal()
        variances = (self.spread**2).sum(axis=1)
        variances[self.levels.index] += (self.levels.roots**2).sum(axis=1)
        return variances

    def linear(self, weights: Floats, span: slice | Ints, level: float) -> dict[str, Floats]:
        """Estimates, standard errors and limits for ``weights @ theta[span]``."""
        estimate = weights @ self.theta[span]
        own = span if self.levels is None else self.levels.ordinary(span, len(self.theta))
        se = np.sqrt(np.maximum(((weights @ self.cov[own][:, own]) * weights).sum(axis=1), 0))
        if self.resampling is None:
            half = -special.ndtri((1 - level) / 2) * se
            lower, upper = estimate - half, estimate + half
        else:
            tails = [(1 - level) / 2, (1 + level) / 2]
            lower, upper = np.quantile(weights @ self.resampling.theta[span], tails, axis=1)
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
