"""Blocks: sets of coefficients, each a formula and the predictors that it adds to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from pymsmgam import say
from pymsmgam._types import Pair
from pymsmgam.design import portable
from pymsmgam.design.arguments import Shared
from pymsmgam.design.basis import Basis
from pymsmgam.errors import ModelError, listing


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


def shared_block(item: Shared, among: Mapping[Pair, int], labels: Sequence[str]) -> Block:
    """``among`` numbers the predictors that it may name, and ``labels`` has those of all."""
    chosen = list(among if item.on is None else item.on)
    if (unknown := [pair for pair in chosen if pair not in among]) or not chosen:
        raise ModelError(
            f"{say.function('Shared')} names {listing(unknown)}, but the "
            f"{'estimated errors' if item.errors else 'transitions'} are {listing(among)}."
        )
    given = zip(chosen, item._multipliers or [1.0] * len(chosen), strict=True)
    multipliers = {among[pair]: multiplier for pair, multiplier in given}
    on = tuple(sorted(multipliers))
    everywhere = len(on) == len(among) and not item.errors
    label = "shared" if everywhere else f"shared({', '.join(labels[k] for k in on)})"
    return Block(label, shared_formula(item.formula), on, tuple(multipliers[k] for k in on))


@lru_cache(maxsize=512)
def _describe(text: str) -> tuple[tuple[str, ...], bool, bool]:
    found = portable.call("describe_formula", text=text)
    return found["variables"], bool(found["intercept"][0]), bool(found["writes_one"][0])
