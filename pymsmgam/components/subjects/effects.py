"""The unseen effects as arrays: what each adds to each linear predictor.

A normal effect is a standard normal z times *loadings*. The first is its standard deviation, which
is free to be negative, so that zero is no boundary for the optimiser. Each estimated multiplier has
a loading of its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymsmgam._types import Bools, Floats, Ints

BARRED = -60.0  # added to the log rate of a move that a stayer never makes


@dataclass(frozen=True)
class Effects:
    """The *parameters* are the loadings, and last the log odds of being a stayer."""

    names: tuple[str, ...]  # of the normal effects
    labels: tuple[str, ...]  # of the parameters
    effect: Ints  # of each loading
    patterns: Floats  # (loadings, the other predictors): what each adds for a z of one
    fixed: Floats  # (parameters,): NaN where estimated
    barred: Bools  # (the other predictors,)

    @cached_property
    def estimated(self) -> Ints:
        return np.flatnonzero(np.isnan(self.fixed))

    @cached_property
    def first(self) -> Ints:
        """The loading that is each effect's standard deviation."""
        return np.searchsorted(self.effect, np.arange(len(self.names)))

    def parameters(self, predictors: Floats) -> Floats:
        """From the estimated ones, of any further shape."""
        values = np.multiply.outer(self.fixed, np.ones(predictors.shape[1:]))
        values[self.estimated] = predictors
        return values

    def signs(self, parameters: Floats) -> Floats:
        """For each loading: z is oriented so that the standard deviation is positive."""
        return np.where(parameters[self.first] < 0, -1.0, 1.0)[self.effect]

    def offsets(
        self, parameters: Floats, z: Floats, stayer: Floats | float, barred: float = BARRED
    ) -> Floats:
        """(the other predictors, ...), for z of shape (effects, ...)."""
        loaded = parameters[:-1] * self.signs(parameters) * z[self.effect]
        stays = np.multiply.outer(self.barred, barred * stayer * np.ones(loaded.shape[1:]))
        return np.tensordot(self.patterns, loaded, (0, 0)) + stays

    def given(
        self, parameters: Floats, z: Floats, values: Mapping[str, Floats]
    ) -> tuple[Floats, Floats]:
        """Parameters and z, for which any effect named in ``values`` takes that value."""
        parameters, z = parameters * np.ones(z.shape[1:]), z * np.ones(parameters.shape[1:])
        for j, name in enumerate(self.names):
            if name in values:
                sd = parameters[self.first[j]].copy()
                parameters[:-1][self.effect == j] /= np.where(sd == 0, np.inf, sd)
                parameters[self.first[j]], z[j] = 1, values[name]
        return parameters, z
