"""The coefficients of an outcome, and their labels."""

from collections.abc import Mapping
from dataclasses import replace

from pymsmgam._types import Label
from pymsmgam.components.outcomes.arguments import Outcome
from pymsmgam.components.outcomes.distributions import Categorical, Distribution
from pymsmgam.design.blocks import Block, plain_formula, shared_formula


def outcome_labels(column: str, model: Distribution, states: tuple[Label, ...]) -> list[str]:
    """Of its predictors."""
    return [
        f"{_subject(column, model, parameter)} in {states[model.states[place]]}"
        for parameter, place in zip(*model.free, strict=True)
    ]


def outcome_blocks(
    column: str, outcome: Outcome, model: Distribution, states: tuple[Label, ...], first: int
) -> list[Block]:
    """``first`` is the number of its first predictor."""
    labels, blocks = outcome_labels(column, model, states), []
    for parameter in dict.fromkeys(model.free[0].tolist()):
        state_of = {
            first + k: states[model.states[place]]
            for k, place in enumerate(model.free[1])
            if model.free[0][k] == parameter
        }
        subject, ones = _subject(column, model, parameter), (1.0,) * len(state_of)
        if parameter and not isinstance(model, Categorical):
            common = [Block(subject, plain_formula("1"), tuple(state_of), ones)]
            apart = [Block(labels[k - first], plain_formula("1"), (k,)) for k in state_of]
            blocks += common if outcome.shared_scale else apart
            continue
        shared = None if outcome.shared is None else shared_formula(outcome.shared)
        for k, state in state_of.items():
            text = outcome.formula
            text = text.get(state, "1") if isinstance(text, Mapping) else text
            formula = plain_formula(text, shared is not None and shared.intercept)
            blocks.append(Block(labels[k - first], formula, (k,)))
        if shared is not None:
            blocks.append(Block(f"shared({subject})", shared, tuple(state_of), ones))
    return blocks


def with_repeats(block: Block, shifts: list[int]) -> Block:
    """It also serves the outcomes that repeat its own, whose predictors lie so much further on."""
    predictors = tuple(k + shift for shift in (0, *shifts) for k in block.predictors)
    return replace(block, predictors=predictors, multipliers=block.multipliers * (1 + len(shifts)))


def _subject(column: str, model: Distribution, parameter: int) -> str:
    if isinstance(model, Categorical):
        return f"{column} = {model.names[parameter][2:-1]}"
    named = model.family.parameters[parameter]
    return f"{named.link} {named.name} of {column}" if parameter else column
