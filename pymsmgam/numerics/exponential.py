"""The matrix exponential of a batch of generators, by the method that suits them."""

from pymsmgam._types import Bools, Floats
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
