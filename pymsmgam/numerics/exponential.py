"""The matrix exponential of a batch of generators, by the method that suits them."""

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.numerics.cayley_hamilton import MOST_EXPOSURE, MOST_STATES, CayleyHamilton
from pymsmgam.numerics.eigen import General, Triangular
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.propagator import Propagator, Split, Staying
from pymsmgam.numerics.series import series

METHODS = ("auto", "eigen", "series")


def propagator(
    graph: Graph, rates: Floats, lengths: Floats, method: str = "auto", stay: Bools | None = None
) -> Propagator:
    """The propagator for intervals with constant rates; ``stay`` marks those without a move."""
    if stay is not None and stay.any():
        still = Staying(graph, (rates * lengths).compress(stay, axis=1))
        if stay.all():
            return still
        rest = propagator(graph, rates.compress(~stay, axis=1), lengths[~stay], method)
        return Split(stay, still, rest)
    if method != "series" and graph.acyclic:
        return Triangular(graph, rates * lengths)
    # LAPACK takes several times as long for one matrix as the series does for one interval.
    if method == "eigen":
        return General(graph, rates, lengths)
    return series(graph, rates * lengths)


def leaking_propagator(
    graph: Graph, rates: Floats, lengths: Floats, method: str, stay: Bools
) -> Propagator:
    """As `propagator`, among all states but the last: a sink, for probability that is of no use."""
    if method != "auto" or graph.acyclic or graph.n_states - 1 > MOST_STATES:
        return _WithoutSink(propagator(graph, rates, lengths, method, stay))
    exposure = rates * lengths
    suited = (exposure.sum(axis=0) <= MOST_EXPOSURE) & ~(stay & (lengths > 0))
    if suited.all():
        return CayleyHamilton(graph, exposure)
    others = rates.compress(~suited, axis=1), lengths[~suited], method, stay[~suited]
    rest = _WithoutSink(propagator(graph, *others))
    if not suited.any():
        return rest
    return Split(suited, CayleyHamilton(graph, exposure.compress(suited, axis=1)), rest)


class _WithoutSink:
    """A `Propagator` without its last state."""

    def __init__(self, whole: Propagator) -> None:
        self._whole = whole

    def matrices(self) -> Floats:
        return self._whole.matrices()[:-1, :-1]

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        nothing = np.zeros((1, before.shape[1]))
        reached, gradient = self._whole.sensitivity(
            np.concatenate([before, nothing]), np.concatenate([after, nothing])
        )
        return reached[:-1], gradient
