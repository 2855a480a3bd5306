"""Which spells in which states a history leaves possible, laid out as a network of masses.

Time is cut into panels. A mass is *carried* into a panel, or is *fresh*: it enters a state at one
of the panel's nodes. Either may survive to the next panel, or leave and feed fresh masses. In a
state with a clock each time of entry keeps its own mass; in other states the masses merge.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.estimation.likelihoods.observations import Kind, Observations, Runs, ranges, width
from pymsmgam.markov.graph import Graph
from pymsmgam.markov.quadrature import Rule


class Panel(IntEnum):
    FREE = 0  # any moves
    STILL = 1  # none
    JUMP = 2  # an instant, with at most one move
    END = 3  # holds what is left of a run


@dataclass(frozen=True)
class Panels:
    """In order of run and time. A run starts where the past no longer matters.

    The arrays by state have shape (states, panels).
    """

    graph: Graph
    clocked: Bools  # the states whose exits depend on the stay
    interval: Ints
    left: Floats
    right: Floats
    kind: Ints
    closes: Bools  # its interval's row is seen at its end
    stay: Floats  # on the first panel of a run, the time already spent
    carried: Bools
    fresh: Bools
    goes_on: Bools  # a mass in the state at the panel's end is carried into the next
    remains: Bools  # False where a jump is certain

    @classmethod
    def of(
        cls,
        seen: Observations,
        clocked: Bools,
        steps: tuple[Ints, Floats, Floats],
        end: Floats,
        stay: Floats,
        foresight: bool = True,
    ) -> "Panels":
        """``steps`` cut the intervals; ``end`` and ``stay`` have an entry for each interval.

        ``foresight`` leaves out the spells that later rows rule out.
        """
        forgets = (seen.sets.sum(axis=0) == 1) & (clocked @ seen.sets == 0)
        last = np.roll(seen.first, -1) | (forgets[seen.end] & ~seen.misread)
        jumps = np.isin(seen.kind, (Kind.DEATH, Kind.EXACT))
        instants = np.flatnonzero(jumps | (np.bincount(steps[0], minlength=len(seen)) == 0))
        added = np.r_[instants, np.flatnonzero(last)]
        kind = np.r_[
            np.where(seen.kind[steps[0]] == Kind.EXACT, Panel.STILL, Panel.FREE),
            np.where(jumps[instants], Panel.JUMP, Panel.STILL),
            np.full(last.sum(), Panel.END),
        ]
        order = np.argsort(interval := np.r_[steps[0], added], kind="stable")
        interval, kind = interval[order], kind[order]
        left, right = (np.r_[own, end[added]][order] for own in steps[1:])
        ending = kind == Panel.END
        closes = ~ending & ((np.diff(interval, append=-1) != 0) | np.roll(ending, -1))
        remains = (kind != Panel.JUMP) | (seen.kind[interval] != Kind.DEATH)

        runs = Runs.starting_at(np.roll(ending, 1))
        heads = interval[runs.members[runs.steps[0]]]
        start = seen.sets[:, seen.start[heads]] > 0
        if seen.initial is not None:
            start[:, seen.kind[heads] == Kind.OPENING] = seen.initial.possible[:, None]
        allowed = (seen.emission.possible[:, interval] | ~closes) & ~ending
        carried, fresh = _reachable(seen.graph, runs, start, kind, remains, allowed)
        if foresight:
            _prune(seen.graph, runs, kind, remains, allowed, carried, fresh)
        goes_on = allowed & np.roll(carried, -1, axis=1)
        timing = interval, left, right, kind, closes, stay[interval]
        return cls(seen.graph, clocked, *timing, carried, fresh, goes_on, remains)

    @cached_property
    def heads(self) -> Ints:
        """The first panel of each run."""
        return np.flatnonzero(np.roll(self.kind == Panel.END, 1))

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.heads, append=len(self.kind))

    @cached_property
    def lives(self) -> Ints:
        """For how many panels, this one included, a mass carried into each is followed."""
        place = np.arange(len(self.kind))
        stops = np.where(self.goes_on & self.remains, len(place), place)
        return np.minimum.accumulate(stops[:, ::-1], axis=1)[:, ::-1] - place + 1

    def points(self, size: Ints | int) -> Floats:
        """About how many times the rates are evaluated in each run, with rules of this size."""
        living = ~self.graph.absorbing[:, None]
        later = np.roll(self.lives, -1, axis=1) * (self.goes_on & self.clocked[:, None])
        entries = ((1 + later) * (self.fresh & living)).sum(axis=0) * (self.kind == Panel.FREE)
        single = (self.carried & living).sum(axis=0) * (self.kind != Panel.END)
        spread, held = (np.add.reduceat(own, self.heads) * 1.0 for own in (entries, single))
        return size * (size * spread + held)

    def take(self, runs: Ints) -> "Panels":
        own = ranges(self.heads[runs], self.counts[runs])
        names = [name for name in self.__dataclass_fields__ if name not in ("graph", "clocked")]
        return replace(self, **{name: getattr(self, name)[..., own] for name in names})


def _reachable(
    graph: Graph, runs: Runs, start: Bools, kind: Ints, remains: Bools, allowed: Bools
) -> tuple[Bools, Bools]:
    carried, fresh, current = np.zeros_like(allowed), np.zeros_like(allowed), start
    for step in runs.steps:
        own = runs.members[step]
        carried[:, own] = current = current[:, width(step)]
        sources = np.where(kind[own] == Panel.FREE, graph.reach.T @ current, current)
        fresh[:, own] = (graph.adjacent.T @ sources) & np.isin(kind[own], (Panel.FREE, Panel.JUMP))
        current = ((current & remains[own]) | fresh[:, own]) & allowed[:, own]
    return carried, fresh


def _prune(
    graph: Graph,
    runs: Runs,
    kind: Ints,
    remains: Bools,
    allowed: Bools,
    carried: Bools,
    fresh: Bools,
) -> None:
    """Keep, in place, only what can lead on to the later rows."""
    for step in reversed(runs.steps):
        own = runs.members[step]
        own = own[kind[own] != Panel.END]
        after = allowed[:, own] & carried[:, own + 1]
        during = np.where(kind[own] == Panel.FREE, graph.reach @ after, after)
        jumping = (graph.adjacent @ after) & (kind[own] == Panel.JUMP)
        fresh[:, own] &= during
        carried[:, own] &= (during & remains[own]) | jumping


@dataclass(frozen=True)
class Masses:
    """In order of level, which is a panel's place in its run; the carried before the fresh."""

    state: Ints
    panel: Ints
    run: Ints
    node: Ints  # at which it entered, or -1 if it is carried
    stay: Floats  # when it starts on its panel
    onward: Ints  # the mass that it survives into, or -1
    bounds: Ints  # level i has its carried masses from entry 2i, and its fresh from 2i + 1
    first_fresh: Ints  # (states, panels), or -1

    @classmethod
    def of(cls, panels: Panels, rule: Rule) -> "Masses":
        clocked = panels.clocked[:, None]
        merged_state, merged_panel = np.nonzero(panels.carried & ~clocked)
        merged = np.full(panels.carried.shape, -1)
        merged[merged_state, merged_panel] = np.arange(len(merged_state))

        births = np.nonzero(panels.fresh)
        nodes = np.where(panels.kind[births[1]] == Panel.FREE, len(rule), 1)
        fresh_state, fresh_panel = (np.repeat(own, nodes) for own in births)
        fresh_node = ranges(0 * nodes, nodes)

        # A spell with a clock is a line of masses, from its start for as long as it may last.
        kept = np.flatnonzero((panels.goes_on & clocked)[fresh_state, fresh_panel])
        opened, run = np.nonzero((panels.carried & clocked)[:, panels.heads])
        line_state = np.r_[fresh_state[kept], opened]
        first = np.r_[fresh_panel[kept] + 1, panels.heads[run]]
        elapsed = (panels.right - panels.left)[fresh_panel[kept]] * rule.rest[fresh_node[kept]]
        elapsed, lives = (
            np.r_[elapsed, panels.stay[panels.heads[run]]],
            panels.lives[line_state, first],
        )
        line_panel = ranges(first, lives)
        line_stay = elapsed.repeat(lives) + (
            panels.left[line_panel] - panels.left[first].repeat(lives)
        )

        state = np.r_[merged_state, fresh_state, line_state.repeat(lives)]
        panel = np.r_[merged_panel, fresh_panel, line_panel]
        before_lines = len(state) - len(line_panel)
        node = np.r_[np.full(len(merged_state), -1), fresh_node, np.full(len(line_panel), -1)]
        onward = np.roll(merged, -1, axis=1)[state, panel]
        onward[before_lines:] = np.arange(before_lines, len(state)) + 1
        onward[len(merged_state) + kept] = before_lines + (np.cumsum(lives) - lives)[: len(kept)]
        onward[~(panels.goes_on[state, panel] & (panels.remains[panel] | (node >= 0)))] = -1

        run = np.repeat(np.arange(len(panels.heads)), panels.counts)[panel]
        key = 2 * (panel - panels.heads[run]) + (node >= 0)
        order = np.argsort(key, kind="stable")
        place = np.full(len(order) + 1, -1)
        place[order] = np.arange(len(order))
        first_fresh = np.full(panels.fresh.shape, -1)
        first_fresh[births] = place[len(merged_state) + np.cumsum(nodes) - nodes]
        bounds = np.searchsorted(key[order], np.arange(2 * panels.counts.max() + 3))
        stay = np.r_[np.zeros(before_lines), line_stay]
        onward = place[onward][order]
        return cls(
            state[order],
            panel[order],
            run[order],
            node[order],
            stay[order],
            onward,
            bounds,
            first_fresh,
        )

    def __len__(self) -> int:
        return len(self.state)
