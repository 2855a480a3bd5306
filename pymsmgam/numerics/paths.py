"""Sampling the jumps of many subjects at once, under rates that vary with time.

A subject leaves its state when its cumulative exit rate reaches an exponential draw. That
integral is walked in adaptive steps, which shrink onto the crossing point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.numerics.graph import Graph

SegmentRates: TypeAlias = Callable[[Floats, Ints, Ints, Floats], Floats]
"""From times, their segments, current states and stays to rates (edges, times). Rates of edges
out of other states are ignored."""

# Seven-point Kronrod and four-point Lobatto rules on (0, 1). The end nodes lie just inside,
# so that a rate may be singular or undefined at the start of follow-up.
_OUTER, _INNER = np.sqrt(2 / 3), np.sqrt(1 / 5)
_NODES = (1 + np.array([-1 + 1e-12, -_OUTER, -_INNER, 0, _INNER, _OUTER, 1 - 1e-12])) / 2
_FINE = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_COARSE = np.array([1, 0, 5, 0, 5, 0, 1]) / 12
_MOST_ROUNDS = 200_000


@dataclass(frozen=True)
class Jumps:
    subject: Ints
    time: Floats
    state: Ints  # entered


def advance(
    graph: Graph,
    rates: SegmentRates,
    state: Ints,
    segment: Ints,
    start: Floats,
    end: Floats,
    longest_step: float,
    tolerance: float,
    rng: np.random.Generator,
    entered: Floats | None = None,
    steady: bool = False,
) -> Jumps:
    """Move subject i through ``segment[i]``, from start to end. ``state`` is updated in place.

    So is ``entered``, the time of entry to it, which is given if the rates depend on the stay.
    ``steady`` rates are constant within a segment, so one node serves.
    """
    # Time counts from each entry, so that a stay too short to change the time is still exact.
    origin = np.zeros(len(state)) if entered is None else entered
    start, end = start - origin, end - origin
    time, step = start.copy(), np.minimum(end - start, longest_step)
    needed = rng.standard_exponential(len(state))
    nodes, fine, coarse = np.ones((3, 1)) if steady else (_NODES, _FINE, _COARSE)
    moves = [(np.empty(0, dtype=np.intp), np.empty(0), np.empty(0, dtype=np.intp))]
    who = np.arange(len(state))
    for _ in range(_MOST_ROUNDS):
        who = who[(time[who] < end[who]) & ~graph.absorbing[state[who]]]
        if not len(who):
            return Jumps(*(np.concatenate(column) for column in zip(*moves, strict=True)))
        h = np.minimum(step[who], end[who] - time[who])
        stays = time[who] + nodes[:, None] * h
        points = (
            (origin[who] + stays).ravel(),
            np.tile(segment[who], len(nodes)),
            np.tile(state[who], len(nodes)),
        )
        by_node = rates(*points, stays.ravel()).reshape(-1, len(nodes), len(who))
        by_node = by_node * graph.leaving[state[who]].T[:, None]
        exits = by_node.sum(axis=0)
        gained = h * (fine @ exits)
        error = np.abs(gained - h * (coarse @ exits))
        tiny = h <= 4 * np.spacing(np.abs(time[who]))
        beyond = gained > needed[who] + tolerance
        taken = tiny | ((error <= tolerance) & ~beyond)

        moved = who[taken]
        time[moved] = np.where(h >= end[who] - time[who], end[who], time[who] + h)[taken]
        needed[moved] -= gained[taken]
        with np.errstate(all="ignore"):
            smooth = h * np.clip(0.8 * (tolerance / error) ** (1 / 7), 0.25, 4)
            crossing = needed[who] / np.where(taken, exits[-1], gained / h)
        # Newton's step to the crossing after a step that fell short, the secant after one too long.
        aim = np.where(taken, crossing, np.minimum(crossing, 0.99 * h))
        step[who] = np.minimum(np.fmin(smooth, aim), longest_step)

        jumping = taken & (needed[who] <= tolerance) & (exits[-1] > 0)
        movers, cumulative = who[jumping], by_node[:, -1, jumping].cumsum(axis=0)
        edge = (cumulative <= rng.random(len(movers)) * cumulative[-1]).sum(axis=0)
        state[movers] = graph.target[edge]
        moves.append((movers, origin[movers] + time[movers], state[movers]))
        if entered is not None:
            entered[movers] += time[movers]
            end[movers] -= time[movers]
            time[movers] = 0
        needed[movers], step[movers] = rng.standard_exponential(len(movers)), longest_step
        step[who] = np.maximum(step[who], 2 * np.spacing(np.abs(time[who])))
    raise OverflowError("Too many steps.")
