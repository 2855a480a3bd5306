"""Predictions for a semi-Markov process: the Volterra equation of its entries, without rows.

Everything follows from the *flows*: the probability of a move along each edge at each node of time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.quadrature import Exits, Rule

StayRates: TypeAlias = Callable[[Ints, Floats, Floats], Floats]
"""From some edges, and matching times and stays, to rates of shape (edges, points, batch)."""

_CELLS = 16  # of the stay, in the tail; the first is halved again and again
_HALVINGS = 12


@dataclass(frozen=True)
class Cohort:
    """Those in one state, by time of entry."""

    stay: Floats  # (entries,)
    mass: Floats  # (starting states, entries, batch)


@dataclass(frozen=True)
class Renewal:
    graph: Graph
    semi_markov: Bools
    rule: Rule
    rates: StayRates
    batch: int

    def flows(self, edges: Floats, stay: float) -> tuple[Floats, dict[int, Cohort]]:
        """Of shape (starting states, edges, panels, nodes, batch); and who is left, by state."""
        graph, size = self.graph, len(self.rule)
        start = np.eye(graph.n_states)[:, :, None, None].repeat(self.batch, axis=3)
        cohorts = {state: Cohort(np.array([stay]), start[state]) for state in self._exits}
        flows = np.zeros((graph.n_states, len(graph.edges), len(edges) - 1, size, self.batch))
        for panel, (left, right) in enumerate(pairwise(edges)):
            cohorts = self._across(left, right - left, cohorts, flows[:, :, panel])
        return flows, cohorts

    def beyond(
        self, time: float, cohorts: dict[int, Cohort], longest: float, discount: float
    ) -> tuple[Floats, Floats, Floats]:
        """How the spells under way end, with time held, and the stay held from ``longest`` on.

        Gives their discounted time (starting states, states, batch) and moves (starting states,
        edges, batch), and the constant rates at which later spells would last and end alike.
        """
        graph, rule = self.graph, self.rule
        spent = np.zeros((graph.n_states, graph.n_states, self.batch))
        moves = np.zeros((graph.n_states, len(graph.edges), self.batch))
        equivalent = np.empty(moves.shape[1:])
        decay = max(discount, 1e-40)  # a competing exit, whose probability measures the time spent
        grid = np.r_[np.arange(_CELLS + 1), 0.5 ** np.arange(1, _HALVINGS)] * longest / _CELLS
        for state, edges_out in self._exits.items():
            cohort = cohorts[state]
            stays = np.minimum(cohort.stay, longest) * self.semi_markov[state]
            marks = np.unique(np.r_[stays, grid * self.semi_markov[state]])
            points = np.r_[(marks[:-1] + np.outer(rule.nodes, np.diff(marks))).ravel(), longest]
            rates = self.rates(edges_out, np.full(len(points), time), points)
            rates = np.concatenate([rates, np.full_like(rates[:1], decay)])
            exits = self._follow(rates[:, :-1], np.diff(marks))
            within = exits.probabilities.sum(axis=1).reshape(len(rates), -1, self.batch)
            survival = exits.survival.reshape(-1, self.batch)
            ends = np.empty((len(marks), len(rates), self.batch))
            ends[-1] = rates[:, -1] / rates[:, -1].sum(axis=0)
            for cell in reversed(range(len(marks) - 1)):
                ends[cell] = within[:, cell] + survival[cell] * ends[cell + 1]
            leaving = np.einsum("flb,leb->feb", cohort.mass, ends[np.searchsorted(marks, stays)])
            moves[:, edges_out], spent[:, state] = leaving[:, :-1], leaving[:, -1] / decay
            equivalent[edges_out] = ends[0, :-1] * decay / np.maximum(ends[0, -1], 1e-300)
        return spent, moves, equivalent

    @property
    def _exits(self) -> dict[int, Ints]:
        living = np.flatnonzero(~self.graph.absorbing).tolist()
        return {state: np.flatnonzero(self.graph.source == state) for state in living}

    def _follow(self, rates: Floats, lengths: Floats) -> Exits:
        """``rates`` has every stretch's first node, then every second one, and so on."""
        weights = np.outer(self.rule.weights, lengths).reshape(-1, 1)
        return Exits(self.rule, (rates * weights).reshape(len(rates), len(self.rule), -1))

    def _across(
        self, left: float, length: float, cohorts: dict[int, Cohort], flows: Floats
    ) -> dict[int, Cohort]:
        """One panel. Fills in its flows, of shape (starting states, edges, nodes, batch)."""
        graph, rule, size, entered = self.graph, self.rule, len(self.rule), self.graph.target
        passes, survivals = np.zeros((len(graph.edges), size, size, self.batch)), {}
        for state, edges_out in self._exits.items():
            cohort, fresh = cohorts[state], size * (state in entered)
            count = len(cohort.stay)
            lengths = length * np.r_[np.ones(count), rule.rest[:fresh]]
            elapsed = np.outer(rule.nodes, lengths)
            times = left + length * np.r_[np.zeros(count), rule.nodes[:fresh]] + elapsed
            stays = np.r_[cohort.stay, np.zeros(fresh)] + elapsed
            exits = self._follow(self.rates(edges_out, times.ravel(), stays.ravel()), lengths)
            probabilities = exits.probabilities.reshape(len(edges_out), size, -1, self.batch)
            survivals[state] = exits.survival.reshape(-1, self.batch)
            for origin in np.flatnonzero(graph.reach[:, state]):
                flows[origin, edges_out] = np.einsum(
                    "lb,eklb->ekb", cohort.mass[origin], probabilities[:, :, :count]
                )
            if fresh:
                passes[edges_out] = (
                    rule.deposits @ probabilities[:, :, count:].swapaxes(1, 2)
                ).swapaxes(1, 2)

        entering = self._entering(flows, passes)
        later = {}
        for state, cohort in cohorts.items():
            fresh = len(survivals[state]) - len(cohort.stay)
            mass = (
                np.concatenate([cohort.mass, entering[:, state, :fresh]], axis=1) * survivals[state]
            )
            stay = np.r_[cohort.stay + length, length * rule.rest[:fresh]]
            merged = Cohort(stay[:1], mass.sum(axis=1, keepdims=True))
            later[state] = Cohort(stay, mass) if self.semi_markov[state] else merged
        return later

    def _entering(self, flows: Floats, passes: Floats) -> Floats:
        """The masses that enter each state at each node. Adds their own exits to the flows."""
        graph, size = self.graph, len(self.rule)
        entering = np.zeros((graph.n_states, graph.n_states, size, self.batch))
        for edge, (_, end) in enumerate(graph.edges):
            entering[:, end] += flows[:, edge]
        if not (acyclic := graph.acyclic and not graph.loops.any()):
            living = np.flatnonzero(~graph.absorbing)
            system = np.zeros((self.batch, graph.n_states, size, graph.n_states, size))
            system[:, graph.target, :, graph.source] = -np.moveaxis(passes, 3, 1)
            square = system[:, living][:, :, :, living].reshape(self.batch, len(living) * size, -1)
            square += (1 + 1e-14) * np.eye(square.shape[1])
            sources = entering[:, living].reshape(graph.n_states, -1, self.batch).T
            solved = np.linalg.solve(square, sources).T
            entering[:, living] = solved.reshape(graph.n_states, -1, size, self.batch)
        # Without cycles, a state can be reached from more states than any that leads to it.
        for edge in np.argsort(graph.reach.sum(axis=0)[graph.source], kind="stable"):
            start, end = graph.edges[edge]
            if start in graph.target:
                passed = np.einsum("jib,fib->fjb", passes[edge], entering[:, start])
                flows[:, edge] += passed
                entering[:, end] += passed * acyclic
        return entering
