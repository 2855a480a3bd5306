"""Spells as the rows show them, and plausible stays for mgcv to place knots among."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from zlib import crc32

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.data.columns import changes
from pymsmgam.data.rows import Flag, Rows
from pymsmgam.data.sample import Sample
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies, places

_VALUES = 400  # distinct plausible stays
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Spells:
    """Stretches of rows with one label. An unseen entry is put midway between its two rows."""

    rows: Rows
    head: Ints  # each spell's first row
    entry: Floats
    earliest: Floats  # that the entry can have been
    end: Floats  # the time of the next spell's first row, or of the subject's last

    @classmethod
    def of(cls, rows: Rows) -> "Spells":
        recurred = rows.flagged(Flag.RECURRED)
        head = np.flatnonzero(changes(rows.subject, rows.state) | recurred)
        latest = (rows.time - rows.first_stay)[head]
        earliest = np.where(
            (rows.first | rows.exact | rows.entry | recurred)[head], latest, rows.time[head - 1]
        )
        tail = np.r_[head[1:], len(rows)] - 1
        return cls(
            rows, head, (earliest + latest) / 2, earliest, rows.time[tail + ~rows.last[tail]]
        )

    def stay(self, row: Ints, time: Floats) -> Floats:
        """At some times, in the spells of some rows."""
        return time - self.entry[np.searchsorted(self.head, row, side="right") - 1]

    def at_risk(self, labels: Container[Label], shares: Floats) -> Floats:
        """Quantiles of the stay, over the time spent with some labels; the last is the longest."""
        rows, chosen = self.rows, self.rows.has_state(labels)[self.head] & (self.end > self.entry)
        low, high = rows.first_stay[self.head][chosen], (self.end - self.entry)[chosen]
        weight, gaps = rows.weight[self.head][chosen], np.diff(rows.time)[~rows.first[1:]]
        reach = np.array([(self.end - self.earliest)[chosen].max(initial=0), gaps.max(initial=0)])
        begun, ended, (longest, widest) = across.together(
            lambda: Frequencies.of(low, weight),
            lambda: Frequencies.of(high, weight),
            lambda: across.largest(reach),
        )
        if not len(begun.values):  # a state that is passed through unseen
            return shares * (widest or 1)
        marks = np.union1d(begun.values, ended.values)
        present = np.maximum(begun.below(marks[1:]) - ended.below(marks[1:]), 0)
        spent = np.r_[0, np.cumsum(present * np.diff(marks))]
        return np.where(shares == 1, longest, np.interp(shares * spent[-1], spent, marks))


def plausible_stays(sample: Sample, by_state: list[set[Label]]) -> Floats:
    """A positive stay for each row, spread like the time at risk in each of some states."""
    spells, (place, rows) = Spells.of(sample.rows), places(_signatures(sample))
    count = max(min(_VALUES, across.total(len(place))) // len(by_state), 2)
    shares = np.maximum(np.linspace(0, 1, count), 1e-4)
    values = np.sort(np.concatenate(across.each(lambda x: spells.at_risk(x, shares), by_state)))
    # Dealt out evenly, so that they follow neither time nor any covariate.
    rank = np.argsort(np.argsort(np.arange(rows) * _GOLDEN % 1))[place]
    return values[np.round(rank * (len(values) - 1) / max(rows - 1, 1)).astype(np.intp)]


def _signatures(sample: Sample) -> Floats:
    """A number for what each row and the next one show, whatever their place among the rows."""
    rows = sample.rows

    def numbered(labels: Sequence[Label], codes: Floats | Ints) -> Floats:
        return np.array([crc32(repr(x).encode()) for x in labels], float)[codes.astype(np.intp)]

    state = numbered(rows.labels, rows.state)
    shown = [state, *(np.where(rows.last, -1, np.roll(x, -1)) for x in (state, rows.time))]
    for name in sorted(sample.columns):
        levels, values = sample.variables[name].levels, sample.columns[name]
        shown.append(numbered(levels, values) if levels else values)
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(shown))), index=False)
    return hashes.to_numpy().astype(float)
