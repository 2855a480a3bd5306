"""Checks and counts that are sums over subjects, computed on the shards."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymsmgam._runtime import random_generator
from pymsmgam._types import Seed, Times
from pymsmgam.data.panel import PanelData, state_labels
from pymsmgam.diagnostics import counts, prevalence
from pymsmgam.diagnostics.groups import By, Groups
from pymsmgam.errors import ModelError, NoIntervals, collected
from pymsmgam.prediction.context import Context, as_fitted
from pymsmgam.prediction.observed_mix import Entrants
from pymsmgam.record.contents import Record
from pymsmgam.shards.tasks import Tasks

T = TypeVar("T")
Work = Callable[[Context, PanelData], T]


def on_each(
    record: Record,
    data: PanelData,
    work: Work[T],
    columns: Iterable[object],
    everyone: bool = False,
) -> list[T]:
    """The shards are read again, and those without an interval are left out."""
    tasks, frames = Tasks.of(data).frames(data, record.design.specification, columns)
    found = tasks.ask(partial(_on_one, record, data._options, work, everyone), frames)
    return [answer for answer in found if answer is not None]


def _on_one(
    record: Record, options: dict[str, Any], work: Work[T], everyone: bool, frame: pd.DataFrame
) -> T | None:
    if not len(frame):
        return None
    try:
        with collected(quietly=True):  # the fit warned of these rows
            panel = as_fitted(record, PanelData(frame, **options))
            context = Context.of(record, panel, warned=True, everyone=everyone)
    except NoIntervals:
        return None
    return work(context, panel)


def _added(tables: list[pd.DataFrame], sums: list[str]) -> pd.DataFrame:
    whole = pd.concat(tables, ignore_index=True)
    keys = [name for name in whole if name not in sums]
    return whole.groupby(keys, sort=False, observed=True, as_index=False)[sums].sum()[list(whole)]


def entrants_of(record: Record, data: PanelData, by: Sequence[str]) -> Entrants:
    """Those who were seen once count too."""
    weighted = data._options["weights"] is not None and data._options["weight_type"] is None
    if Tasks.of(data).is_private or weighted or record.settings.cluster is not None:
        raise ModelError(
            "With sites, sampling weights or robust errors, initial='observed' needs the first "
            "rows in one place. Give shares as initial=, or initial='period', or some subjects "
            "in memory as data=."
        )

    def work(context: Context, panel: PanelData) -> Entrants:
        return Entrants.of(record, context.sample, by).counted(record)

    return Entrants.joined(on_each(record, data, work, (), everyone=True))


def prevalence_of(
    record: Record, data: PanelData, times: Times | None, follow_up: float | str | None, by: By
) -> pd.DataFrame:
    when = np.linspace(*record.design.ranges[record.design.time], 11) if times is None else times

    def work(context: Context, panel: PanelData) -> pd.DataFrame:
        groups = Groups.of(panel, context.sample.rows, by)
        return prevalence.prevalence(context, panel, groups, when, follow_up)

    shares, names = ["observed_share", "expected_share"], list(state_labels(by, "by"))
    tables = on_each(record, data, work, [follow_up, *names])
    table = _added([x.drop(columns=shares) for x in tables], ["total", "observed", "expected"])
    table[shares] = table[["observed", "expected"]].div(table["total"], axis=0)
    return table.sort_values(names, kind="stable", ignore_index=True)[list(tables[0])]


def counts_of(
    record: Record, data: PanelData, periods: int | Times, by: By, replicates: int, rng: Seed
) -> counts.CountCheck:
    """A number of periods are equally long, as no shard knows the quantiles of them all."""
    if replicates:
        raise ModelError(
            "The p-value of check_counts refits simulated copies of all the data. For data in "
            "shards, pass replicates=0 for the table alone."
        )
    low, high = record.design.ranges[record.design.time]
    if isinstance(periods, int):
        periods = np.linspace(low, high, max(periods, 1) + 1)[1:-1]
    cuts = np.unique(np.asarray(periods, dtype=float))
    edges = np.r_[low, cuts[(low < cuts) & (cuts < high)], high]
    seed, names = int(random_generator(rng).integers(2**32)), list(state_labels(by, "by"))

    def work(context: Context, panel: PanelData) -> pd.DataFrame:
        counts.require_countable(context)
        context = context.aligned()
        groups = Groups.of(panel, context.sample.rows, by)
        return counts.table_of(context, groups, edges, np.random.default_rng(seed))

    table = _added(on_each(record, data, work, names), ["observed", "expected"])
    table = table.sort_values([*names, "period_start"], kind="stable", ignore_index=True)
    statistic = counts.statistic_of(table["observed"].to_numpy(), table["expected"].to_numpy())
    return counts.CountCheck(table, statistic, np.nan, 0, 0)
