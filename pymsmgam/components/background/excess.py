"""Deaths and years of life, set against the population's."""

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints
from pymsmgam.components.background.component import BackgroundRate
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.profiles import Profiles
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

    def rates_of(profiles: Profiles, times: Floats, who: Ints) -> Floats:
        return np.exp(component.log_rate(profiles.columns(times, who)))

    def at_table_rate(profiles: Profiles, times: Floats) -> Floats:
        who = np.tile(np.arange(profiles.count), len(times))
        return exposed[:, None, None] * rates_of(profiles, times.ravel(), who).reshape(times.shape)

    def population_years(profiles: Profiles) -> Floats:
        """Of shape (ends, profiles)."""
        everyone, starts = np.arange(profiles.count), np.full(profiles.count, span.start)
        owner, times = component.changes(profiles.values, starts, starts + np.inf)
        owner, times = np.r_[everyone, owner], np.r_[starts, times]
        order = np.lexsort((times, owner))
        owner, times = owner[order], times[order]
        both = np.array([times, rates_of(profiles, times, owner)])
        each = np.split(both, np.searchsorted(owner, everyone[1:]), axis=1)
        return np.transpose([_years(marks, rates, span.ends) for marks, rates in each])

    def compute(batch: Batch) -> Floats:
        if component.life_table is None and component.given.table in batch.profiles.moving:
            raise DataError(f"Give {component.given.table!r} as one number, or use a life table.")
        nothing = (Reward(),) * graph.n_states, (Reward(),) * len(graph.edges)
        values = Rewards(*nothing, at_table_rate)
        background = solve(batch, span, "reward", rewards=values).sum(axis=2)
        excess = solve(batch, span, "probability")[:, :, death] - background
        lived = solve(batch, span, "time")[:, :, living].sum(axis=2)
        population = population_years(batch.profiles)[:, None, :, None] + np.zeros_like(lived)
        measures = np.stack([background, excess, population, population - lived], axis=2)
        return measures[:, living].reshape(len(span.ends), -1, *batch.shape)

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
