"""A fit's observations as the rows that msm wants."""

from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints, Plain
from pymsmgam.errors import ModelError
from pymsmgam.likelihood.observations import Kind
from pymsmgam.likelihood.timeline import Timeline

_FIRST_CODE = 100  # for censored rows; above any state's number
_OBSERVATION_TYPE = {Kind.VISIT: 1, Kind.EXACT: 2, Kind.DATED: 3}


@dataclass(frozen=True)
class MsmRows:
    """A row for each observation, and a censored one wherever a grid cuts an interval."""

    columns: dict[str, Floats | Ints]  # id, time, state, kind, known
    piece: Ints  # whose rate covariates each row carries
    interval: Ints  # whose emission covariates it carries
    weight: Floats
    sets: dict[int, Ints]  # the states, from 1, of each censoring code

    @classmethod
    def of(cls, timeline: Timeline) -> "MsmRows":
        observations, rows = timeline.observations, timeline.sample.rows
        sets = np.column_stack(
            [observations.sets, ~observations.graph.absorbing, np.ones(observations.graph.n_states)]
        )
        alive, anywhere = sets.shape[1] - 2, sets.shape[1] - 1
        single = sets.sum(axis=0) == 1
        codes = np.where(single, sets.argmax(axis=0) + 1, _FIRST_CODE + np.arange(len(single)))
        _refuse_inexpressible(timeline, single)

        # One row at the end of each piece. Only an interval's last piece ends in an observation.
        interval = np.repeat(np.arange(len(observations)), observations.pieces)
        closes, kind = np.diff(interval, append=-1) != 0, observations.kind[interval]
        between = np.select(
            [kind == Kind.EXACT, kind == Kind.DATED],
            [observations.start[interval], alive],
            anywhere,
        )
        label = np.where(closes, observations.end[interval], between)
        types = np.select(
            [kind == k for k in _OBSERVATION_TYPE], list(_OBSERVATION_TYPE.values()), 1
        )
        types = np.where(closes | (kind == Kind.EXACT), types, 1)
        known = np.where(closes, rows.known[timeline.closing_row[interval]], kind == Kind.EXACT)
        piece, time = np.arange(len(interval)), timeline.piece_end
        columns: dict[str, Plain] = {
            "id": observations.subject[interval],
            "time": time,
            "state": codes[label],
        }
        columns |= {"kind": types, "known": known.astype(np.intp)}
        following = np.minimum(piece + 1, piece[-1])
        if observations.kind[0] != Kind.OPENING:  # hidden first rows have a piece already
            heads, firsts = observations.first_piece[observations.first], np.flatnonzero(rows.first)
            opening: dict[str, Plain] = {
                "id": observations.subject[observations.first],
                "time": rows.time[firsts],
            }
            opening |= {"state": codes[rows.state[firsts]], "kind": 1, "known": 0}
            columns = {name: np.insert(own, heads, opening[name]) for name, own in columns.items()}
            following = np.insert(following, heads, heads)
            interval = np.insert(interval, heads, interval[heads])
        # Before version 1.8 msm drops a lone row, so each gets a second that says nothing.
        lone = np.flatnonzero(np.bincount(columns["id"])[columns["id"]] == 1)
        added = {
            "id": columns["id"][lone],
            "time": columns["time"][lone] + observations.length.mean(),
        }
        added |= {"state": codes[anywhere], "kind": 1, "known": 0}
        columns = {name: np.insert(own, lone + 1, added[name]) for name, own in columns.items()}
        following, interval = (np.insert(own, lone, own[lone]) for own in (following, interval))
        used = {
            int(code): np.flatnonzero(sets[:, code - _FIRST_CODE]) + 1
            for code in np.unique(columns["state"]).astype(int)
            if code >= _FIRST_CODE
        }
        return cls(columns, following, interval, observations.weight[interval], used)

    def table(self, covariates: dict[str, Floats]) -> dict[str, Plain]:
        """With covariates added. Whole-number weights become repeated subjects."""
        columns = self.columns | covariates
        if (self.weight % 1).any():
            return columns | {"weight": self.weight}
        copies = self.weight.astype(np.intp)
        row = np.repeat(np.arange(len(copies)), copies)
        copy = np.arange(len(row)) - (np.cumsum(copies) - copies)[row]
        subject = columns["id"][row] * copies.max() + copy
        order = np.argsort(subject, kind="stable")
        return {name: own[row[order]] for name, own in columns.items()} | {"id": subject[order]}


def cannot_express(what: str, remedy: str) -> ModelError:
    return ModelError(f"msm cannot express {what}. {remedy}")


def _refuse_inexpressible(timeline: Timeline, single: Bools) -> None:
    observations, rows = timeline.observations, timeline.sample.rows
    cases = {
        "a dated entry to a living state": observations.first
        & observations.channels.recorded.any(),
        "an exact death of unknown cause": (observations.kind == Kind.DATED)
        & ~single[observations.end],
        "a grid within an exactly timed interval whose starting state is uncertain": (
            (observations.kind == Kind.EXACT)
            & (observations.pieces > 1)
            & ~(observations.opens & single[observations.start])
        ),
        "a row that is both censored and known_state": (
            (rows.known[timeline.closing_row] & ~single[observations.end])
            & (observations.kind[0] == Kind.OPENING)
        ),
    }
    for what, found in cases.items():
        if found.any():
            subjects = rows.named(timeline.closing_row[found])
            raise cannot_express(what, f"Compare a fit without those rows ({subjects}).")
