"""A model's statement, checked and arranged: its states, and the formulas of each predictor.

A *predictor* is one linear predictor. The log rates come first, in the order of the
transitions, then the logits of the misclassification errors, then the outcomes' parameters, and
last the logits of the initial state.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymsmgam._types import Bools, Label, Pair
from pymsmgam.data.columns import label_order, plain_label
from pymsmgam.design.arguments import (
    InitialStates,
    Knots,
    Shared,
    checked_duration,
    checked_errors,
    checked_initial,
    checked_knots,
    checked_pairs,
    formula_text,
)
from pymsmgam.design.blocks import (
    Block,
    outcome_blocks,
    outcome_labels,
    own_formula,
    shared_formula,
)
from pymsmgam.design.outcomes import Initial, Outcome, checked_outcomes, outcome_model
from pymsmgam.errors import ModelError, listing, require_flag
from pymsmgam.markov.graph import Graph
from pymsmgam.markov.hidden import InitialDistribution, Misclassification
from pymsmgam.markov.outcomes import OutcomeModel

MAX_STATES = 50


@dataclass(frozen=True)
class Specification:
    """A model's arguments in one canonical, hashable form."""

    transitions: tuple[tuple[Pair, str], ...]
    shared: tuple[Shared, ...]
    errors: tuple[tuple[Pair, str | float], ...]
    initial: InitialStates
    knots: Knots
    select: bool = False
    duration: str | None = None
    outcomes: tuple[tuple[str, Outcome], ...] = ()
    initial_formula: str | None = None

    @classmethod
    def of(
        cls,
        transitions: object,
        shared: object,
        misclassification: object,
        initial: object,
        knots: Mapping[str, Iterable[float] | str] | None,
        select: bool = False,
        duration: str | None = None,
        outcomes: object = None,
    ) -> "Specification":
        if not isinstance(transitions, Mapping) or not transitions:
            raise ModelError(
                "transitions must map each (from, to) pair to a formula, as in "
                "{(1, 2): 's(time)', (1, 3): '1'}."
            )
        require_flag("select", select)
        pairs = checked_pairs(transitions, "transitions")
        texts = [formula_text(text, f"The transition {pair}") for pair, text in transitions.items()]
        several = shared if isinstance(shared, list | tuple) else [] if shared is None else [shared]
        formula = None
        if isinstance(initial, Initial):
            formula, initial = initial.formula, initial.states or "estimate"
        result = cls(
            tuple(zip(pairs, texts, strict=True)),
            tuple(
                item if isinstance(item, Shared) else Shared(formula_text(item, "pm.Shared"))
                for item in several
            ),
            checked_errors(misclassification),
            checked_initial(initial),
            checked_knots(knots),
            bool(select),
            checked_duration(duration),
            checked_outcomes(outcomes),
            formula,
        )
        result._check()
        return result

    @cached_property
    def states(self) -> tuple[Label, ...]:
        """Numbers in increasing order; other labels as the transitions first mention them."""
        pairs = [pair for pair, _ in self.transitions]
        seen = list(dict.fromkeys([*(a for a, _ in pairs), *(b for _, b in pairs)]))
        numeric = all(isinstance(state, int | float) for state in seen)
        return tuple(sorted(seen, key=label_order) if numeric else seen)

    @cached_property
    def graph(self) -> Graph:
        return Graph(len(self.states), tuple(self._edge(pair) for pair, _ in self.transitions))

    @cached_property
    def clocked(self) -> Bools:
        """The states with an exit that depends on the stay."""
        edges = [
            k for b in self.blocks if self.duration in b.formula.variables for k in b.predictors
        ]
        return np.isin(np.arange(len(self.states)), self.graph.source[edges])

    @cached_property
    def absorbing(self) -> tuple[Label, ...]:
        return tuple(self.states[i] for i in np.flatnonzero(self.graph.absorbing))

    @cached_property
    def final(self) -> tuple[Label, ...]:
        """The absorbing states that are never confused with another, and have no outcome."""
        confused = {state for pair, _ in self.errors for state in pair}
        confused |= {self.states[i] for own in self.outcome_models for i in own.states}
        return tuple(state for state in self.absorbing if state not in confused)

    @cached_property
    def misclassification(self) -> Misclassification | None:
        if not self.errors:
            return None
        fixed = np.zeros((len(self.states),) * 2)
        for pair, value in self.errors:
            if not isinstance(value, str):
                fixed[self._edge(pair)] = value
        estimated = tuple(self._edge(pair) for pair, value in self.errors if isinstance(value, str))
        return Misclassification(estimated, fixed)

    @cached_property
    def outcome_models(self) -> tuple[OutcomeModel, ...]:
        return tuple(outcome_model(name, own, self.states) for name, own in self.outcomes)

    @cached_property
    def outcome_predictors(self) -> tuple[range, ...]:
        first = self.n_rates + sum(isinstance(value, str) for _, value in self.errors)
        ends = first + np.cumsum([0, *(len(own.units) for own in self.outcome_models)])
        return tuple(range(*own) for own in pairwise(ends.tolist()))

    @cached_property
    def initial_distribution(self) -> InitialDistribution | None:
        """None unless the states are hidden."""
        if not self.errors and not self.outcomes:
            return None
        fixed, living = np.zeros(len(self.states)), np.flatnonzero(~self.graph.absorbing).tolist()
        among: list[int] = []
        if self.initial is None:
            fixed[living[0]] = 1
        elif isinstance(self.initial, str):
            among = [i for i, state in enumerate(self.states) if state not in self.final]
        else:
            for state, chance in self.initial:
                if chance is None:
                    among.append(self.place(state, "initial"))
                else:
                    fixed[self.place(state, "initial")] = chance
        return InitialDistribution(fixed, tuple(sorted(among)))

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The label of each predictor."""
        labels = [self.name(pair) for pair, _ in self.transitions]
        labels += [f"{i} read as {j}" for (i, j), value in self.errors if isinstance(value, str)]
        for (name, _), own in zip(self.outcomes, self.outcome_models, strict=True):
            labels += outcome_labels(name, own, self.states)
        if self.initial_distribution is not None:
            labels += [f"initial {self.states[i]}" for i in self.initial_distribution.estimated[1:]]
        return tuple(labels)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The transitions' own blocks, the shared ones, then those of the emissions."""
        shared = [self._shared_block(item) for item in self.shared]
        with_baseline = {k for block in shared if block.formula.intercept for k in block.predictors}
        texts = [text for _, text in self.transitions]
        texts += [value for _, value in self.errors if isinstance(value, str)]
        own = [
            Block(self.predictors[k], own_formula(text, k in with_baseline), (k,))
            for k, text in enumerate(texts)
        ]
        for (name, outcome), model, which in zip(
            self.outcomes, self.outcome_models, self.outcome_predictors, strict=True
        ):
            own += outcome_blocks(name, outcome, model, self.states, which.start)
        count = self.initial_distribution.count if self.initial_distribution else 0
        for k in range(len(self.predictors) - count, len(self.predictors)):
            own.append(Block(self.predictors[k], own_formula(self.initial_formula or "1"), (k,)))
        # With no baseline at all, the first factor has a column for every level.
        based = {block.predictors[0] for block in own if block.formula.contrasts}
        shared = [
            b
            if based & set(b.predictors)
            else replace(b, formula=replace(b.formula, contrasts=False))
            for b in shared
        ]
        return (*own[: self.n_rates], *shared, *own[self.n_rates :])

    @property
    def n_rates(self) -> int:
        return len(self.transitions)

    def variables(self, emitted: bool = False) -> list[str]:
        """The names used by the formulas of the rates, or else by all the others."""
        blocks = [b for b in self.blocks if (b.predictors[0] >= self.n_rates) == emitted]
        return list(dict.fromkeys(name for b in blocks for name in b.formula.variables))

    def name(self, pair: Pair) -> str:
        """A transition's label in tables, such as "1-2"."""
        joint = " -> " if any("-" in str(state) for state in self.states) else "-"
        return f"{pair[0]}{joint}{pair[1]}"

    def place(self, state: Label, role: str) -> int:
        """A state's position."""
        if plain_label(state) not in self.states:
            raise ModelError(
                f"{role} names the state {state!r}, which the model does not have. "
                f"Its states are {listing(self.states, MAX_STATES)}."
            )
        return self.states.index(plain_label(state))

    def _edge(self, pair: Pair) -> tuple[int, int]:
        return self.place(pair[0], "misclassification"), self.place(pair[1], "misclassification")

    def _shared_block(self, item: Shared) -> Block:
        pairs = [pair for pair, _ in self.transitions]
        chosen = pairs if item.on is None else list(item.on)
        if unknown := [pair for pair in chosen if pair not in pairs]:
            raise ModelError(
                f"pm.Shared names {listing(unknown)}, but the transitions are {listing(pairs)}."
            )
        multipliers = dict(
            zip(map(pairs.index, chosen), item._multipliers or [1.0] * len(chosen), strict=True)
        )
        on = tuple(sorted(multipliers))
        names = ", ".join(self.predictors[k] for k in on)
        label = "shared" if len(on) == len(pairs) else f"shared({names})"
        return Block(label, shared_formula(item.formula), on, tuple(multipliers[k] for k in on))

    def _check(self) -> None:
        if len(self.states) > MAX_STATES:
            raise ModelError(
                f"The model has {len(self.states)} states, and the limit is {MAX_STATES}: work "
                "and memory grow with the cube of that number. Merge some states."
            )
        if len({str(state) for state in self.states}) < len(self.states):
            raise ModelError(f"The states {listing(self.states)} mix numbers with the same text.")
        if self.initial is not None and not self.errors and not self.outcomes:
            raise ModelError(
                "initial= applies only with misclassification or outcomes. Without them, the "
                "likelihood is conditional on each subject's first row."
            )
        if self.misclassification and (self.misclassification.fixed.sum(axis=1) >= 1).any():
            raise ModelError("The fixed error probabilities of a true state must sum to below 1.")
        if self.duration in self.variables(emitted=True):
            raise ModelError(f"Only the formulas of transitions can use {self.duration!r}.")
        used = {*self.variables(), *self.variables(emitted=True)}
        if both := [name for name, _ in self.outcomes if name in used]:
            raise ModelError(
                f"{listing(both)} is an outcome, so no formula can use it. For an effect of its "
                "previous value, put that in a column of its own."
            )
        for name, _ in self.knots:
            if name not in used and "(" not in name:
                raise ModelError(f"knots names {name!r}, but the formulas use {listing(used)}.")
