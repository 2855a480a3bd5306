"""The rows that a fit uses, with their covariates."""

import hashlib
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymsmgam._types import Bools, Floats, Index, Ints, Label, Plain
from pymsmgam.data.columns import Variable
from pymsmgam.data.rounding import snapped, tied
from pymsmgam.data.rows import Rows


@dataclass(frozen=True)
class Sample:
    """Clean rows, with their covariates. ``columns`` has time too, under its own name."""

    rows: Rows
    time: str
    columns: dict[str, Floats]
    variables: dict[str, Variable]
    exact_death: tuple[Label, ...]
    censored: dict[Label, tuple[Label, ...]]
    rising: tuple[str, ...] = ()  # covariates that rise with time between rows
    exact_entry: tuple[Label, ...] = ()
    given_from: dict[str, Floats] = field(
        default_factory=dict
    )  # when each subject first has a value
    # For factors from R that have them: the ``levels``, and their matrix's ``columns`` and
    # ``values``.
    contrasts: dict[str, Plain] = field(default_factory=dict)

    @property
    def moving(self) -> set[str]:
        """The variables that change between rows."""
        return {self.time, *self.rising}

    def at(self, rows: Ints, time: Floats) -> dict[str, Floats]:
        """The variables at some times, each after the matching row and before the next."""
        columns = {name: own[rows] for name, own in self.columns.items() if name != self.time}
        for name in self.rising:
            columns[name] += time - self.rows.time[rows]
        return columns | {self.time: time}

    def take(self, rows: Index) -> "Sample":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, rows=self.rows.take(rows), columns=columns)

    @property
    def dated(self) -> Bools:
        """The rows that are the moment of entry to their state, from one that may not be known."""
        return self.rows.has_state(self.exact_death) | self.rows.entry

    def lacking(self, name: str) -> Bools:
        """The rows of subjects for whom another's value of a covariate stands in."""
        if name not in self.given_from:
            return np.zeros(len(self.rows), dtype=bool)
        return np.isinf(self.given_from[name])[self.rows.subject]

    def known_by(self, time: float) -> "Sample":
        """As if no value of a covariate had been given after some time."""
        given = {name: np.where(x > time, np.inf, x) for name, x in self.given_from.items()}
        return replace(self, given_from=given).take(self.rows.time <= time)

    def aligned(self, marks: Floats | None = None) -> "Sample":
        """With times that differ only by rounding made equal, to each other and to some marks."""
        marks = np.empty(0) if marks is None else marks
        time = snapped(tied(self.rows.time), marks)
        given = {name: snapped(x, np.unique(time)) for name, x in self.given_from.items()}
        rows, columns = replace(self.rows, time=time), self.columns | {self.time: time}
        return replace(self, rows=rows, columns=columns, given_from=given)

    def normalised(self) -> "Sample":
        """With weights that average one over persons, so that penalties keep their meaning."""
        weight = self.rows.weight
        each = np.maximum.reduceat(weight, np.flatnonzero(self.rows.enrolment))
        return replace(self, rows=replace(self.rows, weight=weight * len(each) / math.fsum(each)))

    def labels_of(self, state: Label) -> set[Label]:
        """The labels that a row in some state may have."""
        return {state, *(code for code, states in self.censored.items() if state in states)}

    def fingerprint(self, weighted: bool = True) -> str:
        """A digest of the observations, blind to row order, subject names and covariates."""
        rows = self.rows
        meanings = [repr(sorted(map(str, self.censored.get(x, (x,))))) for x in rows.labels]
        digests = [hashlib.sha256(text.encode()).digest()[:4] for text in meanings]
        state = np.frombuffer(b"".join(digests), dtype="<u4")[rows.state]
        kind = np.where(rows.exact, 2, self.dated) + 4 * rows.known + 8 * rows.signal
        mixed = np.zeros(int((~rows.first).sum()), dtype=np.uint64)
        whole = (
            np.sort(np.nan_to_num(rows.measured, nan=np.inf) + 0.0, axis=None)
            .astype("<f8")
            .tobytes()
        )
        weight = rows.weight if weighted else np.ones(len(rows))
        for values in (rows.time, state, weight, np.where(rows.first, 0, kind)):
            for end in (~rows.last, ~rows.first):
                bits = (values[end] + 0.0).astype(np.float64).view(np.uint64)
                mixed = (mixed ^ bits ^ (mixed >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        return hashlib.sha256(np.sort(mixed).astype("<u8").tobytes() + whole).hexdigest()
