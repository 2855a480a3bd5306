"""The likelihood that a model and its settings call for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias, cast

from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.priors import NormalPriors
from pymsmgam.likelihood.collapsed import Collapsed
from pymsmgam.likelihood.continuous import ContinuousLikelihood
from pymsmgam.likelihood.features import assemble, require_estimable
from pymsmgam.likelihood.levels import LevelLikelihood
from pymsmgam.likelihood.markov import MarkovLikelihood
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.likelihood.with_prior import AddsPrior, WithPrior


@dataclass(frozen=True)
class Builder:
    """Builds the Markov likelihood. A component may put another builder in its place."""

    continuous: bool
    method: str
    threads: int = 1

    def __call__(self, design: Design, timeline: Timeline) -> PanelLikelihood:
        """Rates that are constant between rows need no mesh."""
        if self.continuous and timeline.sample.moving & set(design.used_by(design.intensities)):
            return ContinuousLikelihood.of(design, timeline, self.method, self.threads)
        return assemble(design, timeline, self.method, self.threads)


Build: TypeAlias = Callable[[Design, Timeline], PanelLikelihood]


class BuildsLikelihood(ABC):
    """The role of a component that replaces the Markov likelihood, or wraps it."""

    @abstractmethod
    def likelihood(self, build: Build, options: Builder) -> Build:
        """Its way to a likelihood. ``build`` is that of the components before it."""


def likelihood_of(
    design: Design,
    timeline: Timeline,
    options: Builder,
    blocks: bool = False,
    estimable: bool = False,
) -> ModelLikelihood:
    """The likelihood of a design on some data, on its first mesh.

    ``blocks`` allows the levels of a random effect to be set apart. ``estimable`` refuses terms
    that are collinear.
    """
    found = of_rows(design, timeline, options, blocks)
    if estimable:
        require_identified(design, found.coordinates, timeline.sample)
    likelihood: ModelLikelihood = found
    if type(found) in (MarkovLikelihood, ContinuousLikelihood):
        likelihood = Collapsed.of(cast(MarkovLikelihood, found), design, timeline) or found
    return with_priors(likelihood, design, priors_of(design, timeline))


def of_rows(
    design: Design, timeline: Timeline, options: Builder, blocks: bool
) -> PanelLikelihood | LevelLikelihood:
    """That of the rows alone, each taken as it is."""
    builder: Build = options
    for component in design.specification.having(BuildsLikelihood):
        builder = component.likelihood(builder, options)
    if blocks and (likelihood := LevelLikelihood.of(design, timeline, builder)):
        return likelihood
    if design.has_many_levels:
        raise ModelError(
            "A random effect with this many levels needs its block structure. For that it must be "
            "on transitions that have an intercept, of one factor that is constant within each "
            "subject, and without sp=0. Otherwise merge levels."
        )
    return builder(design, timeline)


def require_identified(
    design: Design, coordinates: Coordinates | BlockCoordinates, sample: Sample | None
) -> None:
    """Refuse terms that are collinear. With a ``sample``, the error can name empty cells."""
    if isinstance(coordinates, BlockCoordinates):
        apart = {s.basis for s in design.smooths if s.span.start in coordinates.index[:, 0]}
        design, coordinates = design.without(apart), coordinates.dense
    require_estimable(design, coordinates, sample)


def priors_of(design: Design, timeline: Timeline) -> list[NormalPriors]:
    return [
        component.prior(design, timeline) for component in design.specification.having(AddsPrior)
    ]


def with_priors(
    likelihood: ModelLikelihood, design: Design, priors: Iterable[NormalPriors]
) -> ModelLikelihood:
    for prior in priors:
        likelihood = WithPrior.of(likelihood, prior, design.size)
    return likelihood
