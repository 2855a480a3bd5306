"""Observed against expected transition counts, with a parametric-bootstrap test."""

from dataclasses import dataclass, replace
from functools import reduce
from numbers import Integral

import numpy as np
import pandas as pd

from pymsmgam._runtime import progress_bar, random_generator
from pymsmgam._sizes import MOST_PERIODS, require_at_most
from pymsmgam._types import Floats, Label, Seed, Times
from pymsmgam.data.columns import changes
from pymsmgam.data.rounding import snapped
from pymsmgam.data.rows import Rows, Signal
from pymsmgam.data.sample import Sample
from pymsmgam.data.suspicions import require_every_visit
from pymsmgam.diagnostics.bootstrap import checked_replicates
from pymsmgam.diagnostics.groups import Groups
from pymsmgam.diagnostics.parametric_bootstrap import simulated_sample
from pymsmgam.diagnostics.schedules import Attendance
from pymsmgam.errors import ConvergenceWarning, ModelError, warn
from pymsmgam.likelihood.observations import Kind
from pymsmgam.numerics.graph import push
from pymsmgam.prediction.batch import readings
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times

_STEADYING = 0.5  # added to each expected count, so that one rare move cannot decide the test
_SLACK = 1e8  # a refit comes within a hundredth of a standard error


@dataclass(frozen=True)
class CountCheck:
    """What `Fit.check_counts` returns.

    Attributes
    ----------
    table : DataFrame
        ``period_start``, ``period_end``, ``from_state``, ``to_state``, ``observed``, ``expected``
        and any group.
    statistic : float
        The sum over the table of (observed - expected)^2 / (expected + 1/2).
    p_value : float
        The share of simulated data sets, counting the real one, with a statistic as large.
        NaN without replicates.
    replicates, failures : int
        How many simulated data sets were refitted, and how many more could not be.
    """

    table: pd.DataFrame
    statistic: float
    p_value: float
    replicates: int
    failures: int

    def __repr__(self) -> str:
        return (
            f"{self.table.round(2).to_string(index=False)}\n\nstatistic {self.statistic:.2f}, "
            f"p = {self.p_value:.3g} from {self.replicates} replicates "
            f"({self.failures} more failed)"
        )


def check_counts(
    context: Context,
    groups: Groups,
    periods: int | Times,
    replicates: int,
    rng: Seed,
    progress: bool,
) -> CountCheck:
    require_countable(context)
    context.at_optimum()
    context = context.aligned()
    generator, rows = random_generator(rng), context.sample.rows
    replicates = 0 if replicates == 0 else checked_replicates(replicates)
    if rows.counts and replicates:
        raise ModelError(
            "With frequency weights, subjects who share a history cannot be simulated apart. Pass "
            "replicates=0 for the table alone, or write the rows out."
        )
    require_every_visit(
        rows,
        "counts by visit cannot test the model. Fit every visit, or check the fit with "
        "check_incidence, kaplan_meier and check_k.",
    )
    cuts = _cuts(periods, rows)
    labels = (*context.record.design.specification.states, *context.sample.censored)
    observed, expected = _counts(context, groups, cuts, labels, generator)
    statistic, simulated = statistic_of(observed, expected), []
    design = replace(context.record.design, tabulated=True)
    context = Context(replace(context.record, design=design), context.sample)
    planned = (rows.signal == 0) | rows.last
    visits = _visits(Context(context.record, context.sample.take(planned)), cuts)
    with progress_bar(progress, "Simulating", "replicates", replicates) as bar:
        for _ in range(replicates):
            schedule, source = visits.completed(generator)
            source = np.flatnonzero(planned)[source]
            if refitted := _refit(
                Context(
                    context.record, simulated_sample(context, schedule, source, labels, generator)
                )
            ):
                simulated.append(statistic_of(*_counts(refitted, groups, cuts, labels, generator)))
            bar.update()
    if failures := replicates - len(simulated):
        warn(
            f"{failures} of {replicates} refits failed; the p-value rests on the rest.",
            ConvergenceWarning,
        )
    p_value = (1 + sum(s >= statistic for s in simulated)) / (1 + len(simulated))

    table = _table(
        observed, expected, np.r_[rows.time.min(), cuts, rows.time.max()], labels, groups
    )
    return CountCheck(table, statistic, p_value if simulated else np.nan, len(simulated), failures)


def require_countable(context: Context) -> None:
    if context.record.design.specification.measured:
        raise ModelError(
            "Moves between the states behind outcomes are not seen, so they cannot be counted. "
            "Check this fit with pseudo_residuals and kaplan_meier."
        )
    if context.sample.exact_entry:
        raise ModelError(
            "A dated entry sets the time of its own row, so counts by visit cannot test this fit. "
            "Check it with prevalence and kaplan_meier."
        )


def table_of(
    context: Context, groups: Groups, edges: Floats, rng: np.random.Generator
) -> pd.DataFrame:
    """The table alone, for the periods between some edges."""
    labels = (*context.record.design.specification.states, *context.sample.censored)
    return _table(*_counts(context, groups, edges[1:-1], labels, rng), edges, labels, groups)


def _table(
    observed: Floats, expected: Floats, edges: Floats, labels: tuple[Label, ...], groups: Groups
) -> pd.DataFrame:
    group, period, start, end = cells = np.nonzero((observed > 0) | (expected > 0))
    table = pd.DataFrame(
        {
            "period_start": edges[period],
            "period_end": edges[period + 1],
            "from_state": pd.Index(labels)[start],
            "to_state": pd.Index(labels)[end],
            "observed": observed[cells],
            "expected": expected[cells],
        }
    )
    return groups.labelled(table, group)


def _cuts(periods: int | Times, rows: Rows) -> Floats:
    """Periods share the starts of intervals between visits, and the exactly timed moves."""
    later = rows.take(~rows.first)
    starts = np.where(later.exact, later.time, rows.time[~rows.last])
    counted = starts[~later.exact | changes(rows.state)[~rows.first]]
    return cuts_among(periods, counted if len(counted) else starts, starts.max(), rows)


def cuts_among(periods: int | Times, shared: Floats, latest: float, rows: Rows) -> Floats:
    """The cut points given, or those that share some times equally; within the data."""
    if not isinstance(periods, Integral):
        cuts = snapped(checked_times(periods, "periods"), rows.time)
    elif int(periods) >= 1:
        require_at_most("periods", int(periods), MOST_PERIODS)
        shares = np.arange(1, int(periods)) / int(periods)
        cuts = np.quantile(shared, shares, method="lower")
    else:
        raise ModelError("periods must be a positive count, or a list of cut points.")
    return np.unique(cuts[(cuts > rows.time.min()) & (cuts <= latest) & (cuts < rows.time.max())])


def _split(context: Context, sample: Sample, cuts: Floats) -> Sample:
    """With a row at each cut within an exactly timed interval, whose state is known there."""
    rows, misread = sample.rows, context.record.design.specification.hidden
    certain = ~rows.has_state(sample.censored) & (rows.known | (not misread))
    until = np.where(
        np.roll(rows.exact, -1) & ~rows.last & certain, np.roll(rows.time, -1), -np.inf
    )
    copied, cut = np.nonzero((rows.time[:, None] < cuts) & (cuts < until[:, None]))
    source, time = np.r_[np.arange(len(rows)), copied], np.r_[rows.time, cuts[cut]]
    order = np.argsort(source, kind="stable")
    source, time = source[order], time[order]
    split = replace(rows.take(source), time=time, exact=rows.exact[source] | (order >= len(rows)))
    split = replace(split, flags=split.flags * (order < len(rows)))
    return replace(sample, rows=split, columns=sample.at(source, time))


def statistic_of(observed: Floats, expected: Floats) -> float:
    return float(((observed - expected) ** 2 / (expected + _STEADYING)).sum())


def _visits(context: Context, cuts: Floats) -> Attendance:
    sample, final = context.sample, context.record.design.specification.final
    return Attendance(sample, sample.rows.has_state({*final, *sample.exact_death}), cuts)


def _refit(context: Context) -> Context | None:
    """The same bases and smoothing parameters, fitted to other data."""
    record = context.record
    refit = record.settings.refit(record.theta, record.all_sp, _SLACK)
    if isinstance(refitted := refit.attempt(context.first_likelihood), str):
        return None
    return Context(replace(record, theta=refitted.theta), context.sample)


def _counts(
    context: Context,
    groups: Groups,
    cuts: Floats,
    labels: tuple[Label, ...],
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Observed and expected, each of shape (groups, periods, labels, labels).

    A dated death ends its interval early, so each is first moved to the next scheduled visit.
    Exactly timed intervals count only their jumps, against the cumulative intensity.
    Where the process itself sets the times of rows, deaths have no next visit to move to. The
    other rows are then counted, given that they took place.
    """
    sample, graph = context.sample, context.record.design.specification.process
    moved = sample if graph.loops.any() else _visits(context, cuts).deaths_at_visits(rng)
    at_visits = Context(context.record, _split(context, moved, cuts))
    timeline, observations = at_visits.timeline, at_visits.timeline.observations
    place = np.array([labels.index(x) if x in labels else 0 for x in sample.rows.labels])
    pool = np.arange(len(labels))  # causes of death that a code leaves open are counted as one
    for code in set(sample.exact_death) & set(sample.censored):
        pool[[labels.index(state) for state in sample.censored[code]]] = labels.index(code)

    probabilities = np.zeros((len(labels), len(observations)))
    probabilities[: observations.graph.n_states] = _predicted(at_visits)
    exact = observations.kind == Kind.EXACT
    weight = observations.weight * (observations.kind != Kind.OPENING)
    if graph.loops.any():
        dated = observations.sets[:, [x in sample.exact_death for x in sample.rows.labels]].any(
            axis=1
        )
        probabilities[np.ix_(np.flatnonzero(dated), ~exact)] = 0
        probabilities[:, ~exact] /= np.maximum(probabilities[:, ~exact].sum(axis=0), 1e-300)
        weight *= exact | ~at_visits.sample.dated[timeline.closing_row]
    censored = np.flatnonzero(place[observations.end] >= observations.graph.n_states)
    covered = (
        probabilities[: observations.graph.n_states, censored]
        * observations.sets[:, observations.end[censored]]
    )
    probabilities[: observations.graph.n_states, censored] -= covered
    probabilities[place[observations.end[censored]], censored] = covered.sum(axis=0)

    start = place[observations.start]
    end = place[observations.end]
    recurs = np.isin(start, graph.source[observations.channels.signals == Signal.RECURRENCE])
    probabilities[start[exact & ~recurs], exact & ~recurs] = 0
    quiet = exact & (start == end) & (observations.signal != Signal.RECURRENCE)
    period = np.searchsorted(cuts, at_visits.sample.rows.time[timeline.opening_row], side="right")
    group = groups.of_subject[at_visits.sample.rows.subject[timeline.opening_row]]
    observed, expected = np.zeros((2, len(groups), len(cuts) + 1, len(labels), len(labels)))
    np.add.at(observed, (group, period, start, pool[end]), weight * ~quiet)
    np.add.at(expected, (group, period, start, pool[:, None]), probabilities * weight)
    return observed, expected


def _predicted(context: Context) -> Floats:
    """For each interval, the expected count of each reading at its end, given the rows before."""
    timeline, exact = context.timeline, context.timeline.observations.kind == Kind.EXACT
    predicted = reduce(np.add, (np.where(exact, x[1], x[0]) for x in context.sequential()))
    read = push(predicted, readings(context.record, timeline.closing_columns(), Notes()))
    return np.where(context.sample.rows.known[timeline.closing_row], predicted, read)
