"""Checking each smooth's basis, by doubling it and by moving its knots to the events."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats
from pymsmgam.data.sample import Sample
from pymsmgam.design.arguments import EVENTS
from pymsmgam.design.design import Design, Slot
from pymsmgam.design.learning import moves
from pymsmgam.errors import ConvergenceWarning, ModelError, warn
from pymsmgam.inference.covariance import covariance
from pymsmgam.numerics import across
from pymsmgam.prediction.source import Held, Source

_CROWDED = 0.9  # share of the present basis that the larger fit may use
_AIC_GAIN = 2.0
_PEAK = 10.0  # gain in AIC, and in deviance on one transition, that knots at the events must make
_COLUMNS = [
    "transition", "term", "size", "edf", "doubled_size", "doubled_edf", "aic_change", "enough",
    "events_aic_change", "advice",
]  # fmt: skip


def check_k(source: Source) -> pd.DataFrame:
    record, design = source.record, source.record.design
    source.at_optimum()
    if not design.smooths:
        return pd.DataFrame(columns=_COLUMNS)
    larger = source.learn(design.specification, enlarge=True)
    _, edf, change = _refit(source, larger, "doubled k")
    events_change, peaked = _at_events(source)
    rows = []
    for slot, doubled in zip(design.smooths, larger.smooths, strict=True):
        size, wanted, advice = slot.basis.width, edf[doubled.span].sum(), ""
        if doubled.basis.width > size and wanted > _CROWDED * size and change < -_AIC_GAIN:
            advice = "raise k"
        if slot in peaked:
            advice = (
                "the knots cannot follow a sharp peak: use "
                f"{say.option(knots={design.time: 'events'})}"
            )
        figures = (
            size,
            record.edf[slot.span].sum(),
            doubled.basis.width,
            wanted,
            change,
            not advice,
        )
        rows.append((slot.block.label, slot.basis.terms[0], *figures, events_change, advice))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _at_events(source: Source) -> tuple[float, list[Slot]]:
    """The change in AIC with the knots of time at the events, and the smooths that it is due to."""
    design, fitted = source.record.design, source.record.theta
    timed = [
        s
        for s in design.smooths
        if design.time in s.basis.variables and s.block.predictors[0] in design.rates
    ]
    knots = dict(design.specification.knots)
    if not timed or knots.get(design.time) == EVENTS:
        return np.nan, []
    specification = replace(
        design.specification, knots=tuple((knots | {design.time: EVENTS}).items())
    )
    try:
        moved = source.learn(specification)
    except ModelError:  # a basis that takes no such knots
        return np.nan, []
    theta, _, change = _refit(source, moved, "knots at the events")

    def distance(slot: Slot, sample: Sample) -> float:
        """Between the two fits, summed over the moves of its transitions."""
        total = 0.0
        for edge in slot.block.predictors:
            columns = moves(specification, sample, [edge])
            if n := len(columns[design.time]):
                old, new = (
                    variant.predict(
                        variant.rates, variant.matrices(variant.rates, columns, n), b[:, None], n
                    )[edge]
                    for variant, b in ((design, fitted), (moved, theta))
                )
                total += float(np.minimum((new - old) ** 2, 1).sum())
        return total

    def summed(held: Held) -> Floats:
        return across.total(lambda: np.array([distance(slot, held.sample) for slot in timed]))

    distances = source.agreed(summed).tolist() if change < -_PEAK else []
    least = min(max(distances, default=0), max(_PEAK, -change / 10))
    return change, [slot for slot, gap in zip(timed, distances, strict=False) if gap >= least]


def _refit(source: Source, design: Design, how: str) -> tuple[Floats, Floats, float]:
    """Its coefficients, their edf, and the change in AIC with sp taken as known."""
    record, settings = source.record, source.record.settings
    free = np.full(sum(len(slot.basis.penalties) for slot in design.slots), np.nan)
    refitted = settings.refit(None, free)(
        source.likelihood(design, replace(settings, sp=free), estimable=True)[0]
    )
    if not refitted.converged:
        warn(
            f"The refit with {how} did not converge, so this check is unreliable.",
            ConvergenceWarning,
        )
    edf = covariance(refitted, settings.information, None).edf
    change = 2 * (edf.sum() - refitted.point.loglik - record.edf.sum() + record.loglik)
    return refitted.theta, edf, float(change)
