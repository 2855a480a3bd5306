"""Intervals that are alike in every way, counted in each shard and then fitted once.

Between two known states a Markov model's interval is a term of its own. So all that share their
times, states and covariates make one term, with the sum of their weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.data.columns import distinct_rows
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.shards.training import recoded

FEWEST_INTERVALS, _LEAST_SAVING = 5000, 4  # for counting to be worth its cost
_AT_ONCE = 250_000  # intervals in one shard of them


@dataclass(frozen=True)
class Distinct:
    """Each kind of interval as a subject with two rows, and with a weight."""

    sample: Sample

    @classmethod
    def of(
        cls, specification: Specification, sample: Sample
    ) -> tuple["Distinct | None", Sample | None]:
        """Those that can be counted, and the subjects who are left."""
        rows = sample.rows
        is_markov = all(part.name == "priors" for part in specification.components)
        if not is_markov or rows.flags.any() or len(rows) < FEWEST_INTERVALS:
            return None, sample
        vague = rows.has_state(sample.censored) & ~rows.last
        whole = (np.bincount(rows.number, vague) > 0)[rows.number]
        opening = np.flatnonzero(~whole & ~rows.last)
        counted = _counted(sample, opening, rows.weight[opening + 1])
        if not 0 < len(counted.rows) / 2 <= len(opening) / _LEAST_SAVING:
            return None, sample
        return cls(counted), sample.take(whole) if whole.any() else None


def _counted(sample: Sample, opening: Ints, weight: Floats) -> Sample:
    rows, closing = sample.rows, opening + 1
    keys = [
        (rows.state[opening] * len(rows.labels) + rows.state[closing]) * 2 + rows.exact[closing],
        rows.time[closing],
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
        counts=True,
        entered=None,
    )
    return replace(pairs, rows=counted, given_from={})


def joined(parts: Sequence[Distinct], design: Design) -> Distinct:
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
    return Distinct(_counted(whole, np.arange(0, len(number), 2), weight))


def pooled(parts: Sequence[Distinct], design: Design) -> Iterator[Sample]:
    """The kinds of interval in all the shards, in a few new ones."""
    whole: list[Distinct] = []
    for start in range(0, len(parts), 16):  # a few at a time, to keep the memory small
        whole = [joined([*whole, *parts[start : start + 16]], design)]
    for sample in (part.sample for part in whole):
        for start in range(0, len(sample.rows), 2 * _AT_ONCE):
            yield sample.take(slice(start, start + 2 * _AT_ONCE))
