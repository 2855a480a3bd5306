"""Testing each transition for a hazard that depends on the time spent in its state."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam import say
from pymsmgam._types import Floats
from pymsmgam.components.stay import entries
from pymsmgam.components.stay.component import Stay
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.components.stay.spells import Spells
from pymsmgam.design.arguments import Shared
from pymsmgam.design.design import Design
from pymsmgam.design.learning import learn
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, counted
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.coordinates import CollinearError
from pymsmgam.inference.covariance import covariance
from pymsmgam.likelihood.protocol import ModelEstimate
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.context import Context

_COLUMNS = ["transition", "estimate", "se", "shift", "statistic", "df", "p_value", "note"]
_SLACK = 10  # times a fit's tolerances: a statistic needs one decimal
_MOST_MAXIMA = 2
_SHIFT = 0.25  # of the median stay; it keeps the first moments from deciding the test


def check_markov(context: Context, clusters: Clusters | None) -> pd.DataFrame:
    design = context.record.design
    specification = design.specification
    if semi_markov(specification).any():
        raise ModelError(
            f"This fit already depends on {design.stay!r}. Test those terms in its summary, or "
            f"with {say.function('compare_fits')} against the model without them."
        )
    context.at_optimum()
    rows: dict[int, dict[str, object]] = {}
    for state in np.flatnonzero(~specification.graph.absorbing).tolist():
        edges = np.flatnonzero(specification.graph.source == state).tolist()
        rows |= dict(zip(edges, _state_rows(context, state, edges, clusters), strict=True))
    labelled = [{"transition": specification.predictors[k]} | rows[k] for k in design.rates]
    return pd.DataFrame(labelled, columns=_COLUMNS)


def _state_rows(
    context: Context, state: int, edges: list[int], clusters: Clusters | None
) -> list[dict[str, object]]:
    record, sample, note = context.record, context.sample, ""
    timeline = Timeline.of(record.design.specification, sample, None)
    if entries.is_time(timeline, state):
        note = "everyone enters at the same time, so the stay cannot be told from time"
        return [{"note": note}] * len(edges)
    graph = record.design.specification.graph
    if state not in graph.target and sample.rows.entered is None:
        note = (
            "no one enters this state, so its stay is only the time since enrolment: give entered="
        )
        return [{"note": note}] * len(edges)
    if (unknown := entries.prevalent(timeline, state)).any():
        if unknown.all():
            return [{"note": "the stays on first rows are not known: give entered="}] * len(edges)
        note = f"without {counted(int(unknown.sum()), 'subject')} whose first stay is not known"
        sample = sample.take(~unknown[sample.rows.number])
        timeline = Timeline.of(record.design.specification, sample, None)
        clusters = None if clusters is None else clusters.take(~unknown)
    elif entries.first_states(timeline)[state].any() and sample.rows.entered is None:
        note = "first stays count from the first row"

    labels = sample.labels_of(record.design.specification.states[state])
    shift = float(f"{_SHIFT * Spells.of(sample.rows).at_risk(labels, np.array([0.5]))[0]:.2g}")
    try:
        null = _refit(context, record.design, timeline, record.theta, starts=None)
        return [
            {"shift": shift, "note": note} | _test(context, timeline, edge, shift, null, clusters)
            for edge in edges
        ]
    except CollinearError:
        return [{"note": "the subjects with a known stay do not identify the model"}] * len(edges)
    except ModelError as error:
        return [{"note": str(error)}] * len(edges)


def _test(
    context: Context,
    timeline: Timeline,
    edge: int,
    shift: float,
    null: ModelEstimate,
    clusters: Clusters | None,
) -> dict[str, object]:
    """Add log(stay + shift) to one transition, under the fit's own smoothing parameters."""
    design = context.record.design
    specification, name = design.specification, "stay"
    while name in design.variables:
        name += "_"
    pair, term = specification.transitions[edge][0], f"log({name} + {shift!r})"
    others = [c for c in specification.components if not isinstance(c, Stay)]
    larger = replace(specification, shared=(*specification.shared, Shared(term, [pair])))
    sample = (larger := larger.including([Stay(name), *others])).extended(timeline.sample)
    alone = learn(Specification.of({pair: f"0 + {term}"}).including([Stay(name)]), sample)
    place = specification.n_rates + len(specification.shared)
    bases = (*design.bases[:place], *alone.bases, *design.bases[place:])
    ranges = design.ranges | {name: alone.ranges[name]}
    added = Design(larger, bases, design.time, sample.variables, ranges)
    index = sum(basis.width for block in bases[:place] for basis in block)

    # The best maximum with the stay need not lie near the best one without it.
    to_theta, timeline = null.likelihood.coordinates.to_theta, replace(timeline, sample=sample)
    starts = [np.insert(to_theta @ maximum.phi, index, 0) for maximum in null.maxima[:_MOST_MAXIMA]]
    refitted = max((_refit(context, added, timeline, start) for start in starts), key=_gain)
    posterior, slope = covariance(refitted, "observed", clusters).posterior, refitted.theta[index]
    if not (refitted.converged and null.converged):
        return {"note": "the refit did not converge"}
    se, statistic = np.sqrt(posterior.variances[index]), max(2 * (_gain(refitted) - _gain(null)), 0)
    statistic = statistic if clusters is None else (slope / se) ** 2
    p_value = special.chdtrc(1, statistic)
    return {"estimate": slope, "se": se, "statistic": statistic, "df": 1, "p_value": p_value}


def _refit(
    context: Context, design: Design, timeline: Timeline, theta: Floats, starts: int | None = 1
) -> ModelEstimate:
    record = context.record
    settings = replace(record.settings, continuous=True, criterion="reml")
    refit = settings.refit(theta, record.all_sp, _SLACK, starts)
    return refit(settings.likelihood(design, timeline))


def _gain(refitted: ModelEstimate) -> float:
    return refitted.maxima[0].penalised
