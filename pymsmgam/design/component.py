"""`Component`: one optional part of a model, such as the stay or misclassification.

The rest of the package never asks which components a model has. It calls these hooks on each in
turn, and by default they change nothing. They are listed in the order that a fit meets them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from pymsmgam._types import Bools, Floats, Ints, Label
from pymsmgam.design.blocks import Block
from pymsmgam.design.initial import InitialDistribution

if TYPE_CHECKING:
    from pymsmgam.data.panel import PanelData
    from pymsmgam.data.rows import Rows
    from pymsmgam.data.sample import Sample
    from pymsmgam.design.design import Design
    from pymsmgam.design.specification import Specification
    from pymsmgam.inference.coordinates import Relabelling
    from pymsmgam.inference.estimate import Estimate
    from pymsmgam.likelihood.building import Build, Builder
    from pymsmgam.likelihood.observations import Observations
    from pymsmgam.likelihood.timeline import Timeline
    from pymsmgam.prediction.cohorts import Followed, Simulated
    from pymsmgam.prediction.notes import Notes
    from pymsmgam.prediction.problem import Solver
    from pymsmgam.prediction.profiles import Profiles
    from pymsmgam.prediction.quantities import Quantity
    from pymsmgam.record.contents import Record
    from pymsmgam.simulation.attendance import Seeker

from enum import IntEnum


class Site(IntEnum):
    """Where a component's linear predictors act. They are numbered in this order."""

    RATE = 0  # at every moment, as the transitions' do
    ROW = 1  # on what a row shows
    FIRST = 2  # on the state of a first row
    SUBJECT = 3  # once for each subject, by the covariates of their first row


@dataclass(frozen=True)
class Component:
    """Subclasses are frozen dataclasses, so that models can be compared and hashed."""

    name: ClassVar[str]  # its argument of `Model`, and its kind in a saved file
    site: ClassVar[Site]
    hides: ClassVar[bool] = False  # the true states are hidden, even on first rows
    remembers: ClassVar[bool] = False  # the present state does not tell all that the past does
    remedy: ClassVar[str] = ""  # for a coefficient of its own that is not identified
    in_msm: ClassVar[bool] = False  # `compare_with_msm` can translate it
    when_impossible: ClassVar[str] = ""  # a remedy for a history that cannot occur

    # The statement of the model.

    @property
    def preset(self) -> str | None:
        """The default for `Model.fit`."""
        return None

    @property
    def clock(self) -> str | None:
        """The name that it gives to the time since the present state was entered."""
        return None

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns that it observes beside the state."""
        return ()

    @property
    def latent(self) -> dict[str, Literal["number", "flag"]]:
        """Its unseen variables, which a prediction may be given."""
        return {}

    @property
    def boundaries(self) -> int:
        """Its parameters whose null value is the edge of their range."""
        return 0

    @property
    def uncertain(self) -> set[Label]:
        """The states that a row cannot settle for good, even if they absorb."""
        return set()

    @property
    def derived_from(self) -> dict[str, tuple[str, ...]]:
        """The variables that `extend` adds, and the columns of a first row that each needs."""
        return {}

    def edges(self, specification: Specification) -> list[tuple[int, int]]:
        """For each of its log rates: a loop for visits, or the transition that it adds to."""
        return []

    def predictors(self, specification: Specification) -> list[str]:
        """The labels of its linear predictors."""
        return []

    def blocks(self, specification: Specification, which: range) -> list[Block]:
        """Their coefficients. ``which`` numbers them among all the model's predictors."""
        return []

    def units(self, specification: Specification) -> Floats:
        """The size of a large change in each."""
        return np.ones(len(self.predictors(specification)))

    def initial(self, specification: Specification) -> InitialDistribution | None:
        return None

    def check(self, specification: Specification) -> None:
        """Refuse a statement that makes no sense."""

    # The data.

    def settled(self, specification: Specification, data: PanelData) -> Component:
        """With whatever it leaves for the training data to decide."""
        return self

    def read(self, data: PanelData, warned: bool) -> Rows:
        """The data's rows, with its own columns."""
        return data._rows

    def true_states(self, recorded: Bools, rows: Rows) -> Bools:
        """(states, rows): where subjects may be, given the states that their rows name."""
        return recorded

    def rows_used(
        self, specification: Specification, rows: Rows, recorded: Bools, reached: Bools
    ) -> list[Bools]:
        """For each of its predictors, the rows whose covariates it uses.

        ``reached`` has the states that a subject may pass through before their next row.
        """
        return []

    def extend(self, specification: Specification, sample: Sample) -> Sample:
        """With any variable that it derives for the formulas."""
        return sample

    def renewed(self, specification: Specification, sample: Sample) -> Sample:
        """With those that depend on the rows' times and states, for rows that were simulated."""
        return sample

    def derived(self, sample: Sample, row: Ints, time: Floats) -> dict[str, Floats]:
        """Those variables at some times after some rows, as nearly as the rows tell."""
        return {}

    def ranges(self, sample: Sample) -> dict[str, tuple[float, float]]:
        """Their ranges, where the sample's own are too narrow."""
        return {}

    def typical(self, sample: Sample) -> dict[str, Floats]:
        """Values to build bases on, where those at the rows are not typical of all times."""
        return {}

    def jumps(self, timeline: Timeline) -> tuple[Ints, Floats]:
        """Intervals, and times within them at which one of its rates jumps or bends."""
        return np.empty(0, dtype=np.intp), np.empty(0)

    def observe(
        self, specification: Specification, observations: Observations, rows: Rows
    ) -> Observations:
        """With its emission. ``rows`` are those that close the intervals."""
        return observations

    def check_data(self, design: Design, timeline: Timeline) -> None:
        """Refuse, or warn of, training data that do not suit it."""

    # The fit.

    def likelihood(self, build: Build, options: Builder) -> Build:
        """The way to the likelihood: the same, another, or one that wraps it."""
        return build

    def relabellings(self, design: Design, observations: Observations) -> Iterable[Relabelling]:
        return ()

    def completed(self, record: Record, timeline: Timeline, fitted: Estimate) -> Record:
        """With the arrays that it keeps in ``learnt``, and any other change."""
        return record

    def caution(self, record: Record, timeline: Timeline, fitted: Estimate) -> None:
        """Warn of what the finished fit shows."""

    def tabulated(
        self, record: Record, name: str, table: pd.DataFrame, level: float
    ) -> pd.DataFrame:
        """A table of `Fit`, such as ``coefficients``, with any change to its own rows."""
        return table

    def facts(self, record: Record) -> list[tuple[str, str]]:
        """Its lines of the summary."""
        return []

    # Prediction and simulation. ``predictors`` gives its own, of shape (predictors, rows).

    def averaged(self, design: Design, quantity: Quantity, given: Collection[str]) -> Quantity:
        """Over whichever of its latent variables are not ``given``."""
        return quantity

    def solver(self, specification: Specification, solver: Solver) -> Solver:
        return solver

    def note_profiles(self, record: Record, profiles: Profiles, start: float, notes: Notes) -> None:
        """Note what a prediction assumes, where the profiles hold at ``start``."""

    def profiled(self, profiles: Profiles, start: Floats | float) -> Profiles:
        """With the variables that it derives, for profiles that hold at ``start``."""
        return profiles

    def seeker(self, record: Record, cohort: Followed) -> Seeker | None:
        """What simulates the visits that subjects seek."""
        return None

    def readings(self, matrices: Floats, predictors: Callable[[], Floats]) -> Floats:
        """(true states, recorded states, rows): how the state column reads."""
        return matrices

    def forecast(
        self, mixture: list[tuple[Floats, Floats]], quantiles: Floats
    ) -> dict[str, Floats]:
        """Its columns of a forecast, from pairs of weights (states, rows) and of its predictors."""
        return {}

    @property
    def needed_to_simulate(self) -> list[str]:
        """Numeric columns, beside those of the formulas."""
        return []

    def draw_subjects(
        self,
        record: Record,
        predictors: Callable[[], Floats],
        given: Mapping[str, Floats],
        rng: np.random.Generator,
    ) -> tuple[Floats | float, dict[str, Floats]]:
        """Offsets (predictors, subjects) for new subjects, and their latent values."""
        return 0.0, {}

    def draw_rows(self, rows: Simulated, predictors: Callable[[], Floats]) -> None:
        """Add what it observes to simulated rows."""

    @property
    def table(self) -> str | None:
        """The method of `Fit` that describes it."""
        return None

    def plots(self, specification: Specification) -> list[str]:
        """The functions of `plot` that show it."""
        return []

    # The saved file.

    def to_plain(self) -> dict[str, Any]:
        """These keys are part of the format."""
        raise NotImplementedError

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> Component:
        raise NotImplementedError


def as_pairs(value: Any) -> Any:
    """JSON's keys are text, and states need not be."""
    return (
        [(key, as_pairs(own)) for key, own in value.items()] if isinstance(value, dict) else value
    )


def from_pairs(value: Any) -> Any:
    return {key: from_pairs(own) for key, own in value} if isinstance(value, list) else value
