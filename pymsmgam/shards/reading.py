"""The first pass over the shards: each one's usable rows, and the totals of them all."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from pymsmgam._types import Label
from pymsmgam.components.outcomes.component import Outcomes
from pymsmgam.data.columns import label_order, plain_label
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import Sample
from pymsmgam.data.workers import Handle
from pymsmgam.design.specification import ReadsData, Specification
from pymsmgam.errors import NoIntervals, collected
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.record.contents import Totals
from pymsmgam.record.from_estimate import totals_of
from pymsmgam.shards.distinct import Distinct
from pymsmgam.shards.robust import Membership, Units
from pymsmgam.shards.tasks import Tasks
from pymsmgam.shards.training import FEWEST_VALUES, MOST_ROWS, Values


@dataclass(frozen=True)
class Rows:
    """What a shard keeps."""

    fitted: Sample | None  # the subjects whose intervals were not counted
    whole: Sample | None  # all of them, for a sandwich
    membership: Membership | None


@dataclass(frozen=True)
class Report:
    """What it sends back."""

    totals: Totals
    values: Values
    distinct: Distinct | None
    units: Units | None
    has_rest: bool  # it has subjects to fit, beside the distinct intervals
    entering: float  # the weight of its first rows
    weighed: int  # intervals with a weight above zero


@dataclass(frozen=True)
class Reader:
    options: dict[str, Any]  # of `PanelData`
    specification: Specification
    rows: int  # in all the shards
    cluster: str | None
    strata: str | None
    is_site: bool

    def __call__(self, frame: pd.DataFrame) -> tuple[Rows | None, Report | int]:
        """A shard with nothing usable reports only its number of rows."""
        if not len(frame):
            return None, 0
        try:
            data = PanelData(frame, **self.options)
            sample = sample_for(self.specification, data, is_part=True)
        except NoIntervals:
            return None, len(frame)
        rows, categories = sample.rows, _categories(frame)
        most = max(FEWEST_VALUES, -(-MOST_ROWS * len(rows) // self.rows))
        most = len(rows) if self.rows <= MOST_ROWS else most
        values = Values.of(self.specification, sample, categories, None if self.is_site else most)
        distinct, rest = (None, sample) if self.is_site else Distinct.of(self.specification, sample)
        membership, units = None, None
        if self.cluster is not None:
            membership, units = Membership.of(data, rows, self.cluster, self.strata)
        report = Report(
            totals_of(self.specification, data, sample),
            values,
            distinct,
            units,
            rest is not None,
            float(rows.weight[rows.enrolment].sum()),
            int((rows.weight[~rows.first] > 0).sum()),
        )
        if rest is None and membership is None:
            return None, report
        return Rows(rest, sample if membership else None, membership), report


def _categories(frame: pd.DataFrame) -> dict[str, tuple[Label, ...]]:
    return {
        str(name): tuple(map(plain_label, column.cat.categories))
        for name, column in frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) < 10_000
    }


def settled(
    tasks: Tasks, specification: Specification, data: PanelData, frames: Sequence[Handle]
) -> Specification:
    """As the largest shard settles it, but with the outcomes' categories and states of them all."""
    if not specification.having(ReadsData):
        return specification
    found = tasks.ask(partial(_settled, data._options, specification), frames)
    each = [x for _, x in sorted(filter(None, found), key=lambda pair: -pair[0])]
    if not each or (first := each[0].find(Outcomes)) is None:
        return each[0] if each else specification
    columns = []
    for k, (name, outcome) in enumerate(first.columns):
        versions = [x.having(Outcomes)[0].columns[k][1] for x in each]
        states = {state for version in versions for state in version.states or ()}
        outcome = replace(outcome, states=[x for x in specification.states if x in states])
        seen = {label for version in versions for label in version.categories or ()}
        if seen - set(outcome.categories or ()):
            outcome = replace(outcome, categories=sorted(seen, key=label_order))
        columns.append((name, outcome))
    parts = (replace(x, columns=tuple(columns)) if x is first else x for x in each[0].components)
    return replace(each[0], components=tuple(parts))


def _settled(
    options: dict[str, Any], specification: Specification, frame: pd.DataFrame
) -> tuple[int, Specification] | None:
    if not len(frame) or not frame.filter(specification.measured).notna().any().all():
        return None
    with collected(quietly=True):  # the rows are read again, and warned of then
        try:
            return len(frame), specification.settled(PanelData(frame, **options))
        except NoIntervals:
            return None


def summed(reports: Sequence[Report], unused: int) -> Totals:
    """``unused`` counts the rows of shards that had no interval."""
    each = [report.totals for report in reports]
    dropped: Counter[str] = Counter({"in shards with no interval": unused} if unused else {})
    moves: Counter[tuple[Label, Label]] = Counter()
    first: dict[Label, float] = {}
    entering = sum(report.entering for report in reports) or 1.0
    for report, totals in zip(reports, each, strict=True):
        dropped.update(dict(totals.dropped))
        moves.update({(start, end): count for start, end, count in totals.moves})
        for label, share in totals.first_states:
            first[label] = first.get(label, 0) + share * report.entering / entering
    starts, ends = (sorted({pair[k] for pair in moves}, key=label_order) for k in (0, 1))
    counts = ("subjects", "intervals", "weighted_intervals", "exact_rows")
    digests: dict[str, Any] = {
        name: hashlib.sha256("".join(sorted(getattr(x, name) for x in each)).encode()).hexdigest()
        for name in ("fingerprint", "unweighted")
    }
    changed: dict[str, Any] = {name: sum(getattr(x, name) for x in each) for name in counts}
    return replace(
        max(each, key=lambda totals: totals.intervals),
        **changed | digests,
        dropped=tuple(dropped.items()),
        moves=tuple((start, end, moves[start, end]) for start in starts for end in ends),
        first_states=tuple(sorted(first.items(), key=lambda pair: label_order(pair[0]))),
        entry=(min(x.entry[0] for x in each), max(x.entry[1] for x in each)),
    )
