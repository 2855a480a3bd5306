"""The stay is no column of the data: what stands in for it, and when it cannot be used."""

import numpy as np

from pymsmgam import say
from pymsmgam._types import Bools, Floats
from pymsmgam.components.stay.formulas import semi_markov, stay_breaks
from pymsmgam.components.stay.spells import Spells
from pymsmgam.data.rows import Signal
from pymsmgam.design.design import Design
from pymsmgam.errors import DataWarning, ModelError, warn
from pymsmgam.likelihood.observations import Kind
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.numerics.mesh import Mesh


def at_jumps(mesh: Mesh, design: Design, timeline: Timeline) -> Mesh:
    """Cut where a stay that starts or ends at a row reaches a jump of its formula."""
    if not len(stay_breaks(design)):
        return mesh
    rows, shifts = timeline.sample.rows, np.r_[stay_breaks(design), -stay_breaks(design)]
    start, end = rows.time[timeline.opening_row], rows.time[timeline.closing_row]
    cuts = ((rows.time - rows.first_stay)[:, None] + shifts).ravel()
    subject = np.repeat(rows.number, len(shifts))
    # Complex numbers sort by their real part first.
    owner = np.searchsorted(timeline.observations.subject + 1j * end, subject + 1j * cuts)
    owner = np.minimum(owner, len(end) - 1)
    same_subject = timeline.observations.subject[owner] == subject
    return Mesh.between(
        start, end, np.r_[mesh.interval, owner[same_subject]], np.r_[mesh.left, cuts[same_subject]]
    )


def first_states(timeline: Timeline) -> Bools:
    """(states, subjects): where each may be on their first row."""
    observations = timeline.observations
    allowed = observations.emission.possible | (observations.kind != Kind.OPENING)
    return ((observations.starting > 0) & allowed)[:, observations.first]


def is_time(timeline: Timeline, state: int) -> bool:
    """Whether everyone in a state entered it at one moment, so that their stay is the time."""
    graph, rows, first = timeline.observations.graph, timeline.sample.rows, first_states(timeline)
    entered = (rows.time - rows.first_stay)[rows.first][first[state]]
    moves = timeline.observations.channels.signals != Signal.VISIT
    leads_there = graph.reach @ (graph.leaving @ ((graph.target == state) & moves) > 0)
    ends = [x.max(initial=-np.inf) for x in (entered, -entered, rows.time, -rows.time)]
    can_enter, *ends = across.largest(np.r_[leads_there[first.any(axis=1)].any(), ends])
    return bool(not can_enter and ends[0] + ends[1] <= 1e-9 * (ends[2] + ends[3]))


def prevalent(timeline: Timeline, state: int) -> Bools:
    """The subjects who may have been in a later state for an unknown time when first seen."""
    graph, rows = timeline.observations.graph, timeline.sample.rows
    later = graph.adjacent[:, state].any() and state != np.argmin(graph.absorbing)
    unknown = True if rows.entered is None else np.isnan(rows.entered[rows.first])
    return first_states(timeline)[state] & later & unknown


def longest_stays(design: Design, timeline: Timeline) -> Floats:
    """For each transition, the longest that anyone may have been seen at risk of it."""
    specification, sample = design.specification, timeline.sample
    spells, whole = Spells.of(sample.rows), np.ones(1)
    longest = across.each(
        lambda state: spells.at_risk(sample.labels_of(state), whole)[0], specification.states
    )
    return np.array(longest)[specification.graph.source]


def check_stays(design: Design, timeline: Timeline) -> None:
    specification, rows = design.specification, timeline.sample.rows
    for state in np.flatnonzero(semi_markov(specification)).tolist():
        label = specification.states[state]
        exits = np.flatnonzero(specification.graph.source == state).tolist()
        for edge in exits if is_time(timeline, state) else ():
            slots = [s for s in design.slots_of([edge]) if set(s.block.predictors) <= set(exits)]
            terms = {e["name"][0].strip("`") for slot in slots for e in slot.basis.expressions}
            if {design.time, design.stay} <= terms:
                raise ModelError(
                    f"Everyone in state {label!r} entered it at the same time, so there "
                    f"{design.stay!r} is {design.time!r}, and their terms on "
                    f"{specification.predictors[edge]} are collinear. Keep one of the two."
                )
        if (unknown := prevalent(timeline, state)).any():
            warn(
                f"State {label!r} has a clock, and may be the first state of "
                f"{rows.named(np.flatnonzero(rows.first)[unknown])}. Their {design.stay!r} counts "
                "from the first row, which is too short if they entered earlier. Give the times "
                f"of entry in {say.data_argument('entered')}, or leave these prevalent cases out.",
                DataWarning,
            )
