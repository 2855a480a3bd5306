"""A formula's parametric columns, coded as R's ``model.matrix`` codes them.

The rules are those of Chambers and Hastie (1992), Statistical Models in S, section 2.4.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from pymsmgam._types import Floats, Plain
from pymsmgam.design.portable.expressions import Factor, as_factor, evaluate
from pymsmgam.design.portable.syntax import Call, NeedsR, Tree, parse, variables_in
from pymsmgam.errors import DataError


def describe(text: str) -> dict[str, Plain]:
    """Its variables, whether it has an intercept, and whether it writes one."""
    tree, intercept, writes_one = parse(text), True, False
    for term, added in summands(tree):
        if isinstance(term, float) and term in (0, 1):
            intercept = added == bool(term)
            writes_one |= added and term == 1
    flags = {"intercept": [intercept], "writes_one": [writes_one]}
    return {"variables": tuple(variables_in(tree))} | flags


def summands(tree: Tree, added: bool = True) -> list[tuple[Tree, bool]]:
    """Each, with whether it is added or taken away. A long sum is walked in a loop."""
    found: list[tuple[Tree, bool]] = []
    while isinstance(tree, Call) and tree.function in ("+", "-", "("):
        sign = added == (tree.function != "-")
        if len(tree.arguments) == 2:
            found[:0] = summands(tree.arguments[1], sign)
        else:
            added = sign
        tree = tree.arguments[0]
    return [(tree, added), *found]


def column_values(column: Plain, data: Mapping[str, Any], n: int) -> Any:
    """Of one frozen expression: numbers, or a `Factor` with the levels of the training data."""
    value = evaluate(parse(column["call"][0]), data)
    if not isinstance(value, Factor):
        value = np.broadcast_to(value, (n, *np.shape(value)[1:]))
    if not column["levels"]:
        return value
    found = as_factor(value, tuple(column["levels"]))
    if (found.codes < 0).any():
        row = int(np.argmin(found.codes))
        shown = {name: as_factor(data[name]) for name in column["variables"]}
        where = ", ".join(f"{name} = {x.levels[x.codes[row]]}" for name, x in shown.items())
        raise DataError(
            f"The term {column['name'][0]} has no level for {where}. Its levels are "
            f"{', '.join(map(repr, column['levels']))}."
        )
    return Factor(found.codes, found.levels, bool(column["ordered"][0]))


def parametric_matrix(recipe: Plain, data: Mapping[str, Any], n: int) -> dict[str, Plain]:
    (constant, _), *written = summands_of_recipe(recipe["formula"][0])
    variables = list(dict.fromkeys(x for term, _ in written for x in _factors(term)))
    columns = list(recipe["columns"])
    if len(variables) != len(columns):
        raise NeedsR(f"the formula {recipe['formula'][0]!r}")
    values = [column_values(column, data, n) for column in columns]
    values = [_flag_as_factor(value) for value in values]
    offsets = [k for k, x in enumerate(variables) if isinstance(x, Call) and x.function == "offset"]
    terms = [sorted(map(variables.index, _factors(term))) for term, _ in written]
    terms = sorted((term for term in terms if term[0] not in offsets), key=len)

    blocks = [np.ones((n, int(bool(constant and recipe["intercept"][0]))))]
    lacks_constant = not constant
    for place, term in enumerate(terms):
        parts = []
        for k in term:
            rest = set(term) - {k}
            contrasted = not rest or any(rest <= set(earlier) for earlier in terms[:place])
            if lacks_constant and isinstance(values[k], Factor):
                contrasted = lacks_constant = False
            name = columns[k]["name"][0]
            coding = (recipe.get("contrasts") or {}).get(name.strip("`"))
            parts.append(coded(values[k], contrasted, coding))
        label = ":".join(columns[k]["name"][0] for k in term)
        if label not in (recipe.get("borrowed") or ()):
            blocks.append(row_products(parts[::-1]))
    offset = sum((np.ravel(values[k]) for k in offsets), np.zeros(n)) if offsets else None
    return {"x": np.hstack(blocks), "offset": offset}


def summands_of_recipe(text: str) -> list[tuple[Tree, bool]]:
    """A recipe's formula is expanded already, so its brackets hold no sum of terms."""
    tree, found = parse(text), []
    while isinstance(tree, Call) and tree.function == "+" and len(tree.arguments) == 2:
        tree, last = tree.arguments
        found.append((last, True))
    return [(tree, True), *found[::-1]]


def _factors(term: Tree) -> list[Tree]:
    if isinstance(term, Call) and term.function in (":", "("):
        return [factor for part in term.arguments for factor in _factors(part)]
    return [term]


def _flag_as_factor(value: Any) -> Any:
    is_flag = not isinstance(value, Factor) and value.dtype == bool
    return Factor(value.astype(np.intp), ("FALSE", "TRUE")) if is_flag else value


def coded(value: Any, contrasted: bool, coding: Plain = None) -> Floats:
    """Its columns: a factor has one for each level, or else for each contrast."""
    if not isinstance(value, Factor):
        return np.asarray(value, dtype=float).reshape(len(value), -1)
    size = len(value.levels)
    if not contrasted:
        matrix = np.eye(size)
    elif coding is not None:
        matrix = np.reshape(coding["values"], (size, -1), order="F")
    elif value.ordered:
        powers = np.vander(np.arange(size) - (size - 1) / 2, increasing=True)
        rotation, triangle = np.linalg.qr(powers)
        matrix = (rotation * np.sign(triangle.diagonal()))[:, 1:]
    else:
        matrix = np.eye(size)[:, 1:]
    return matrix[value.codes]


def row_products(parts: list[Floats]) -> Floats:
    """Row by row, the Kronecker product: the columns of the last part change fastest."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), parts)
