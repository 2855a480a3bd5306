"""The likelihood that a model and its settings call for."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias, cast

from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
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
    likelihood = _of_data(design, timeline, options, blocks, estimable)
    for component in design.specification.having(AddsPrior):
        likelihood = WithPrior.of(likelihood, component.prior(design, timeline), design.size)
    return likelihood


def panel_likelihood(design: Design, timeline: Timeline, options: Builder) -> PanelLikelihood:
    """That of the rows alone, with every coefficient an ordinary one."""
    builder: Build = options
    for component in design.specification.having(BuildsLikelihood):
        builder = component.likelihood(builder, options)
    return builder(design, timeline)


def _of_data(
    design: Design, timeline: Timeline, options: Builder, blocks: bool, estimable: bool
) -> ModelLikelihood:
    def build(design: Design) -> PanelLikelihood:
        likelihood = panel_likelihood(design, timeline, options)
        if estimable:
            require_estimable(design, likelihood.coordinates, timeline.sample)
        return likelihood

    if blocks and (likelihood := LevelLikelihood.of(design, timeline, build)):
        return likelihood
    if design.has_many_levels:
        raise ModelError(
            "A random effect with this many levels needs its block structure. For that it must be "
            "on transitions that have an intercept, of one factor that is constant within each "
            "subject, and without sp=0. Otherwise merge levels."
        )
    whole = build(design)
    is_plain = type(whole) in (MarkovLikelihood, ContinuousLikelihood)
    return (is_plain and Collapsed.of(cast(MarkovLikelihood, whole), design, timeline)) or whole
