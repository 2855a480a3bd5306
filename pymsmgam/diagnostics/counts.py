"""Observed against expected transition counts, with a parametric-bootstrap test."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from numbers import Integral

import numpy as np
import pandas as pd

from pymsmgam._runtime import progress_bar, random_generator
from pymsmgam._sizes import MOST_PERIODS, require_at_most
from pymsmgam._types import Bools, Floats, Label, Seed, Times
from pymsmgam.data.columns import changes
from pymsmgam.data.rounding import snapped
from pymsmgam.data.rows import Rows, Signal
from pymsmgam.data.sample import Sample
from pymsmgam.data.suspicions import require_every_visit
from pymsmgam.diagnostics.bootstrap import checked_replicates
from pymsmgam.diagnostics.groups import By, Groups, labelled
from pymsmgam.diagnostics.parametric_bootstrap import simulated_sample
from pymsmgam.diagnostics.schedules import Attendance
from pymsmgam.errors import ConvergenceWarning, ModelError, warn
from pymsmgam.likelihood.observations import Kind
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies, extent
from pymsmgam.numerics.graph import push
from pymsmgam.prediction.batch import readings
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.prediction.source import Generators, Held, Source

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


@dataclass(frozen=True)
class _Plan:
    """The cells of the table, and what some subjects at hand need to be counted and simulated."""

    groups: Groups
    edges: Floats  # of the periods
    labels: tuple[Label, ...]
    planned: Bools  # the rows that the process did not bring about
    visits: Attendance


def check_counts(
    source: Source, by: By, periods: int | Times, replicates: int, rng: Seed, progress: bool
) -> CountCheck:
    source.agreed(lambda held: _require_countable(held.context))
    source.at_optimum()
    generator, replicates = (
        random_generator(rng),
        0 if replicates == 0 else checked_replicates(replicates),
    )
    if replicates and source.agreed(lambda held: held.sample.rows.counts):
        raise ModelError(
            "With frequency weights, subjects who share a history cannot be simulated apart. Pass "
            "replicates=0 for the table alone, or write the rows out."
        )
    source = source.changed(partial(_planned, by, periods))
    observed, expected = _counted(source, generator)
    statistic, simulated = statistic_of(observed, expected), []
    record = replace(source.record, design=replace(source.record.design, tabulated=True))
    with progress_bar(progress, "Simulating", "replicates", replicates) as bar:
        for _ in range(replicates):
            copy = source.under(record).changed(partial(_simulated, source.generators(generator)))
            if refitted := _refit(copy):
                simulated.append(statistic_of(*_counted(refitted, generator)))
            bar.update()
    if failures := replicates - len(simulated):
        warn(
            f"{failures} of {replicates} refits failed; the p-value rests on the rest.",
            ConvergenceWarning,
        )
    p_value = (1 + sum(s >= statistic for s in simulated)) / (1 + len(simulated))
    cells = source.agreed(lambda x: (x.kept.edges, x.kept.labels, x.kept.groups.labels))
    table = _table(observed, expected, *cells)
    return CountCheck(table, statistic, p_value if simulated else np.nan, len(simulated), failures)


def _require_countable(context: Context) -> None:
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


def _planned(by: By, periods: int | Times, held: Held) -> Held:
    context = held.context.aligned()
    sample, rows = context.sample, context.sample.rows
    require_every_visit(
        rows,
        "counts by visit cannot test the model. Fit every visit, or check the fit with "
        "check_incidence, kaplan_meier and check_k.",
    )
    groups, cuts, (first, last) = across.together(
        lambda: Groups.of(held.data, rows, by),
        lambda: _cuts(periods, rows),
        lambda: extent(rows.time),
    )
    labels = (*context.record.design.specification.states, *sample.censored)
    planned = (rows.signal == 0) | rows.last
    with across.running(None):  # each shard's subjects lend their visits to one another
        visits = _visits(Context(context.record, sample.take(planned)), cuts)
    return Held(
        context, held.data, _Plan(groups, np.r_[first, cuts, last], labels, planned, visits)
    )


def _simulated(generators: Generators, held: Held) -> Held:
    plan, generator = held.kept, generators(held)
    with across.running(None):
        schedule, row = plan.visits.completed(generator)
        row = np.flatnonzero(plan.planned)[row]
        return held.with_sample(
            simulated_sample(held.context, schedule, row, plan.labels, generator)
        )


def _counted(source: Source, generator: np.random.Generator) -> tuple[Floats, Floats]:
    generators = source.generators(generator)

    def work(held: Held) -> tuple[Floats, Floats]:
        plan, rng = held.kept, generators(held)
        cells = plan.groups, plan.edges[1:-1], plan.labels
        return across.total(partial(_counts, held.context, *cells, rng))

    return source.agreed(work)


def _table(
    observed: Floats,
    expected: Floats,
    edges: Floats,
    labels: tuple[Label, ...],
    groups: pd.DataFrame,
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
    return labelled(table, groups, group)


def _cuts(periods: int | Times, rows: Rows) -> Floats:
    """Periods share the starts of intervals between visits, and the exactly timed moves."""
    later = rows.take(~rows.first)
    starts = np.where(later.exact, later.time, rows.time[~rows.last])
    counted = starts[~later.exact | changes(rows.state)[~rows.first]]
    shared = counted if across.anywhere(len(counted)) else starts
    return cuts_among(periods, shared, extent(starts)[1], rows)


def cuts_among(periods: int | Times, shared: Floats, latest: float, rows: Rows) -> Floats:
    """The cut points given, or those that share some times equally; within the data."""
    if not isinstance(periods, Integral):
        cuts = snapped(checked_times(periods, "periods"), rows.time)
    elif int(periods) >= 1:
        require_at_most("periods", int(periods), MOST_PERIODS)
        shares = np.arange(1, int(periods)) / int(periods)
        cuts = Frequencies.of(shared).quantiles(shares, lower=True)
    else:
        raise ModelError("periods must be a positive count, or a list of cut points.")
    first, last = extent(rows.time)
    return np.unique(cuts[(cuts > first) & (cuts <= latest) & (cuts < last)])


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


def _refit(source: Source) -> Source | None:
    """The same bases and smoothing parameters, fitted to other data."""
    record = source.record
    refit = record.settings.refit(record.theta, record.all_sp, _SLACK)
    refitted = refit.attempt(
        lambda: source.likelihood(record.design.for_any_rows, record.settings)[0]
    )
    return (
        None if isinstance(refitted, str) else source.under(replace(record, theta=refitted.theta))
    )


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
