"""The first mesh of the exact likelihood, and the pieces that any mesh cuts the intervals into."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.design.basis import may_jump
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
from pymsmgam.likelihood.grid import MAX_PIECES
from pymsmgam.likelihood.observations import Kind
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies, extent
from pymsmgam.numerics.jumps import find_jumps
from pymsmgam.numerics.magnus import NODES
from pymsmgam.numerics.mesh import Mesh, ranges

_FIRST_STEPS = 8  # across the whole of the data's time


class CutsMesh(ABC):
    """The role of a component with a rate that jumps or bends where no formula shows it."""

    @abstractmethod
    def cuts(self, timeline: Timeline, bends: bool) -> tuple[Ints, Floats]:
        """Intervals, and times within them at which a rate jumps, or if asked for ``bends``."""


def first_mesh(design: Design, timeline: Timeline, bends: bool = True) -> Mesh:
    """Steps that end at every jump of a formula, and are shorter where moves are dense."""
    observations, time = timeline.observations, timeline.sample.rows.time
    start, end = time[timeline.opening_row], time[timeline.closing_row]
    moved = observations.start != observations.end
    seen, (first, last) = across.together(
        lambda: Frequencies.of(end[moved], observations.originals[moved]),
        lambda: extent(time),
    )
    moves = Frequencies(np.r_[first, seen.values, last], np.r_[1, seen.counts, 1])
    marks = np.unique(moves.quantiles(np.linspace(0, 1, 21)))
    pace = moves.below(marks) / moves.total + marks / (np.ptp(marks) or 1)
    low, high = np.interp(start, marks, pace), np.interp(end, marks, pace)
    inner = np.maximum(np.ceil((high - low) * _FIRST_STEPS / 2).astype(np.intp) - 1, 0)
    owner = np.repeat(np.arange(len(observations)), inner)
    share = ranges(np.ones_like(inner), inner) / (inner + 1)[owner]
    cuts = np.interp(low[owner] + share * (high - low)[owner], pace, marks)
    known = [c.cuts(timeline, bends) for c in design.specification.having(CutsMesh)]
    all_cuts = zip((owner, cuts), _formula_jumps(design, timeline), *known, strict=True)
    return Mesh.between(start, end, *map(np.concatenate, all_cuts))


def _first_pieces(mesh: Mesh, timeline: Timeline) -> tuple[Ints, Ints]:
    """The count of each interval's pieces, and the first piece of each step."""
    kind = timeline.observations.kind
    steps = np.bincount(mesh.interval, minlength=len(timeline.observations))
    closing = (kind == Kind.DATED) | (kind == Kind.EXACT) | (steps == 0)
    before = np.cumsum(closing) - closing
    return 2 * steps + closing, 2 * np.arange(len(mesh)) + before[mesh.interval]


def laid_on(mesh: Mesh, timeline: Timeline) -> Timeline:
    """With two pieces for each step, and one of no length for the rates at a closing jump."""
    counts, first = _first_pieces(mesh, timeline)
    if counts.sum() > MAX_PIECES:
        raise ModelError(
            f"The exact likelihood needs {counts.sum():,} pieces of time here, and the limit "
            f"is {MAX_PIECES:,}. Use a smaller k, fewer subjects, or a numeric grid."
        )
    end = np.repeat(timeline.sample.rows.time[timeline.closing_row], counts)
    time, length, whole = end.copy(), np.zeros(len(end)), mesh.length
    for half, node in enumerate(NODES):
        time[first + half], length[first + half] = mesh.left + node * whole, whole / 2
        end[first + half] = mesh.right - (1 - half) * whole / 2
    # The rates of a first row are never used, and may be infinite at that row's time.
    opening = (np.cumsum(counts) - 1)[timeline.observations.kind == Kind.OPENING]
    time[opening] = time[np.minimum(opening + 1, len(time) - 1)]
    observations = replace(
        timeline.observations, pieces=counts, length=length, time=time, magnus=True
    )
    return replace(timeline, observations=observations, piece_end=end)


def _formula_jumps(design: Design, timeline: Timeline) -> tuple[Ints, Floats]:
    """The intervals in which a rate's formula jumps, and when."""
    sample, opening = timeline.sample, timeline.opening_row
    jumping = [
        expression
        for expression in design.expressions_of(sample.moving)
        if may_jump(expression) and set(expression["variables"]) <= set(sample.columns)
    ]

    def steps(interval: Ints, time: Floats) -> Floats:
        return design.step_values(jumping, sample.at(opening[interval], time))

    count = len(opening) if jumping else 0
    start, end = sample.rows.time[opening[:count]], sample.rows.time[timeline.closing_row[:count]]
    return find_jumps(steps, start, end, stepwise=True, most=MAX_PIECES // 8)
