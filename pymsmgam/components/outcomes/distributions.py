"""A measured outcome's distribution in each state, as a function of linear predictors.

Predictors have shape (predictors, rows), and results (states with the outcome, rows).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.components.outcomes.families import Family
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies

_LINKS = {"identity": np.asarray, "log": np.log, "logit": special.logit}
_SHARPNESS = 6  # of the bend at a parameter's limit
_STEP = 1e-5  # of central differences in a tail's mass
_LEAST = -1e29  # log probability: an outlier must leave the other states their share
_POOLING = 0.2  # share of all rows' distribution in each state's starting values


@dataclass(frozen=True)
class Parametric:
    """Its predictors run through the parameters, and within each through the states."""

    family: Family
    states: tuple[int, ...]
    fixed: Floats  # (parameters, states); NaN where estimated
    truncated: tuple[float, float]
    detection: tuple[float, float]
    unit: float  # the outcome's spread, if its location has the identity link; otherwise one

    @cached_property
    def free(self) -> tuple[Ints, Ints]:
        """The parameter of each predictor, and the place of its state."""
        parameter, state = np.nonzero(np.isnan(self.fixed))
        return parameter, state

    @property
    def units(self) -> Floats:
        return np.where(self.free[0] == 0, self.unit, 1.0)

    def possible(self, y: Floats) -> Bools:
        """Only a probability that is fixed at 0 or 1 can rule a state out."""
        probability = (
            self.fixed[0, :, None] if self.family.parameters[0].link == "logit" else np.nan
        )
        never = ((probability == 0) & (y > 0)) | ((probability == 1) & (y == 0))
        return ~np.broadcast_to(never, (len(self.states), len(y)))

    def parameters(self, predictors: Floats) -> dict[str, Floats]:
        names = (parameter.name for parameter in self.family.parameters)
        return dict(zip(names, self._natural(predictors)[0], strict=True))

    def centres(self, predictors: Floats) -> Floats:
        return self._natural(predictors)[0][0]

    def means(self, predictors: Floats, trials: Floats) -> Floats:
        """Before any truncation."""
        values = self._natural(predictors)[0]
        names = [parameter.name for parameter in self.family.parameters]
        if names[0] in ("mean", "probability") and "zero" not in names:
            return values[0] * trials
        return self.family.distribution(trials, *values).mean()

    def log_densities(self, predictors: Floats, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        values, yields = self._natural(predictors)
        (low, high), (least, most) = self.detection, self.truncated
        with np.errstate(all="ignore"):
            logs, *each = self.family.terms(y, trials, *values)
            slopes = np.array(each)[self.free] * yields
            if (censored := (y <= low) | (y >= high)).any():
                below = y[censored] <= low
                ends = np.where(below, least, high), np.where(below, low, most)
                logs[:, censored], slopes[:, censored] = self._mass(
                    predictors[:, censored], trials[censored], *ends
                )
            if np.isfinite(self.truncated).any():
                whole, by_whole = self._mass(predictors, trials, least, most)
                logs, slopes = logs - whole, slopes - by_whole
        return np.maximum(logs, _LEAST), np.where((logs > _LEAST)[self.free[1]], slopes, 0)

    def tails(self, predictors: Floats, y: Floats, trials: Floats) -> tuple[Floats, Floats, Floats]:
        """The probabilities of a value below the one seen, of that one, and of one above it."""
        frozen = self.family.distribution(trials, *self._natural(predictors)[0])
        (low, high), (least, most), gap = self.detection, self.truncated, self._gap
        start = np.where(y <= low, least, np.minimum(y, high)) - gap
        end = np.where(y >= high, most, np.maximum(y, low))
        parts = [
            np.exp(_log_between(frozen, *ends))
            for ends in ((least - gap, start), (start, end), (end, most))
        ]
        total = sum(parts)
        return parts[0] / total, parts[1] / total, parts[2] / total

    def sample(self, predictors: Floats, place: Ints, trials: Floats, shares: Floats) -> Floats:
        """A value for each row, in the state at some place, from uniform ``shares``."""
        values = (
            parameter[place, np.arange(len(place))] for parameter in self._natural(predictors)[0]
        )
        frozen = self.family.distribution(trials, *values)
        low, high = frozen.cdf(self.truncated[0] - self._gap), frozen.cdf(self.truncated[1])
        return np.clip(frozen.ppf(low + shares * (high - low)), *self.detection)

    def mixture_quantile(
        self, parts: list[tuple[Floats, Floats]], trials: Floats, share: float
    ) -> Floats:
        """Of a mixture, given as pairs of weights (states, rows) and predictors. By bisection."""
        weights = np.vstack([weight for weight, _ in parts])
        each = self.family.distribution(trials, *np.hstack([self._natural(x)[0] for _, x in parts]))
        first, last = each.cdf(self.truncated[0] - self._gap), each.cdf(self.truncated[1])
        quantiles = each.ppf(first + share * (last - first))
        low, high = quantiles.min(axis=0) - 1e-9, quantiles.max(axis=0)
        for _ in range(45):
            middle = (low + high) / 2
            short = (weights * (each.cdf(middle) - first) / (last - first)).sum(axis=0) < share
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.round(high) if self.family.support.discrete else high

    def tamed(self, y: Floats, trials: Floats) -> tuple[Floats, float]:
        """Values for one trial, with the wildest drawn in; and their median."""
        y = y / np.maximum(trials, 1)
        if not (frequencies := Frequencies.of(y)).total:
            return y, np.nan
        return np.clip(y, *frequencies.quantiles([0.001, 0.999])), frequencies.median

    def starting_values(self, y: Floats, centre: float, weights: Floats) -> Floats:
        """From the moments of the `tamed` rows that ``weights`` (states, rows) gives each state."""
        powers = (y - centre) ** np.arange(3)[:, None]
        by_state, overall = across.total((powers @ weights.T, powers.sum(axis=1)))
        overall = overall / overall[0]
        moments = by_state / np.maximum(by_state[0], 1e-300) + _POOLING * overall[:, None]
        _, first, second = moments / moments[0]
        means, link = centre + first, self.family.parameters[0].link
        if link != "identity":
            least = 1e-3 * max(centre + overall[1], 1e-9)
            means = np.clip(means, least, 0.999 if link == "logit" else np.inf)
        variances = second - first**2 + (centre + first - means) ** 2
        variances = np.maximum(
            variances, (1e-3 * (self.unit if link == "identity" else means)) ** 2
        )
        values = np.transpose(list(map(self.family.from_moments, means, variances)))
        linked = [
            _LINKS[p.link](value) for p, value in zip(self.family.parameters, values, strict=True)
        ]
        return np.array(linked)[self.free]

    @property
    def _gap(self) -> float:
        """Taken off a lower end, so that the end itself is inside."""
        return 1e-6 if self.family.support.discrete else 0.0

    def _natural(self, predictors: Floats) -> tuple[Floats, Floats]:
        """(parameters, states, rows); and the slope of each limited predictor in the free one."""
        values = np.repeat(self.fixed[:, :, None], predictors.shape[1], axis=2)
        yields = np.ones_like(predictors)
        for number, parameter in enumerate(self.family.parameters):
            linear = predictors[chosen := self.free[0] == number]
            if parameter.limit is not None:
                side = _SHARPNESS * (1 if parameter.limit < 1 else -1)
                limit = np.log(parameter.limit * (self.unit if parameter.limit < 1 else 1))
                if (side * (linear - limit) < 35).any():
                    yields[chosen] = special.expit(side * (linear - limit))
                    linear = np.logaddexp(side * linear, side * limit) / side
            if parameter.link == "log":
                linear = np.exp(np.clip(linear, -300, 300))
            elif parameter.link == "logit":
                linear = special.expit(np.clip(linear, -35, 35))
            values[number, self.free[1][chosen]] = linear
        return values, yields

    def _mass(
        self, predictors: Floats, trials: Floats, low: Floats | float, high: Floats | float
    ) -> tuple[Floats, Floats]:
        """The log probability of a value between two ends, and its slopes."""
        steps = _STEP * self.units
        moves = (self.free[0] == np.arange(len(self.fixed))[:, None]) * steps
        shifted = [
            self._natural(predictors + move[:, None])[0] for move in (0 * steps, *moves, *-moves)
        ]
        frozen = self.family.distribution(trials, *np.swapaxes(shifted, 0, 1))
        logs = _log_between(frozen, low - self._gap, high)
        up, down = np.split(logs[1:], 2)
        return logs[0], (up - down)[self.free] / (2 * steps[:, None])


def _log_between(distribution: Any, low: Floats | float, high: Floats | float) -> Floats:
    """From whichever tail loses less to cancellation."""
    with np.errstate(all="ignore"):
        below, above = distribution.logcdf(high), distribution.logsf(low)
        outer = np.minimum(below, above)
        inner = np.where(below < above, distribution.logcdf(low), distribution.logsf(high))
        return np.where(inner < outer, outer + np.log(-np.expm1(inner - outer)), -np.inf)


@dataclass(frozen=True)
class Categorical:
    """In each state, the free categories after the first have a logit against it."""

    names: tuple[str, ...]
    states: tuple[int, ...]
    fixed: Floats  # (categories, states); NaN where estimated

    @cached_property
    def free(self) -> tuple[Ints, Ints]:
        """The category of each predictor, and the place of its state."""
        estimated = np.isnan(self.fixed)
        category, state = np.nonzero(estimated & (estimated.cumsum(axis=0) > 1))
        return category, state

    @property
    def units(self) -> Floats:
        return np.ones(len(self.free[0]))

    def possible(self, y: Floats) -> Bools:
        return (self.fixed != 0)[y.astype(np.intp)].T

    def parameters(self, predictors: Floats) -> dict[str, Floats]:
        return dict(zip(self.names, self._probabilities(predictors)[0], strict=True))

    def centres(self, predictors: Floats) -> Floats:
        """The mean place in the order of the categories."""
        return np.tensordot(np.arange(len(self.fixed)), self._probabilities(predictors)[0], 1)

    def log_densities(self, predictors: Floats, y: Floats, trials: Floats) -> tuple[Floats, Floats]:
        (probabilities, shares), seen = self._probabilities(predictors), y.astype(np.intp)
        estimated = np.isnan(self.fixed)[seen].T[self.free[1]]
        slopes = ((self.free[0][:, None] == seen) - shares[self.free]) * estimated
        with np.errstate(divide="ignore"):
            return np.log(probabilities[seen, :, np.arange(len(y))].T), slopes

    def tails(self, predictors: Floats, y: Floats, trials: Floats) -> tuple[Floats, Floats, Floats]:
        probabilities = self._probabilities(predictors)[0]
        side = np.sign(np.arange(len(self.fixed))[:, None, None] - y)
        below, at, above = ((probabilities * (side == sign)).sum(axis=0) for sign in (-1, 0, 1))
        return below, at, above

    def sample(self, predictors: Floats, place: Ints, trials: Floats, shares: Floats) -> Floats:
        cumulative = self._probabilities(predictors)[0][:, place, np.arange(len(place))].cumsum(
            axis=0
        )
        return (cumulative <= shares * cumulative[-1]).sum(axis=0).astype(float)

    def tamed(self, y: Floats, trials: Floats) -> tuple[Floats, float]:
        return y, 0.0 if across.anywhere(len(y)) else np.nan

    def starting_values(self, y: Floats, centre: float, weights: Floats) -> Floats:
        seen = y == np.arange(len(self.fixed))[:, None]
        counts, overall = across.total((seen @ weights.T, seen.sum(axis=1)))
        counts = counts + _POOLING * np.outer(overall / overall.sum(), counts.sum(axis=0)) + 0.5
        first = np.isnan(self.fixed).argmax(axis=0)
        return np.log(counts / counts[first, np.arange(len(first))])[self.free]

    def _probabilities(self, predictors: Floats) -> tuple[Floats, Floats]:
        """(categories, states, rows); and the same as shares of what the fixed ones leave."""
        odds = np.repeat(np.isnan(self.fixed)[:, :, None] * 1.0, predictors.shape[1], axis=2)
        odds[self.free] = np.exp(np.clip(predictors, -300, 300))
        shares = odds / np.maximum(odds.sum(axis=0), 1)
        fixed = np.nan_to_num(self.fixed)[:, :, None]
        return fixed + shares * (1 - fixed.sum(axis=0)), shares


Distribution: TypeAlias = Parametric | Categorical
