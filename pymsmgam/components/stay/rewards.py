"""Rewards that depend on the stay, by the value of each spell.

A spell of state s that is entered at u, with survival S, is worth

    V(u) = integral from u to the end of S(u, t) exp(-d (t - u)) r(t, t - u) dt,

where r counts the state's own reward and the rate of its moves times theirs. The total is the sum
of V over the first spell and the discounted density of later entries (Janssen and Manca, 2007,
Semi-Markov Risk Models for Finance, Insurance and Reliability, chapter 4). Each spell is cut where
its own stay reaches a jump, so a jump costs no accuracy.
"""

from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.components.stay.renewal import StayRates
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.quadrature import Exits, Rule
from pymsmgam.prediction.rewards import Rewards

_HALVINGS = 0.25 ** np.arange(1, 5)  # of a cell, for a reward or a rate that is steep at entry
_DOUBLINGS = 2.0 ** np.arange(-6, 18)  # of the typical stay, after the last time
_POINTS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class SpellValues:
    graph: Graph
    rewards: Rewards
    rates: StayRates
    batch: int
    rule: Rule
    cells: Floats  # the times that cut every spell
    jumps: Floats  # the stays that do
    discount: float
    typical: float | None  # a length of stay, if spells go on past the last time, which then holds

    def __call__(self, state: int, time: Floats, stay: Floats) -> Floats:
        """(cells, spells, batch): from some times and stays, what each earns up to each cut.

        If spells go on for ever, a further row has their whole value.
        """
        size = max(_POINTS_AT_ONCE // (self.batch * len(self.rule) * (len(self.cells) + 30)), 1)
        parts = [slice(first, first + size) for first in range(0, len(time), size)]
        return np.hstack([self._values(state, time[some], stay[some]) for some in parts])

    def _values(self, state: int, time: Floats, stay: Floats) -> Floats:
        edges, rule, last = np.flatnonzero(self.graph.source == state), self.rule, self.cells[-1]
        near = np.diff(self.cells).max(initial=0) * _HALVINGS
        marks = [self.cells - time[:, None], self.jumps - stay[:, None], near + 0 * time[:, None]]
        if self.typical is not None:
            marks.append(last - time[:, None] + self.typical * _DOUBLINGS)
        end = np.inf if self.typical else last - time[:, None]
        order = np.argsort(cuts := np.clip(np.hstack(marks), 0, end), axis=1, kind="stable")
        cuts = np.take_along_axis(cuts, order, axis=1)
        spell, piece = np.nonzero(lengths := np.diff(cuts, axis=1))
        earned, survival = np.zeros((2, *cuts.shape, self.batch))
        survival += 1
        if len(spell):
            elapsed = cuts[spell, piece] + np.outer(rule.nodes, length := lengths[spell, piece])
            times, stays = (
                np.minimum(time[spell] + elapsed, last).ravel(),
                (stay[spell] + elapsed).ravel(),
            )
            decay = np.full(
                (1, len(times), self.batch), max(self.discount, 1e-40)
            )  # it measures time
            rates = (
                np.concatenate([self.rates(edges, times, stays), decay]) if len(edges) else decay
            )
            exposure = rates * np.outer(rule.weights, length).reshape(-1, 1)
            exits = Exits(rule, exposure.reshape(len(rates), len(rule), -1))
            by_move = [self.rewards.per_move[k](times, stays) for k in edges]
            values = np.array(
                [*by_move, self.rewards.per_time[state](times, stays) / decay[0, 0, 0]]
            )
            shape = len(rates), len(rule), len(spell)
            probabilities = exits.probabilities.reshape(*shape, -1)
            earned[spell, piece + 1] = np.einsum(
                "ekp,ekpb->pb", values.reshape(shape), probabilities
            )
            survival[spell, piece + 1] = exits.survival.reshape(len(spell), -1)
        earned[:, 1:] *= np.cumprod(survival, axis=1)[:, :-1]
        totals = np.cumsum(earned, axis=1)
        values = np.take_along_axis(
            totals, np.argsort(order, axis=1)[:, : len(self.cells), None], axis=1
        )
        if self.typical is not None:
            whole, tail = totals[:, -1], earned[:, -1]
            endless = np.abs(tail) > 0.2 * np.abs(whole)
            values = np.hstack(
                [values, np.where(endless, np.copysign(np.inf, tail), whole)[:, None]]
            )
        return values.swapaxes(0, 1)
