"""Period prevalence: the mix of states that the model's own rates leave among the survivors.

It is that of a cohort which set out healthy so long before that it no longer matters when
(Lièvre, Brouard and Heathcote, 2003, Mathematical Population Studies 10:211).
"""

from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError, ExtrapolationWarning
from pymsmgam.numerics.graph import multiply
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.solution import solve

_STAGES = 4  # across the range of the data; survivors are scaled up to one after each
_LEADS = 2, 4, 8, 16, 32, 64, 128  # in stages
_SETTLED = 1e-4  # in a share
_MATTERS = 0.01
_SQUARINGS = 40


def period_prevalence(batch: Batch, starts: Floats, first: Floats) -> Floats:
    """Of shape (starts, states, profiles, draws), for a cohort that sets out in ``first``."""
    # The rates before the start are the profiles' own, whatever they borrow after it.
    quiet = replace(batch, notes=Notes(), at_risk=None, swap=None)
    if not quiet.varying:
        return _stable(quiet, first)[None].repeat(len(starts), axis=0)
    earliest = _earliest(quiet.estimate, starts, first, batch.notes)
    return _cohort(quiet, earliest, starts, first)


def _stage(design: Design) -> float:
    return float(np.ptp(design.ranges[design.time])) / _STAGES or 1.0


def _stable(batch: Batch, first: Floats) -> Floats:
    """Under constant rates: the quasi-stationary distribution, by squaring P again and again."""
    graph = batch.design.specification.graph
    living = ~graph.absorbing & (first @ graph.reach > 0)
    p = solve(batch, Horizon(0.0, np.array([_stage(batch.design)])), "probability")[0]
    p = (p * np.outer(living, living)[:, :, None, None]).reshape(*p.shape[:2], -1)
    for _ in range(_SQUARINGS):
        p = multiply(p, p)
        p /= np.maximum(p.max(axis=(0, 1)), 1e-300)
    return _among_living(batch, np.einsum("i,ijn->jn", first, p).reshape(-1, *batch.shape), first)


def _among_living(batch: Batch, reached: Floats, first: Floats) -> Floats:
    """Where no one at all is left, the cohort sets out afresh."""
    reached = reached * ~batch.design.specification.graph.absorbing[:, None, None]
    reached = np.where(reached.sum(axis=0) > 0, reached, first[:, None, None])
    return reached / reached.sum(axis=0)


def _cohort(batch: Batch, earliest: float, starts: Floats, first: Floats) -> Floats:
    stages = np.arange(earliest, starts.max(), _stage(batch.design))
    marks = np.unique(np.r_[stages, starts])
    shares = [first[:, None, None] * np.ones(batch.shape)]
    if len(marks) > 1:
        across = Horizon(0.0, marks[1:], starts=marks[:-1]).of(slice(None))
        for p in solve(batch, across, "probability"):
            shares.append(_among_living(batch, np.einsum("ind,ijnd->jnd", shares[-1], p), first))
    return np.stack(shares)[np.searchsorted(marks, starts)]


def _earliest(batch: Batch, starts: Floats, first: Floats, notes: Notes) -> float:
    """Go further back until the prevalence settles, or until time zero if a term ends there."""
    design = batch.design
    low = earliest = min(design.ranges[design.time][0], float(starts.min()))
    shares = from_data = _cohort(batch, earliest, starts, first)
    for lead in _LEADS:
        further = low - lead * _stage(design)
        try:
            before, shares = shares, _cohort(batch, further, starts, first)
        except DataError:  # a term such as log(age) is not finite there
            if earliest > 0:
                earliest *= 1e-6
            return earliest
        if np.abs(shares - before).max() < _SETTLED:
            break
        earliest = further
    else:
        notes.add(
            "the period",
            "The period prevalence does not settle, however early the cohort sets out: some rate "
            "grows towards younger ages. Use initial='observed', or give shares.",
            ExtrapolationWarning,
        )
    smooth = any(design.time in slot.basis.variables for slot in design.smooths)
    if smooth and (moved := np.abs(shares - from_data).max(axis=(1, 2, 3)) > _MATTERS).any():
        notes.add(
            "the period",
            f"Up to {design.time} = {starts[moved].max():g}, the period prevalence depends on "
            f"smooths before {low:g}, where the data begin and they are extrapolated. Compare "
            "initial='observed'.",
            ExtrapolationWarning,
        )
    return earliest
