"""A fit joined to data again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymsmgam._types import Floats, Ints
from pymsmgam.data.panel import PanelData, checked_panel
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.data.sample import Sample
from pymsmgam.data.scheme import read_as
from pymsmgam.data.selection import LONE, Lone
from pymsmgam.errors import DataError
from pymsmgam.inference.priors import without_prior
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.predictors import Offsets
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.batch import at_estimate
from pymsmgam.prediction.notes import Notes
from pymsmgam.record.contents import IN_SHARDS, Record

Scalar = TypeVar("Scalar", bound=np.generic)


@dataclass(frozen=True)
class Context:
    record: Record
    sample: Sample
    quadrature: Quadrature | None = None  # of the fit, if these are its very rows

    @classmethod
    def of(cls, record: Record, data: PanelData, warned: bool, everyone: bool = False) -> "Context":
        """``everyone`` keeps the subjects who have a single row."""
        specification = record.design.specification
        lone: Lone | None = (
            "none" if LONE in dict(record.totals.dropped) else None
        )  # as in version 1
        if everyone:
            lone = "living" if specification.hidden else "all"
        sample = sample_for(specification, data, record.design.variables, warned, lone)
        return cls(record, sample.normalised() if record.settings.replicates else sample)

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.record.design.specification, self.sample, self.record.settings.cuts)

    @cached_property
    def likelihood(self) -> ModelLikelihood:
        """On the fit's own mesh if that is known, and otherwise refined at the estimate."""
        first = self.first_likelihood()
        if self.quadrature is not None:
            return first.on(self.quadrature)
        return first.accurate(self.record.theta, first.tolerance)[0]

    def aligned(self, marks: Floats | None = None) -> "Context":
        """As `Sample.aligned`, for the checks that compare times."""
        sample = self.sample.aligned(marks)
        unmoved = np.array_equal(sample.rows.time, self.sample.rows.time)
        return self if unmoved else Context(self.record, sample)

    def first_likelihood(self) -> ModelLikelihood:
        """On a mesh that has not been checked, for a refit that will do so itself."""
        return self.record.settings.likelihood(self.record.design.for_any_rows, self.timeline)

    def sequential(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each value of any unseen effect: weighted `predicted`, and offsets (predictors,
        intervals).
        """
        likelihood, gamma = self.likelihood.given(self.record.theta)
        for weight, probabilities, entries, offsets in likelihood.sequential(gamma):
            yield (
                weight * probabilities,
                weight * entries,
                self.unseen(offsets, likelihood.offsets, likelihood.observations.subject),
            )

    def unseen(self, offsets: Offsets, counted: Offsets, subject: Ints) -> Floats:
        """What a variant's unseen effects add to the design's predictors, for some subjects.

        ``counted`` are the offsets of the likelihood that it is a variant of. They hold the levels
        of a large random effect, which the design's predictors have already.
        """
        units = self.record.design.specification.units
        added = np.zeros((len(units), len(subject)))
        if offsets is not None:
            added[: len(offsets)] = offsets[:, subject]
        if counted is not None:
            added[: len(counted)] -= counted[:, subject]
        return added * units[:, None]

    def logliks(self) -> Floats:
        """Of each subject, without their weight."""
        likelihood, gamma = self.likelihood.given(self.record.theta)
        observations = likelihood.observations
        return (
            np.bincount(observations.subject, likelihood.by_interval(gamma))
            / observations.subject_weight
        )

    def at_optimum(self) -> tuple[ModelLikelihood, Point]:
        """The fit's own likelihood at its estimate. Refuses any other data."""
        totals, rows = self.record.totals, self.sample.rows
        if totals.fingerprint.startswith(IN_SHARDS):
            are_alike = rows.how_many(~rows.first) == totals.intervals
        else:
            are_alike = self.sample.fingerprint() == totals.fingerprint
        return require_optimum(self.record, are_alike, lambda: self.likelihood)

    def decoded(self) -> tuple[Floats, Ints]:
        """The probabilities (states, rows) of the true states, and the likeliest path."""
        likelihood, gamma = self.likelihood.given(self.record.theta)
        ends = likelihood.decoded(gamma)
        return self.by_row(ends.probabilities), self.by_row(ends.path)

    def by_row(self, ends: NDArray[Scalar]) -> NDArray[Scalar]:
        """From values at the start and the end of each interval."""
        values = np.empty((*ends.shape[1:-1], len(self.sample.rows)), dtype=ends.dtype)
        values[..., self.timeline.opening_row], values[..., self.timeline.closing_row] = ends
        return values

    def starting(self) -> Floats:
        """(states, subjects): the first row's state, or a hidden model's initial distribution."""
        design, observations, sample = self.record.design, self.timeline.observations, self.sample
        probabilities = observations.sets[:, sample.rows.state[sample.rows.first]]
        if design.specification.hidden and design.specification.origin is not None:
            first_rows = sample.take(sample.rows.first)
            blank = first_rows.rows.blanked(np.ones(len(first_rows.rows), dtype=bool))
            censored = sample.censored | {UNKNOWN: design.specification.states}
            unseen = replace(first_rows, rows=blank, censored=censored)
            probabilities = Context(self.record, unseen).decoded()[0]
        elif design.specification.hidden:
            first = {name: values[sample.rows.first] for name, values in sample.columns.items()}
            logits = at_estimate(self.record, design.initial, first, Notes())
            probabilities = observations.initial.probabilities(logits)
        return probabilities / probabilities.sum(axis=0)


def require_optimum(
    record: Record, are_alike: bool, build: Callable[[], ModelLikelihood]
) -> tuple[ModelLikelihood, Point]:
    """Data that look like those of a fit must also give its log-likelihood."""
    if are_alike:
        likelihood = build()
        point = likelihood.at(likelihood.coordinates.phi_of(record.theta))
        slack = 2 * (likelihood.tolerance + record.search.error) * record.settings.continuous
        if np.isclose(without_prior(likelihood, point), record.loglik, 1e-7, slack):
            return likelihood, point
    raise DataError("This needs the very data that the model was fitted to, and these differ.")


def as_fitted(record: Record, data: PanelData) -> PanelData:
    """New data, read with the fit's own scheme."""
    design, totals, settings = record.design, record.totals, record.settings
    if checked_panel(data)._time != design.time:
        raise DataError(f"The fit's time column is {design.time!r}. Rename {data._time!r} to it.")
    labels = {
        "exact_death": totals.exact_death,
        "censored": dict(totals.censored),
        "rising": totals.rising,
    }
    frozen = not settings.continuous and settings.cuts is None
    return read_as(data, totals.scheme | labels, () if frozen else design.variables)


def panel_for(record: Record, frame: pd.DataFrame) -> PanelData:
    """A frame with the columns of a fit's own data, as panel data."""
    totals, censored = record.totals, dict(record.totals.censored)
    options: dict[str, Any] = {
        name: totals.scheme[name] for name in ("unit", "origin") if name in totals.scheme
    }
    if (origin := options.get("origin", "first")) != "first" and origin not in frame:
        options["origin"] = pd.Timestamp(origin)
    if frame.get(record.design.time, pd.Series([0.0])).dtype.kind in "iuf":
        options = {}
    if UNKNOWN not in censored:
        options |= {
            "exact_death": totals.exact_death,
            "censored": censored,
            "exact_entry": totals.scheme.get("exact_entry"),
        }
    state = None if UNKNOWN in censored else totals.state
    return PanelData(frame, subject=totals.subject, time=record.design.time, state=state, **options)
