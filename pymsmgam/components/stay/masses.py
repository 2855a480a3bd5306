"""Which spells in which states a history leaves possible, laid out as a network of masses.

Time is cut into segments. A mass is *carried* into a segment, or is *fresh*: it enters a state at
one of the segment's nodes. Either may survive to the next segment, or leave and feed fresh masses.
In a state with a clock each time of entry keeps its own mass; in other states the masses merge.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.rows import Signal
from pymsmgam.likelihood.observations import Kind, Observations, Runs, width
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.mesh import ranges
from pymsmgam.numerics.quadrature import Rule


class Segment(IntEnum):
    FREE = 0  # any moves
    STILL = 1  # none
    JUMP = 2  # an instant, with at most one move
    END = 3  # holds what is left of a run


@dataclass(frozen=True)
class Segments:
    """In order of run and time. A run starts where the past no longer matters.

    The arrays by state have shape (states, segments).
    """

    graph: Graph
    semi_markov: Bools  # the states whose exits depend on the stay
    interval: Ints
    left: Floats
    right: Floats
    kind: Ints
    closes: Bools  # its interval's row is seen at its end
    stay: Floats  # on the first segment of a run, the time already spent
    carried: Bools
    fresh: Bools
    goes_on: Bools  # a mass in the state at the segment's end is carried into the next
    remains: Bools  # False where a jump is certain
    open: Bools  # (edges, segments): the moves that can be made in it
    counted: Bools  # (edges, segments): the rates that take probability away
    signal: Ints  # of the row, at a jump

    @classmethod
    def of(
        cls,
        observations: Observations,
        semi_markov: Bools,
        steps: tuple[Ints, Floats, Floats],
        end: Floats,
        stay: Floats,
        foresight: bool = True,
    ) -> "Segments":
        """``steps`` cut the intervals; ``end`` and ``stay`` have an entry for each interval.

        ``foresight`` leaves out the spells that later rows rule out.
        """
        forgets = (observations.sets.sum(axis=0) == 1) & (semi_markov @ observations.sets == 0)
        last = np.roll(observations.first, -1) | (forgets[observations.end] & ~observations.misread)
        jumps = np.isin(observations.kind, (Kind.DATED, Kind.EXACT))
        instants = np.flatnonzero(jumps | (np.bincount(steps[0], minlength=len(observations)) == 0))
        added = np.r_[instants, np.flatnonzero(last)]
        kind = np.r_[
            np.where(observations.kind[steps[0]] == Kind.EXACT, Segment.STILL, Segment.FREE),
            np.where(jumps[instants], Segment.JUMP, Segment.STILL),
            np.full(last.sum(), Segment.END),
        ]
        order = np.argsort(interval := np.r_[steps[0], added], kind="stable")
        interval, kind = interval[order], kind[order]
        left, right = (np.r_[ends, end[added]][order] for ends in steps[1:])
        ending = kind == Segment.END
        closes = ~ending & ((np.diff(interval, append=-1) != 0) | np.roll(ending, -1))
        may_remain, may_jump = observations.closing(interval)
        signal = observations.signal[interval] * (kind == Segment.JUMP)
        remains = (kind != Segment.JUMP) | may_remain | (signal == Signal.VISIT)

        runs = Runs.starting_at(np.roll(ending, 1))
        heads = interval[runs.members[runs.steps[0]]]
        start = observations.starting[:, heads] > 0
        allowed = (observations.emission.possible[:, interval] | ~closes) & ~ending
        barred = observations.channels.recorded[:, None] & observations.watched[interval]
        visits = (observations.channels.signals == Signal.VISIT)[:, None]
        moves = np.where(kind == Segment.FREE, ~barred, may_jump & (kind == Segment.JUMP)) & ~visits
        counted = ~visits | (observations.watched[interval] & (kind != Segment.JUMP))
        counted = np.where(signal == Signal.VISIT, visits, counted)
        carried, fresh = _reachable(observations.graph, runs, start, kind, remains, allowed, moves)
        if foresight:
            _prune(observations.graph, runs, kind, remains, allowed, moves, carried, fresh)
        goes_on = allowed & np.roll(carried, -1, axis=1)
        timing = interval, left, right, kind, closes, stay[interval]
        return cls(
            observations.graph,
            semi_markov,
            *timing,
            carried,
            fresh,
            goes_on,
            remains,
            moves,
            counted,
            signal,
        )

    @cached_property
    def heads(self) -> Ints:
        """The first segment of each run."""
        return np.flatnonzero(np.roll(self.kind == Segment.END, 1))

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.heads, append=len(self.kind))

    @cached_property
    def lives(self) -> Ints:
        """For how many segments, this one included, a mass carried into each is followed."""
        place = np.arange(len(self.kind))
        stops = np.where(self.goes_on & self.remains, len(place), place)
        return np.minimum.accumulate(stops[:, ::-1], axis=1)[:, ::-1] - place + 1

    def points(self, size: Ints | int) -> Floats:
        """About how many times the rates are evaluated in each run, with rules of this size."""
        living = ~self.graph.absorbing[:, None]
        later = np.roll(self.lives, -1, axis=1) * (self.goes_on & self.semi_markov[:, None])
        entries = ((1 + later) * (self.fresh & living)).sum(axis=0) * (self.kind == Segment.FREE)
        single = (self.carried & living).sum(axis=0) * (self.kind != Segment.END)
        spread, held = (np.add.reduceat(counts, self.heads) * 1.0 for counts in (entries, single))
        return size * (size * spread + held)

    def take(self, runs: Ints) -> "Segments":
        segments = ranges(self.heads[runs], self.counts[runs])
        names = [name for name in self.__dataclass_fields__ if name not in ("graph", "semi_markov")]
        return replace(self, **{name: getattr(self, name)[..., segments] for name in names})


def _reachable(
    graph: Graph, runs: Runs, start: Bools, kind: Ints, remains: Bools, allowed: Bools, moves: Bools
) -> tuple[Bools, Bools]:
    carried, fresh, current = np.zeros_like(allowed), np.zeros_like(allowed), start
    for step in runs.steps:
        segment = runs.members[step]
        carried[:, segment] = current = current[:, width(step)]
        fresh[:, segment] = _entered(
            graph.source, graph.entering, moves[:, segment], current, kind[segment]
        )
        current = ((current & remains[segment]) | fresh[:, segment]) & allowed[:, segment]
    return carried, fresh


def _prune(
    graph: Graph,
    runs: Runs,
    kind: Ints,
    remains: Bools,
    allowed: Bools,
    moves: Bools,
    carried: Bools,
    fresh: Bools,
) -> None:
    """Keep, in place, only what can lead on to the later rows."""
    for step in reversed(runs.steps):
        segment = runs.members[step]
        segment = segment[kind[segment] != Segment.END]
        after = allowed[:, segment] & carried[:, segment + 1]
        leading = _entered(graph.target, graph.leaving, moves[:, segment], after, kind[segment])
        fresh[:, segment] &= after | (leading & (kind[segment] == Segment.FREE))
        carried[:, segment] &= (after & remains[segment]) | leading


def _entered(origins: Ints, ends: Floats, moves: Bools, held: Bools, kind: Ints) -> Bools:
    """The states that one move leads to from those held, or several in a free segment."""
    entered = ends @ (held[origins] & moves) > 0
    for _ in range(len(ends) - 1):
        entered |= (ends @ (entered[origins] & moves) > 0) & (kind == Segment.FREE)
    return entered


@dataclass(frozen=True)
class Masses:
    """In order of position, which is a segment's place in its run; the carried before the fresh."""

    state: Ints
    segment: Ints
    run: Ints
    node: Ints  # at which it entered, or -1 if it is carried
    stay: Floats  # when it starts on its segment
    onward: Ints  # the mass that it survives into, or -1
    bounds: Ints  # position i has its carried masses from entry 2i, and its fresh from 2i + 1
    first_fresh: Ints  # (states, segments), or -1

    @classmethod
    def of(cls, segments: Segments, rule: Rule) -> "Masses":
        semi_markov = segments.semi_markov[:, None]
        merged_state, merged_segment = np.nonzero(segments.carried & ~semi_markov)
        merged = np.full(segments.carried.shape, -1)
        merged[merged_state, merged_segment] = np.arange(len(merged_state))

        births = np.nonzero(segments.fresh)
        nodes = np.where(segments.kind[births[1]] == Segment.FREE, len(rule), 1)
        fresh_state, fresh_segment = (np.repeat(birth, nodes) for birth in births)
        fresh_node = ranges(0 * nodes, nodes)

        # A spell with a clock is a line of masses, from its start for as long as it may last.
        kept = np.flatnonzero((segments.goes_on & semi_markov)[fresh_state, fresh_segment])
        opened, run = np.nonzero((segments.carried & semi_markov)[:, segments.heads])
        line_state = np.r_[fresh_state[kept], opened]
        first = np.r_[fresh_segment[kept] + 1, segments.heads[run]]
        elapsed = (segments.right - segments.left)[fresh_segment[kept]] * rule.rest[
            fresh_node[kept]
        ]
        elapsed = np.r_[elapsed, segments.stay[segments.heads[run]]]
        lives = segments.lives[line_state, first]
        line_segment = ranges(first, lives)
        line_stay = elapsed.repeat(lives) + (
            segments.left[line_segment] - segments.left[first].repeat(lives)
        )

        state = np.r_[merged_state, fresh_state, line_state.repeat(lives)]
        segment = np.r_[merged_segment, fresh_segment, line_segment]
        before_lines = len(state) - len(line_segment)
        node = np.r_[np.full(len(merged_state), -1), fresh_node, np.full(len(line_segment), -1)]
        onward = np.roll(merged, -1, axis=1)[state, segment]
        onward[before_lines:] = np.arange(before_lines, len(state)) + 1
        onward[len(merged_state) + kept] = before_lines + (np.cumsum(lives) - lives)[: len(kept)]
        onward[~(segments.goes_on[state, segment] & (segments.remains[segment] | (node >= 0)))] = -1

        run = np.repeat(np.arange(len(segments.heads)), segments.counts)[segment]
        key = 2 * (segment - segments.heads[run]) + (node >= 0)
        order = np.argsort(key, kind="stable")
        place = np.full(len(order) + 1, -1)
        place[order] = np.arange(len(order))
        first_fresh = np.full(segments.fresh.shape, -1)
        first_fresh[births] = place[len(merged_state) + np.cumsum(nodes) - nodes]
        bounds = np.searchsorted(key[order], np.arange(2 * segments.counts.max() + 3))
        stay = np.r_[np.zeros(before_lines), line_stay]
        onward = place[onward][order]
        return cls(
            state[order],
            segment[order],
            run[order],
            node[order],
            stay[order],
            onward,
            bounds,
            first_fresh,
        )

    def __len__(self) -> int:
        return len(self.state)
