"""The forward equations under rates that vary with time: the one solver behind all predictions.

Each step of a fourth-order Magnus scheme is two exponentials of constant generators. The result
is a proper transition matrix however large the rates are, which matters for extreme draws. The
estimate and the draws each get a mesh adapted to them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.numerics import limits
from pymsmgam.numerics.eigen import Triangular
from pymsmgam.numerics.exponential import propagator
from pymsmgam.numerics.graph import Graph, identities, multiply
from pymsmgam.numerics.integral import with_integral
from pymsmgam.numerics.mesh import Mesh
from pymsmgam.numerics.refinement import Assessment, refine

Output: TypeAlias = Literal["probability", "time", "visits", "reward"]
Rates: TypeAlias = Callable[[Floats], Floats]
"""From times to rates of shape (edges, times, batch). For rewards, each state's rate of earning
follows those of the edges. With clocks of their own, the pace of each comes last of all."""

MOST_STEPS = 50_000
_TOLERANCE = 3e-7  # on the unhalved steps; the halved ones that are kept do 15 times better
_DRAWS_TOLERANCE = 2e-6  # on the steps that are kept
_TYPICAL = 0.75  # the quantile of the draws' errors that sets their steps
_LEAST_LEFT = 1e-6  # counted as still alive, so that tiny probabilities keep some digits
_MOST_ROUNDS = 200
_MOST_EXPOSURE = 1e12
_BLOCK, _WIDE, _NARROW = 16384, 400, 100
_MAGNUS = np.array([[3.0, 4.0, -1.0], [-1.0, 4.0, 3.0]]) / 6


@dataclass(frozen=True)
class Scheme:
    """How each step of a mesh is crossed: as equal slabs, whose rates mix those at its nodes."""

    mesh: Mesh
    nodes: Floats  # (steps, nodes)
    mix: Floats  # (slabs, nodes)

    @classmethod
    def frozen(cls, edges: Floats, times: Floats) -> "Scheme":
        return cls(Mesh.across(edges), times[:, None], np.ones((1, 1)))

    @classmethod
    def magnus(cls, mesh: Mesh) -> "Scheme":
        # Nodes at the very ends let no jump inside a step go unseen. Kept just inside, they
        # take a jump at the edge from the right side.
        left, right = mesh.left, mesh.right
        inset = np.maximum(1e-9 * mesh.length, 2 * np.spacing(np.abs(left) + np.abs(right)))
        inset = np.minimum(inset, mesh.length / 2)
        nodes = np.stack([left + inset, (left + right) / 2, right - inset], axis=1)
        return cls(mesh, nodes, _MAGNUS)


@dataclass(frozen=True)
class Equations:
    """What to solve for: P, or its discounted integral as time, entries or reward by state."""

    graph: Graph
    output: Output
    discount: float = 0.0
    for_draws: bool = False  # whose tiny probabilities need no relative accuracy
    paced: bool = False  # each member of the batch has its own clock, which is steady in a step

    def steps(self, scheme: Scheme, rates: Rates, batch: int) -> Iterator[tuple[Floats, Floats]]:
        """Each step's P and output, in blocks of shape (states, states, steps, batch)."""
        size = max(_BLOCK // (batch * len(scheme.mix)), 1)
        for first in range(0, len(scheme.mesh), size):
            columns = slice(first, first + size)
            at_nodes = rates(scheme.nodes[columns].ravel()).reshape(
                -1, *scheme.nodes[columns].shape, batch
            )
            length = np.repeat(scheme.mesh.length[columns] / len(scheme.mix), batch)
            if self.paced:
                at_nodes, length = at_nodes[:-1], length * at_nodes[-1].mean(axis=1).ravel()
            mixed = np.moveaxis(scheme.mix @ at_nodes, 2, 0).reshape(
                len(scheme.mix), -1, len(length)
            )
            first_slab, *others = (self._slab(slab * length, length) for slab in mixed)
            for slab in others:
                first_slab = self.join(first_slab, slab)
            p, gained = (m.reshape(*m.shape[:2], -1, batch) for m in first_slab)
            yield p, gained

    def join(
        self, first: tuple[Floats, Floats], then: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        p = self._product(first[0], then[0])
        return p, p if self.output == "probability" else first[1] + self._product(first[0], then[1])

    def _product(self, p: Floats, right: Floats) -> Floats:
        """For a wide batch without cycles, it pays to skip the entries that must be zero."""
        graph = self.graph
        if not graph.acyclic or p.shape[2] < _WIDE * graph.n_states:
            return multiply(p, right)
        product = np.zeros_like(right)
        for i, k, j in graph.triples:
            product[i, j] += p[i, k] * right[k, j]
        return product

    def solve(
        self, scheme: Scheme, rates: Rates, batch: int, ends: Floats
    ) -> tuple[Floats, Floats]:
        """The output at each end, of shape (ends, states, states, batch), and P likewise."""
        p = identities(self.graph.n_states, batch)
        so_far = p, p if self.output == "probability" else np.zeros_like(p)
        results, reached = np.empty((2, len(ends), *p.shape))
        taken = np.searchsorted(scheme.mesh.right, ends, side="right")
        reached[taken == 0], results[taken == 0] = so_far
        for count, crossed in self._stretches(scheme, rates, batch, taken):
            so_far = self.join(so_far, crossed)
            if (here := taken == count).any():
                reached[here], results[here] = so_far
        return results, reached

    def _stretches(
        self, scheme: Scheme, rates: Rates, batch: int, stops: Ints
    ) -> Iterator[tuple[int, tuple[Floats, Floats]]]:
        """Runs of steps, none past a stop: the count of steps so far, and the run's P and output.

        For a narrow batch a join costs more than its arithmetic, so neighbours are joined in bulk.
        """
        done = 0
        for p, gained in self.steps(scheme, rates, batch):
            size = p.shape[2]
            ends = np.arange(1, size + 1) if batch > _NARROW else np.r_[stops - done, size]
            ends = np.unique(ends[(ends > 0) & (ends <= size)]).tolist()
            for first, last in pairwise([0, *ends]):
                yield done + last, self._in_pairs(p[:, :, first:last], gained[:, :, first:last])
            done += size

    def _in_pairs(self, p: Floats, gained: Floats) -> tuple[Floats, Floats]:
        """All the steps of a block as one."""
        states, _, count, batch = p.shape
        if count == 1:
            return p[:, :, 0], gained[:, :, 0]
        paired = count - count % 2
        first, then = (
            (
                p[:, :, k:paired:2].reshape(states, states, -1),
                gained[:, :, k:paired:2].reshape(states, states, -1),
            )
            for k in (0, 1)
        )
        joined = (x.reshape(states, states, -1, batch) for x in self.join(first, then))
        whole = self._in_pairs(*joined)
        return whole if paired == count else self.join(whole, (p[:, :, -1], gained[:, :, -1]))

    def between(
        self, scheme: Scheme, rates: Rates, batch: int, starts: Floats, ends: Floats
    ) -> tuple[Floats, Floats]:
        """As `solve`, from each start to its matching end. All are edges of the mesh.

        Each stretch between two such times is crossed once. The stretches are then joined
        backwards from each end, so many starts cost little more than one.
        """
        marks = np.unique(np.r_[starts, ends])
        closing = np.searchsorted(scheme.mesh.right, marks[1:], side="right")
        p = identities(self.graph.n_states, batch)
        nothing = p, p if self.output == "probability" else np.zeros_like(p)
        stretches, so_far = [], nothing
        for count, crossed in self._stretches(scheme, rates, batch, closing):
            so_far = crossed if so_far is nothing else self.join(so_far, crossed)
            if count in closing:
                stretches.append(so_far)
                so_far = nothing
        results, reached = np.empty((2, len(ends), *p.shape))
        first, last = np.searchsorted(marks, starts), np.searchsorted(marks, ends)
        for end in np.unique(last):
            rest = nothing
            for mark in range(end, first[last == end].min() - 1, -1):
                rest = self.join(stretches[mark], rest) if mark < end else rest
                here = (first == mark) & (last == end)
                reached[here], results[here] = rest
        return results, reached

    def for_ever(self, p: Floats, so_far: Floats, rates: Floats) -> Floats:
        """The output at an infinite horizon, if the rates stay as they are from now on."""
        graph = self.graph
        rates, earning = np.split(self._unpaced(rates), [len(graph.edges)])
        if self.output == "probability":
            return multiply(p, limits.eventual(graph, rates))
        spent = multiply(p, limits.time_spent(graph, rates, self.discount))
        total = so_far + self._gained(spent, 1.0, rates, earning)
        if self.discount == 0 and self.output == "reward":
            endless = (graph.reach & graph.recurrent)[:, :, None] & (earning != 0)
            total = np.where(endless, np.copysign(np.inf, earning), total)
        elif self.discount == 0:
            endless = graph.recurrent & (~graph.absorbing | (self.output == "time"))
            total[graph.reach & endless] = np.inf
        return total

    def adapt(
        self, edges: Floats, rates: Rates, batch: int, starts: Floats | None = None
    ) -> tuple[Scheme, bool]:
        """Divide steps until halving them changes nothing; also say whether that was achieved.

        An error counts by the probability that anyone is left to suffer it, of those who began at
        the first edge or at any later ``starts``.
        """
        span, tolerance = edges[-1] - edges[0], _DRAWS_TOLERANCE if self.for_draws else _TOLERANCE
        excess = np.full(len(edges) - 1, np.nan)  # of each step's error; NaN until it is measured
        alive: Floats | None = None

        def assess(mesh: Mesh) -> Assessment:
            nonlocal alive, span
            new = mesh.take(np.isnan(excess))
            errors, p = self._halving_error(new, span, rates, batch)
            if alive is None:
                alive = self._still_moving(p, np.isin(edges, () if starts is None else starts))
                if self.output == "reward":  # which may grow as fast as it is discounted
                    growth = np.exp(np.minimum(self.discount * (edges[:-1] - edges[0]), 600))
                    alive = np.minimum(alive * growth[:, None], 1)
                # Errors are judged against the time for which anyone lasts, however far the end.
                if (
                    lasting := edges[(alive.max(axis=1) > _LEAST_LEFT).sum()] - edges[0]
                ) < span / 2:
                    span = lasting
                    errors = self._halving_error(new, span, rates, batch)[0]
            errors *= alive[np.searchsorted(edges, new.left, side="right") - 1]
            error = np.quantile(errors, _TYPICAL, axis=1) if self.for_draws else errors.max(axis=1)
            allowed = tolerance * np.maximum(new.length / span, 2e-3)
            excess[np.isnan(excess)] = np.nan_to_num(error / allowed)
            divisible = mesh.length > 64 * np.spacing(np.abs(mesh.left + mesh.right) / 2)
            return Assessment(float(excess.max()), (excess > 1) & divisible)

        def finer(mesh: Mesh, rough: Bools) -> Mesh | None:
            nonlocal excess
            if len(mesh) * (1 if self.for_draws else 2) > MOST_STEPS:
                return None
            # A guess from the scheme's order. The new steps are measured in their turn.
            parts = np.where(rough, np.minimum(np.ceil(1.15 * excess**0.25), 8), 1).astype(np.intp)
            excess = np.where(rough, np.nan, excess).repeat(parts)
            return mesh.divided(parts)

        mesh, assessment = refine(Mesh.across(edges), assess, finer, _MOST_ROUNDS)
        return Scheme.magnus(mesh if self.for_draws else mesh.halved()), not assessment.rough.any()

    def _halving_error(
        self, mesh: Mesh, span: float, rates: Rates, batch: int
    ) -> tuple[Floats, Floats]:
        """Of shape (steps, batch); and each step's P."""
        left, middle, right = mesh.left, (mesh.left + mesh.right) / 2, mesh.right
        copies = np.arange(3).repeat(len(mesh))  # whole steps, first halves and second halves
        trial = Scheme.magnus(Mesh(copies, np.r_[left, left, middle], np.r_[right, middle, right]))
        known = np.unique(trial.nodes)
        values = rates(known)  # in one go, as each call of `rates` is costly
        blocks = self.steps(trial, lambda times: values[:, np.searchsorted(known, times)], batch)
        p, gained = (
            np.concatenate(block, axis=2).reshape(*block[0].shape[:2], 3, -1).transpose(2, 0, 1, 3)
            for block in zip(*blocks, strict=True)
        )
        halved = self.join((p[1], gained[1]), (p[2], gained[2]))
        scale: Floats | float = 10 / span if self.output == "time" else 1
        if self.output == "reward":
            earning = self._unpaced(values)[
                len(self.graph.edges) :, np.searchsorted(known, trial.nodes[: len(left)])
            ]
            scale = 10 / (span * np.maximum(np.abs(earning).max(axis=(0, 2)).ravel(), 1e-300))
        error = np.maximum(np.abs(halved[0] - p[0]), scale * np.abs(halved[1] - gained[0]))
        shape = self.graph.n_states, self.graph.n_states, len(left), batch
        return error.reshape(shape).max(axis=(0, 1)), halved[0].reshape(shape)

    def _unpaced(self, rates: Floats) -> Floats:
        return rates[:-1] if self.paced else rates

    def _still_moving(self, p: Floats, afresh: Bools) -> Floats:
        """As each step begins, the largest share that is not yet absorbed: (steps, batch)."""
        reached, alive = identities(len(p), p.shape[3]), np.empty(p.shape[2:])
        for step, row in enumerate(alive):
            if afresh[step]:
                reached = identities(len(p), p.shape[3])
            row[:] = reached[:, ~self.graph.absorbing].sum(axis=1).max(axis=0)
            reached = multiply(reached, p[:, :, step])
        return np.maximum(alive, 0 if self.for_draws else _LEAST_LEFT)

    def _slab(self, amounts: Floats, length: Floats) -> tuple[Floats, Floats]:
        exposure, earned = np.split(amounts, [len(self.graph.edges)])
        exposure = np.clip(exposure, 0, _MOST_EXPOSURE)
        decay = None if self.output == "probability" else self.discount * length
        moves = exposure[~self.graph.loops] if self.graph.loops.any() else exposure
        p, mean = self._exponentials(moves, decay, self.for_draws and self.graph.acyclic)
        return p, p if decay is None else self._gained(mean, length, exposure, earned)

    def _exponentials(
        self, exposure: Floats, decay: Floats | None, spectral: bool
    ) -> tuple[Floats, Floats]:
        """Eigenvalues cost the same however stiff the rates are, while a series does not."""
        if not (graph := self.graph.changing).edges:
            p = identities(graph.n_states, exposure.shape[1])
            return (p, p) if decay is None else (p * np.exp(-decay), p * special.exprel(-decay))
        if not spectral and decay is not None:
            return with_integral(graph, exposure, decay)
        if not spectral:
            p = propagator(graph, exposure, np.ones(exposure.shape[1])).matrices()
            return p, p
        triangular = Triangular(graph, exposure)
        p = mean = triangular.function()
        if decay is not None:
            p, mean = p * np.exp(-decay), triangular.function(decay)
        if len(ill := triangular.ill_conditioned):
            halves = self._exponentials(
                exposure[:, ill], None if decay is None else decay[ill], False
            )
            p[:, :, ill], mean[:, :, ill] = halves
        return p, mean

    def _gained(self, spent: Floats, time: Floats | float, moves: Floats, earned: Floats) -> Floats:
        """The output, given what each unit of ``spent`` brings of time, moves and rewards."""
        if self.output != "visits":
            return spent * (time if self.output == "time" else earned)
        entries = np.zeros_like(spent)
        for rate, (i, j) in zip(moves, self.graph.edges, strict=True):
            entries[:, j] += spent[:, i] * rate
        return entries
