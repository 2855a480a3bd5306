"""What a solver is asked for, whatever the kind of model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Bools, Floats, Index
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.kolmogorov import Equations, Output
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.clocks import Clocks, OwnSteps
from pymsmgam.prediction.rewards import Rewards

_LONG = 3  # times the range of the data


@dataclass(frozen=True)
class Horizon:
    """The times that a quantity is wanted over."""

    start: float
    ends: Floats
    step: float | None = None
    hold_from: float | None = None
    starts: Floats | None = None  # of each end, where they differ; ``start`` is then the earliest

    @property
    def each_start(self) -> Floats:
        """The start that goes with each end."""
        return np.full(len(self.ends), self.start) if self.starts is None else self.starts

    def apart(self) -> list["Horizon"]:
        """A horizon for each run of ends that share a start, in their order."""
        starts = self.each_start
        runs = np.split(np.arange(len(starts)), np.flatnonzero(np.diff(starts)) + 1)
        return [self.of(run) for run in runs]

    def of(self, rows: Index) -> "Horizon":
        """With only some of the ends."""
        starts = self.each_start[rows]
        several = starts if np.ptp(starts) else None
        return replace(self, start=float(starts.min()), ends=self.ends[rows], starts=several)


@dataclass(frozen=True)
class Problem:
    """Its answer has shape (ends, starting states, states, profiles, draws)."""

    batch: Batch
    horizon: Horizon
    output: Output
    discount: float
    kept: Bools  # the edges that are open
    rewards: Rewards | None
    steps: Floats = field(default_factory=lambda: np.empty(0))  # times at which a known rate jumps
    own_steps: OwnSteps | None = None  # those that differ by profile

    @cached_property
    def graph(self) -> Graph:
        return self.batch.design.specification.graph.keeping(self.kept)

    @property
    def equations(self) -> Equations:
        return Equations(self.graph, self.output, self.discount, paced=self.clocks is not None)

    @cached_property
    def clocks(self) -> Clocks | None:
        if self.own_steps is None or self.last == (start := self.horizon.start):
            return None
        ends = np.where(self.endless, self.hold, self.horizon.ends)
        marks = np.r_[self.horizon.each_start, ends, self.jumps, self.batch.design.breaks]
        return Clocks.of(self.batch.profiles, marks.clip(start, self.last), self.own_steps)

    @property
    def varying(self) -> bool:
        return self.batch.varying or (self.rewards is not None and self.rewards.run_on("time"))

    @property
    def endless(self) -> Bools:
        return np.isinf(self.horizon.ends)

    @cached_property
    def jumps(self) -> Floats:
        """Times at which a covariate or a reward jumps."""
        return self._jumps_until(self.last)

    @property
    def last(self) -> float:
        """The latest time at which anything changes."""
        return float(np.where(self.endless, self.hold, self.horizon.ends).max())

    def _jumps_until(self, end: float) -> Floats:
        start = self.horizon.start
        of_rewards = (
            self.rewards.jumps("time", (start, end), end - start) if self.rewards else np.empty(0)
        )
        swapped = [] if self.batch.swap is None else [self.batch.swap.since]
        return np.r_[self.batch.profiles.breaks(start, end), of_rewards, self.steps, swapped]

    @cached_property
    def hold(self) -> float:
        """The time from which an infinite horizon holds the rates."""
        horizon, design = self.horizon, self.batch.design
        if not self.varying:
            return horizon.start
        if horizon.hold_from is not None:
            return max(horizon.start, horizon.hold_from)
        return max(horizon.start, design.ranges[design.time][1], *self._jumps_until(horizon.start))

    def seeded(self, edges: Floats, across_data: int, across_horizon: int) -> Floats:
        """Some edges of steps, with every known jump and some even marks between them.

        Over a horizon much longer than the data, steps start short and double. A first step that
        outlasted everyone would look accurate, as its two halves would outlast everyone too.
        """
        design = self.batch.design
        across = np.linspace(*design.ranges[design.time], across_data + 1)
        evenly = np.linspace(edges[0], edges[-1], across_horizon + 1)
        seeds = np.r_[across, evenly, design.breaks, self.jumps]
        if self.clocks is not None:
            seeds = np.r_[seeds, self.clocks.knots]
        low, high = design.ranges[design.time]
        if edges[-1] - edges[0] > _LONG * (high - low) > 0:
            doublings = np.arange(-3, np.log2((edges[-1] - edges[0]) / (high - low)))
            seeds = np.r_[seeds, max(edges[0], high) + (high - low) * 2**doublings]
            seeds = np.r_[
                seeds, edges[0] + (high - low) * 2 ** doublings[: None if edges[0] < low else 0]
            ]
        return np.unique(np.r_[edges, seeds[(seeds > edges[0]) & (seeds < edges[-1])]])


Solver: TypeAlias = Callable[[Problem], Floats]
