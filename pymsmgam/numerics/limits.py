"""Where a chain with constant rates ends up, and what it does on the way."""

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.numerics.graph import Graph


def _solve_negated(q: Floats, discount: float) -> Floats:
    """(discount I - Q)^-1 for matrices (n, s, s). The margin covers exits lost to rounding."""
    identity = np.eye(q.shape[1])
    return np.maximum(np.linalg.inv(discount * identity - q * (1 + 4e-16 * identity)), 0)


def time_spent(graph: Graph, rates: Floats, discount: float) -> Floats:
    """Expected discounted time in each state (column) from each (row).

    Undiscounted time in recurrent states is infinite, and is left as zero for the caller.
    """
    q = graph.generators(rates).transpose(2, 0, 1)
    kept = np.flatnonzero(~graph.recurrent | (discount > 0))
    spent = np.zeros_like(q)
    spent[:, kept[:, None], kept] = _solve_negated(q[:, kept[:, None], kept], discount)
    return spent.transpose(1, 2, 0) * graph.reach[:, :, None]


def eventual(graph: Graph, rates: Floats) -> Floats:
    """The limit of P: the probability of entering each closed class, times its equilibrium."""
    q = graph.generators(rates).transpose(2, 0, 1)
    equilibrium = np.zeros_like(q)
    for members in {tuple(np.flatnonzero(row)) for row in graph.reach[graph.recurrent]}:
        states = np.array(members)
        balance = q[:, states[:, None], states].transpose(0, 2, 1).copy()
        balance[:, 0] = 1
        equilibrium[:, states[:, None], states] = np.linalg.inv(balance)[:, None, :, 0]
    entering = time_spent(graph, rates, 0).transpose(2, 0, 1) @ (q * graph.recurrent)
    return ((entering + np.diag(graph.recurrent)) @ equilibrium).transpose(1, 2, 0)
