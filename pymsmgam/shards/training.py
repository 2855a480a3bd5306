"""What mgcv must know of all the rows, gathered without the rows.

A basis depends only on the values that its own variables take, and on how often. So each shard
counts those, for each group of variables that some term uses together, and the counts are written
out again side by side. Up to `MOST_ROWS` rows that is exact. Beyond, the values are thinned evenly.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.data.columns import Variable, distinct_rows, label_order, plain_label
from pymsmgam.data.sample import Sample
from pymsmgam.design.arguments import EVENTS
from pymsmgam.design.design import Design
from pymsmgam.design.learning import Training, groupings, learn_with, moves
from pymsmgam.design.portable.syntax import Call, Tree, parse, variables_in
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies
from pymsmgam.shards.tasks import FEWEST_VALUES, MOST_ROWS, SITE_VALUES

_MOST_LEVELS = 3000
_BETWEEN_TERMS = ("+", "-", "*", "/", ":", "^", "(", "%in%")


@dataclass(frozen=True)
class Tally:
    """Distinct values of some variables, and how many rows each stands for."""

    columns: dict[str, Floats]
    counts: Floats

    @classmethod
    def of(cls, columns: dict[str, Floats], counts: Floats | None, most: int) -> "Tally":
        chosen, index = distinct_rows(columns.values(), len(next(iter(columns.values()))))
        totals = np.bincount(index, counts).astype(float)
        whole = cls({name: x[chosen] for name, x in columns.items()}, totals)
        whole = whole.take(np.lexsort(list(whole.columns.values())[::-1]))
        return whole if len(chosen) <= most else whole._thinned(most)

    def take(self, rows: Ints) -> "Tally":
        return Tally({name: x[rows] for name, x in self.columns.items()}, self.counts[rows])

    def _thinned(self, most: int) -> "Tally":
        """Evenly through the rows, and with each variable's ends and every level of a factor."""
        total = np.cumsum(self.counts)
        kept = [np.searchsorted(total, (np.arange(most) + 0.5) / most * total[-1])]
        for values in self.columns.values():
            levels, first = np.unique(values, return_index=True)
            is_factor = len(self.columns) > 1 and len(levels) <= _MOST_LEVELS
            kept.append(first if is_factor else first[[0, -1]])
        rows = np.unique(np.concatenate(kept))
        nearest = np.searchsorted((rows[1:] + rows[:-1]) / 2, np.arange(len(total)))
        return replace(self.take(rows), counts=np.bincount(nearest, self.counts).astype(float))

    def written_out(self, length: int) -> dict[str, Floats]:
        """Each value at least once, and otherwise in proportion."""
        copies = self.counts
        if round(copies.sum()) != length:
            shares = np.cumsum(np.r_[0, copies]) / copies.sum()
            copies = 1 + np.diff(np.round(shares * max(length - len(copies), 0)))
        rows = np.resize(np.arange(len(copies)).repeat(np.round(copies).astype(int)), length)
        return self.take(np.random.default_rng(len(rows)).permutation(rows)).columns


def groups_of(specification: Specification, names: Sequence[str]) -> list[list[str]]:
    """The variables, with those that a smooth or a function takes together in one group."""
    groups = [{name} for name in names]
    texts = {block.formula.text for block in specification.blocks}
    for together in (x for text in sorted(texts) for x in _variables_of_calls(parse(text))):
        joined = [group for group in groups if group & together]
        groups = [group for group in groups if group not in joined] + [set().union(*joined)]
    return sorted(sorted(group) for group in groups if group)


def _variables_of_calls(tree: Tree) -> list[set[str]]:
    waiting, found = [tree], []
    while waiting:
        if isinstance(node := waiting.pop(), Call) and node.function in _BETWEEN_TERMS:
            waiting += node.arguments
        else:
            found.append(set(variables_in(node)))
    return found


@dataclass(frozen=True)
class Values:
    """One shard's share of a `Training`."""

    training: Training  # without its columns
    tallies: list[Tally]
    categories: dict[str, tuple[Label, ...]]  # in the order that a categorical column declares
    levels: dict[str, Floats]  # of the variables that only random effects use

    @classmethod
    def of(
        cls,
        specification: Specification,
        sample: Sample,
        categories: dict[str, tuple[Label, ...]],
        rows: int | None,
    ) -> "Values":
        """``rows`` counts those of all the shards. At a site it is None: variables go singly."""
        most = None
        if rows is not None:
            share = -(-MOST_ROWS * len(sample.rows) // rows)
            most = len(sample.rows) if rows <= MOST_ROWS else max(FEWEST_VALUES, share)
        training, weight = Training.of(specification, sample, repeated=False), sample.rows.weight
        names, counts = list(training.columns), None if (weight % 1).any() else weight
        groups = groups_of(specification, names) if most else [[name] for name in names]
        levels = {
            name: np.unique(sample.columns[name]) for name in groupings(specification, sample)
        }
        tallies = []
        for group in groups:
            room = _MOST_LEVELS if sample.variables[group[0]].levels else SITE_VALUES
            limit = max(most or room, _MOST_LEVELS * (group[0] in levels))
            tallies.append(Tally.of({x: training.columns[x] for x in group}, counts, limit))
        return cls(replace(training, columns={}, moves=None), tallies, categories, levels)


def declared_orders(frame: pd.DataFrame) -> dict[str, tuple[Label, ...]]:
    return {
        str(name): tuple(map(plain_label, column.cat.categories))
        for name, column in frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) < 10_000
    }


def at_moves(
    specification: Specification, edges: Iterable[int], sample: Sample
) -> dict[str, Floats]:
    """As `learning.moves` gives across all the shards, for each variable with knots there alone."""
    columns = moves(specification, sample, edges)
    names = [name for name, at in specification.knots if at == EVENTS and name in columns]
    seen = across.each(lambda name: Frequencies.of(columns[name]), names)
    length = round(seen[0].total) if seen else 0
    if length <= MOST_ROWS:
        written = [x.values.repeat(x.counts.astype(np.intp)) for x in seen]
    else:
        written = [x.quantiles(np.linspace(0, 1, MOST_ROWS), lower=True) for x in seen]
    return dict(zip(names, written, strict=True))


def learnt(
    specification: Specification,
    shards: Sequence[Values],
    agreed: Callable[[Callable[[Sample], Any]], Any],
    enlarge: bool = False,
) -> Design:
    """``agreed`` runs some work on the shards' samples together, should knots need the moves."""
    training = replace(
        merged(shards), moves=lambda edges: agreed(partial(at_moves, specification, list(edges)))
    )
    each = [recoded(x.levels, x.training.variables, training.variables) for x in shards]
    levels = {name: np.unique(np.concatenate([own[name] for own in each])) for name in each[0]}
    return learn_with(specification, training, levels, enlarge)


def merged(shards: Sequence[Values]) -> Training:
    first = shards[0].training
    variables = {name: _variable(name, shards) for name in first.variables}
    total = round(sum(shard.tallies[0].counts.sum() for shard in shards))
    length = min(total, MOST_ROWS)
    columns: dict[str, Floats] = {}
    for k, group in enumerate(shards[0].tallies):
        parts = [recoded(x.tallies[k].columns, x.training.variables, variables) for x in shards]
        values = {name: np.concatenate([part[name] for part in parts]) for name in group.columns}
        counts = np.concatenate([shard.tallies[k].counts for shard in shards])
        most = length if total <= MOST_ROWS else length // 2
        columns |= Tally.of(values, counts, most).written_out(length)
    ranges = {
        name: (min(low for low, _ in ends), max(high for _, high in ends))
        for name in first.ranges
        for ends in [[shard.training.ranges[name] for shard in shards]]
    }
    columns = {name: columns[name] for name in variables if name in columns}
    return replace(first, columns=columns, variables=variables, ranges=ranges)


def _variable(name: str, shards: Sequence[Values]) -> Variable:
    each = [shard.training.variables[name] for shard in shards]
    if len(kinds := {variable.kind for variable in each}) > 1:
        raise DataError(
            f"The column {name!r} is a {' in some shards and a '.join(sorted(kinds))} in others. "
            "Give it one type in every file."
        )
    used = {level for variable in each for level in variable.levels}
    orders = [*(x.categories.get(name, ()) for x in shards), *(x.levels for x in each)]
    order = next((x for x in orders if used <= set(x)), None)
    if order is None and kinds == {"ordered"}:
        raise DataError(f"No shard has all the levels of {name!r}, so their order is not known.")
    levels = (x for x in order or sorted(used, key=label_order) if x in used)
    return replace(each[0], levels=tuple(levels))


def recoded(
    columns: dict[str, Floats], own: dict[str, Variable], common: dict[str, Variable]
) -> dict[str, Floats]:
    """With each factor's levels numbered as in all the data."""

    def numbered(name: str, values: Floats) -> Floats:
        if own[name].levels == common[name].levels:
            return values
        places = {level: float(k) for k, level in enumerate(common[name].levels)}
        return np.array([places[level] for level in own[name].levels])[values.astype(np.intp)]

    return {name: numbered(name, values) for name, values in columns.items()}
