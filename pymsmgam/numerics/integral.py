"""P together with its integral over the interval, for expected times and visits."""

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.numerics.graph import Graph, multiply

_SHORT = 0.125
_TERMS = 10  # leaves less than 1e-13 at that exposure


def with_integral(graph: Graph, exposure: Floats, decay: Floats) -> tuple[Floats, Floats]:
    """exp(X - dI) and the mean of exp(u (X - dI)) over u in (0, 1), where X = Qt.

    ``decay`` is d: the discount rate times the length of each interval.
    """
    size = (graph.leaving @ exposure).max(axis=0) + decay
    halvings = np.ceil(np.log2(np.maximum(size, _SHORT) / _SHORT)).astype(int)
    identity = np.eye(graph.n_states)[:, :, None]
    decay = np.ldexp(decay, -halvings)
    short = graph.generators(np.ldexp(exposure, -halvings)) - identity * decay
    mean = identity + short / _TERMS
    for order in range(_TERMS - 1, 1, -1):
        mean = multiply(short, mean)
        mean *= 1 / order
        mean += identity
    p = (identity + multiply(short, mean)) * np.exp(decay)
    for level in range(halvings.max()):
        active = np.flatnonzero(halvings > level)
        half, part = p.take(active, axis=2), mean.take(active, axis=2)
        mean[:, :, active] = (part + multiply(half, part) * np.exp(-decay[active])) / 2
        square = multiply(half, half)
        p[:, :, active] = square / square.sum(axis=1, keepdims=True)
        decay[active] *= 2
    return p * np.exp(-decay), mean
