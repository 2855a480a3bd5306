"""The distributions that a measured outcome may have in a state.

A family's ``terms`` gives the log density of y, out of n trials where that applies, and then its
slope in each parameter on the scale of that parameter's link.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, Literal

import numpy as np
from scipy.special import betaln, digamma, gammaln, xlog1py, xlogy

from pymsmgam._types import Bools, Floats

Terms = tuple[Floats, ...]


@dataclass(frozen=True)
class Parameter:
    """``limit`` keeps a state from narrowing onto one value, where the likelihood is boundless."""

    name: str
    link: Literal["identity", "log", "logit"] = "log"
    limit: float | None = None  # a floor if below one, and otherwise a ceiling


@dataclass(frozen=True)
class Support:
    words: str
    holds: Callable[[Floats, Floats], Bools]
    discrete: bool = False


@dataclass(frozen=True)
class Family:
    parameters: tuple[Parameter, ...]  # the first is the location
    support: Support
    terms: Callable[..., Terms]
    scipy: Callable[..., Any]  # from scipy.stats, n and the parameters, to a frozen distribution
    from_moments: Callable[[float, float], tuple[float, ...]]  # of y, or of y / n
    has_trials: bool = False

    def distribution(self, trials: Floats, *parameters: Floats) -> Any:
        return self.scipy(_stats(), trials, *parameters)

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        """By name, as its functions cannot be pickled."""
        return _named, (next(name for name, family in FAMILIES.items() if family is self),)


def _stats() -> ModuleType:
    from scipy import stats  # slow to import, and rarely needed

    return stats


def _named(name: str) -> Family:
    return FAMILIES[name]


def _normal(y: Floats, _: Floats, mean: Floats, sd: Floats) -> Terms:
    z = (y - mean) / sd
    return -z * z / 2 - np.log(sd * np.sqrt(2 * np.pi)), z / sd, z * z - 1


def _lognormal(y: Floats, n: Floats, median: Floats, sd: Floats) -> Terms:
    value, *slopes = _normal(np.log(y), n, np.log(median), sd)
    return value - np.log(y), *slopes


def _t(y: Floats, _: Floats, mean: Floats, scale: Floats, df: Floats) -> Terms:
    z = (y - mean) / scale
    spread, weight = np.log1p(z * z / df), (df + 1) / (df + z * z)
    value = -betaln(df / 2, 0.5) - np.log(scale * np.sqrt(df)) - (df + 1) / 2 * spread
    by_df = df * (digamma((df + 1) / 2) - digamma(df / 2) - spread) + weight * z * z - 1
    return value, weight * z / scale, weight * z * z - 1, by_df / 2


def _gamma(y: Floats, _: Floats, mean: Floats, shape: Floats) -> Terms:
    ratio = y / mean
    core = np.log(shape * ratio) - ratio
    by_shape = shape * (core + 1 - digamma(shape))
    return shape * core - np.log(y) - gammaln(shape), shape * (ratio - 1), by_shape


def _weibull(y: Floats, _: Floats, scale: Floats, shape: Floats) -> Terms:
    z = shape * np.log(y / scale)
    excess = np.expm1(np.minimum(z, 60))
    return np.log(shape / y) + z - excess - 1, shape * excess, 1 - z * excess


def _exponential(y: Floats, _: Floats, mean: Floats) -> Terms:
    return -np.log(mean) - y / mean, y / mean - 1


def _beta(y: Floats, _: Floats, mean: Floats, precision: Floats) -> Terms:
    a, b = mean * precision, (1 - mean) * precision
    by_a, by_b = np.log(y) - digamma(a), np.log1p(-y) - digamma(b)
    value = xlogy(a - 1, y) + xlog1py(b - 1, -y) - betaln(a, b)
    return (
        value,
        a * (1 - mean) * (by_a - by_b),
        a * by_a + b * by_b + precision * digamma(precision),
    )


def _poisson(y: Floats, _: Floats, mean: Floats) -> Terms:
    return xlogy(y, mean) - mean - gammaln(y + 1), y - mean


def _negative_binomial(y: Floats, _: Floats, mean: Floats, size: Floats) -> Terms:
    spread, excess = np.log1p(mean / size), (y - mean) / (1 + mean / size)
    value = xlogy(y, mean / size) - (y + size) * spread - betaln(y + 1, size) - np.log(y + size)
    return value, excess, size * (digamma(y + size) - digamma(size) - spread) - excess


def _ways(y: Floats, n: Floats) -> Floats:
    return -betaln(y + 1, n - y + 1) - np.log1p(n)


def _binomial(y: Floats, n: Floats, probability: Floats) -> Terms:
    return _ways(y, n) + xlogy(y, probability) + xlog1py(n - y, -probability), y - n * probability


def _beta_binomial(y: Floats, n: Floats, probability: Floats, precision: Floats) -> Terms:
    a, b = probability * precision, (1 - probability) * precision
    by_a, by_b = digamma(y + a) - digamma(a), digamma(n - y + b) - digamma(b)
    by_precision = a * by_a + b * by_b + precision * (digamma(precision) - digamma(n + precision))
    value = _ways(y, n) + betaln(y + a, n - y + b) - betaln(a, b)
    return value, a * (1 - probability) * (by_a - by_b), by_precision


def _inflated(terms: Callable[..., Terms], y: Floats, n: Floats, *parameters: Floats) -> Terms:
    """A share of the values are zero, and the rest are counts (Lambert, 1992)."""
    zero, (value, *slopes) = parameters[-1], terms(y, n, *parameters[:-1])
    counted = np.log1p(-zero) + value
    value = np.where(y == 0, np.logaddexp(np.log(zero), counted), counted)
    share = np.exp(counted - value)  # the probability that it is one of the counts
    return value, *(share * slope for slope in slopes), 1 - share - zero


@dataclass(frozen=True)
class _Inflated:
    """Enough of scipy's frozen distribution, for counts with extra zeros."""

    counts: Any
    zero: Floats

    def mean(self) -> Floats:
        return (1 - self.zero) * self.counts.mean()

    def cdf(self, y: Floats) -> Floats:
        return np.exp(self.logcdf(y))

    def logcdf(self, y: Floats) -> Floats:
        either = np.logaddexp(np.log(self.zero), np.log1p(-self.zero) + self.counts.logcdf(y))
        return np.where(np.less(y, 0), -np.inf, either)

    def logsf(self, y: Floats) -> Floats:
        return np.where(np.less(y, 0), 0.0, np.log1p(-self.zero) + self.counts.logsf(y))

    def ppf(self, share: Floats) -> Floats:
        return np.maximum(self.counts.ppf(np.maximum(share - self.zero, 0) / (1 - self.zero)), 0)


def _with_zeros(family: Family) -> Family:
    return Family(
        (*family.parameters, Parameter("zero", "logit")),
        family.support,
        partial(_inflated, family.terms),
        lambda s, n, *values: _Inflated(family.scipy(s, n, *values[:-1]), values[-1]),
        lambda m, v: (*family.from_moments(m / 0.8, v), 0.2),
    )


_REAL = Support("finite numbers", lambda y, n: np.isfinite(y))
_POSITIVE = Support("numbers above zero", lambda y, n: (y > 0) & np.isfinite(y))
_NOT_NEGATIVE = Support("numbers from zero up", lambda y, n: (y >= 0) & np.isfinite(y))
_SHARES = Support("numbers strictly between 0 and 1", lambda y, n: (y > 0) & (y < 1))
_COUNTS = Support(
    "whole numbers from zero up", lambda y, n: _NOT_NEGATIVE.holds(y, n) & (y == np.round(y)), True
)
_SUCCESSES = Support(
    "whole numbers from zero to the number of trials",
    lambda y, n: _COUNTS.holds(y, n) & (y <= n),
    True,
)

_MEAN = Parameter("mean")
_CENTRE = Parameter("mean", "identity")
_PROBABILITY = Parameter("probability", "logit")
_PRECISION = Parameter("precision", limit=1e6)

FAMILIES = {
    "normal": Family(
        (_CENTRE, Parameter("sd", limit=1e-4)), _REAL, _normal,
        lambda s, n, mean, sd: s.norm(mean, sd), lambda m, v: (m, v**0.5),
    ),
    "lognormal": Family(
        (Parameter("median"), Parameter("sdlog", limit=1e-4)), _POSITIVE, _lognormal,
        lambda s, n, median, sd: s.lognorm(sd, scale=median),
        lambda m, v: (m / (1 + v / m**2) ** 0.5, np.log1p(v / m**2) ** 0.5),
    ),
    "t": Family(
        (_CENTRE, Parameter("scale", limit=1e-4), Parameter("df", limit=1e5)), _REAL, _t,
        lambda s, n, mean, scale, df: s.t(df, mean, scale), lambda m, v: (m, 0.9 * v**0.5, 8),
    ),
    "gamma": Family(
        (_MEAN, Parameter("shape", limit=1e7)), _POSITIVE, _gamma,
        lambda s, n, mean, shape: s.gamma(shape, scale=mean / shape), lambda m, v: (m, m**2 / v),
    ),
    "weibull": Family(
        (Parameter("scale"), Parameter("shape", limit=1e4)), _POSITIVE, _weibull,
        lambda s, n, scale, shape: s.weibull_min(shape, scale=scale),
        lambda m, v: (m + 0.2 * v**0.5, m / v**0.5),
    ),
    "exponential": Family(
        (_MEAN,), _NOT_NEGATIVE, _exponential,
        lambda s, n, mean: s.expon(scale=mean), lambda m, v: (m,),
    ),
    "beta": Family(
        (Parameter("mean", "logit"), _PRECISION), _SHARES, _beta,
        lambda s, n, mean, size: s.beta(mean * size, (1 - mean) * size),
        lambda m, v: (m, max(m * (1 - m) / v - 1, 1)),
    ),
    "poisson": Family(
        (_MEAN,), _COUNTS, _poisson, lambda s, n, mean: s.poisson(mean), lambda m, v: (m,),
    ),
    "negative_binomial": Family(
        (_MEAN, Parameter("size", limit=1e5)), _COUNTS, _negative_binomial,
        lambda s, n, mean, size: s.nbinom(size, size / (size + mean)),
        lambda m, v: (m, m**2 / max(v - m, m / 4)),
    ),
    "bernoulli": Family(
        (_PROBABILITY,), Support("0 or 1", _SUCCESSES.holds, True), _binomial,
        lambda s, n, probability: s.bernoulli(probability), lambda m, v: (m,),
    ),
    "binomial": Family(
        (_PROBABILITY,), _SUCCESSES, _binomial,
        lambda s, n, probability: s.binom(n, probability), lambda m, v: (m,), has_trials=True,
    ),
    "beta_binomial": Family(
        (_PROBABILITY, _PRECISION), _SUCCESSES, _beta_binomial,
        lambda s, n, share, size: s.betabinom(n, share * size, (1 - share) * size),
        lambda m, v: (m, max(m * (1 - m) / v - 1, 1)), has_trials=True,
    ),
}  # fmt: skip

FAMILIES |= {
    f"zero_inflated_{name}": _with_zeros(FAMILIES[name])
    for name in ("poisson", "negative_binomial")
}
