"""The role of a component that adds to what a row shows."""

from abc import ABC, abstractmethod

from pymsmgam._types import Bools
from pymsmgam.data.rows import Rows
from pymsmgam.design.specification import Specification
from pymsmgam.likelihood.observations import Observations


class UsesRows(ABC):
    """Its predictors take their covariates from some rows only."""

    @abstractmethod
    def rows_used(
        self, specification: Specification, rows: Rows, recorded: Bools, reached: Bools
    ) -> list[Bools]:
        """For each of its predictors, the rows whose covariates it uses.

        ``reached`` has the states that a subject may pass through before their next row.
        """


class Observes(UsesRows):
    """It adds an emission, or the distribution of first states."""

    @property
    def when_impossible(self) -> str:
        """A remedy for a history that cannot occur."""
        return ""

    @abstractmethod
    def observe(
        self, specification: Specification, observations: Observations, rows: Rows
    ) -> Observations:
        """With its part. ``rows`` are those that close the intervals."""
