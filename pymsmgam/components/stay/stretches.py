"""The probabilities that link the masses of `masses`, from the rates at their nodes, and back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pymsmgam._types import Floats, Ints
from pymsmgam.components.stay.masses import Masses, Segment, Segments
from pymsmgam.data.rows import Signal
from pymsmgam.likelihood.chunks import DIFFERENCE_STEP
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.numerics.quadrature import LARGEST_LOG_RATE, Exits, Rule

RatesAt: TypeAlias = Callable[[list[int], Ints, Floats, Floats], tuple[Predictors, Ints]]
"""From edges, and points' intervals, times and stays, to log rates and their places in gamma."""

Gradient: TypeAlias = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Stretches:
    """Masses in one state, each followed to its segment's end. No exit of these is of any use."""

    rule: Rule
    edges: list[int]
    masses: Ints
    rates: Predictors  # at every mass's first node, then at every second, and so on
    used: Ints  # of gamma
    weights: Floats  # (nodes, masses): those of the rule, times the lengths
    counted: Floats | None  # (edges, 1, masses): 1, or next to nothing for a rate that is idle
    open: Ints  # which of the edges have exits that matter
    targets: Ints  # (open edges, nodes, masses): the fresh masses that those feed, or -1
    by_term: sparse.csr_array  # sums over the masses that each term is credited with

    def exposure(self, gamma: Floats, offsets: Offsets) -> Floats:
        """Of shape (edges, nodes, masses)."""
        values = self.rates.values(gamma[self.used], offsets)
        np.exp(np.minimum(values, LARGEST_LOG_RATE, out=values), out=values)
        values = values.reshape(-1, *self.weights.shape)
        values *= self.weights
        if self.counted is not None:
            values *= self.counted

        return values

    def probabilities(self, exposure: Floats) -> tuple[Floats, Floats, Gradient]:
        """Survival, exits to `targets`, and the map from derivatives in them to the log rates."""
        survival = np.exp(-exposure.sum(axis=(0, 1)))
        return survival, exposure[:0], lambda by_survival, _: exposure * (-by_survival * survival)

    def by_mass(self, gradient: Floats) -> Floats:
        """From derivatives in the log rates to those in ``gamma[used]``, for each mass."""
        scores = np.empty((len(self.used), len(self.masses)))
        for edge, features, span in self.rates.each():
            by_node = features.reshape(-1, *self.weights.shape)
            np.einsum("fkn,kn->fn", by_node, gradient[edge], out=scores[span])
        return scores

    def differentiated(
        self, exposure: Floats, by_survival: Floats, by_exit: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The slopes of the survival and of the exits, with a first axis for ``gamma[used]``.

        Last come the second derivatives of their sum with the given weights. All are by differences
        in the log rate of one edge at one node, for all masses at once.
        """
        survival, exits, gradient = self.probabilities(exposure)
        base, size = gradient(by_survival, by_exit), len(self.used)
        slopes = np.zeros((size, *survival.shape)), np.zeros((size, *exits.shape))
        second = np.zeros((size, size))
        for edge, features, span in self.rates.each():
            by_node = features.reshape(-1, *self.weights.shape).swapaxes(0, 1) / DIFFERENCE_STEP
            for node, columns in enumerate(by_node):
                moved = exposure.copy()
                moved[edge, node] *= np.exp(DIFFERENCE_STEP)
                moved_survival, moved_exits, gradient = self.probabilities(moved)
                slopes[0][span] += columns * (moved_survival - survival)
                slopes[1][span] += columns[:, None, None] * (moved_exits - exits)
                second[span] += columns @ self.by_mass(gradient(by_survival, by_exit) - base).T
        return *slopes, second

    def _on_all_edges(self, by_exit: Floats) -> Floats:
        if len(self.open) == len(self.edges):
            return by_exit
        whole = np.zeros((len(self.edges), *self.weights.shape))
        whole[self.open] = by_exit
        return whole


class Leaving(Stretches):
    """Carried masses, whose nodes are the segment's own."""

    def probabilities(self, exposure: Floats) -> tuple[Floats, Floats, Gradient]:
        exits = Exits(self.rule, exposure)

        def gradient(by_survival: Floats, by_exit: Floats) -> Floats:
            return exits.gradient(by_survival, self._on_all_edges(self._spread(by_exit, True)))

        return exits.survival, self._spread(exits.probabilities[self.open], False), gradient

    def _spread(self, values: Floats, back: bool) -> Floats:
        return values


class Passing(Leaving):
    """Fresh masses, by node of entry. Their exits fall between the segment's nodes."""

    def _spread(self, values: Floats, back: bool) -> Floats:
        size, deposits = len(self.rule), self.rule.deposits
        by_entry = values.reshape(len(values), size, size, -1).swapaxes(1, 2)
        moved = (deposits.swapaxes(1, 2) if back else deposits) @ by_entry
        return moved.swapaxes(1, 2).reshape(values.shape)


class Jumping(Stretches):
    """Masses at the instant of a timed move, whose density is the rate itself."""

    def probabilities(self, exposure: Floats) -> tuple[Floats, Floats, Gradient]:
        def gradient(_: Floats, by_exit: Floats) -> Floats:
            return self._on_all_edges(by_exit) * exposure

        return np.ones(len(self.masses)), exposure[self.open], gradient


class Attending(Stretches):
    """Masses at a visit that was sought. Its rate multiplies them, and their stays go on."""

    def probabilities(self, exposure: Floats) -> tuple[Floats, Floats, Gradient]:
        rate = exposure.sum(axis=(0, 1))
        return rate, exposure[:0], lambda by_survival, _: by_survival * exposure


def stretches(
    segments: Segments, masses: Masses, rule: Rule, rates_at: RatesAt, terms: Ints
) -> Iterator[Stretches]:
    """``terms`` has the first interval of each term of the score."""
    graph, kind, fresh = segments.graph, segments.kind[masses.segment], masses.node >= 0
    whole = (segments.right - segments.left)[masses.segment]
    length = whole * np.where(fresh, rule.rest[masses.node], 1)
    start = segments.left[masses.segment] + whole * np.where(fresh, rule.nodes[masses.node], 0)
    leaves = (graph.leaving @ (segments.fresh[graph.target] & segments.open) > 0)[
        masses.state, masses.segment
    ]
    kinds = {
        Stretches: (length > 0) & ~leaves,
        Leaving: (kind == Segment.FREE) & leaves & ~fresh,
        Passing: (kind == Segment.FREE) & leaves & fresh,
        Jumping: (kind == Segment.JUMP) & leaves & ~fresh,
        Attending: segments.signal[masses.segment] == Signal.VISIT,
    }
    for state in np.flatnonzero(~graph.absorbing):
        edges = np.flatnonzero(graph.source == state)
        for sort, chosen in kinds.items():
            members = np.flatnonzero(chosen & (masses.state == state))
            if not len(members):
                continue
            members = members[np.argsort(masses.node[members], kind="stable")]
            segment = masses.segment[members]
            if sort in (Jumping, Attending):
                elapsed, weights = np.zeros((1, len(members))), np.ones((1, len(members)))
            else:
                elapsed, weights = (
                    np.outer(x, length[members]) for x in (rule.nodes, rule.weights)
                )
            first = masses.first_fresh[graph.target[edges, None], segment]
            first[~segments.open[edges[:, None], segment]] = -1
            useful = np.flatnonzero((first >= 0).any(axis=1))
            first = first[useful, None]
            targets = np.where(first < 0, -1, first + np.arange(len(weights))[:, None])
            rates, used = rates_at(
                edges.tolist(),
                np.tile(segments.interval[segment], len(weights)),
                (start[members] + elapsed).ravel(),
                (masses.stay[members] + elapsed).ravel(),
            )
            term = np.searchsorted(terms, segments.interval[segment], side="right") - 1
            by_term = sparse.csr_array(
                (np.ones(len(members)), (term, np.arange(len(members)))), (len(terms), len(members))
            )
            counted = segments.counted[edges[:, None, None], segment]
            idle = None if counted.all() else np.maximum(counted, 1e-100)
            yield sort(
                rule, edges.tolist(), members, rates, used, weights, idle, useful, targets, by_term
            )
