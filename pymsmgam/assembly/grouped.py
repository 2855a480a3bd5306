"""Setting random effects with many levels apart, so that their block structure can be used."""

from dataclasses import replace
from typing import cast

import numpy as np

from pymsmgam.assembly.building import likelihood_of
from pymsmgam.assembly.features import require_estimable
from pymsmgam.assembly.timeline import Timeline
from pymsmgam.data.columns import changes
from pymsmgam.design.design import Design, Slot
from pymsmgam.design.learning import MANY_LEVELS
from pymsmgam.design.parts import Indicators
from pymsmgam.errors import ModelError
from pymsmgam.estimation.grouped import GroupedCoordinates, GroupedPenalties
from pymsmgam.estimation.likelihoods.grouped import GroupedLikelihood
from pymsmgam.estimation.likelihoods.markov import MarkovLikelihood


def grouped_likelihood(
    design: Design, timeline: Timeline, exact: bool, method: str, threads: int, suits: bool = True
) -> GroupedLikelihood | None:
    """None where the dense route must serve. ``suits`` is False if the fit's options need it."""
    found = _grouped(design, timeline, exact, method, threads) if suits else None
    if found is None and design.has_many_levels:
        raise ModelError(
            "A random effect with this many levels needs its block structure. For that it must be "
            "on transitions that have an intercept, of one factor that is constant within each "
            "subject, and without duration=, cluster= or sp=0. Otherwise merge levels."
        )
    return found


def _grouped(
    design: Design, timeline: Timeline, exact: bool, method: str, threads: int
) -> GroupedLikelihood | None:
    plain = [slot for slot in design.smooths if _is_plain(design, slot)]
    if not plain or design.specification.clocked.any():
        return None
    (name,) = max(plain, key=lambda slot: slot.part.width).part.variables
    slots, rows = [slot for slot in plain if slot.part.variables == (name,)], timeline.sample.rows
    values, codes = timeline.sample.columns[name], slots[0].part.codes
    codes = np.unique(values) if codes is None else codes
    parts = tuple(
        tuple(p for p in own if not any(p is s.part for s in slots)) for own in design.parts
    )
    rest = replace(design, parts=parts)
    if (
        any(slot.part.width != len(codes) for slot in slots)
        or (changes(values) & ~rows.first).any()
        or rest.has_many_levels
        or rest.size + len(slots) * len(codes) != design.size
        or not all(rest.slots_of([k]) for k in design.rates)
    ):
        return None

    inner = cast(MarkovLikelihood, likelihood_of(rest, timeline, exact, method, threads))
    loadings = np.array(
        [[s.multiplier(k) if k in s.block.predictors else 0 for k in design.rates] for s in slots]
    )
    rates, shape = inner.rates, (inner.rates.count, inner.rates.rows)
    shifts = (
        np.array([rates.total(np.broadcast_to(own[:, None], shape)) for own in loadings])
        / rates.rows
    )
    if not np.allclose((shifts**2).sum(axis=1), (loadings**2).sum(axis=1), rtol=1e-9):
        return None  # the other columns cannot shift a rate evenly

    level = Indicators.among(codes, values[timeline.opening_row], slots[0].part.terms[0]).level
    shares = np.outer(
        (loadings**2).sum(axis=1), np.bincount(level, minlength=len(codes)) / len(level)
    )
    penalised = [slot for slot in design.smooths if slot.part.penalties]
    random = np.array([slot in slots for slot in penalised])
    counts = [len(slot.part.penalties) for slot in penalised]
    require_estimable(rest, inner.coordinates)
    penalties = GroupedPenalties(
        inner.coordinates.penalties, random.repeat(counts), ~random, len(codes)
    )
    index = np.array([slot.indices for slot in slots])
    coordinates = GroupedCoordinates(inner.coordinates, penalties, index, shares)
    return GroupedLikelihood(
        inner, level, loadings, np.pad(shifts, ((0, 0), (0, inner.emitted.size))), coordinates
    )


def _is_plain(design: Design, slot: Slot) -> bool:
    """A random effect on rates with a column for each value of one variable, in order."""
    part = slot.part
    if not part.is_random or part.width < MANY_LEVELS or len(part.expressions) > 1:
        return False
    written, (name, *others) = part.expressions[0]["name"][0].replace("`", ""), part.variables
    return (
        not others
        and written in (name, f"factor({name})", f"as.factor({name})")
        and slot.block.predictors[0] in design.rates
        and part.scales.tolist() == [1]
    )
