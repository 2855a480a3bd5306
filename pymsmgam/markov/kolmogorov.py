"""The forward equations under rates that vary with time: the one solver behind all predictions.

Each step of a fourth-order Magnus scheme is two exponentials of constant generators. The result
is a proper transition matrix however large the rates are, which matters for extreme draws. The
mesh is adapted to the estimate, then used for every draw.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.markov import limits
from pymsmgam.markov.exponential import propagator
from pymsmgam.markov.graph import Graph, identities, multiply
from pymsmgam.markov.integral import with_integral

Output: TypeAlias = Literal["probability", "time", "visits", "reward"]
Rates: TypeAlias = Callable[[Floats], Floats]
"""From times to rates of shape (edges, times, batch). For rewards, each state's rate of earning
follows those of the edges."""

MOST_STEPS = 50_000
_TOLERANCE = 3e-7  # on the unhalved steps; the halved ones that are kept do 15 times better
_MOST_ROUNDS = 200
_MOST_EXPOSURE = 1e12
_BLOCK = 16384
_MAGNUS = np.array([[3.0, 4.0, -1.0], [-1.0, 4.0, 3.0]]) / 6


@dataclass(frozen=True)
class Mesh:
    """Steps, each a run of equal slabs whose rates mix those at the step's nodes."""

    left: Floats
    right: Floats
    nodes: Floats  # (steps, nodes)
    mix: Floats  # (slabs, nodes)

    @classmethod
    def frozen(cls, edges: Floats, times: Floats) -> "Mesh":
        return cls(edges[:-1], edges[1:], times[:, None], np.ones((1, 1)))

    @classmethod
    def magnus(cls, left: Floats, right: Floats) -> "Mesh":
        # Nodes at the very ends let no jump inside a step go unseen. Kept just inside, they
        # take a jump at the edge from the right side.
        inset = np.maximum(1e-9 * (right - left), 2 * np.spacing(np.abs(left) + np.abs(right)))
        inset = np.minimum(inset, (right - left) / 2)
        nodes = np.stack([left + inset, (left + right) / 2, right - inset], axis=1)
        return cls(left, right, nodes, _MAGNUS)


@dataclass(frozen=True)
class Equations:
    """What to solve for: P, or its discounted integral as time, entries or reward by state."""

    graph: Graph
    output: Output
    discount: float = 0.0

    def steps(self, mesh: Mesh, rates: Rates, batch: int) -> Iterator[tuple[Floats, Floats]]:
        """Each step's P and output, in blocks of shape (states, states, steps, batch)."""
        size = max(_BLOCK // (batch * len(mesh.mix)), 1)
        for first in range(0, len(mesh.left), size):
            own = slice(first, first + size)
            at_nodes = rates(mesh.nodes[own].ravel()).reshape(-1, *mesh.nodes[own].shape, batch)
            length = np.repeat((mesh.right - mesh.left)[own] / len(mesh.mix), batch)
            mixed = np.einsum("hm,ksmb->hksb", mesh.mix, at_nodes).reshape(
                len(mesh.mix), -1, len(length)
            )
            first_slab, *others = (self._slab(slab * length, length) for slab in mixed)
            for slab in others:
                first_slab = self.join(first_slab, slab)
            p, gained = (m.reshape(*m.shape[:2], -1, batch) for m in first_slab)
            yield p, gained

    def join(
        self, first: tuple[Floats, Floats], then: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        p = multiply(first[0], then[0])
        return p, p if self.output == "probability" else first[1] + multiply(first[0], then[1])

    def solve(self, mesh: Mesh, rates: Rates, batch: int, ends: Floats) -> tuple[Floats, Floats]:
        """The output at each end, of shape (ends, states, states, batch), and P likewise."""
        p = identities(self.graph.n_states, batch)
        so_far = p, p if self.output == "probability" else np.zeros_like(p)
        results, reached = np.empty((2, len(ends), *p.shape))
        taken = np.searchsorted(mesh.right, ends, side="right")
        reached[taken == 0], results[taken == 0] = so_far
        count = 0
        for block, gained in self.steps(mesh, rates, batch):
            for step in range(block.shape[2]):
                so_far = self.join(so_far, (block[:, :, step], gained[:, :, step]))
                count += 1
                if (here := taken == count).any():
                    reached[here], results[here] = so_far
        return results, reached

    def for_ever(self, p: Floats, so_far: Floats, rates: Floats) -> Floats:
        """The output at an infinite horizon, if the rates stay as they are from now on."""
        graph = self.graph
        rates, earning = np.split(rates, [len(graph.edges)])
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

    def adapt(self, edges: Floats, rates: Rates, batch: int) -> tuple[Mesh, bool]:
        """Divide steps until halving them changes nothing; also say whether that was achieved."""
        left, right, span = edges[:-1], edges[1:], edges[-1] - edges[0]
        kept: list[Floats] = [edges]
        for _ in range(_MOST_ROUNDS):
            middle = (left + right) / 2
            allowed = _TOLERANCE * np.maximum((right - left) / span, 2e-3)
            excess = self._halving_error(left, right, span, rates, batch) / allowed
            rough = (excess > 1) & (right - left > 64 * np.spacing(np.abs(middle)))
            kept += [left, middle[~rough]]
            if not rough.any() or sum(map(len, kept)) > MOST_STEPS:
                break
            # The error falls with the fourth power of the step.
            parts = np.minimum(np.ceil(1.15 * excess[rough] ** 0.25), 8).astype(int)
            cuts = list(map(np.linspace, left[rough], right[rough], parts + 1))
            left, right = (
                np.concatenate([c[:-1] for c in cuts]),
                np.concatenate([c[1:] for c in cuts]),
            )
        edges = np.unique(np.concatenate(kept))
        return Mesh.magnus(edges[:-1], edges[1:]), not rough.any()

    def _halving_error(
        self, left: Floats, right: Floats, span: float, rates: Rates, batch: int
    ) -> Floats:
        middle = (left + right) / 2
        trial = Mesh.magnus(np.r_[left, left, middle], np.r_[right, middle, right])
        known = np.unique(trial.nodes)
        values = rates(known)  # in one go, as each call of `rates` is costly
        blocks = self.steps(trial, lambda times: values[:, np.searchsorted(known, times)], batch)
        p, gained = (
            np.concatenate(own, axis=2).reshape(*own[0].shape[:2], 3, -1).transpose(2, 0, 1, 3)
            for own in zip(*blocks, strict=True)
        )
        halved = self.join((p[1], gained[1]), (p[2], gained[2]))
        scale = 10 / span if self.output == "time" else 1
        if self.output == "reward":
            scale = 10 / (span * max(np.abs(values[len(self.graph.edges) :]).mean(), 1e-300))
        error = np.maximum(np.abs(halved[0] - p[0]), scale * np.abs(halved[1] - gained[0]))
        return error.reshape(-1, len(left), batch).max(axis=(0, 2))

    def _slab(self, amounts: Floats, length: Floats) -> tuple[Floats, Floats]:
        exposure, earned = np.split(amounts, [len(self.graph.edges)])
        exposure = np.clip(exposure, 0, _MOST_EXPOSURE)
        if self.output == "probability":
            p = propagator(self.graph, exposure, np.ones(len(length))).matrices()
            return p, p
        p, mean = with_integral(self.graph, exposure, self.discount * length)
        return p, self._gained(mean, length, exposure, earned)

    def _gained(self, spent: Floats, time: Floats | float, moves: Floats, earned: Floats) -> Floats:
        """The output, given what each unit of ``spent`` brings of time, moves and rewards."""
        if self.output != "visits":
            return spent * (time if self.output == "time" else earned)
        entries = np.zeros_like(spent)
        for rate, (i, j) in zip(moves, self.graph.edges, strict=True):
            entries[:, j] += spent[:, i] * rate
        return entries
