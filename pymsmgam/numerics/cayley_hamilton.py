"""P and its derivatives for a few states with cycles, as a polynomial in Q.

A matrix B of order n satisfies its characteristic polynomial, so the power series of exp(B)
reduces to n terms (Moler and Van Loan, 2003, SIAM Review 45:3, method 8). The series is then summed
on numbers and not on matrices. No eigenvalue is needed, so none can be repeated or complex.

Dividing the series by the characteristic polynomial gives exp = c + chi * q. The derivative of
exp(B) along W is that of c(B), plus q(B) times that of chi(B). By Jacobi's formula the last is a
polynomial in B too.
"""

from functools import cache, cached_property

import numpy as np
from scipy import special

from pymsmgam._types import Floats, Ints
from pymsmgam.numerics.graph import Graph, multiply, push
from pymsmgam.numerics.series import terms_needed

MOST_STATES = 5  # past this, the series on vectors costs less
MOST_EXPOSURE = 1e4  # each squaring doubles the rounding error, and this allows twelve
_SHORT = 2.0  # up to this exit exposure, cancellation costs an entry less than two digits
_SERIES = 1 / special.factorial(np.arange(80))  # the coefficients of exp


@cache
def _entries(graph: Graph) -> Floats:
    """The matrix (entries, edges) from the exposures to Qt, without the last state."""
    return graph.generators(np.eye(len(graph.edges)))[:-1, :-1].reshape(-1, len(graph.edges))


class CayleyHamilton:
    """The `Propagator` among all states of a graph but the last, which must absorb."""

    def __init__(self, graph: Graph, exposure: Floats) -> None:
        self._graph, self._exposure = graph, exposure
        states = graph.n_states - 1
        exits = (graph.leaving @ exposure).max(axis=0)
        self._long = np.flatnonzero(exits > _SHORT)
        self._halvings = np.ceil(np.log2(exits[self._long] / _SHORT)).astype(int)
        if len(self._long):
            self._exposure = exposure.copy()
            self._exposure[:, self._long] *= 0.5**self._halvings

        # Taking the mean eigenvalue off the diagonal shortens the series.
        centred = (_entries(graph) @ self._exposure).reshape(states, states, -1)
        mean = self._exposure.sum(axis=0) / -states
        for state in range(states):
            centred[state, state] -= mean
        self._powers = [centred]
        for _ in range(states - 2):
            self._powers.append(multiply(self._powers[-1], centred))
        self._reduction = _reduction(self._powers)

        degrees = np.arange(states, 1, -1)
        radius = (np.abs(self._reduction).max(axis=1) ** (1 / degrees)).sum()
        # An entry's series starts only at the length of the path that leads to it.
        count = max(terms_needed(float(radius)), states) + states
        series = _SERIES[:count, None] * np.exp(mean)
        self._remainder, self._quotient = _divide(series, self._reduction)

    def matrices(self) -> Floats:
        return self._squared[0]

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        whole, levels = self._squared
        weight = before[:, None] * after[None]  # of each entry of P in the result
        for active, half in reversed(levels):
            part, turned = weight.take(active, axis=2), half.transpose(1, 0, 2)
            weight[:, :, active] = multiply(part, turned) + multiply(turned, part)
        by_entry = self._derivative(weight).reshape(-1, before.shape[1])
        return push(before, whole), (_entries(self._graph).T @ by_entry) * self._exposure

    @cached_property
    def _squared(self) -> tuple[Floats, list[tuple[Ints, Floats]]]:
        """P; and for each squaring, the intervals that took part and their matrices before it."""
        whole, levels = self._polynomial(self._remainder), []
        for level in range(self._halvings.max(initial=0)):
            active = self._long[self._halvings > level]
            half = whole.take(active, axis=2)
            levels.append((active, half))
            whole[:, :, active] = multiply(half, half)
        return whole, levels

    @cached_property
    def _reduced_quotient(self) -> Floats:
        return _divide(self._quotient, self._reduction)[0]

    def _polynomial(self, coefficients: Floats) -> Floats:
        total = self._powers[0] * coefficients[1]
        for power, coefficient in zip(self._powers[1:], coefficients[2:], strict=True):
            total += power * coefficient
        for state in range(len(total)):
            total[state, state] += coefficients[0]
        return total

    def _derivative(self, weight: Floats) -> Floats:
        """The gradient in Qt of the weighted sum of the entries of exp(Qt)."""
        states, turned = len(weight), self._powers[0].transpose(1, 0, 2)
        total = one_sided = weight * self._remainder[-1]
        for coefficient in self._remainder[-2:0:-1]:  # Horner's rule, from both sides
            one_sided = multiply(one_sided, turned) + weight * coefficient
            total = multiply(turned, total) + one_sided

        traces = [weight.trace(), *(np.einsum("ijn,ijn->n", x, weight) for x in self._powers)]
        product = np.zeros((2 * states - 1, weight.shape[2]))
        for degree in range(states):
            jacobi = traces[states - 1 - degree]
            for power in range(states - 2 - degree):
                jacobi = jacobi - self._reduction[degree + power + 1] * traces[power]
            product[degree : degree + states] += jacobi * self._reduced_quotient
        total += self._polynomial(_divide(product, self._reduction)[0]).transpose(1, 0, 2)
        return total


def _reduction(powers: list[Floats]) -> Floats:
    """The r with B^n = sum of r_j B^j over j < n - 1, for B of trace zero: Newton's identities."""
    traces = {k: np.einsum("ijn,jin->n", x, powers[0]) for k, x in enumerate(powers, start=2)}
    found: dict[int, Floats] = {}
    for k, trace in traces.items():
        found[k] = (trace - sum(found[m] * traces[k - m] for m in range(2, k - 1))) / k
    return np.array(list(found.values())[::-1])


def _divide(coefficients: Floats, reduction: Floats) -> tuple[Floats, Floats]:
    """The remainder and quotient of polynomials over the characteristic ones, in place."""
    states = len(reduction) + 1
    for degree in range(len(coefficients) - 1, states - 1, -1):
        coefficients[degree - states : degree - 1] += reduction * coefficients[degree]
    return coefficients[:states], coefficients[states:]
