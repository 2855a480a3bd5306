"""Lifetime risk, age at first entry, and the number and length of episodes in each state.

Dudel and Myrskylä (2020, Population Health Metrics 18:15) give these in discrete time. Here each
is an expectation from the forward equations, or a ratio of two.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymsmgam._types import Bools, Floats
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
from pymsmgam.prediction import quantities
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.mixes import Mix
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.quantities import Quantity
from pymsmgam.prediction.rewards import Reward, Rewards
from pymsmgam.prediction.solution import solve

MEASURES = "risk", "age_at_first_entry", "number", "length"
# What is averaged over a population, before any ratio is formed.
_EVER, _ENTERING, _AGE_IF_ENTERING, _NUMBER, _TIME = range(5)
_SLIGHT = 0.01  # a discount, times the mean wait
_MOST_TRIALS = 6


def episodes(design: Design, span: Horizon, mix: Mix) -> Quantity:
    graph = design.specification.graph
    living, states = ~graph.absorbing, graph.n_states
    if np.isinf(span.ends).any() and (graph.recurrent & living).any():
        raise ModelError("Some subjects live for ever in this model. Give a finite end.")
    reached = mix.reachable(design)
    entered = mix.possible @ (graph.reach & ~np.eye(states, dtype=bool))

    def compute(batch: Batch) -> Floats:
        values = np.zeros((len(span.ends), states, states, 5, *batch.shape))
        started = np.eye(states)[:, :, None, None]
        for state in np.flatnonzero(entered).tolist():
            chance, age = _first_entry(batch, span, state)
            values[:, :, state, _ENTERING], values[:, :, state, _AGE_IF_ENTERING] = chance, age
        values[:, :, :, _EVER] = started + values[:, :, :, _ENTERING]
        values[:, :, :, _NUMBER] = started + _entries(batch, span)
        values[:, :, living, _TIME] = solve(batch, span, "time")[:, :, living]
        return values[:, living].reshape(len(span.ends), -1, *batch.shape)

    shown = np.column_stack([reached, entered, reached & living, reached & living])

    def finish(values: Floats) -> Floats:
        ever, entering, age, number, time = np.moveaxis(
            values.reshape(len(values), states, 5, *values.shape[2:]), 2, 0
        )
        return np.stack([ever, age / entering, number, time / number], axis=2)[:, shown]

    from_states = {"from_state": quantities.labels(design, living).repeat(states * 5)}
    averaged = mix.applied(design, span, quantities.over(design, span, from_states, compute))
    state, measure = np.nonzero(shown)
    cells = {"state": quantities.labels(design, state), "measure": pd.Index(MEASURES)[measure]}
    return replace(averaged, cells=cells, finish=finish)


def _entries(batch: Batch, span: Horizon) -> Floats:
    """An event that recurs within a state begins no new episode of it."""
    graph = batch.design.specification.graph
    entries = solve(batch, span, "visits")
    if not graph.loops.any():
        return entries
    once = Reward.of(1.0, "an event", None)
    per_move = tuple(once if loop else Reward() for loop in graph.loops)
    within = Rewards((Reward(),) * graph.n_states, per_move)
    return entries - solve(batch, span, "reward", rewards=within)


def _first_entry(batch: Batch, span: Horizon, state: int) -> tuple[Floats, Floats]:
    """The chance of entering a state by the end, and the mean age then, times that chance.

    Both have shape (ends, starting states, profiles, draws), and are zero from the state itself.
    With its exits closed, the time spent in it runs from the first entry to the end.
    """
    kept = batch.design.specification.graph.source != state
    chance = solve(batch, span, "probability", kept=kept)[:, :, state] * 1.0
    chance[:, state] = 0
    age, endless = np.zeros_like(chance), np.isinf(span.ends)
    if (finite := ~endless).any():
        after = solve(batch, span.of(finite), "time", kept=kept)[:, :, state]
        age[finite] = span.ends[finite, None, None, None] * chance[finite] - after
    if endless.any():
        wait = _mean_wait(batch, span.of(endless), kept, state, chance[endless])
        age[endless] = (span.each_start[endless, None, None, None] + wait) * chance[endless]
    age[:, state] = 0
    return chance, age


def _mean_wait(batch: Batch, span: Horizon, kept: Bools, state: int, chance: Floats) -> Floats:
    """For those who ever enter, as the slope at zero of the log of the wait's Laplace transform.

    That transform is the discounted number of entries, which every solver gives for an infinite
    horizon. Two slight discounts and Richardson's rule leave a relative error of about 1e-4.
    """
    quiet = replace(batch, notes=Notes(), at_risk=None)

    def slope(some: Batch, discount: float) -> Floats:
        transform = solve(some, span, "visits", discount, kept)[:, :, state]
        whole = chance[..., : some.shape[1]]
        known = (whole > 0) & (transform > 0)
        return -np.log(np.where(known, transform, 1) / np.where(known, whole, 1)) / discount

    discount = _SLIGHT / (float(np.ptp(batch.design.ranges[batch.design.time])) or 1.0)
    for _ in range(_MOST_TRIALS):
        if not (longest := float(slope(quiet.estimate, discount).max())) > 0:
            return np.zeros_like(chance)
        suited, discount = longest * discount < 2 * _SLIGHT, _SLIGHT / longest
        if suited:
            break
    return 2 * slope(quiet, discount) - slope(quiet, 2 * discount)
