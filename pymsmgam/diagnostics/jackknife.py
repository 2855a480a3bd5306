"""Standard errors of the Aalen-Johansen estimate, by the infinitesimal jackknife.

The estimate p(t) is the product of p(0) and the matrices I + dA. Its derivative in a subject's
weight is the sum, over the times k at which they are at risk in a state s, of

    p_s(k-) / Y_s(k) * (their own move - row s of I + dA(k)) * P(k, t),

and the variance is the sum of the squares (Glidden, 2002, Biometrics 58:361).
"""

from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.columns import changes
from pymsmgam.numerics import across

_MOST_ENTRIES = 20_000_000
_FEWEST_TIMES = 100


@dataclass(frozen=True)
class Exposures:
    """Intervals at risk, in order of subject. Each covers the times ``first`` to ``after - 1``."""

    subject: Ints
    weight: Floats
    held: Ints
    entered: Ints
    first: Ints
    after: Ints
    initial: Bools  # it counts in the starting shares


def standard_errors(
    spells: Exposures,
    initial: Floats,
    estimate: Floats,
    moves: Floats,
    at_risk: Floats,
    index: Ints,
) -> Floats:
    """(index, states). Among very many times, they are interpolated between some."""
    states, intervals = len(initial), across.total(len(spells.held))
    most = max(_MOST_ENTRIES // (states * max(len(moves) * states, intervals)), 1)
    count = min(len(index), max(most, _FEWEST_TIMES))
    exact = index[np.linspace(0, len(index) - 1, count).round().astype(np.intp)]
    before = np.vstack([initial / initial.sum(), estimate[:-1]]) / np.where(
        at_risk > 1e-9, at_risk, np.inf
    )
    batches = np.split(exact, np.arange(most, count, most))
    errors = np.sqrt(
        across.total(lambda: np.vstack([_at(spells, initial, before, moves, x) for x in batches]))
    )
    return np.transpose([np.interp(index, exact, column) for column in errors.T])


def _at(spells: Exposures, initial: Floats, before: Floats, moves: Floats, index: Ints) -> Floats:
    """The variances, as far as these spells make them."""
    steps, states = before.shape
    onward = np.zeros((steps + 1, states, len(index), states))  # P(k-, t), from each state
    current, identity = onward[-1].copy(), np.eye(states)[:, None]
    for k in range(index.max(), -1, -1):
        current[:, index == k] = identity
        onward[k] = current = (moves[k] @ current.reshape(states, -1)).reshape(current.shape)
    counts = (np.arange(steps)[:, None] <= index)[:, None, :, None]
    after = (
        np.where((np.arange(steps)[:, None] == index)[:, None, :, None], identity, onward[1:])
        * counts
    )
    staying = np.cumsum(before[:, :, None, None] * (after - onward[:-1]), axis=0)
    staying = np.concatenate([np.zeros_like(staying[:1]), staying])
    held, last = spells.held, np.maximum(spells.after - 1, 0)
    slopes = staying[spells.after, held] - staying[spells.first, held]
    slopes += before[last, held, None, None] * (after[last, spells.entered] - after[last, held])
    mean = np.tensordot(initial / initial.sum(), onward[0], 1)
    slopes[spells.initial] += (onward[0, held[spells.initial]] - mean) / initial.sum()
    heads = np.flatnonzero(changes(spells.subject))
    return np.tensordot(spells.weight[heads], np.add.reduceat(slopes, heads) ** 2, 1)
