"""What mgcv must know of all the rows, gathered without the rows.

A basis depends only on the values that its own variables take, and on how often. So each shard
counts those, for each group of variables that some term uses together, and the counts are written
out again side by side. Up to `MOST_ROWS` rows that is exact. Beyond, the values are thinned evenly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.data.columns import Variable, distinct_rows, label_order
from pymsmgam.data.sample import Sample
from pymsmgam.design.learning import Training
from pymsmgam.design.portable.syntax import Call, Tree, parse, variables_in
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError

MOST_ROWS = 200_000
FEWEST_VALUES, SITE_VALUES = 2000, 200  # of one group, that a shard or a site may send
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

    @classmethod
    def of(
        cls,
        specification: Specification,
        sample: Sample,
        categories: dict[str, tuple[Label, ...]],
        most: int | None,
    ) -> "Values":
        """``most`` of None is for a site, which tells of each variable alone."""
        training, weight = Training.of(specification, sample, repeated=False), sample.rows.weight
        names, counts = list(training.columns), None if (weight % 1).any() else weight
        groups = groups_of(specification, names) if most else [[name] for name in names]
        tallies = []
        for group in groups:
            room = _MOST_LEVELS if sample.variables[group[0]].levels else SITE_VALUES
            tallies.append(Tally.of({x: training.columns[x] for x in group}, counts, most or room))
        return cls(replace(training, columns={}, moves=None), tallies, categories)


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
