"""Noting when an answer rests on rates that the data do not give."""

from collections.abc import Callable

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.errors import ExtrapolationWarning
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.problem import Problem

TAIL_THAT_MATTERS = 5e-3  # of an answer
_DRIVES = 0.05  # change in an answer, against the largest from the same state
_STRAY = 0.1  # of the range of time

Multiplier = Callable[[Floats], Floats]
"""From times to factors for the open edges' rates, of shape (edges, times)."""


def note_beyond_data(batch: Batch, times: Floats) -> None:
    """For intensities themselves, which may stray a little from their transition's data."""
    for edge in np.flatnonzero(_beyond(batch, times, _STRAY).any(axis=1)).tolist():
        _note(batch, edge, "is extrapolated there")


def note_driven(
    problem: Problem, times: Floats, found: Floats, solve: Callable[[Multiplier], Floats]
) -> None:
    """Solve again with each hazard doubled where it has no data, and see if that matters."""
    batch, kept = problem.batch, problem.kept
    if batch.design.time in batch.notes.found:
        return  # the prediction is known to leave the data altogether
    for edge in np.flatnonzero(_beyond(batch, times).any(axis=1) & kept).tolist():
        if f"transition {edge}" in batch.notes.found:
            continue

        def doubling(at: Floats, edge: int = edge) -> Floats:
            return 1.0 + (_beyond(batch, at) & (np.arange(len(kept)) == edge)[:, None])[kept]

        other = solve(doubling)
        finite = np.isfinite(found) & np.isfinite(other)
        scale = np.where(finite, np.abs(found), 0).max(axis=2, keepdims=True)
        with np.errstate(invalid="ignore"):
            if (finite & (np.abs(other - found) > _DRIVES * scale)).any():
                _note(batch, edge, "that is extrapolated there drives the answer")


def tail_factors(edges: int) -> Floats:
    """Unequal, so that they change where a spell ends as well as when."""
    return np.linspace(2, 3, edges)[:, None]


def note_tail_if_it_matters(
    problem: Problem, beyond: str, so_far: Floats, total: Floats, faster: Floats
) -> None:
    """From the answer up to the hold, the whole, and the whole with `tail_factors` after the hold.

    Each has shape (starting states, states, profiles).
    """
    counted = np.isfinite(total) & np.isfinite(faster)
    if problem.output == "time":
        counted &= ~problem.graph.absorbing[:, None]
    so_far, total, faster = (np.where(counted, x, 0) for x in (so_far, total, faster))
    whole = np.maximum(np.abs(total).sum(axis=1), 1e-12)
    if (np.abs(faster - total).sum(axis=1) / whole).max() > TAIL_THAT_MATTERS:
        # Probability that one state gains another loses, so it is counted once.
        later = np.abs(total - so_far).sum(axis=1) / (1 + (problem.output == "probability"))
        most = np.unravel_index(np.argmax(later / whole), whole.shape)
        amount = (
            f"As much as {later[most]:.2g}, or {later[most] / whole[most]:.1%} of it, comes later."
        )
        note_tail(problem, beyond, amount)


def note_tail(problem: Problem, beyond: str, amount: str) -> None:
    problem.batch.notes.add(
        "the tail",
        f"This answer depends on rates after {beyond}, which are held at their values then. "
        + "".join(f"{name!r} is held from then on too. " for name in problem.batch.profiles.moving)
        + f"{amount} Use a finite end, or try other hold_from= values.",
        ExtrapolationWarning,
    )


def note_wild_limits(problem: Problem, so_far: Floats, total: Floats) -> None:
    """Draws whose held rates are tiny can put an upper limit far beyond any lifetime."""
    batch = problem.batch
    if problem.output == "probability" or batch.shape[1] == 1 or not problem.varying:
        return
    before, whole = (
        np.abs(np.where(np.isfinite(total), own, 0)).sum(axis=1).reshape(-1, *batch.shape)
        for own in (so_far, total)
    )
    upper, within = (np.quantile(own[..., 1:], 0.975, axis=-1) for own in (whole, before))
    if (upper - within > np.maximum(0.2 * whole[..., 0], 2 * (whole - before)[..., 0])).any():
        batch.notes.add(
            "the limits",
            f"The upper limits rest on rates at {batch.design.time} = {problem.hold:g}, which the "
            "data hardly determine and which are held for ever after: in some draws they are near "
            "zero. Use a finite end, or an earlier hold_from=.",
            ExtrapolationWarning,
        )


def _beyond(batch: Batch, times: Floats, stray: float = _STRAY / 5) -> Bools:
    """(edges, times): where a smooth of time has no data on its transition."""
    design = batch.design
    if batch.at_risk is None:
        return np.zeros((len(design.rates), len(times)), dtype=bool)
    smooth = [
        any(s.basis.is_smooth and design.time in s.basis.variables for s in design.slots_of([k]))
        for k in design.rates
    ]
    (low, high), slack = batch.at_risk.T[:, :, None], stray * np.ptp(design.ranges[design.time])
    return ((times < low - slack) | (times > high + slack)) & np.array(smooth)[:, None]


def _note(batch: Batch, edge: int, consequence: str) -> None:
    assert batch.at_risk is not None
    low, high = batch.at_risk[edge]
    batch.notes.add(
        f"transition {edge}",
        f"Subjects were at risk of {batch.design.specification.predictors[edge]} only for "
        f"{batch.design.time} from {low:g} to {high:g}. The prediction goes beyond that, and "
        f"the hazard {consequence}. Keep within those times, or give it a simpler formula.",
        ExtrapolationWarning,
    )
