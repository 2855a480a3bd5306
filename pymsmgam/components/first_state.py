"""The first state: where hidden histories start, by a multinomial logit of the first row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymsmgam._types import Label, Times
from pymsmgam.data.columns import plain_label
from pymsmgam.data.rows import Rows
from pymsmgam.design.arguments import formula_text
from pymsmgam.design.blocks import Block, plain_formula
from pymsmgam.design.component import Component, Site
from pymsmgam.design.design import Design
from pymsmgam.design.initial import InitialDistribution
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError
from pymsmgam.likelihood.observations import Observations
from pymsmgam.prediction.quantities import Quantity, at_rows, starting

InitialStates: TypeAlias = str | tuple[tuple[Label, float | None], ...] | None
"""A probability of None is estimated."""


@dataclass(frozen=True)
class Initial:
    """The true state on a subject's first row, by the covariates of that row.

    Parameters
    ----------
    formula : str
        For the log odds of each state against the first, with coefficients of its own for each.
    states : list or dict, optional
        Those that a subject may start in, as for ``initial=`` in `Model`. By default, all but
        certain death.
    """

    formula: str
    states: Sequence[Label] | Mapping[Any, float | str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "formula", formula_text(self.formula, "pm.Initial"))
        checked_initial(self.states)


@dataclass(frozen=True)
class FirstState(Component):
    name, site, in_msm = "initial", Site.FIRST, True
    remedy = "Leave a first state that never occurs out of the model."
    when_impossible = "allow more first states with initial=, such as 'estimate'"

    states: InitialStates
    formula: str | None = None

    @classmethod
    def of(cls, given: object) -> "FirstState":
        if isinstance(given, Initial):
            return cls(checked_initial(given.states or "estimate"), given.formula)
        return cls(checked_initial(given))

    @property
    def preset(self) -> str | None:
        return self.formula and "accurate"

    @property
    def table(self) -> str | None:
        return self.formula and "initial_distribution"

    def initial(self, specification: Specification) -> InitialDistribution:
        fixed, among = np.zeros(len(specification.states)), []
        if self.states is None:
            fixed[np.argmin(specification.graph.absorbing)] = 1
        elif isinstance(self.states, str):
            among = [i for i, s in enumerate(specification.states) if s not in specification.final]
        else:
            for state, probability in self.states:
                if probability is None:
                    among.append(specification.place(state, "initial"))
                else:
                    fixed[specification.place(state, "initial")] = probability
        return InitialDistribution(fixed, tuple(sorted(among)))

    def predictors(self, specification: Specification) -> list[str]:
        return [f"initial {specification.states[i]}" for i in specification.initial.estimated[1:]]

    def blocks(self, specification: Specification, which: range) -> list[Block]:
        return [
            Block(specification.predictors[k], plain_formula(self.formula or "1"), (k,))
            for k in which
        ]

    def observe(
        self, specification: Specification, observations: Observations, rows: Rows
    ) -> Observations:
        return replace(observations, initial=specification.initial)

    def to_plain(self) -> dict[str, Any]:
        return {"states": self.states, "formula": self.formula}

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> "FirstState":
        states = dict(plain["states"]) if isinstance(plain["states"], tuple) else plain["states"]
        return cls.of(Initial(plain["formula"], states) if plain["formula"] else states)


def initial_distribution(design: Design, times: Times | None) -> Quantity:
    refusal = "Without misclassification or outcomes, the likelihood is conditional on first rows."
    design.specification.require(FirstState, refusal)
    cells = {"state": pd.Index(design.specification.states)}
    return at_rows(design, "initial probabilities", design.initial, times, cells, starting)


def checked_initial(initial: object) -> InitialStates:
    if initial is None or (isinstance(initial, str) and initial == "estimate"):
        return initial
    if isinstance(initial, Mapping):
        free = [p is None or (isinstance(p, str) and p == "estimate") for p in initial.values()]
        fixed = [p for p, estimated in zip(initial.values(), free, strict=True) if not estimated]
        if all(isinstance(p, Real) and float(p) >= 0 for p in fixed) and (
            sum(fixed) < 1 if any(free) else abs(sum(fixed) - 1) < 1e-8
        ):
            return tuple(
                (plain_label(state), None if estimated else float(p))
                for (state, p), estimated in zip(initial.items(), free, strict=True)
            )
    elif isinstance(initial, list | tuple) and len(set(initial)) == len(initial) > 0:
        return tuple((plain_label(state), None) for state in initial)
    raise ModelError(
        "initial must be 'estimate', a list of the states to estimate it among, a dict of "
        "probabilities that sum to 1, such as {1: 0.9, 2: 0.1}, or a dict that leaves some to "
        f"estimate, such as {{1: 'estimate', 2: 'estimate', 3: 0.1}}; not {initial!r}."
    )
