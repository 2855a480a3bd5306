"""A fit joined to data again."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.assembly.building import likelihood_of
from pymsmgam.assembly.exact import tolerance
from pymsmgam.assembly.grouped import grouped_likelihood
from pymsmgam.assembly.timeline import Timeline, sample_for
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import LONE, Sample
from pymsmgam.errors import DataError
from pymsmgam.estimation.likelihood import Likelihood, Point
from pymsmgam.estimation.likelihoods.histories import Histories
from pymsmgam.record.contents import Record


@dataclass(frozen=True)
class Context:
    record: Record
    sample: Sample

    @classmethod
    def of(cls, record: Record, data: PanelData, warned: bool) -> "Context":
        design = record.design
        if isinstance(data, PanelData) and data._time != design.time:
            raise DataError(
                f"The fit's time column is {design.time!r}. Rename {data._time!r} to it."
            )
        lone_rows = LONE not in dict(record.account.dropped)  # as a fit of version 1 may have
        return cls(
            record, sample_for(design.specification, data, design.variables, warned, lone_rows)
        )

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(
            self.record.design.specification, self.sample, self.record.settings.edges
        )

    @cached_property
    def likelihood(self) -> Histories:
        design, settings = self.record.design, self.record.settings
        if design.has_many_levels:
            grouped = grouped_likelihood(design, self.timeline, settings.exact, settings.method, 1)
            assert grouped is not None
            return grouped.shifted(self.record.theta[grouped.coordinates.index])
        likelihood = likelihood_of(design, self.timeline, settings.exact, settings.method)
        return likelihood.accurate_at(self.record.theta)

    @property
    def gamma(self) -> Floats:
        theta, levels = self.record.theta, self.record.levels
        theta = theta if levels is None else np.delete(theta, levels.index.ravel())
        return self.likelihood.coordinates.theta_to_gamma @ theta

    def at_optimum(self) -> tuple[Likelihood, Point]:
        """The fit's own likelihood at its estimate. Refuses any other data."""
        self.record.design.require_dense("A refit or a measure of influence")
        if self.sample.fingerprint() == self.record.account.fingerprint:
            likelihood = self.likelihood
            point = likelihood.at(likelihood.coordinates.phi_of(self.record.theta))
            slack = 2 * (tolerance(self.timeline) + self.record.search.error)
            if np.isclose(
                point.loglik, self.record.loglik, 1e-7, slack * self.record.settings.exact
            ):
                return likelihood, point
        raise DataError("This needs the very data that the model was fitted to, and these differ.")

    def decoded(self) -> tuple[Floats, Ints]:
        """For each row, the chance of each true state (states, rows), and the likeliest path."""
        found, timeline = self.likelihood.decoded(self.gamma), self.timeline
        rows = len(self.sample.rows)
        chances, path = (
            np.empty((found.probabilities.shape[1], rows)),
            np.empty(rows, dtype=np.intp),
        )
        for side, own in enumerate((timeline.opening_row, timeline.closing_row)):
            chances[:, own], path[own] = found.probabilities[side], found.path[side]
        return chances, path
