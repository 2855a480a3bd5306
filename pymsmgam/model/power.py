"""`power`: the chance that a planned study shows an effect, or the size that it needs.

The variance of the estimate is the inverse of the expected information, which is the mean of the
observed one over a large simulated cohort (Cook and Lawless, 2018, section 5.3).
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymsmgam import say
from pymsmgam._runtime import progress_bar, random_generator, serial_blas
from pymsmgam._sizes import MOST_REPLICATES
from pymsmgam._types import Floats, Label, Seed, Times
from pymsmgam.data.columns import suggestion
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import DataWarning, ModelError, PymsmgamError, listing, warn
from pymsmgam.model import Model
from pymsmgam.model.study_design import Design
from pymsmgam.prediction.at import Population
from pymsmgam.prediction.context import Context, as_fitted, panel_for
from pymsmgam.prediction.intervals import checked_draws, with_draws
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.results.fit import Fit

_COHORT, _AVERAGED = 20_000, 50  # subjects: for the information, and for a time in a state
_LARGEST = 1e9
_STEP = 1e-4  # of a coefficient, in a difference
_FEW_MOVES = 10


@dataclass(frozen=True)
class TimeIn:
    """The difference between two arms in the expected time in a state, as an effect for `power`.

    Parameters
    ----------
    state : label
    until : float, optional
        By default, the design's last visit.
    """

    state: Label
    until: float | None = None


def power(
    truth: Fit,
    design: Design | Sequence[Design] | Mapping[str, Design],
    *,
    effect: str | TimeIn,
    n: Times | None = None,
    power: Times | None = None,
    alpha: float = 0.05,
    simulations: int = 0,
    rng: Seed = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """The power of a two-sided Wald test in a planned study, or the subjects needed for a power.

    Parameters
    ----------
    truth : Fit
        From `Model.with_values` or `Fit.with_values`, or a pilot fit as it is. The study is
        analysed by the same model, and records deaths and errors as its data did.
    design : Design, or a list or dict of them
    effect : str or TimeIn
        A coefficient, such as "1-2:arm", or just "arm" if one has that name; or a time in a state.
    n : int or list, optional
        Subjects in all arms together.
    power : float or list, optional
        In place of ``n``, to find it.
    alpha : float, default 0.05
    simulations : int, default 0
        Also simulate and fit this many studies for each row, as a check.
    rng : int or numpy Generator, default 0
    progress : bool, default True

    Returns
    -------
    DataFrame
        ``design``, ``n``, ``power``, the true ``effect`` and its expected ``se``. For a coefficient
        these are on the scale of logs. Simulations add ``simulated_power``, its ``simulated_se``,
        and how many fits ``failed``, which count as showing nothing.

    Warns
    -----
    DataWarning
        Where so few moves are expected that the information overstates the power.
    """
    if not isinstance(truth, Fit):
        raise ModelError(
            "truth must be a fit. For a model, use "
            f"{say.either('model.with_values({...})', 'fixedpars = TRUE')}."
        )
    if (n is None) == (power is None):
        raise ModelError("Give n= for the power, or power= for the number of subjects.")
    asked = checked_times(n, "n") if power is None else checked_times(power, "power")
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    if not (
        ((asked >= 2) & (asked % 1 == 0)) if power is None else ((asked > alpha) & (asked < 1))
    ).all():
        raise ModelError(
            "n must be a whole number, at least 2; and power must lie between alpha and 1."
        )
    simulations = checked_draws(simulations, "simulations", MOST_REPLICATES)
    generator, critical, rows = random_generator(rng), -special.ndtri(alpha / 2), []
    for name, plan in _named(design).items():
        study = _Study(truth, plan, effect, generator)
        for value in asked:
            size = int(value) if power is None else study.size_for(value, critical)
            row = {"design": name, "n": size, "power": study.power(size, critical)}
            row |= {"effect": study.value, "se": study.se(size)}
            if simulations:
                row |= study.simulated(size, critical, simulations, progress)
            elif study.moves * size < _FEW_MOVES:
                warn(
                    f"With {size} subjects, {name!r} expects only {study.moves * size:.1f} moves "
                    "that bear on the effect, so this power is rough. Check it with simulations=.",
                    DataWarning,
                )
            rows.append(row)
    return pd.DataFrame(rows)


def _named(design: object) -> dict[str, Design]:
    several = list(design) if isinstance(design, list | tuple) else [design]
    named: dict[str, Any] = (
        dict(design) if isinstance(design, Mapping) else {repr(x): x for x in several}
    )
    if len(named) < len(several):
        named = {f"{k}: {x!r}": x for k, x in enumerate(several, 1)}
    if not named or not all(isinstance(x, Design) for x in named.values()):
        raise ModelError(
            f"design must be a {say.function('Design')}, or a "
            f"{say.either('list or dict', 'list')} of them."
        )
    return named


class _Study:
    """One design, under the truth."""

    def __init__(
        self, truth: Fit, plan: Design, effect: str | TimeIn, rng: np.random.Generator
    ) -> None:
        self._truth, self._plan, self._rng, design = truth, plan, rng, truth._record.design
        design.require_dense("Planning")
        self._effect = effect if isinstance(effect, TimeIn) else _coefficient(truth, effect)
        self._arms = _arms(truth, plan, self._effect)
        self._averaged = plan._people(_AVERAGED, {}, rng)
        self.value, self._slopes = self._estimate(truth)
        context = Context.of(truth._record, self._data(_COHORT), warned=True)
        with serial_blas():
            likelihood, gamma = context.first_likelihood().given(truth._record.theta)
            weights, to_gamma = (
                likelihood.observations.subject_weight,
                likelihood.coordinates.theta_to_gamma,
            )
            self._information = (
                to_gamma.T @ likelihood.weighted_information(gamma, weights) @ to_gamma / _COHORT
            )
        self._penalty, sp = np.zeros_like(self._information), iter(truth._record.sp)
        for slot in design.smooths:
            self._penalty[slot.span, slot.span] += sum(next(sp) * x for x in slot.basis.penalties)
        # Moves are counted by the information on the baseline of the transitions concerned.
        concerned = {
            k for s in design.slots if self._slopes[s.span].any() for k in s.block.predictors
        }
        baselines = [
            i
            for s in design.slots_of(concerned)
            for i in s.indices
            if design.terms[i][1] == "(Intercept)"
        ]
        self.moves = float(self._information.diagonal()[baselines].sum()) if baselines else np.inf

    def se(self, n: float) -> float:
        total = n * self._information + self._penalty
        scale = np.sqrt(np.maximum(np.abs(total.diagonal()), 1e-300))
        values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
        return float(
            np.sqrt((self._slopes / scale @ vectors) ** 2 @ (1 / np.maximum(values, 1e-12)))
        )

    def power(self, n: float, critical: float) -> float:
        shift = abs(self.value) / self.se(n)
        return float(special.ndtr(shift - critical) + special.ndtr(-shift - critical))

    def size_for(self, wanted: float, critical: float) -> int:
        """The least that fills the arms in their proportions."""
        if self.power(_LARGEST, critical) < wanted:
            raise ModelError(
                f"No study of this design reaches a power of {wanted:g}: the effect is "
                f"{self.value:.3g}. Give the truth one with with_values, or change the visits."
            )
        log_n = optimize.brentq(
            lambda x: self.power(np.exp(x), critical) - wanted, -20, np.log(_LARGEST)
        )
        block = max(map(len, self._arms.values()), default=1)
        return int(np.ceil(np.exp(log_n) / block)) * block

    def simulated(self, n: int, critical: float, count: int, progress: bool) -> dict[str, float]:
        model, shown, failed = Model.__new__(Model), 0, 0
        model.__dict__["_specification"] = self._truth._record.design.specification
        with (
            progress_bar(progress, "Simulating", "studies", count) as bar,
            warnings.catch_warnings(action="ignore"),
        ):
            for _ in range(count):
                try:
                    fit = model.fit(self._data(n), preset="accurate", starts=1, progress=False)
                    value, slopes = self._estimate(fit)
                    shown += (
                        fit.converged
                        and value**2 > critical**2 * slopes @ fit.cov.to_numpy() @ slopes
                    )
                    failed += not fit.converged
                except PymsmgamError:
                    failed += 1
                bar.update()
        share = shown / count
        return {
            "simulated_power": share,
            "simulated_se": np.sqrt(share * (1 - share) / count),
            "failed": failed,
        }

    def _data(self, n: int) -> PanelData:
        record, plan = self._truth._record, self._plan
        visits, people = plan._schedules(n, self._rng), plan._people(n, self._arms, self._rng)
        seen = np.array([len(times) > 1 for times in visits])
        frame = self._truth.simulate(
            visits=[times for times in visits if len(times) > 1],
            covariates=people[seen].reset_index(drop=True),
            initial=plan.initial,
            exact_times=record.totals.scheme.get("exact_times") is True,
            rng=self._rng,
        )
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return as_fitted(record, panel_for(record, frame))

    def _estimate(self, fit: Fit) -> tuple[float, Floats]:
        """The effect, and its derivatives in the coefficients."""
        record, effect = fit._record, self._effect
        if not isinstance(effect, TimeIn):
            slopes = 1.0 * (np.array(record.design.names) == effect)
            return float(slopes @ record.theta), slopes
        ((name, values),), visits = self._arms.items(), np.asarray(self._plan.visits)
        control, treated = (
            Population(self._averaged.assign(**{name: x})) for x in list(dict.fromkeys(values))[:2]
        )
        probes = record.theta + _STEP * np.eye(1 + len(record.theta), len(record.theta), -1)
        probing = Fit(with_draws(record, pd.DataFrame(probes, columns=record.design.names)), None)
        state = fit.states[record.design.specification.place(effect.state, say.function("TimeIn"))]
        end = visits[-1] if effect.until is None else effect.until
        table = probing.time_in_states(
            visits[0], end, treated, versus=control, draws=len(probes), samples=True
        )
        start = probing.occupancy(
            visits[0], visits[0], control, initial=self._plan.initial, draws=0
        )
        by_start = (
            table[table["to_state"] == state]["value"].to_numpy().reshape(len(fit.states), -1)
        )
        differences = start["estimate"].to_numpy() @ by_start
        return float(differences[0]), (differences[1:] - differences[0]) / _STEP


def _coefficient(truth: Fit, effect: object) -> str:
    names = truth._record.design.names
    found = [name for name in names if effect in (name, name.partition(":")[2])]
    if len(found) != 1:
        raise ModelError(
            (
                f"effect must name one coefficient, among {listing(found or names)}; or be a "
                f"{say.function('TimeIn')}."
            )
            + suggestion(effect, names) * (not found)
        )
    return found[0]


def _arms(truth: Fit, plan: Design, effect: str | TimeIn) -> dict[str, list[Label]]:
    """By default, those of the one covariate that the design gives no value."""
    if plan.arms is not None:
        return {name: list(values) for name, values in plan.arms.items()}
    design, given = truth._record.design, plan._people(1, {}, np.random.default_rng(0))
    free = [x for x in design.variables if x not in design.worked_out and x not in given]
    if len(free) > 1 or (not free and isinstance(effect, TimeIn)):
        raise ModelError(
            f"The model's covariates without values are {listing(free)}. Name the one that makes "
            "the arms in the design's arms=, and give the others in covariates=."
        )
    return {name: list(design.variables[name].labels(np.array([0.0, 1.0]))) for name in free}
