"""`Outcomes`, the component."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, cast

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Label, Times
from pymsmgam.components.outcomes.arguments import (
    Columns,
    Measure,
    Outcome,
    checked_outcomes,
    distribution_of,
)
from pymsmgam.components.outcomes.blocks import outcome_blocks, outcome_labels, with_repeats
from pymsmgam.components.outcomes.degeneracy import degenerate_states
from pymsmgam.components.outcomes.distributions import Distribution, Parametric
from pymsmgam.components.outcomes.emission import Measured, Measurements
from pymsmgam.components.outcomes.reading import settled, with_measurements
from pymsmgam.components.outcomes.relabelling import relabellings
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.design.arguments import as_pairs, from_pairs
from pymsmgam.design.blocks import Block
from pymsmgam.design.design import Design
from pymsmgam.design.roles import HidesStates, Measures, Misreads
from pymsmgam.design.specification import Component, ReadsData, Site, Specification
from pymsmgam.errors import IdentifiabilityWarning, ModelError, listing, warn
from pymsmgam.likelihood.building import Build, Builder, BuildsLikelihood
from pymsmgam.likelihood.emissions import Joint
from pymsmgam.likelihood.observations import Observations
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.roles import Observes
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.cohorts import DrawsRows, Simulated
from pymsmgam.prediction.quantities import Quantity, at_rows, by_row
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports


@dataclass(frozen=True)
class Outcomes(
    Component, HidesStates, Measures, ReadsData, Observes, BuildsLikelihood, Reports, DrawsRows
):
    name, site, preset = "outcomes", Site.ROW, "accurate"
    remedy = "Fix that parameter of the outcome, share it, or try a simpler family."

    columns: Columns
    states: tuple[Label, ...]

    @classmethod
    def of(cls, specification: Specification, given: object) -> "Outcomes | None":
        return cls(columns, specification.states) if (columns := checked_outcomes(given)) else None

    @cached_property
    def models(self) -> list[Distribution]:
        return [distribution_of(name, outcome, self.states) for name, outcome in self.columns]

    def measures(self, specification: Specification | None = None) -> list[Measure]:
        """With predictors numbered as in a model, or else from zero."""
        first = 0 if specification is None else specification.each[self].start
        ends = pairwise(accumulate((len(model.units) for model in self.models), initial=first))
        each = zip(self.columns, self.models, ends, strict=True)
        return [Measure(*column, model, range(*span)) for column, model, span in each]

    @property
    def measured(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.columns)

    @property
    def uncertain(self) -> set[Label]:
        return {self.states[i] for model in self.models for i in model.states}

    def predictors(self, specification: Specification) -> list[str]:
        return [x for m in self.measures() for x in outcome_labels(m.name, m.model, self.states)]

    def blocks(self, specification: Specification, which: range) -> list[Block]:
        measures = self.measures(specification)
        return [
            with_repeats(block, [x.which.start - m.which.start for x in measures if x.repeats(m)])
            for m in measures
            if m.outcome.repeats is None
            for block in outcome_blocks(*m[:3], self.states, m.which.start)
        ]

    def units(self, specification: Specification) -> Floats:
        return np.concatenate([model.units for model in self.models])

    def check(self, specification: Specification) -> None:
        if both := [name for name in self.measured if name in specification.variables]:
            raise ModelError(
                f"{listing(both)} is an outcome, so no formula can use it. For an effect of its "
                "previous value, put that in a column of its own."
            )

    def settled(self, specification: Specification, data: PanelData) -> "Outcomes":
        return replace(self, columns=settled(specification, self.columns, data))

    def read(self, data: PanelData, warned: bool) -> Rows:
        return with_measurements(self.columns, data, warned)

    def rows_used(
        self, specification: Specification, rows: Rows, recorded: Bools, reached: Bools
    ) -> list[Bools]:
        for component in specification.having(Misreads):
            recorded = component.true_states(recorded, rows)
        each = zip(self.models, ~np.isnan(rows.measured.T), strict=False)
        return [present & recorded[m.states[place]] for m, present in each for place in m.free[1]]

    def observe(
        self, specification: Specification, observations: Observations, rows: Rows
    ) -> Observations:
        each = zip(self.models, *np.vsplit(rows.measured.T.copy(), 2), strict=True)
        measurements = Measurements(tuple(Measured(len(self.states), *column) for column in each))
        return replace(observations, emission=Joint((*observations.emission.parts, measurements)))

    def likelihood(self, build: Build, options: Builder) -> Build:
        """The same one, told which states its outcomes alone tell apart."""

        def with_exchanges(design: Design, timeline: Timeline) -> PanelLikelihood:
            likelihood, measures = build(design, timeline), self.measures(design.specification)
            exchanges = tuple(relabellings(design, timeline.observations, measures))
            coordinates = replace(likelihood.coordinates, relabellings=exchanges)
            return replace(likelihood, coordinates=coordinates)

        return with_exchanges

    def caution(self, record: Record, timeline: Timeline, likelihood: ModelLikelihood) -> None:
        given, gamma = likelihood.given(record.theta)
        measured = cast(Measurements, timeline.observations.emission.parts[-1]).parts
        probabilities = given.decoded(gamma).probabilities[1]
        for message in degenerate_states(record.design.specification, measured, probabilities):
            warn(message, IdentifiabilityWarning)

    def facts(self, record: Record) -> list[tuple[str, str]]:
        facts = []
        for name, x in self.columns:
            limits: dict[str, object] = {
                "truncated to": x.truncated,
                "detected within": x.detection,
                "fixed": x.fixed,
            }
            limits |= {"repeats": x.repeats}
            extras = "".join(f"; {what} {_shown(value)}" for what, value in limits.items() if value)
            facts.append(("Outcome", f"{name}: {x.family} in {listing(x.states or ())}{extras}"))
        return facts

    def forecast(
        self, mixture: list[tuple[Floats, Floats]], quantiles: Floats
    ) -> dict[str, Floats]:
        columns = {}
        for name, outcome, model, which in self.measures():
            if not isinstance(model, Parametric):
                continue
            trials = np.array([1.0 if isinstance(outcome.trials, str) else outcome.trials or 1])
            parts = [(weights[list(model.states)], values[which]) for weights, values in mixture]
            total = np.maximum(sum(weights.sum(axis=0) for weights, _ in parts), 1e-300)
            parts = [(weights / total, values) for weights, values in parts]
            columns[f"mean_{name}"] = np.sum(
                [w * model.means(x, trials) for w, x in parts], axis=(0, 1)
            )
            for share in quantiles.tolist():
                columns[f"q{share:g}_{name}"] = model.mixture_quantile(parts, trials, share)
        return columns

    @property
    def needed_to_simulate(self) -> list[str]:
        return [outcome.trials for _, outcome in self.columns if isinstance(outcome.trials, str)]

    def draw_rows(self, rows: Simulated, predictors: Callable[[], Floats]) -> None:
        rows.show_truth()
        values, count = predictors(), len(rows.state)
        for name, outcome, model, which in self.measures():
            index, given = np.flatnonzero(np.isin(rows.state, model.states)), outcome.trials or 1
            trials = rows.columns[given] if isinstance(given, str) else np.full(count, given)
            place = np.searchsorted(model.states, rows.state[index])
            shares = rows.rng.random(len(index))
            drawn = model.sample(values[which][:, index], place, trials[index], shares)
            if outcome.categories:
                drawn = pd.Index(outcome.categories)[drawn.astype(np.intp)]
            rows.added[name] = pd.Series(drawn, index=index).reindex(range(count))

    def to_plain(self) -> dict[str, Any]:
        plain = [{key: as_pairs(getattr(x, key)) for key in _SAVED} for _, x in self.columns]
        return {"columns": [list(pair) for pair in zip(self.measured, plain, strict=True)]}

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> Any:
        given = {name: {k: from_pairs(v) for k, v in x.items()} for name, x in plain["columns"]}
        return cls.of(specification, {name: Outcome(**x) for name, x in given.items()})


def _shown(option: object) -> str:
    """Limits are a pair of numbers, and no transition."""
    return say.either(str(option), say.value(list(option) if isinstance(option, tuple) else option))


def measures_of(specification: Specification) -> list[Measure]:
    component = specification.find(Outcomes)
    return component.measures(specification) if component else []


_SAVED = (
    "family", "formula", "shared", "shared_scale", "fixed", "truncated", "detection", "trials",
    "states", "categories", "level", "_unit", "repeats", "order",
)  # fmt: skip


def fitted_outcomes(design: Design, times: Times | None) -> Quantity:
    specification = design.specification
    component = specification.require(
        Outcomes, "This model has no outcomes. Add them with outcomes=."
    )
    measures = component.measures(specification)
    rows = [
        (name, specification.states[state], parameter)
        for name, _, model, which in measures
        for state in model.states
        for parameter in model.parameters(np.zeros((len(which), 1)))
    ]

    def by_state(model: Distribution, predictors: Floats) -> Floats:
        return np.stack(list(model.parameters(predictors).values()), axis=1)

    def compute(batch: Batch, at: Floats) -> Floats:
        return np.hstack([by_row(batch, m.which, at, partial(by_state, m.model)) for m in measures])

    cells = dict(pd.DataFrame(rows, columns=["outcome", "state", "parameter"]).items())
    return at_rows(design, "outcomes", specification.each[component], times, cells, compute)
