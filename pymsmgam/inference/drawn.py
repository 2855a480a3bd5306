"""Posteriors that are held as draws, and one that makes them when they are first needed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.inference.posterior import Posterior


@dataclass(frozen=True)
class Drawn(Posterior):
    """The covariance is still that of the normal approximation, as are the limits of any
    combination of coefficients that are well determined.
    """

    replicates: Floats  # (coefficients, draws)
    weak: Ints  # coefficients
    doubt: str = ""  # why the draws may not be trusted

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        held = self.replicates.shape[1]
        return self.replicates[
            :, np.resize(np.arange(held), count) if count >= held else rng.permutation(held)[:count]
        ]

    def skewed(self, weights: Floats, span: slice | Ints) -> Bools:
        is_weak = np.isin(np.arange(len(self.root))[span], self.weak)
        return (np.abs(weights * np.sqrt(self.variances[span])) > 1e-7) @ is_weak

    def linear(
        self, theta: Floats, weights: Floats, span: slice | Ints, level: float
    ) -> dict[str, Floats]:
        values, rows = super().linear(theta, weights, span, level), self.skewed(weights, span)
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(weights[rows] @ self.replicates[span], tails, axis=1)
        values["lower"][rows] = np.minimum(lower, values["estimate"][rows])
        values["upper"][rows] = np.maximum(upper, values["estimate"][rows])
        return values

    def source(self, usual: str) -> str:
        return f"{usual}; limits follow the likelihood, as some estimates rest on few events"

    def notes(self) -> list[str]:
        return [self.doubt] * bool(self.doubt)


@dataclass(frozen=True)
class Deferred(Posterior):
    """Drawing takes longer than fitting, and many fits are never asked for a limit."""

    make: Callable[[], Posterior]

    @cached_property
    def _made(self) -> Posterior:
        return self.make()

    def settled(self) -> Posterior:
        return self._made

    def __reduce__(self) -> Any:
        return type(self._made), tuple(
            getattr(self._made, x) for x in self._made.__dataclass_fields__
        )

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        return self._made.draws(theta, count, rng)

    def skewed(self, weights: Floats, span: slice | Ints) -> Bools:
        return self._made.skewed(weights, span)

    def linear(
        self, theta: Floats, weights: Floats, span: slice | Ints, level: float
    ) -> dict[str, Floats]:
        return self._made.linear(theta, weights, span, level)

    def source(self, usual: str) -> str:
        return self._made.source(usual)

    def notes(self) -> list[str]:
        return self._made.notes()


def tail_share(draws: Floats, null: float = 0.0) -> Floats:
    """A two-sided p-value that agrees with percentile limits, from draws in the last axis."""
    fewer = np.minimum((draws <= null).sum(axis=-1), (draws >= null).sum(axis=-1))
    return np.minimum(2 * (fewer + 0.5) / (draws.shape[-1] + 1), 1)
