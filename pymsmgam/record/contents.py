"""What a fit consists of. None of it is a row of data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.design.design import Design
from pymsmgam.inference.budget import MOST_EVALUATIONS
from pymsmgam.inference.posterior import Posterior
from pymsmgam.inference.refit import Refit
from pymsmgam.likelihood.building import Builder, likelihood_of
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.timeline import Timeline

SD_ROOTS = np.linspace(-4, 4, 41)
SMOOTH_CONTRAST = "contrast of smooth "  # with its number, a key of `Record.learnt`
IN_SHARDS = "shards:"  # opens a fingerprint that depends on how the data were dealt out
_QUICK_WHEN_DENSE = 600  # coefficients


@dataclass(frozen=True)
class Settings:
    """How the fit was asked for."""

    sp: Floats  # NaN where it is chosen automatically
    criterion: str
    information: str
    method: str
    max_iter: int
    cuts: Floats | None  # of the grid's cells
    cluster: str | None  # the column that the sandwich covariance clusters by
    continuous: bool = False  # the likelihood is that of the Kolmogorov equations
    preset: str | None = None
    starts: int | None = 1  # None for the search that an exact fit makes unasked
    strata: str | None = None  # the column of the strata that clusters lie in
    budget: int = MOST_EVALUATIONS  # of the likelihood, for the fit and for each refit
    replicates: dict[str, Any] | None = None  # the arguments of `Replicates`

    @property
    def sampling(self) -> tuple[str | None, str | None, dict[str, Any] | None]:
        """The survey's design, as `clusters_of` takes it."""
        return self.cluster, self.strata, self.replicates

    def likelihood(
        self,
        design: Design,
        timeline: Timeline,
        threads: int = 1,
        dense: bool = False,
        **options: bool,
    ) -> ModelLikelihood:
        builder, blocks = self.builder(threads), self.uses_blocks(design, dense)
        return likelihood_of(design, timeline, builder, blocks, **options)

    def builder(self, threads: int = 1) -> Builder:
        return Builder(self.continuous, self.method, threads)

    def uses_blocks(self, design: Design, dense: bool = False) -> bool:
        """UBRE often cycles on a random effect of many levels, and its answer then depends on the
        route. So it keeps the dense one while that is quick, as the sandwich does while it can.
        """
        quick = self.criterion == "ubre" and design.size <= _QUICK_WHEN_DENSE
        blocks = design.has_many_levels or not (dense or quick or self.cluster is not None)
        return blocks and bool(self.sp.all())

    def refit(
        self, theta: Floats | None, sp: Floats, slack: float = 1.0, starts: int | None = 1
    ) -> Refit:
        return Refit(theta, sp, self.criterion, self.max_iter, slack, starts, self.budget)


@dataclass(frozen=True)
class Totals:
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
    scheme: dict[str, Any] = field(default_factory=dict)  # the other options of `PanelData`
    unweighted: str = ""  # the fingerprint, without the weights
    first_states: tuple[tuple[Label, float], ...] = ()  # the share of subjects with each label
    entry: tuple[float, ...] = ()  # the earliest and the latest time of a first row
    state_names: tuple[tuple[Label, str], ...] = ()  # for plots
    time_name: str = ""
    flow: tuple[tuple[str, int, str, bool], ...] = ()  # of `from_waves`: what, count, unit, dropped

    @property
    def counts(self) -> bool:
        """Whether the weights are numbers of subjects."""
        return self.scheme.get("weight_type") == "frequency"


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
    evaluations: int | None = None  # of the likelihood; older files do not say
    stated: bool = False  # there was no search: the values were given, or are those of a prior


@dataclass(frozen=True)
class Record:
    design: Design
    settings: Settings
    totals: Totals
    search: Search
    theta: Floats
    posterior: Posterior
    edf: Floats  # of each coefficient
    sp: Floats
    smooth_p: Floats  # for each smooth
    loglik: float
    unidentified: Ints  # coefficients
    drift: float  # how far frozen rates are from those at mid-interval
    versions: dict[str, str | None]
    trend_priors: Floats | None = None  # precision, for each penalised smooth; zero where none
    added_df: float = 0.0  # for the uncertainty of the smoothing parameters
    test_df: float | None = None  # the degrees of freedom that a likelihood-ratio test counts
    at_risk: Floats | None = None  # (transitions, 2): the times between which each could be seen
    # (random effects, SD_ROOTS): each standard deviation where its signed root statistic is that
    random_sd: Floats | None = None
    learnt: dict[str, Floats] = field(default_factory=dict)  # what the components keep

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
        return -2 * self.loglik + float(np.log(self.totals.weighted_intervals) * self.edf.sum())

    def random_effects(self) -> dict[int, float]:
        """The standard deviation of each, by its place among the design's slots."""
        slots = self.design.slots
        first = np.cumsum([0, *(len(slot.basis.penalties) for slot in slots)])
        return {
            place: slot.basis.standard_deviation(self.sp[first[place]])
            for place, slot in enumerate(slots)
            if slot.basis.is_random and len(slot.basis.penalties) == 1
        }

    def random_sd_at(self, place: int, roots: Floats) -> Floats:
        """A random effect's standard deviation at some normal deviates; NaN if not known."""
        if self.random_sd is None:
            return np.full(len(roots), np.nan)
        return np.interp(roots, SD_ROOTS, self.random_sd[list(self.random_effects()).index(place)])

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """The estimate, then draws about it: (coefficients, 1 + draws)."""
        drawn = [self.posterior.draws(self.theta, count, rng)] if count else []
        return np.column_stack([self.theta, *drawn])

    def linear(self, weights: Floats, span: slice | Ints, level: float) -> dict[str, Floats]:
        return self.posterior.linear(self.theta, weights, span, level)
