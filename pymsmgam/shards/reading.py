"""The first pass over the shards: each one's usable rows, and the totals of them all."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from pymsmgam._types import Bools, Label
from pymsmgam.data.columns import label_order
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import Sample
from pymsmgam.data.workers import Handle
from pymsmgam.design.specification import ReadsData, Specification
from pymsmgam.errors import NoIntervals, collected
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.record.contents import IN_SHARDS, Totals
from pymsmgam.record.from_estimate import totals_of
from pymsmgam.shards.distinct import Distinct, Kinds, parted
from pymsmgam.shards.robust import Membership, Units
from pymsmgam.shards.tasks import Tasks
from pymsmgam.shards.training import Values, declared_orders


@dataclass(frozen=True)
class Kept:
    """What stays with a shard: the subjects who are fitted in full, and what a sandwich needs."""

    rest: Sample | None
    membership: Membership | None
    in_rest: Bools  # of each subject
    kinds: Kinds | None  # of the others' intervals


@dataclass(frozen=True)
class Split:
    """What it sends back, for the likelihood."""

    distinct: Distinct | None
    has_rest: bool
    units: Units | None


@dataclass(frozen=True)
class Splitter:
    """Sets apart the intervals that can be counted, and finds the subjects' clusters."""

    specification: Specification
    cluster: str | None
    strata: str | None
    may_count: bool  # a site may not, as its kinds of interval would leave it

    def __call__(self, data: PanelData, sample: Sample) -> tuple[Kept | None, Split]:
        distinct, kinds, in_rest = parted(self.specification, sample, self.may_count)
        rest = sample if distinct is None else sample.take(in_rest[sample.rows.number])
        membership, units = None, None
        if self.cluster is not None:
            membership, units = Membership.of(data, sample.rows, self.cluster, self.strata)
        has_rest = bool(in_rest.any())
        kept = Kept(rest if has_rest else None, membership, in_rest, kinds if membership else None)
        return kept if has_rest or membership else None, Split(distinct, has_rest, units)


@dataclass(frozen=True)
class Report:
    """What a shard sends back when it is first read."""

    totals: Totals
    values: Values
    split: Split
    entering: float  # the weight of its first rows


@dataclass(frozen=True)
class Reader:
    options: dict[str, Any]  # of `PanelData`
    splitter: Splitter
    rows: int | None  # in all the shards; None for sites

    def __call__(self, frame: pd.DataFrame) -> tuple[Kept | None, Report | int]:
        """A shard with nothing usable reports only its number of rows."""
        specification = self.splitter.specification
        if (both := self.usable(frame)) is None:
            return None, len(frame)
        data, sample = both
        values = Values.of(specification, sample, declared_orders(frame), self.rows)
        kept, split = self.splitter(data, sample)
        entering = float(sample.rows.weight[sample.rows.enrolment].sum())
        return kept, Report(totals_of(specification, data, sample), values, split, entering)

    def usable(self, frame: pd.DataFrame) -> tuple[PanelData, Sample] | None:
        if not len(frame):
            return None
        try:
            data = PanelData(frame, **self.options)
            return data, sample_for(self.splitter.specification, data, is_part=True)
        except NoIntervals:
            return None


def settled(
    tasks: Tasks, specification: Specification, data: PanelData, frames: Sequence[Handle]
) -> Specification:
    """With what its components leave for the data to decide."""
    readers = specification.having(ReadsData)
    if all(type(component).settled is ReadsData.settled for component in readers):
        return specification
    found = tasks.together(partial(_settled, data._options, specification), frames)
    return next(filter(None, found), specification)


def _settled(
    options: dict[str, Any], specification: Specification, frame: pd.DataFrame
) -> Specification | None:
    with collected(quietly=True):  # the rows are read again, and warned of then
        try:
            return specification.settled(PanelData(frame, **options)) if len(frame) else None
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
        name: IN_SHARDS
        + hashlib.sha256("".join(sorted(getattr(x, name) for x in each)).encode()).hexdigest()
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
