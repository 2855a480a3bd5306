"""Terms of the likelihood of a semi-Markov process, by the Volterra equation of its entries.

With survival S_i(u, t) in a spell of state i entered at u, the density of entry to j is

    f_j(t) = sum over i of the integral of f_i(u) S_i(u, t) q_ij(t, t - u) du

(Pyke, 1961, Ann. Math. Statist. 32:1231), with each row's emission applied at its time. It is
solved at Gauss nodes, by Nystrom's method. A forward pass carries the masses of `masses` from level
to level, rescaling each run. A backward pass gives the derivative in each mass, and so the score.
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
from pymsmgam.likelihood.chunks import DIFFERENCE_STEP
from pymsmgam.likelihood.observations import Kind, Observations
from pymsmgam.likelihood.predictors import Offsets, Predictors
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
class _Level:
    carried: slice
    fresh: slice
    following: slice  # the next level's carried masses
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
        self._graph, self._initial = segments.graph, observations.initial
        self._emission = observations.emission.take(self.intervals)
        self._emitted = emitted.take(self.intervals)
        self._heads = np.searchsorted(self.intervals, self.firsts)
        self._opening = observations.kind[self.firsts] == Kind.OPENING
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
        self._levels = self._linked(masses)

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        return self._credited(self.logliks(gamma, offsets))

    def logliks(self, gamma: Floats, offsets: Offsets) -> Floats:
        """Of each run."""
        return self._forward(gamma, offsets).loglik

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        forward, scores = self._forward(gamma, offsets), np.zeros((self.size, len(self.index)))
        by_rates, by_emitted = self._gradients(forward, np.ones(len(self.firsts)))
        for stretch, gradient in zip(self._stretches, by_rates, strict=True):
            stretch.add_scores(scores, gradient)
        if self._emitted.size:
            by_row = self._emitted.scores(by_emitted)
            scores[-self._emitted.size :] = np.add.reduceat(
                by_row, np.searchsorted(self.intervals, self.index), axis=1
            )
        return self._credited(forward.loglik), scores

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        """By differences of the whole score, which costs less than each run's."""
        weight = weight[np.searchsorted(self.index, self.firsts)]
        probabilities = [stretch.probabilities(gamma, offsets) for stretch in self._stretches]
        base = self._score(self._forward(gamma, offsets, probabilities), weight)
        used = np.zeros(self.size, dtype=bool)
        used[self.size - self._emitted.size :] = True
        for stretch in self._stretches:
            used[stretch.used] = True
        information = np.zeros((self.size, self.size))
        for k in np.flatnonzero(used):
            moved = gamma + DIFFERENCE_STEP * (np.arange(len(gamma)) == k)
            pairs = zip(self._stretches, probabilities, strict=True)
            changed = [
                stretch.probabilities(moved, offsets) if k in stretch.used else same
                for stretch, same in pairs
            ]
            information[k] = (
                base - self._score(self._forward(moved, offsets, changed), weight)
            ) / DIFFERENCE_STEP
        return information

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

    def _linked(self, masses: Masses) -> list[_Level]:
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
        levels = []
        for level in range(len(spans) // 2 - 2):
            carried, fresh, following = spans[2 * level : 2 * level + 3]
            exits, passes, survivals = picks[3 * level : 3 * level + 3]
            links = (
                _Links(exits, source, target, carried, fresh),
                _Links(passes, source, target, fresh, fresh) if len(passes) else None,
                _Links(survivals, source, target, slice(carried.start, fresh.stop), following),
            )
            levels.append(_Level(carried, fresh, following, *links))
        return levels

    def _forward(
        self,
        gamma: Floats,
        offsets: Offsets,
        known: list[tuple[Floats, Floats, Gradient]] | None = None,
    ) -> _Forward:
        predictors = self._emitted.values(
            gamma[self.size - self._emitted.size : self.size], offsets
        )
        logs, slopes = self._emission.log_densities(predictors[: len(self._emission.bears_on)])
        top = np.where(self._possible, logs, -np.inf).max(axis=0)
        emission = np.where(self._closing, np.exp(np.minimum(logs - top, 0)).take(self._cell), 1)
        survival, exits, gradients = np.ones(len(self._run)), [], []
        for place, stretch in enumerate(self._stretches):
            survival[stretch.masses], leaving, gradient = (
                known[place] if known else stretch.probabilities(gamma, offsets)
            )
            exits.append(leaving.ravel())
            gradients.append(gradient)
        values = np.concatenate([survival * emission, *exits])

        mass, scale, transposes = np.ones(len(self._run)), np.ones(len(self._run)), []
        if self._opening.any():
            probabilities = self._initial.probabilities(predictors[len(slopes) :, self._heads])
            mass[self._levels[0].carried] = np.where(self._opening, probabilities, 1)[self._starts]
        for level in self._levels:
            survive, *backs = level.survivals.at(values)
            if level.fresh.stop > level.fresh.start:
                leave, against = level.exits.at(values)
                backs.append(against)
                mass[level.fresh] = leave @ mass[level.carried]
                if level.passes is not None:
                    through, against = level.passes.at(values)
                    mass[level.fresh] = _series(through, mass[level.fresh])
                    backs.append(against)
            transposes.append(backs)
            reached = survive @ mass[level.carried.start : level.fresh.stop]
            run = self._run[level.following]
            scale[level.following] = np.bincount(run, reached)[run]
            mass[level.following] = reached / scale[level.following]
        loglik = np.add.reduceat(top, self._heads)
        loglik += np.bincount(self._run[self._witness], np.log(scale[self._witness]))
        results = loglik, top, mass, scale, survival, emission, predictors, slopes
        return _Forward(*results, transposes, gradients)

    def _backward(self, forward: _Forward, weight: Floats) -> tuple[Floats, Floats]:
        """Derivatives of the weighted log-likelihood in each mass, and in each survival."""
        backward = np.append(self._ends * weight[self._run], 0)  # the last is for links to nowhere
        for level, (back, *backs) in zip(self._levels[::-1], forward.transposes[::-1], strict=True):
            later = backward[level.following] / forward.scale[level.following]
            backward[level.carried.start : level.fresh.stop] += back @ later
            if level.passes is not None:
                backward[level.fresh] = _series(backs[1], backward[level.fresh])
            if backs:
                backward[level.carried] += backs[0] @ backward[level.fresh]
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
        by_emitted, count = np.zeros_like(forward.predictors), len(forward.slopes)
        if count:
            states = list(self._emission.bears_on)
            by_emitted[:count] = self._at_rows(forward, onward)[states] * forward.slopes
        if self._initial.count:
            slopes = self._initial.log_slopes(forward.predictors[count:, self._heads])
            start = self._at_start(forward, backward) * self._opening
            by_emitted[count:, self._heads] = np.einsum("in,iln->ln", start, slopes)
        return by_rates, by_emitted

    def _score(self, forward: _Forward, weight: Floats) -> Floats:
        by_rates, by_emitted = self._gradients(forward, weight)
        score = np.r_[np.zeros(self.size - self._emitted.size), self._emitted.total(by_emitted)]
        for stretch, gradient in zip(self._stretches, by_rates, strict=True):
            score[stretch.used] += stretch.rates.total(gradient.reshape(len(gradient), -1))
        return score

    def _at_start(self, forward: _Forward, backward: Floats) -> Floats:
        probabilities = np.zeros((self._graph.n_states, len(self.firsts)))
        first = self._levels[0].carried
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
        if not (np.abs(term) > _NEGLIGIBLE * np.abs(total)).any():
            return total
    try:
        return splu(sparse.csc_array(sparse.eye_array(len(start)) - matrix.copy())).solve(start)
    except RuntimeError:  # singular, at rates so wild that the step will be rejected
        return np.full(len(start), np.nan)
