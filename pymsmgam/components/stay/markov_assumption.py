"""Testing each transition for a hazard that depends on the time spent in its state."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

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
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, counted
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.coordinates import CollinearError
from pymsmgam.inference.covariance import covariance
from pymsmgam.likelihood.protocol import ModelEstimate
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.prediction.source import Held, Source

_COLUMNS = ["transition", "estimate", "se", "shift", "statistic", "df", "p_value", "note"]
_SLACK = 10  # times a fit's tolerances: a statistic needs one decimal
_MOST_MAXIMA = 2
_SHIFT = 0.25  # of the median stay; it keeps the first moments from deciding the test


def check_markov(source: Source) -> pd.DataFrame:
    design = source.record.design
    specification = design.specification
    if semi_markov(specification).any():
        raise ModelError(
            f"This fit already depends on {design.stay!r}. Test those terms in its summary, or "
            f"with {say.function('compare_fits')} against the model without them."
        )
    source.at_optimum()
    rows: dict[int, dict[str, object]] = {}
    for state in np.flatnonzero(~specification.graph.absorbing).tolist():
        edges = np.flatnonzero(specification.graph.source == state).tolist()
        rows |= dict(zip(edges, _state_rows(source, state, edges), strict=True))
    labelled = [{"transition": specification.predictors[k]} | rows[k] for k in design.rates]
    return pd.DataFrame(labelled, columns=_COLUMNS)


def _state_rows(source: Source, state: int, edges: list[int]) -> list[dict[str, object]]:
    record = source.record
    note, is_testable = source.agreed(partial(_note, state))
    if not is_testable:
        return [{"note": note}] * len(edges)
    source = source.changed(partial(_with_known_stays, state))
    label = record.design.specification.states[state]
    median = source.agreed(
        lambda x: Spells.of(x.sample.rows).at_risk(x.sample.labels_of(label), np.array([0.5]))[0]
    )
    shift = float(f"{_SHIFT * median:.2g}")
    try:
        null = _refit(source, record.design, record.theta, starts=None)[0]
        return [{"shift": shift, "note": note} | _test(source, edge, shift, null) for edge in edges]
    except CollinearError:
        return [{"note": "the subjects with a known stay do not identify the model"}] * len(edges)
    except ModelError as error:
        return [{"note": str(error)}] * len(edges)


def _note(state: int, held: Held) -> tuple[str, bool]:
    """What to say of the exits from a state, and whether they can be tested."""
    specification, rows = held.context.record.design.specification, held.sample.rows
    timeline = Timeline.of(specification, held.sample, None)
    if entries.is_time(timeline, state):
        return "everyone enters at the same time, so the stay cannot be told from time", False
    if state not in specification.graph.target and rows.entered is None:
        note = "no one enters this state, so its stay is only the time since enrolment"
        return f"{note}: give entered=", False
    unknown, first = entries.prevalent(timeline, state), entries.first_states(timeline)[state]
    lacking, having, starting = across.total((unknown.sum(), (~unknown).sum(), first.sum()))
    if not having:
        return "the stays on first rows are not known: give entered=", False
    if lacking:
        return f"without {counted(int(lacking), 'subject')} whose first stay is not known", True
    return "first stays count from the first row" * bool(starting and rows.entered is None), True


def _with_known_stays(state: int, held: Held) -> Held:
    specification, sample = held.context.record.design.specification, held.sample
    unknown = entries.prevalent(Timeline.of(specification, sample, None), state)
    return held.with_sample(sample.take(~unknown[sample.rows.number])) if unknown.any() else held


def _test(source: Source, edge: int, shift: float, null: ModelEstimate) -> dict[str, object]:
    """Add log(stay + shift) to one transition, under the fit's own smoothing parameters."""
    design = source.record.design
    specification, name = design.specification, "stay"
    while name in design.variables:
        name += "_"
    pair, term = specification.transitions[edge][0], f"log({name} + {shift!r})"
    others = [c for c in specification.components if not isinstance(c, Stay)]
    larger = replace(specification, shared=(*specification.shared, Shared(term, [pair])))
    larger = larger.including([Stay(name), *others])
    source = source.changed(lambda held: held.with_sample(larger.extended(held.sample)))
    alone = source.learn(Specification.of({pair: f"0 + {term}"}).including([Stay(name)]))
    place = specification.n_rates + len(specification.shared)
    bases = (*design.bases[:place], *alone.bases, *design.bases[place:])
    ranges = design.ranges | {name: alone.ranges[name]}
    added = Design(larger, bases, design.time, alone.variables, ranges)
    index = sum(basis.width for block in bases[:place] for basis in block)

    # The best maximum with the stay need not lie near the best one without it.
    to_theta = null.likelihood.coordinates.to_theta
    starts = [np.insert(to_theta @ maximum.phi, index, 0) for maximum in null.maxima[:_MOST_MAXIMA]]
    refitted, sampled = max((_refit(source, added, x) for x in starts), key=lambda x: _gain(x[0]))
    clusters = sampled()
    posterior, slope = covariance(refitted, "observed", clusters).posterior, refitted.theta[index]
    if not (refitted.converged and null.converged):
        return {"note": "the refit did not converge"}
    se, statistic = np.sqrt(posterior.variances[index]), max(2 * (_gain(refitted) - _gain(null)), 0)
    statistic = statistic if clusters is None else (slope / se) ** 2
    p_value = special.chdtrc(1, statistic)
    return {"estimate": slope, "se": se, "statistic": statistic, "df": 1, "p_value": p_value}


def _refit(
    source: Source, design: Design, theta: Floats, starts: int | None = 1
) -> tuple[ModelEstimate, Callable[[], Clusters | None]]:
    settings = replace(source.record.settings, continuous=True, cuts=None, criterion="reml")
    likelihood, clusters = source.likelihood(design, settings)
    return settings.refit(theta, source.record.all_sp, _SLACK, starts)(likelihood), clusters


def _gain(refitted: ModelEstimate) -> float:
    return refitted.maxima[0].penalised
