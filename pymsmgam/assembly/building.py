"""The likelihood that a model and its settings call for."""

from pymsmgam.assembly.exact import ExactLikelihood
from pymsmgam.assembly.features import assemble, require_estimable
from pymsmgam.assembly.semi_markov import CheckedSemiMarkov
from pymsmgam.assembly.timeline import Timeline
from pymsmgam.design.design import Design
from pymsmgam.estimation.likelihoods.histories import Histories


def likelihood_of(
    design: Design, timeline: Timeline, exact: bool, method: str, threads: int = 1
) -> Histories:
    """Rates that are constant between rows are exact without a mesh."""
    if design.specification.clocked.any():
        return CheckedSemiMarkov.of(design, timeline, threads)
    if exact and timeline.sample.moving & set(design.used_by(design.rates)):
        return ExactLikelihood.of(design, timeline, method, threads)
    return assemble(design, timeline, method, threads)


def estimable_likelihood(
    design: Design, timeline: Timeline, exact: bool, method: str, threads: int = 1
) -> Histories:
    """`likelihood_of`, refusing terms that are collinear."""
    likelihood = likelihood_of(design, timeline, exact, method, threads)
    require_estimable(design, likelihood.coordinates)
    return likelihood
