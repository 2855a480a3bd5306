"""The middle of the sandwich, from shards. No subject's own score leaves its shard."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.errors import DataError, listing
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.profile import Profile
from pymsmgam.likelihood.sampling_design import codes_by_row

Moments: TypeAlias = tuple[Floats, Floats | None]  # see `Membership.moments`


@dataclass(frozen=True)
class Units:
    """A shard's clusters, as (stratum, cluster). Where subjects are the clusters, its strata."""

    keys: list[tuple[Label, Label]]
    sampled: Ints  # the clusters that each stands for, with those that have no usable row
    used: Ints
    weight: Floats  # of its intervals
    squares: float  # the sum over clusters of the square of that weight
    of_subjects: bool


@dataclass(frozen=True)
class Membership:
    """Each subject's place among the `Units`, and their person."""

    unit: Ints
    person: Ints
    copies: Floats  # of each subject
    count: int
    of_subjects: bool

    @classmethod
    def of(
        cls, data: PanelData, rows: Rows, cluster: str, strata: str | None
    ) -> tuple["Membership", Units]:
        of_subjects, none = cluster == data._subject, (np.zeros(len(data._frame), int), (None,))
        if rows.counts and of_subjects and strata is not None:
            raise DataError(
                "With frequency weights, strata= needs cluster=. Or write the rows out."
            )
        group, groups = none if of_subjects else codes_by_row(data, rows, cluster, "cluster")
        stratum, names = none if strata is None else codes_by_row(data, rows, strata, "strata")
        key = np.where(np.minimum(group, stratum) < 0, -1, stratum * len(groups) + group)
        sampled = key[data._rows.source[data._rows.enrolment]]
        keys = np.union1d(sampled[sampled >= 0], key[rows.source])
        persons = np.bincount(np.searchsorted(keys, sampled[sampled >= 0]), minlength=len(keys))
        unit = np.searchsorted(keys, key[rows.source])
        weight = rows.weight * ~rows.first
        units = Units(
            [(names[k // len(groups)], groups[k % len(groups)]) for k in keys.tolist()],
            persons,
            np.bincount(unit[rows.enrolment], minlength=len(keys)),
            np.bincount(unit, weight, len(keys)).astype(float),
            float((np.bincount(rows.person_number, weight) ** 2).sum()),
            of_subjects,
        )
        first = rows.first
        own = unit[first], rows.person_number[first], rows.copies[first]
        return cls(*own, len(keys), of_subjects), units

    def moments(self, scores: Floats) -> Moments:
        """Each unit's total score; and, of subjects, the sum of the outer products in each."""
        heads = np.flatnonzero(np.diff(self.person, prepend=-1))
        scores, unit = np.add.reduceat(scores, heads), self.unit[heads]
        totals = np.zeros((self.count, scores.shape[1]))
        np.add.at(totals, unit, scores)
        if not self.of_subjects:
            return totals, None
        scores = scores / np.sqrt(self.copies[heads])[:, None]
        return totals, np.array([(x := scores[unit == k]).T @ x for k in range(self.count)])


@dataclass(frozen=True)
class ShardedClusters(Clusters):
    """Its ``codes`` number the shards' `Units`, one after another."""

    moments: Callable[[Profile], Sequence[Moments]] = field(kw_only=True)  # of each shard
    sampled: Ints | None = field(kw_only=True)  # persons in each stratum, if they are the clusters
    freedom: float = field(kw_only=True)
    sizes: tuple[int, float] = field(kw_only=True)  # clusters, and their worth in equal ones

    @classmethod
    def of(
        cls,
        shards: Sequence[Units],
        cluster: str,
        strata: str | None,
        moments: Callable[[Profile], Sequence[Moments]],
    ) -> "ShardedClusters":
        places: dict[tuple[Label, Label], int] = {}
        codes = np.array([places.setdefault(key, len(places)) for x in shards for key in x.keys])
        sampled, used, weight = (
            np.bincount(codes, np.concatenate([getattr(x, name) for x in shards]))
            for name in ("sampled", "used", "weight")
        )
        names = list(dict.fromkeys(stratum for stratum, _ in places))
        stratum = np.array([names.index(name) for name, _ in places])
        of_subjects = shards[0].of_subjects
        sizes = sampled if of_subjects else np.bincount(stratum)
        active = np.bincount(stratum, used) > 0
        if lonely := [names[k] for k in np.flatnonzero((sizes == 1) & active)]:
            where = f"The stratum {listing(lonely)} of {strata!r}" if strata else repr(cluster)
            raise DataError(f"{where} has only one cluster. Use finer clusters, or merge strata.")
        count = int(used.sum() if of_subjects else (used > 0).sum())
        is_design = strata is not None or count < used.sum()
        squares = sum(x.squares for x in shards) if of_subjects else weight @ weight
        return cls(
            codes,
            len(places),
            stratum if strata else None,
            is_design,
            moments=moments,
            sampled=sampled if of_subjects else None,
            freedom=float(max(count - active.sum(), 1)) if is_design else np.inf,
            sizes=(count, weight.sum() ** 2 / squares),
        )

    @property
    def df(self) -> float:
        return self.freedom

    def of_scores(self, profile: Profile) -> Floats:
        return self.of_moments(self.moments(profile))

    def of_moments(self, moments: Sequence[Moments]) -> Floats:
        """Any shards that follow those with ``moments`` have no subject in the analysis."""
        totals, products = zip(*moments, strict=True)
        codes = self.codes[: sum(map(len, totals))]
        if self.sampled is None:
            return replace(self, codes=codes).filling(np.vstack(totals))
        stacked, size = np.concatenate(products), totals[0].shape[1]
        if not self.is_design:
            return stacked.sum(axis=0)
        sums, squares = np.zeros((self.count, size)), np.zeros((self.count, size, size))
        np.add.at(sums, codes, np.vstack(totals))
        np.add.at(squares, codes, stacked)
        n = np.maximum(self.sampled, 2)[:, None, None]
        return ((squares - sums[:, :, None] * sums[:, None] / n) * n / (n - 1)).sum(axis=0)
