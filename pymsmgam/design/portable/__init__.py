"""Evaluating what R learnt, without R: for a saved fit, and for the workers of a cluster.

mgcv builds every basis. This package has a twin of each R helper that only evaluates one. `call`
uses R where there is one, unless it is told to spare it, and the twin otherwise.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pymsmgam import rbridge
from pymsmgam._types import Floats, Plain
from pymsmgam.design.portable.expressions import Factor, evaluate
from pymsmgam.design.portable.smooths import natural_cubic, smooth_matrix
from pymsmgam.design.portable.syntax import Call, NeedsR, Tree, parse
from pymsmgam.design.portable.terms import column_values, describe, parametric_matrix
from pymsmgam.errors import RError

_SPARING: ContextVar[bool] = ContextVar("sparing R", default=False)
_JUMPING = (
    "<", "<=", ">", ">=", "==", "!=", "%in%", "%/%", "%%", "floor", "ceiling", "round", "sign",
    "cut", "as.integer", "as.logical",
)  # fmt: skip
_AGREEMENT = 1e-8


@contextmanager
def sparing_r() -> Iterator[None]:
    """Within this block R is started only for what has no twin."""
    token = _SPARING.set(True)
    try:
        yield
    finally:
        _SPARING.reset(token)


def call(function: str, **arguments: Plain) -> Plain:
    """As `rbridge.call`."""
    if _SPARING.get() or rbridge.failure() is not None:
        try:
            return _TWINS[function](**arguments)
        except NeedsR as what:
            if (failure := rbridge.failure()) is not None:
                raise RError(f"Only R can evaluate {what}. {failure}") from None
    return rbridge.call(function, **arguments)


def _columns(data: Mapping[str, Plain]) -> dict[str, Any]:
    return {
        name: Factor(x["codes"] - 1, tuple(x["levels"]), x["ordered"]) if isinstance(x, dict) else x
        for name, x in data.items()
    }


def _part_matrix(recipe: Plain, data: Mapping[str, Plain], n: int) -> dict[str, Plain]:
    """A recipe may hold R's own answer on a few rows, which this must first reproduce."""
    if (proof := recipe.get("proof")) is not None:
        bare = {key: value for key, value in recipe.items() if key != "proof"}
        if not reproduces(bare, proof):
            raise NeedsR(f"the terms in {', '.join(proof['data']) or 'this formula'}")
    if "smooth" in recipe:
        return {"x": smooth_matrix(recipe, _columns(data), n), "offset": None}
    return parametric_matrix(recipe, _columns(data), n)


def reproduces(recipe: Plain, proof: Plain) -> bool:
    wanted = proof["x"]
    found = _part_matrix(recipe, proof["data"], len(wanted))["x"]
    size = np.abs(np.nan_to_num(wanted, posinf=0, neginf=0)).max(initial=1)
    return found.shape == wanted.shape and np.allclose(found, wanted, 0, _AGREEMENT * size, True)


def _steps_in(tree: Tree) -> list[Tree]:
    if not isinstance(tree, Call):
        return []
    own = Call("%/%", tree.arguments) if tree.function == "%%" else tree
    inner = [step for argument in tree.arguments for step in _steps_in(argument)]
    return [own, *inner] if tree.function in _JUMPING else inner


def _as_numbers(value: Any, n: int) -> Floats:
    return np.broadcast_to(value.codes + 1 if isinstance(value, Factor) else value, n) * 1.0


def _step_values(columns: list[Plain], data: Mapping[str, Plain]) -> Floats:
    values = _columns(data)
    first = next(iter(values.values()))
    n = len(first.codes if isinstance(first, Factor) else first)
    steps = (step for column in columns for step in _steps_in(parse(column["call"][0])))
    found = np.column_stack([_as_numbers(evaluate(step, values), n) for step in steps])
    return np.where(np.isnan(found), -np.inf, found)


def _expression_values(column: Plain, data: Mapping[str, Plain]) -> Floats:
    values = _columns(data)
    n = max(len(x.codes if isinstance(x, Factor) else x) for x in values.values())
    return _as_numbers(column_values(column, values, n), n)


def _knot_spline(x: Floats, knots: Floats) -> dict[str, Floats]:
    """The penalty is the integral of the squared second derivative (Wood, 2017, section 5.3.1)."""
    gaps = np.diff(knots)
    bends = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    beside = np.diag(gaps[1:-1] / 6, 1)
    overlaps = np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T
    return {
        "design": natural_cubic(knots, x),
        "penalty": bends.T @ np.linalg.solve(overlaps, bends),
    }


_TWINS: dict[str, Callable[..., Plain]] = {
    "check_recipe": lambda recipe: None,  # the twins run no code, whatever a file holds
    "describe_formula": describe,
    "expression_values": _expression_values,
    "knot_spline": _knot_spline,
    "part_matrix": _part_matrix,
    "step_values": _step_values,
}
