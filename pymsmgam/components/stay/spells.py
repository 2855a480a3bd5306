"""Spells as the rows show them, and plausible stays for mgcv to place knots among."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.data.columns import changes
from pymsmgam.data.rows import Flag, Rows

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
        if not chosen.any():  # a state that is passed through unseen
            return shares * (np.diff(rows.time)[~rows.first[1:]].max(initial=0) or 1)
        low, high = rows.first_stay[self.head][chosen], (self.end - self.entry)[chosen]
        order = np.argsort(marks := np.r_[low, high], kind="stable")
        weight = rows.weight[self.head][chosen]
        present = np.maximum(np.cumsum(np.r_[weight, -weight][order]), 0)
        spent = np.r_[0, np.cumsum(present[:-1] * np.diff(marks[order]))]
        stays = np.interp(shares * spent[-1], spent, marks[order])
        return np.where(shares == 1, (self.end - self.earliest)[chosen].max(), stays)


def plausible_stays(rows: Rows, by_state: list[set[Label]]) -> Floats:
    """A positive stay for each row, spread like the time at risk in each of some states."""
    spells, count = Spells.of(rows), max(min(_VALUES, len(rows)) // len(by_state), 2)
    shares = np.maximum(np.linspace(0, 1, count), 1e-4)
    values = np.sort(np.concatenate([spells.at_risk(labels, shares) for labels in by_state]))
    # Dealt out evenly, so that they follow neither time nor any covariate.
    rank = np.argsort(np.argsort(np.arange(len(rows)) * _GOLDEN % 1))
    return values[np.round(rank * (len(values) - 1) / max(len(rows) - 1, 1)).astype(np.intp)]
