"""Gauss rules on a panel of time, and the exits that competing hazards give on one."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from pymsmgam._types import Floats

SIZES = (3, 4, 6, 8, 12, 16, 24, 32, 48)
"""The numbers of nodes that refinement steps through."""

LARGEST_LOG_RATE = 200.0


@dataclass(frozen=True)
class Rule:
    """Nodes on (0, 1). A graded rule crowds them at both ends, for a hazard such as Weibull's."""

    nodes: Floats
    rest: Floats  # one minus each node, without cancellation
    weights: Floats
    cumulative: Floats  # times weighted values, gives the integral up to each node
    # (i, j, k): the share that node j takes of a mass at node k of the stretch after node i
    deposits: Floats

    def __len__(self) -> int:
        return len(self.nodes)


@cache
def gauss_rule(size: int, graded: bool, densities: bool = False) -> Rule:
    """With ``densities``, what a mass goes on to be multiplied by may be infinite at the end."""
    z, weights = legendre.leggauss(size)
    y, power = (z + 1) / 2, int(np.log2(size) + 0.5) if graded else 1
    nodes = special.betainc(power, power, y)
    stretch = (y * (1 - y)) ** (power - 1) / special.beta(power, power)
    lagrange = np.linalg.inv(legendre.legvander(z, size - 1))
    integrals = legendre.legvander(z, size) @ legendre.legint(lagrange, lbnd=-1)

    rest = nodes[::-1]
    later = 1 - 2 * special.betaincinv(power, power, np.outer(rest, rest))
    deposits = (legendre.legvander(later, size - 1) @ lagrange).swapaxes(1, 2)
    if graded and densities:
        deposits = deposits * np.sqrt(rest[:, None] / (rest[:, None, None] * rest))
    stretched = weights * stretch
    return Rule(
        nodes,
        rest,
        stretched / stretched.sum(),
        integrals / weights,
        deposits.astype(float, order="C"),
    )


class Exits:
    """What becomes of a unit mass in one state, over some stretches of time.

    The exits are scaled to sum to one minus the survival. The probabilities are then proper at any
    rates, so neither an optimiser nor an extreme draw can gain from an error of quadrature.
    """

    def __init__(self, rule: Rule, exposure: Floats) -> None:
        """``exposure`` is rate times weight times length, of shape (edges, nodes, stretches)."""
        self._rule, self._exposure = rule, exposure
        by_node = exposure.sum(axis=0)
        total, cumulative = by_node.sum(axis=0), rule.cumulative @ by_node
        waiting = np.exp(cumulative.min(axis=0) - cumulative)
        self.survival, self._leaving = np.exp(-total), -np.expm1(-total)
        waiting *= self._leaving / np.maximum(np.einsum("kn,kn->n", by_node, waiting), 1e-300)
        self.probabilities = exposure * waiting  # of leaving along each edge at each node

    def gradient(self, by_survival: Floats, by_probability: Floats) -> Floats:
        """From derivatives in `survival` and `probabilities` to those in the log rates."""
        weighted = by_probability * self.probabilities
        mean = weighted.sum(axis=(0, 1)) / np.maximum(self._leaving, 1e-300)
        weighted -= mean * self.probabilities
        by_node = (mean - by_survival) * self.survival - self._rule.cumulative.T @ weighted.sum(0)
        weighted += self._exposure * by_node
        return weighted
