"""The chances that link the masses of `spells`, from the rates at their nodes, and back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.estimation.likelihoods.spells import Masses, Panel, Panels
from pymsmgam.markov.quadrature import LARGEST_LOG_RATE, Exits, Rule

RatesAt: TypeAlias = Callable[[list[int], Ints, Floats, Floats], tuple[Predictors, Ints]]
"""From edges, and points' intervals, times and stays, to log rates and their places in gamma."""

Gradient: TypeAlias = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Stretches:
    """Masses in one state, each followed to its panel's end. No exit of these is of any use."""

    rule: Rule
    edges: list[int]
    masses: Ints
    rates: Predictors  # at every mass's first node, then at every second, and so on
    used: Ints  # of gamma
    weights: Floats  # (nodes, masses): those of the rule, times the lengths
    open: Ints  # which of the edges have exits that matter
    targets: Ints  # (open edges, nodes, masses): the fresh masses that those feed, or -1
    by_term: sparse.csr_array  # sums over the masses that each term is credited with

    def exposure(self, gamma: Floats) -> Floats:
        """Of shape (edges, nodes, masses)."""
        values = self.rates.values(gamma[self.used])
        np.exp(np.minimum(values, LARGEST_LOG_RATE, out=values), out=values)
        values = values.reshape(-1, *self.weights.shape)
        values *= self.weights
        return values

    def chances(self, gamma: Floats) -> tuple[Floats, Floats, Gradient]:
        """Survival, exits to `targets`, and the map from derivatives in them to the log rates."""
        exposure = self.exposure(gamma)
        survival = np.exp(-exposure.sum(axis=(0, 1)))
        return survival, exposure[:0], lambda by_survival, _: exposure * (-by_survival * survival)

    def add_scores(self, scores: Floats, gradient: Floats) -> None:
        """To those of each term, of shape (gamma, terms)."""
        for member, features, span in self.rates.each():
            own = np.einsum(
                "fkn,kn->fn", features.reshape(-1, *self.weights.shape), gradient[member]
            )
            scores[self.used[span]] += (self.by_term @ own.T).T

    def _on_all_edges(self, by_exit: Floats) -> Floats:
        if len(self.open) == len(self.edges):
            return by_exit
        whole = np.zeros((len(self.edges), *self.weights.shape))
        whole[self.open] = by_exit
        return whole


class Leaving(Stretches):
    """Carried masses, whose nodes are the panel's own."""

    def chances(self, gamma: Floats) -> tuple[Floats, Floats, Gradient]:
        exits = Exits(self.rule, self.exposure(gamma))

        def gradient(by_survival: Floats, by_exit: Floats) -> Floats:
            return exits.gradient(by_survival, self._on_all_edges(self._spread(by_exit, True)))

        return exits.survival, self._spread(exits.chances[self.open], False), gradient

    def _spread(self, values: Floats, back: bool) -> Floats:
        return values


class Passing(Leaving):
    """Fresh masses, by node of entry. Their exits fall between the panel's nodes."""

    def _spread(self, values: Floats, back: bool) -> Floats:
        size, deposits = len(self.rule), self.rule.deposits
        by_entry = values.reshape(len(values), size, size, -1).swapaxes(1, 2)
        moved = (deposits.swapaxes(1, 2) if back else deposits) @ by_entry
        return moved.swapaxes(1, 2).reshape(values.shape)


class Jumping(Stretches):
    """Masses at the instant of a timed move, whose density is the rate itself."""

    def chances(self, gamma: Floats) -> tuple[Floats, Floats, Gradient]:
        rates = self.exposure(gamma)
        ones = np.ones(len(self.masses))
        return ones, rates[self.open], lambda _, by_exit: self._on_all_edges(by_exit) * rates


def stretches(
    panels: Panels, masses: Masses, rule: Rule, rates_at: RatesAt, terms: Ints
) -> Iterator[Stretches]:
    """``terms`` has the first interval of each term of the score."""
    graph, kind, fresh = panels.graph, panels.kind[masses.panel], masses.node >= 0
    whole = (panels.right - panels.left)[masses.panel]
    length = whole * np.where(fresh, rule.rest[masses.node], 1)
    start = panels.left[masses.panel] + whole * np.where(fresh, rule.nodes[masses.node], 0)
    leaves = (graph.adjacent @ panels.fresh)[masses.state, masses.panel]
    kinds = {
        Stretches: (length > 0) & ~leaves,
        Leaving: (kind == Panel.FREE) & leaves & ~fresh,
        Passing: (kind == Panel.FREE) & leaves & fresh,
        Jumping: (kind == Panel.JUMP) & leaves & ~fresh,
    }
    for state in np.flatnonzero(~graph.absorbing):
        edges = np.flatnonzero(graph.source == state)
        for sort, chosen in kinds.items():
            own = np.flatnonzero(chosen & (masses.state == state))
            if not len(own):
                continue
            own = own[np.argsort(masses.node[own], kind="stable")]
            panel = masses.panel[own]
            if sort is Jumping:
                elapsed, weights = np.zeros((1, len(own))), np.ones((1, len(own)))
            else:
                elapsed, weights = (np.outer(x, length[own]) for x in (rule.nodes, rule.weights))
            first = masses.first_fresh[graph.target[edges, None], panel]
            useful = np.flatnonzero((first >= 0).any(axis=1))
            first = first[useful, None]
            targets = np.where(first < 0, -1, first + np.arange(len(weights))[:, None])
            rates, used = rates_at(
                edges.tolist(),
                np.tile(panels.interval[panel], len(weights)),
                (start[own] + elapsed).ravel(),
                (masses.stay[own] + elapsed).ravel(),
            )
            term = np.searchsorted(terms, panels.interval[panel], side="right") - 1
            by_term = sparse.csr_array(
                (np.ones(len(own)), (term, np.arange(len(own)))), (len(terms), len(own))
            )
            yield sort(rule, edges.tolist(), own, rates, used, weights, useful, targets, by_term)
