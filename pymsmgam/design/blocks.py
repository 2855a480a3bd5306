"""Blocks: sets of coefficients, each a formula and the predictors that it adds to."""

from dataclasses import dataclass
from functools import lru_cache

from pymsmgam import rbridge
from pymsmgam.design.basis import Basis


@dataclass(frozen=True)
class Formula:
    """A checked formula, and how to treat its intercept."""

    text: str
    variables: tuple[str, ...]
    intercept: bool  # the intercept has a column
    contrasts: bool  # factors lose their first level, as they do beside an intercept


@dataclass(frozen=True)
class Block:
    """One set of coefficients: a formula, and the predictors that it adds to."""

    label: str
    formula: Formula
    predictors: tuple[int, ...]
    multipliers: tuple[float, ...] = (1.0,)  # of its effect on each
    known: Basis | None = None  # a `KnownOffset`, which stands in place of the formula's terms


def plain_formula(text: str, shared_baseline: bool = False) -> Formula:
    variables, intercept, _ = _describe(text)
    return Formula(text, variables, intercept, intercept or shared_baseline)


def shared_formula(text: str) -> Formula:
    """It has an intercept only if it writes one."""
    variables, contrasts, writes_one = _describe(text)
    return Formula(text, variables, writes_one and contrasts, contrasts)


@lru_cache(maxsize=512)
def _describe(text: str) -> tuple[tuple[str, ...], bool, bool]:
    found = rbridge.call("describe_formula", text=text)
    return found["variables"], bool(found["intercept"][0]), bool(found["writes_one"][0])
