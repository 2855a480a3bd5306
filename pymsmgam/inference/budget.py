"""The limit on the work of one fit, counted in evaluations of its likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

MOST_EVALUATIONS = 10_000


class Stage(StrEnum):
    """What a fit is doing. The progress bar and the warnings use these words."""

    CLIMB = "the first climb"
    SMOOTHING = "the choice of smoothing"
    STARTS = "the further starts"
    REFINEMENT = "the refinement of the mesh"
    LIMITS = "the profile limits"


class OutOfBudget(Exception):
    """Raised in place of work that the budget cannot pay for."""


@dataclass
class Budget:
    """Every stage of a fit draws on the same one, so no nesting of loops can outrun it."""

    limit: int = MOST_EVALUATIONS
    report: Callable[[Stage, int], None] | None = None  # is told of each amount spent
    used: int = 0
    stage: Stage = Stage.CLIMB
    ran_out: Stage | None = None  # where it first could not pay

    def spend(self, evaluations: int = 1) -> None:
        """Call this before the work."""
        if self.ran_out or self.used + evaluations > self.limit:
            self.ran_out = self.ran_out or self.stage
            raise OutOfBudget
        self.used += evaluations
        if self.report is not None:
            self.report(self.stage, evaluations)
