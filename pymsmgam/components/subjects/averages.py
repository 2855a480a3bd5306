"""Predictions that average over the unseen effects, or are given them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import cast

import numpy as np
from scipy import special

from pymsmgam._types import Bools, Floats
from pymsmgam.components.at_risk import at_risk, earliest, spells_so_far
from pymsmgam.components.subjects.effects import Effects
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.quantities import Quantity
from pymsmgam.prediction.starting import survivors

_NEVER = -1000.0  # lowers a log rate past the least that is used
_MOST_NODES = 41


@dataclass(frozen=True)
class Average:
    effects: Effects
    which: range  # the predictors of its estimated parameters
    quantity: Quantity
    touched: Bools  # the other predictors that the quantity depends on
    start: Floats  # the states of the cohort whose hazards are averaged

    def __call__(self, batch: Batch) -> Floats:
        total, weights = np.zeros(1), np.zeros(1)
        times = cast(Floats, self.quantity.times)
        spells = spells_so_far(batch, times) if self.quantity.hazards else None
        for weight, variant in self._variants(batch):
            values = self.quantity.compute(variant)
            if self.quantity.hazards:
                weight = weight * self._at_risk(variant, spells)
                values = values * (1 if variant.barred is None else ~variant.barred[:, None, None])
            elif self.quantity.follows_time and batch.design.specification.origin is not None:
                weight = weight * self._surviving(variant)
            total, weights = total + np.where(weight > 0, values, 0) * weight, weights + weight
        return total / weights

    def _surviving(self, variant: Batch) -> Floats:
        """(cells, profiles, draws): how many of this kind last until each cell's start."""
        shares = survivors(variant, self.quantity.start)
        if (states := self.quantity.cells.get("from_state")) is None:
            return shares.sum(axis=0)
        places = [variant.design.specification.states.index(state) for state in states]
        return np.maximum(shares[places], 1e-200)

    def _variants(self, batch: Batch) -> Iterator[tuple[Floats, Batch]]:
        effects, given = self.effects, batch.profiles.values
        loadings, rules = self._loadings(batch), []
        for j, name in enumerate(effects.names):
            sizes = np.abs(loadings[:-1][effects.effect == j]).T @ np.abs(
                effects.patterns[effects.effect == j] * self.touched
            )
            size = np.quantile(
                (sizes / batch.design.specification.units[: len(self.touched)]).max(axis=1), 0.9
            )
            count = 1 if name in given or size == 0 else min(int(7 + 12 * size), _MOST_NODES)
            rules.append(np.transpose(special.roots_hermitenorm(count)) / [1, np.sqrt(2 * np.pi)])
        share = self._share(batch) if (effects.barred & self.touched).any() else np.zeros((1, 1))
        for stayer, weight in enumerate((1 - share, share)):
            # A move that has another rate beside its own stays open.
            summed = np.isin(batch.design.rates, list(batch.design.specification.summands.values()))
            barred = effects.barred[batch.design.rates] & ~summed if stayer else None
            for chosen in product(*rules) if weight.any() else ():
                z, weights = np.reshape(chosen, (len(rules), 2)).T
                yield (
                    weight * weights.prod(),
                    replace(batch, offsets=partial(self._offsets, z, stayer), barred=barred),
                )

    def _loadings(self, batch: Batch) -> Floats:
        """The parameters (parameters, draws), with no value for the stayers' formula."""
        slots = batch.design.slots_of(
            self.which[: np.count_nonzero(self.effects.estimated < len(self.effects.effect))]
        )
        values = np.zeros((len(self.which), batch.shape[1]))
        values[: len(slots)] = batch.coefficients[[slot.span.start for slot in slots]]
        return self.effects.parameters(values)

    def _share(self, batch: Batch) -> Floats:
        if "stayer" in batch.profiles.values:
            return batch.profiles.values["stayer"][:, None]
        if not np.isnan(odds := self.effects.fixed[-1]):
            return special.expit(np.full((1, 1), odds))
        first = self.quantity.start
        if self.quantity.hazards or batch.design.specification.origin is not None:
            first = earliest(batch.design)
        return special.expit(batch.predictors(self.which[-1:], np.array([first]))[0, 0])

    def _offsets(self, z: Floats, stayer: int, batch: Batch) -> Floats:
        given = {name: x[:, None] for name, x in batch.profiles.values.items()}
        z = z[:, None, None] * np.ones(batch.shape)
        offsets = self.effects.offsets(
            *self.effects.given(self._loadings(batch)[:, None], z, given), stayer, _NEVER
        )
        return np.concatenate([offsets, np.zeros((len(self.which), *batch.shape))])

    def _at_risk(self, variant: Batch, spells: Floats | None) -> Floats:
        """How many of this kind are at risk, unless the profiles say which kind they are."""
        effects = self.effects
        on_rates = effects.patterns[:, variant.design.rates].any(axis=1)
        unknown = {effects.names[j] for j in effects.effect[on_rates]}
        if unknown | ({"stayer"} if effects.barred.any() else set()) <= set(
            variant.profiles.values
        ):
            return np.ones((1, 1, 1, 1))
        return at_risk(variant, cast(Floats, self.quantity.times), self.start, spells)
