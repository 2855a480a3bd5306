"""Intervals that are alike in every way, counted in each shard and then fitted once.

Between two known states a Markov model's interval is a term of its own. So all that share their
times, states and covariates make one term, with the sum of their weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.columns import distinct_rows
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.shards.training import recoded

FEWEST_INTERVALS, _LEAST_SAVING = 5000, 4  # for counting to be worth its cost
_GLANCE = 100_000  # rows, whose times show whether any repeat
_AT_ONCE = 250_000  # intervals in one shard of them


@dataclass(frozen=True)
class Distinct:
    """Each kind of interval as a subject with two rows, and with a weight."""

    sample: Sample


@dataclass(frozen=True)
class Kinds:
    """The way back from a shard's kinds of interval to its subjects."""

    kind: Ints  # of each interval that was counted
    subject: Ints
    weight: Floats
    subjects: int

    def summed(self, values: Floats) -> Floats:
        """From a row of values for each kind, each subject's weighted sum."""
        shape = self.subjects, len(values)
        return sparse.csr_array((self.weight, (self.subject, self.kind)), shape) @ values


def parted(
    specification: Specification, sample: Sample, allowed: bool
) -> tuple[Distinct | None, Kinds | None, Bools]:
    """The intervals that are worth counting, if any, and the subjects who are left."""
    rows, everyone = sample.rows, np.ones(int(sample.rows.first.sum()), dtype=bool)
    is_markov = all(part.name == "priors" for part in specification.components)
    if not (allowed and is_markov) or rows.flags.any() or len(rows) < FEWEST_INTERVALS:
        return None, None, everyone
    if len(np.unique(rows.time[:_GLANCE])) > _GLANCE * 0.9:  # times that are continuous
        return None, None, everyone
    vague = rows.has_state(sample.censored) & ~rows.last
    left = np.bincount(rows.number, vague) > 0
    opening = np.flatnonzero(~left[rows.number] & ~rows.last)
    weight = rows.weight[opening + 1]
    counted, kind = _counted(sample, opening, weight, None)
    if not 0 < len(counted.rows) / 2 <= len(opening) / _LEAST_SAVING:
        return None, None, everyone
    return Distinct(counted), Kinds(kind, rows.number[opening], weight, len(left)), left


def _counted(
    sample: Sample, opening: Ints, weight: Floats, twins: Floats | None
) -> tuple[Sample, Ints]:
    """The kinds of some intervals, and the kind of each."""
    rows, closing = sample.rows, opening + 1
    keys = [
        (rows.state[opening] * len(rows.labels) + rows.state[closing]) * 2 + rows.exact[closing],
        rows.time[closing],
        *([] if weight.all() else [weight > 0]),
        *(values[opening] for values in sample.columns.values()),
    ]
    chosen, kind = distinct_rows(keys, len(opening))
    pairs = sample.take(np.column_stack([opening[chosen], closing[chosen]]).ravel())
    number = np.arange(len(chosen)).repeat(2)
    # Each is named after one of its subjects, for any message about it.
    names = tuple(rows.subjects[k] for k in rows.subject[opening[chosen]].tolist())
    counted = replace(
        pairs.rows,
        subject=number,
        person=number,
        subjects=names,
        persons=names,
        weight=np.bincount(kind, weight, len(chosen)).astype(float).repeat(2),
        twins=np.bincount(kind, twins, len(chosen)).astype(float).repeat(2),
        entered=None,
    )
    return replace(pairs, rows=counted, given_from={}), kind


def _joined(parts: Sequence[Distinct], design: Design) -> tuple[Distinct, Ints]:
    """Counted again, as shards have many kinds in common."""
    samples = [part.sample for part in parts]
    labels = tuple(dict.fromkeys(label for x in samples for label in x.rows.labels))
    each = [recoded(x.columns, x.variables, design.variables) for x in samples]
    columns = {name: np.concatenate([own[name] for own in each]) for name in each[0]}
    states = [np.array(list(map(labels.index, x.rows.labels)))[x.rows.state] for x in samples]
    number = np.arange(len(columns[design.time])) // 2
    rows = replace(
        samples[0].rows.take(0 * number),
        time=columns[design.time],
        state=np.concatenate(states),
        exact=np.concatenate([x.rows.exact for x in samples]),
        subject=number,
        subjects=tuple(name for x in samples for name in x.rows.subjects),
        labels=labels,
    )
    whole = replace(samples[0], rows=rows, columns=columns, variables=design.variables)
    weight = np.concatenate([x.rows.weight[::2] for x in samples])
    twins = np.concatenate([cast(Floats, x.rows.twins)[::2] for x in samples])
    counted, kind = _counted(whole, np.arange(0, len(number), 2), weight, twins)
    return Distinct(counted), kind


def pooled(parts: Sequence[Distinct], design: Design) -> tuple[list[Sample], list[Ints], Floats]:
    """The kinds of interval in all the shards, in a few new ones.

    Also gives the places of each shard's kinds among them, and their weights.
    """
    whole: list[Distinct] = []
    places: list[Ints] = []
    for start in range(0, len(parts), 16):  # a few at a time, to keep the memory small
        some = [*whole, *parts[start : start + 16]]
        merged, kind = _joined(some, design)
        new = np.split(kind, np.cumsum([len(x.sample.rows) // 2 for x in some[:-1]]))
        places = [new[0][earlier] for earlier in places] + new[len(whole) :]
        whole = [merged]
    if not whole:
        return [], [], np.empty(0)
    sample, step = whole[0].sample, 2 * _AT_ONCE
    samples = [sample.take(slice(k, k + step)) for k in range(0, len(sample.rows), step)]
    return samples, places, sample.rows.weight[::2]
