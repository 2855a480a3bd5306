"""Blocks: sets of coefficients, each a formula and the predictors that it adds to."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from pymsmgam import rbridge
from pymsmgam._types import Label
from pymsmgam.design.outcomes import Outcome
from pymsmgam.markov.outcomes import Categorical, OutcomeModel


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


def own_formula(text: str, shared_baseline: bool = False) -> Formula:
    variables, intercept, _ = _describe(text)
    return Formula(text, variables, intercept, intercept or shared_baseline)


def shared_formula(text: str) -> Formula:
    """It has an intercept only if it writes one."""
    variables, contrasts, writes_one = _describe(text)
    return Formula(text, variables, writes_one and contrasts, contrasts)


def outcome_labels(column: str, model: OutcomeModel, states: tuple[Label, ...]) -> list[str]:
    """Of its predictors."""
    return [
        f"{_subject(column, model, parameter)} in {states[model.states[place]]}"
        for parameter, place in zip(*model.free, strict=True)
    ]


def outcome_blocks(
    column: str, outcome: Outcome, model: OutcomeModel, states: tuple[Label, ...], first: int
) -> list[Block]:
    """``first`` is the number of its first predictor."""
    labels, blocks = outcome_labels(column, model, states), []
    for parameter in dict.fromkeys(model.free[0].tolist()):
        own = {
            first + k: states[model.states[place]]
            for k, place in enumerate(model.free[1])
            if model.free[0][k] == parameter
        }
        subject, ones = _subject(column, model, parameter), (1.0,) * len(own)
        if parameter and not isinstance(model, Categorical):
            common = [Block(subject, own_formula("1"), tuple(own), ones)]
            apart = [Block(labels[k - first], own_formula("1"), (k,)) for k in own]
            blocks += common if outcome.shared_scale else apart
            continue
        shared = None if outcome.shared is None else shared_formula(outcome.shared)
        for k, state in own.items():
            text = outcome.formula
            text = text.get(state, "1") if isinstance(text, Mapping) else text
            formula = own_formula(text, shared is not None and shared.intercept)
            blocks.append(Block(labels[k - first], formula, (k,)))
        if shared is not None:
            blocks.append(Block(f"shared({subject})", shared, tuple(own), ones))
    return blocks


def _subject(column: str, model: OutcomeModel, parameter: int) -> str:
    if isinstance(model, Categorical):
        return f"{column} = {model.names[parameter][2:-1]}"
    return f"log {model.family.parameters[parameter].name} of {column}" if parameter else column


@lru_cache(maxsize=512)
def _describe(text: str) -> tuple[tuple[str, ...], bool, bool]:
    found = rbridge.call("describe_formula", text=text)
    return found["variables"], bool(found["intercept"][0]), bool(found["writes_one"][0])
