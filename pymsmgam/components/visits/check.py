"""Testing whether the timing of visits depends on the unseen state, given what was seen."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam._types import Label
from pymsmgam.components.visits.arguments import Visits
from pymsmgam.components.visits.component import SEEN, SINCE, VisitProcess, gaps, living
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Flag, Signal
from pymsmgam.data.sample import Sample
from pymsmgam.data.suspicions import require_every_visit
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, PymsmgamError
from pymsmgam.inference.covariance import covariance
from pymsmgam.inference.refit import RESAMPLE_SLACK
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies, extent
from pymsmgam.prediction.source import Held, Source

_SHIFT = 0.05  # of the median gap; the baseline is a smooth of log(since_visit + shift)
_ENOUGH = 30  # sought visits, in all and after each recorded state
_PEAKS, _PEAK_WIDTH, _BUNCHED = 3, 0.08, 0.42  # gaps this close on the log scale, and their share
_ASSUMED = (
    "This assumes that the fitted transitions are right, and that booking depends smoothly on the "
    "time since the last visit, and on no more than the state recorded there, time and the "
    "covariates."
)


@dataclass(frozen=True)
class VisitCheck:
    """What `Fit.check_visits` returns.

    Attributes
    ----------
    note : str
        What the test assumes, or why the data cannot tell.
    p_value : float
        For visit rates that are equal in all living states; NaN if the data cannot tell.
    statistic, df : float
        Wald's.
    table : DataFrame
        For each later living ``state``, its visit rate over the first's: ``ratio``, ``lower`` and
        ``upper``.
    """

    note: str
    p_value: float = np.nan
    statistic: float = np.nan
    df: float = np.nan
    table: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["state", "ratio", "lower", "upper"])
    )

    def __repr__(self) -> str:
        result = f"{self.table.round(2).to_string(index=False)}\n\np = {self.p_value:.3g}. "
        return result * bool(len(self.table)) + self.note


def check_visits(source: Source) -> VisitCheck:
    record, plain = source.record, source.record.design.specification
    if plain.find(VisitProcess):
        raise ModelError("This fit models its visits already. Compare its visit_rates instead.")
    if len(living(plain)) < 2 or record.totals.exact_rows == record.totals.intervals:
        return _cannot_tell("no living state is ever unseen")
    if plain.measured:
        return _cannot_tell(
            "visits may be booked from the last measurement, which is no state. Model them with "
            "visits="
        )
    marked, waits = source.agreed(partial(_waits, _with_visits(plain, SINCE)))
    counts = np.array([x.total for x in waits.values()])
    if counts.sum() < _ENOUGH:
        return _cannot_tell("there are too few visits that may have been sought")
    if sum(map(_bunched, waits.values())) > _BUNCHED * counts.sum():
        advice = ". If some visits were unplanned, mark them in initiated=" * (not marked)
        return _cannot_tell(
            f"the gaps between visits bunch at set lengths, as booked ones do{advice}"
        )
    by = f", by={SEEN}" * bool(len(counts) > 1 and counts.min() >= _ENOUGH)
    median = Frequencies.joined(list(waits.values())).median
    terms = [f"s(log({SINCE} + {_SHIFT * median:.2g}), bs='cr', k=8{by})"]
    terms += [SEEN] * (len(counts) > 1) + [f"s(`{record.design.time}`, bs='cr', k=4)"]
    whole = _with_visits(plain, " + ".join(terms + _plain_covariates(record.design)))
    source = source.changed(lambda held: held.with_sample(_sample(whole, held.data)))
    return _tested(source, whole, marked)


def _with_visits(plain: Specification, baseline: str) -> Specification:
    return plain.including([*plain.components, VisitProcess(Visits("1", baseline))])


def _sample(whole: Specification, data: PanelData) -> Sample:
    """Unless some visits are marked, all count as sought, but for those at the study's own end."""
    data = copy(data)
    data._frame = data._frame.drop(columns=[SINCE, SEEN], errors="ignore")
    marked, data._initiated = bool(data._initiated), data._initiated or True
    rows = (sample := sample_for(whole, data, warned=True)).rows
    closed = rows.last & (rows.time == extent(rows.time)[1]) & (not marked)
    return replace(sample, rows=rows.marked(Flag.SOUGHT, rows.flagged(Flag.SOUGHT) & ~closed))


def _waits(whole: Specification, held: Held) -> tuple[bool, dict[Label, Frequencies]]:
    """Whether any visits are marked; and the gaps before sought ones, by the state last seen."""
    require_every_visit(held.sample.rows, "its timing cannot be tested. Fit every visit.")
    rows = (sample := _sample(whole, held.data)).rows
    opening = np.flatnonzero((rows.signal == Signal.VISIT) & ~rows.exact) - 1
    waits, labels = gaps(sample)[opening], [*whole.states, *sample.censored]
    each = across.each(lambda x: Frequencies.of(waits[rows.has_state({x})[opening]]), labels)
    return bool(held.data._initiated), {x: y for x, y in zip(labels, each, strict=True) if y.total}


def _tested(source: Source, whole: Specification, marked: bool) -> VisitCheck:
    record, design = source.record, source.learn(whole)
    sp = np.concatenate([slot.basis.sp for slot in design.smooths])
    settings = replace(
        record.settings,
        sp=np.where(sp < 0, np.nan, sp),
        continuous=True,
        cuts=None,
        criterion="marginal",
    )
    refit = settings.refit(None, settings.sp, RESAMPLE_SLACK)
    try:
        likelihood, clusters = source.likelihood(design, settings)
    except PymsmgamError as error:
        return _cannot_tell(f"the model with visits failed ({error})")
    if isinstance(fitted := refit.attempt(lambda: likelihood), str):
        return _cannot_tell(f"the model with visits failed ({fitted})")
    states, posterior = living(whole), covariance(fitted, "observed", clusters()).posterior
    index = np.array([design.names.index(f"visits in {state}:(Intercept)") for state in states])
    contrasts = np.eye(len(index))[1:] - np.eye(len(index))[0]
    logs = posterior.linear(fitted.theta, contrasts, index, 0.95)
    statistic = logs["estimate"] @ np.linalg.solve(
        contrasts @ posterior.of(index) @ contrasts.T, logs["estimate"]
    )
    ratios = {
        name: np.exp(np.minimum(logs[key], 700))
        for name, key in (("ratio", "estimate"), ("lower", "lower"), ("upper", "upper"))
    }
    note = _ASSUMED + " Every visit after the first counts as one that may have been sought." * (
        not marked
    )
    if ((ratios["lower"] < 0.5) & (ratios["upper"] > 2)).any():
        note = f"The data cannot tell much: a ratio could be a half, or two. {note}"
    p_value = float(special.chdtrc(len(contrasts), statistic))
    return VisitCheck(
        note,
        p_value,
        float(statistic),
        len(contrasts),
        pd.DataFrame({"state": states[1:]} | ratios),
    )


def _plain_covariates(design: Design) -> list[str]:
    """Those of the transitions, apart from random effects."""
    names = (
        name
        for s in design.slots_of(design.rates)
        if not s.basis.is_random
        for name in s.basis.variables
    )
    others = design.worked_out
    return [f"`{name}`" for name in dict.fromkeys(names) if name not in others]


def _bunched(waits: Frequencies) -> float:
    """How many of the gaps lie within their few narrow peaks."""
    logs, counts, inside = np.log(waits.values), waits.counts, 0.0
    for _ in range(_PEAKS):
        if len(logs):
            ends, passed = np.searchsorted(logs, logs + _PEAK_WIDTH, "right"), np.cumsum(counts)
            peak = (within := passed[ends - 1] - passed + counts).argmax()
            inside += within[peak] - 1
            logs, counts = (np.delete(x, slice(peak, ends[peak])) for x in (logs, counts))
    return inside


def _cannot_tell(reason: str) -> VisitCheck:
    return VisitCheck(f"The data cannot tell: {reason}.")
