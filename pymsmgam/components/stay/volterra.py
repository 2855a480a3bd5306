"""Terms of the likelihood of a semi-Markov process, by the Volterra equation of its entries.

docs/likelihood.md states the equation (Pyke, 1961, Ann. Math. Statist. 32:1231). It is solved at
Gauss nodes, by Nystrom's method. A forward pass carries the masses of `masses` from one segment of
their run to the next, rescaling each run. A backward pass gives the derivative in each mass, and
so the score. One more forward pass, of the masses' derivatives, gives the information.
"""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymsmgam._types import Floats, Ints
from pymsmgam.components.stay.masses import Masses, Segment, Segments
from pymsmgam.components.stay.stretches import Gradient, RatesAt, stretches
from pymsmgam.data.rows import Signal
from pymsmgam.likelihood.observations import Kind, Observations
from pymsmgam.likelihood.panel import summing
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.row_terms import RowTerms
from pymsmgam.numerics.quadrature import Rule

_MOST_PASSES = 40  # round a cycle within one segment; past this a direct solve is cheaper
_NEGLIGIBLE = 1e-11


class _Links:
    """A sparse matrix with a fixed pattern, whose entries are picked from one long vector."""

    def __init__(self, picks: Ints, source: Ints, target: Ints, start: slice, end: slice) -> None:
        shape = end.stop - end.start, start.stop - start.start
        # Made from its own arrays, since a constructor would add up the links of parallel edges.
        self._picks = picks = picks[np.argsort(target[picks], kind="stable")]
        heads = np.searchsorted(target[picks], np.arange(end.start, end.stop + 1))
        self._forward = sparse.csr_array((picks, source[picks] - start.start, heads), shape)
        self._backward = self._forward.T

    def at(self, values: Floats) -> tuple[sparse.csr_array, sparse.csc_array]:
        """The matrix and its transpose. Copies spare the checks of a constructor."""
        forward, backward = copy(self._forward), copy(self._backward)
        forward.data = backward.data = values.take(self._picks)
        return forward, backward


@dataclass(frozen=True)
class _Position:
    carried: slice
    fresh: slice
    following: slice  # the next position's carried masses
    exits: _Links  # from the carried to the fresh
    passes: _Links | None  # among the fresh
    survivals: _Links


@dataclass(frozen=True)
class _Forward:
    loglik: Floats  # of each run
    top: Floats  # the log emission that each row was divided by
    mass: Floats
    scale: Floats  # that each mass was divided by
    survival: Floats
    emission: Floats
    links: Floats
    predictors: Floats
    slopes: Floats
    transposes: list[list[sparse.csc_array]]
    gradients: list[Gradient]


class Volterra:
    """Whole runs, with one rule. A run's value and score are credited to its first interval.

    A few long runs would leave M without rank, so ``by_interval`` credits each interval with the
    part of the score that comes through its own rates and emissions.
    """

    def __init__(
        self,
        observations: Observations,
        segments: Segments,
        rule: Rule,
        rates_at: RatesAt,
        emitted: Predictors,
        size: int,
        by_interval: bool,
    ) -> None:
        self.firsts, self.size = segments.interval[segments.heads], size
        self.intervals = segments.interval[segments.closes]
        self.index = self.intervals if by_interval else self.firsts
        self._graph, emission = segments.graph, observations.emission.take(self.intervals)
        self._emitted = emitted.take(self.intervals)
        self._heads = np.searchsorted(self.intervals, self.firsts)
        self._opening = observations.kind[self.firsts] == Kind.OPENING
        self._rows = RowTerms(
            emission, observations.initial, self._emitted, self._heads, self._opening
        )
        self._possible = segments.goes_on[:, segments.closes]

        masses = Masses.of(segments, rule)
        self._stretches = list(stretches(segments, masses, rule, rates_at, self.index))
        self._run, self._onward = masses.run, masses.onward
        self._ends = segments.kind[masses.segment] == Segment.END
        self._starts = masses.state[: masses.bounds[1]], masses.run[: masses.bounds[1]]
        row = np.searchsorted(self.intervals, segments.interval)[masses.segment]
        self._cell = masses.state * len(self.intervals) + row
        self._closing = segments.closes[masses.segment]
        self._jumping = segments.kind[masses.segment] == Segment.JUMP
        self._carried, self._signalled = masses.node < 0, segments.signal[masses.segment] > 0
        self._visits = observations.channels.signals == Signal.VISIT
        # One carried mass of each later segment stands for it when the scales are summed.
        later = np.arange(masses.bounds[2], len(masses))
        later = later[self._carried[later]]
        self._witness = later[np.unique(masses.segment[later], return_index=True)[1]]
        self._witnessed = np.searchsorted(
            self.intervals, segments.interval[masses.segment[self._witness] - 1]
        )
        self._positions = self._linked(masses)

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        return self._credited(self.logliks(gamma, offsets))

    def logliks(self, gamma: Floats, offsets: Offsets) -> Floats:
        """Of each run."""
        return self._forward(gamma, offsets).loglik

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        forward, scores = self._forward(gamma, offsets), np.zeros((self.size, len(self.index)))
        by_rates, by_emitted = self._gradients(forward, np.ones(len(self.firsts)))
        for stretch, gradient in zip(self._stretches, by_rates, strict=True):
            scores[stretch.used] += (stretch.by_term @ stretch.by_mass(gradient).T).T
        if self._emitted.size:
            by_row = self._emitted.scores(by_emitted)
            scores[-self._emitted.size :] = np.add.reduceat(
                by_row, np.searchsorted(self.intervals, self.index), axis=1
            )
        return self._credited(forward.loglik), scores

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        """The likelihood is a sum over paths of products of links, such as a survival or an exit.

        So its second derivatives are those of each link, and the products of one link's slope with
        the slope of the mass that reaches it.
        """
        weight = weight[np.searchsorted(self.index, self.firsts)]
        forward, rows = self._forward(gamma, offsets), slice(self.size - self._emitted.size, None)
        backward, by_survival = self._backward(forward, weight)
        mass, passed_on = forward.mass, forward.emission / forward.scale[self._onward]
        by_row = self._rows.emission_scores(forward.slopes)
        state, row = np.divmod(self._cell, len(self.intervals))
        by_row = by_row[state, :, row] * self._closing[:, None]

        second = np.zeros((self.size, self.size))
        surviving = np.zeros((len(mass), self.size))  # the slopes of each survival
        ahead = np.zeros_like(surviving)  # and of all that follows from a unit of each mass
        sources = np.zeros((len(mass) + 1, self.size))  # and of the links into each mass
        for stretch in self._stretches:
            members, used, by_exit = stretch.masses, stretch.used, backward[stretch.targets]
            of_survival, of_exits, within = stretch.differentiated(
                stretch.exposure(gamma, offsets), by_survival[members], mass[members] * by_exit
            )
            second[np.ix_(used, used)] += within
            surviving[np.ix_(members, used)] = of_survival.T
            ahead[np.ix_(members, used)] = np.einsum("pekn,ekn->np", of_exits, by_exit)
            fed, place = np.unique(stretch.targets, return_inverse=True)
            feeding = summing(place.ravel(), len(fed), np.resize(mass[members], place.size))
            sources[np.ix_(fed, used)] += feeding @ of_exits.reshape(len(used), -1).T
        across = np.zeros_like(second)
        across[:, rows] = (surviving.T * by_survival) @ by_row
        start, posterior = self._at_start(forward, backward), self._at_rows(forward, by_survival)
        second[rows, rows] += self._rows.second_derivatives(forward.predictors, posterior, start)

        surviving[:, rows] = by_row * forward.survival[:, None]
        ahead += surviving * (passed_on * backward[self._onward])[:, None]
        sources += summing(self._onward % len(sources), len(sources), mass * passed_on) @ surviving
        first, (state, run) = self._positions[0].carried, self._starts
        at_start = self._rows.initial_scores(forward.predictors)[state, :, run]
        sources[first, rows] = at_start * mass[first, None]
        slopes = self._carry(forward, sources[:-1])
        across += slopes.T @ ahead
        scores = summing(self._run, len(weight), 1.0 * self._ends) @ slopes
        return (scores.T * weight) @ scores - second - across - across.T

    def smoothed(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        """Given all rows, the probabilities of the states as runs start and intervals end."""
        forward = self._forward(gamma, offsets)
        backward, onward = self._backward(forward, np.ones(len(self.firsts)))
        return self._at_start(forward, backward), self._at_rows(forward, onward)

    def predicted(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats, Floats]:
        """As `PanelLikelihood.predicted`, if the segments were made without foresight."""
        forward = self._forward(gamma, offsets)
        before = np.where(self._jumping & ~self._signalled, self._carried, forward.survival)
        before = before * forward.mass * (~self._signalled | (self._onward >= 0))
        entries = np.zeros(self._possible.shape)
        for stretch in self._stretches:
            counted = forward.mass[stretch.masses] * ~self._jumping[stretch.masses]
            row = self._cell[stretch.masses] % len(self.intervals)
            for edge, exposure in zip(stretch.edges, stretch.exposure(gamma, offsets), strict=True):
                if not self._visits[edge]:
                    np.add.at(
                        entries[self._graph.target[edge]], row, counted * exposure.sum(axis=0)
                    )
        values = forward.top + np.bincount(self._witnessed, np.log(forward.scale[self._witness]))
        return np.maximum(self._by_cell(before), 0), entries, values

    def _credited(self, logliks: Floats) -> Floats:
        values = np.zeros(len(self.index))
        values[np.searchsorted(self.index, self.firsts)] = logliks
        return values

    def _linked(self, masses: Masses) -> list[_Position]:
        """Values run through every mass's survival, then through each set of stretches' exits."""
        sources = [np.broadcast_to(s.masses, s.targets.shape).ravel() for s in self._stretches]
        source = np.concatenate([np.arange(len(masses)), *sources])
        target = np.concatenate([masses.onward, *(s.targets.ravel() for s in self._stretches)])
        live = np.flatnonzero(target >= 0)
        place = np.repeat(np.arange(len(masses.bounds) - 1), np.diff(masses.bounds))[source[live]]
        key = 3 * (place // 2) + np.where(live < len(masses), 2, place % 2)
        order = np.argsort(key, kind="stable")
        spans = [slice(*ends) for ends in pairwise(masses.bounds.tolist())]
        picks = np.split(
            live[order], np.searchsorted(key[order], np.arange(1, 3 * len(spans) // 2))
        )
        positions = []
        for position in range(len(spans) // 2 - 2):
            carried, fresh, following = spans[2 * position : 2 * position + 3]
            exits, passes, survivals = picks[3 * position : 3 * position + 3]
            links = (
                _Links(exits, source, target, carried, fresh),
                _Links(passes, source, target, fresh, fresh) if len(passes) else None,
                _Links(survivals, source, target, slice(carried.start, fresh.stop), following),
            )
            positions.append(_Position(carried, fresh, following, *links))
        return positions

    def _forward(self, gamma: Floats, offsets: Offsets) -> _Forward:
        predictors = self._emitted.values(
            gamma[self.size - self._emitted.size : self.size], offsets
        )
        logs, slopes = self._rows.emissions(predictors)
        top = np.where(self._possible, logs, -np.inf).max(axis=0)
        emission = np.where(self._closing, np.exp(np.minimum(logs - top, 0)).take(self._cell), 1)
        survival, exits, gradients = np.ones(len(self._run)), [], []
        for stretch in self._stretches:
            exposure = stretch.exposure(gamma, offsets)
            survival[stretch.masses], leaving, gradient = stretch.probabilities(exposure)
            exits.append(leaving.ravel())
            gradients.append(gradient)
        values = np.concatenate([survival * emission, *exits])

        mass, scale, transposes = np.ones(len(self._run)), np.ones(len(self._run)), []
        if self._opening.any():
            probabilities = self._rows.first_states(predictors)
            mass[self._positions[0].carried] = np.where(self._opening, probabilities, 1)[
                self._starts
            ]
        for position in self._positions:
            survive, *backs = position.survivals.at(values)
            if position.fresh.stop > position.fresh.start:
                leave, against = position.exits.at(values)
                backs.append(against)
                mass[position.fresh] = leave @ mass[position.carried]
                if position.passes is not None:
                    through, against = position.passes.at(values)
                    mass[position.fresh] = _series(through, mass[position.fresh])
                    backs.append(against)
            transposes.append(backs)
            reached = survive @ mass[position.carried.start : position.fresh.stop]
            run = self._run[position.following]
            scale[position.following] = np.bincount(run, reached)[run]
            mass[position.following] = reached / scale[position.following]
        loglik = np.add.reduceat(top, self._heads)
        loglik += np.bincount(self._run[self._witness], np.log(scale[self._witness]))
        results = loglik, top, mass, scale, survival, emission, values, predictors, slopes
        return _Forward(*results, transposes, gradients)

    def _carry(self, forward: _Forward, slopes: Floats) -> Floats:
        """The masses' slopes (masses, gamma), in place of what the links into each contribute."""
        for position in self._positions:
            if position.fresh.stop > position.fresh.start:
                slopes[position.fresh] += (
                    position.exits.at(forward.links)[0] @ slopes[position.carried]
                )
            if position.passes is not None:
                through = position.passes.at(forward.links)[0]
                slopes[position.fresh] = _series(through, slopes[position.fresh])
            present = slopes[position.carried.start : position.fresh.stop]
            reached = position.survivals.at(forward.links)[0] @ present
            slopes[position.following] += reached / forward.scale[position.following, None]
        return slopes

    def _backward(self, forward: _Forward, weight: Floats) -> tuple[Floats, Floats]:
        """Derivatives of the weighted log-likelihood in each mass, and in each survival."""
        backward = np.append(self._ends * weight[self._run], 0)  # the last is for links to nowhere
        for position, (back, *backs) in zip(
            self._positions[::-1], forward.transposes[::-1], strict=True
        ):
            later = backward[position.following] / forward.scale[position.following]
            backward[position.carried.start : position.fresh.stop] += back @ later
            if position.passes is not None:
                backward[position.fresh] = _series(backs[1], backward[position.fresh])
            if backs:
                backward[position.carried] += backs[0] @ backward[position.fresh]
        onward = backward[self._onward] / forward.scale[self._onward]
        return backward, forward.mass * forward.emission * onward

    def _gradients(self, forward: _Forward, weight: Floats) -> tuple[list[Floats], Floats]:
        """In the log rates of each set of stretches, and in the predictors of the rows."""
        backward, onward = self._backward(forward, weight)
        by_rates = [
            gradient(
                onward[stretch.masses], forward.mass[stretch.masses] * backward[stretch.targets]
            )
            for stretch, gradient in zip(self._stretches, forward.gradients, strict=True)
        ]
        start, posterior = self._at_start(forward, backward), self._at_rows(forward, onward)
        return by_rates, self._rows.mean_slopes(
            forward.predictors, forward.slopes, posterior, start
        )

    def _at_start(self, forward: _Forward, backward: Floats) -> Floats:
        probabilities = np.zeros((self._graph.n_states, len(self.firsts)))
        first = self._positions[0].carried
        probabilities[self._starts] = forward.mass[first] * backward[first]
        return probabilities

    def _at_rows(self, forward: _Forward, onward: Floats) -> Floats:
        return self._by_cell(onward * forward.survival)

    def _by_cell(self, values: Floats) -> Floats:
        """Sums over the masses that meet a row, of shape (states, intervals)."""
        sums = np.bincount(self._cell, values * self._closing, self._possible.size)
        return np.asarray(sums, dtype=float).reshape(self._possible.shape)


def _series(matrix: sparse.sparray, start: Floats) -> Floats:
    """The solution of x = start + matrix @ x. Each pass adds the paths with one more move."""
    total, term = start.copy(), start
    for _ in range(_MOST_PASSES // 2):
        total += (term := matrix @ term)
        total += (term := matrix @ term)
        size = np.abs(total) if total.ndim == 1 else np.abs(total).max(axis=1, keepdims=True)
        if not (np.abs(term) > _NEGLIGIBLE * size).any():
            return total
    try:
        return splu(sparse.csc_array(sparse.eye_array(len(start)) - matrix.copy())).solve(start)
    except RuntimeError:  # singular, at rates so wild that the step will be rejected
        return np.full_like(start, np.nan)
