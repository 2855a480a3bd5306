"""The first state: where hidden histories start, by a multinomial logit of the first row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymsmgam import say
from pymsmgam._types import Bools, Label, Times
from pymsmgam.data.columns import plain_label
from pymsmgam.data.rows import Rows
from pymsmgam.design.arguments import formula_text
from pymsmgam.design.blocks import Block, plain_formula
from pymsmgam.design.design import Design
from pymsmgam.design.initial import InitialDistribution
from pymsmgam.design.roles import HasOdds
from pymsmgam.design.specification import Component, SetsFirstState, Site, Specification
from pymsmgam.errors import DataWarning, ModelError, warn
from pymsmgam.likelihood.observations import Observations
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.roles import Observes
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.batch import at_estimate
from pymsmgam.prediction.cohorts import drawn_subjects
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import Quantity, at_rows, starting
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports

_EM_STEPS, _DRAWS = 200, 50
_MOST_FROM_ONE = 20.0  # likelihood ratio, so that an outlier or two cannot decide
_CONTRADICTED, _NEARLY_ALL = 12.0, 0.9  # a likelihood-ratio statistic, and a share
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
        object.__setattr__(self, "formula", formula_text(self.formula, say.function("Initial")))
        checked_initial(self.states)


@dataclass(frozen=True)
class FirstState(Component, HasOdds, SetsFirstState, Observes, Reports):
    name, site = "initial", Site.FIRST
    remedy = "Leave a first state that never occurs out of the model."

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
    def when_impossible(self) -> str:
        how = say.either("initial=, such as 'estimate'", "initprobs=, or est.initprobs = TRUE")
        return f"allow more first states with {how}"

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

    def rows_used(
        self, specification: Specification, rows: Rows, recorded: Bools, reached: Bools
    ) -> list[Bools]:
        return [rows.first] * specification.initial.count

    def observe(
        self, specification: Specification, observations: Observations, rows: Rows
    ) -> Observations:
        return replace(observations, initial=specification.initial)

    def caution(self, record: Record, timeline: Timeline, likelihood: ModelLikelihood) -> None:
        """Where the start was left to its default, see if a mixture suits the first rows far
        better.
        """
        design, observations = record.design, timeline.observations
        origin = design.specification.origin
        if self.states is not None or (origin is not None and record.totals.entry[1] > origin):
            return
        columns, first = timeline.closing_columns(), np.flatnonzero(observations.first)
        estimated = partial(
            at_estimate, record, columns={n: x[first] for n, x in columns.items()}, notes=Notes()
        )
        predictors, emission = estimated(design.emitted), observations.emission.take(first)
        logs, rng = np.array(-np.inf), np.random.default_rng(0)
        for _ in range(
            _DRAWS if design.specification.latent else 1
        ):  # of the subjects' own effects
            offsets = drawn_subjects(record, {design.time: np.zeros(len(first))}, estimated, rng)[
                0
            ][design.emitted]
            scaled = (predictors + offsets) / design.specification.units[design.emitted, None]
            logs = np.logaddexp(logs, emission.log_densities(scaled)[0])
        densities, weight = softmax(logs, axis=0), observations.weight[first] / observations.unit
        shares, start = (
            np.full(len(logs), 1 / len(logs)),
            int(np.argmax(design.specification.initial.fixed)),
        )
        for _ in range(_EM_STEPS):
            shares *= densities @ (weight / (shares @ densities)) / weight.sum()
        ratios = shares @ densities / np.maximum(densities[start], 1e-300)
        gain = weight @ np.log(np.minimum(ratios, _MOST_FROM_ONE))
        if 2 * gain > _CONTRADICTED and shares[start] < _NEARLY_ALL:
            warn(
                f"Everyone is taken to start in state {design.specification.states[start]!r}, but "
                f"the first rows suggest that about {1 - shares[start]:.0%} do not. That biases "
                "the rates and what each state means. Pass "
                f"{say.either(say.option(initial='estimate'), 'est.initprobs = TRUE')}, or "
                f"{say.either('a dict of shares', 'initprobs')} to keep this start.",
                DataWarning,
            )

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
