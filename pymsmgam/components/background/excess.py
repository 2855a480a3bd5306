"""Deaths and years of life, set against the population's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymsmgam._types import Floats
from pymsmgam.components.background.component import BackgroundRate
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.profiles import Steps
from pymsmgam.prediction.quantities import Quantity
from pymsmgam.prediction.rewards import Reward, Rewards
from pymsmgam.prediction.solution import solve

MEASURES = ("background_deaths", "excess_deaths", "population_years", "years_lost")


def excess_mortality(design: Design, span: Horizon) -> Quantity:
    """Background deaths are a reward, earned at the table's rate in the states that it acts in."""
    specification, graph = design.specification, design.specification.graph
    component = specification.require(BackgroundRate, "This model has no background=.")
    living, death = ~graph.absorbing, graph.target[component.deaths[0]]
    exposed = np.isin(np.arange(graph.n_states), graph.source[list(component.deaths)])

    def one(batch: Batch) -> Floats:
        if component.life_table is None and component.given.table in batch.profiles.moving:
            raise DataError(f"Give {component.given.table!r} as one number, or use a life table.")
        marks = np.unique(
            np.r_[
                span.start,
                component.changes(
                    batch.profiles.values, np.array([span.start]), np.array([np.inf])
                )[1],
            ]
        )
        rates = np.exp(
            component.log_rate(batch.profiles.columns(marks, np.zeros(len(marks), dtype=np.intp)))
        )
        reward = Reward.of(Steps(dict(zip(marks, rates, strict=True))), "background", None)
        values = Rewards(
            tuple(reward if x else Reward() for x in exposed), (Reward(),) * len(graph.edges)
        )
        background = solve(batch, span, "reward", rewards=values).sum(axis=2)
        excess = solve(batch, span, "probability")[:, :, death] - background
        lived = solve(batch, span, "time")[:, :, living].sum(axis=2)
        population = _years(marks, rates, span.ends)[:, None, None, None] + np.zeros_like(lived)
        return np.stack([background, excess, population, population - lived], axis=2)[:, living]

    def compute(batch: Batch) -> Floats:
        each = [
            one(replace(batch, profiles=batch.profiles.take(np.array([k]))))
            for k in range(batch.shape[0])
        ]
        return np.concatenate(each, axis=3).reshape(len(span.ends), -1, *batch.shape)

    states = pd.Index(specification.states)[living]
    cells = {
        "from_state": states.repeat(len(MEASURES)),
        "measure": pd.Index(MEASURES * len(states)),
    }
    return Quantity(cells, span.ends, compute, design.covariates(design.moves), True, span.start)


def _years(marks: Floats, rates: Floats, ends: Floats) -> Floats:
    """Lived until each end, under rates that are constant from each mark."""
    lengths = np.diff(np.minimum(np.r_[marks, np.inf], np.minimum(ends, 1e300)[:, None]), axis=1)
    exposure = lengths * rates
    before = np.pad(np.cumsum(exposure, axis=1), ((0, 0), (1, 0)))[:, :-1]
    return (np.exp(-before) * -np.expm1(-exposure) / rates).sum(axis=1)
