"""Who is left at risk of each transition. A hazard that is averaged is weighted by it.

The frail leave first, so the hazard of a mixed population falls below the mean of its members'
(Vaupel and Yashin, 1985, The American Statistician 39:176).
"""

from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats, Times
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.design.design import Design
from pymsmgam.numerics.quadrature import gauss_rule
from pymsmgam.prediction import quantities
from pymsmgam.prediction.batch import Batch, exp_rates
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.quantities import Quantity
from pymsmgam.prediction.solution import solve
from pymsmgam.prediction.starting import usual_start
from pymsmgam.record.contents import Record

_SOON = 1e-6  # of the range of time: the limit in which a cohort starts to reach later states


def earliest(design: Design) -> float:
    """The model's origin, or else the first time in the data."""
    origin = design.specification.origin
    return design.ranges[design.time][0] if origin is None else origin


def population_hazards(record: Record, times: Times) -> Quantity:
    """Of those members of a population who are still at risk. They age as the data declare."""
    design, usual = record.design, usual_start(record)
    start = design.specification.initial.possible.astype(np.float64) if usual is None else usual
    hazards = quantities.intensities(design, times)
    when = quantities.checked_times(times, "times")

    def compute(batch: Batch) -> Floats:
        return at_risk(batch, when, start, spells_so_far(batch, when))

    among = replace(hazards, compute=compute, hazards=False, start=earliest(design))
    return replace(hazards, among=among, follows_time=True, start=earliest(design))


def at_risk(batch: Batch, times: Floats, start: Floats, spells: Floats | None) -> Floats:
    """(times, edges, profiles, draws): how many are at risk of each transition.

    They are a cohort that sets out in the states of ``start`` at the `earliest` time. In a state
    with a clock, they are those who entered it on their first row, and have lasted through the
    stay. ``spells`` are the `spells_so_far`, before any of the batch's offsets.
    """
    design, graph = batch.design, batch.design.specification.graph
    low, high = earliest(design), design.ranges[design.time][1]
    values = {name: x * (name != design.stay) for name, x in batch.profiles.values.items()}
    profiles = replace(batch.profiles, values=values)
    fresh = replace(batch, profiles=profiles, notes=Notes(), at_risk=None)
    p = solve(fresh, Horizon(low, np.maximum(times, low + _SOON * (high - low))), "probability")
    # A state that the cohort cannot reach has one of its own.
    cohorts = np.where(graph.reach.T @ (start > 0), start[:, None] > 0, np.eye(graph.n_states))
    left = np.einsum("ij,tijnd->tjnd", cohorts, p)
    if spells is not None:
        if batch.offsets is not None:
            spells = spells * exp_rates(batch.offsets(batch)[design.rates])
        exits = np.einsum("se,tend->tsnd", graph.leaving, spells)
        left = np.where(semi_markov(design.specification)[:, None, None], np.exp(-exits), left)
    return np.maximum(left[:, graph.source], 1e-200)


def spells_so_far(batch: Batch, times: Floats) -> Floats | None:
    """(times, edges, profiles, draws): each rate's integral over the stay so far, if it has one."""
    design, rule = batch.design, gauss_rule(16, True)
    if not semi_markov(design.specification).any():
        return None
    stays = batch.profiles.values[design.stay]
    totals = np.zeros((len(times), len(design.rates), *batch.shape))
    for stay in np.unique(stays[stays > 0]):
        profiles = batch.profiles.take(stays == stay)
        alike = replace(batch, profiles=profiles, notes=Notes(), offsets=None)
        when = np.maximum(
            times[:, None] - stay * rule.rest, design.ranges[design.time][0] + 1e-9 * stay
        ).ravel()
        rates = exp_rates(
            alike.predictors(design.rates, when, np.resize(stay * rule.nodes, len(when)))
        )
        rates = rates.reshape(len(rates), len(times), len(rule), *alike.shape)
        totals[:, :, stays == stay] = stay * np.einsum("etknd,k->tend", rates, rule.weights)
    return totals
