"""Draws from a posterior that is not normal.

Draws from a `Copula` are weighted by importance. Where the weights are too uneven, by the Pareto
shape of their tail (Vehtari and others, 2024, JMLR 25:72) or by their effective number, Hamiltonian
Monte Carlo (Neal, 2011) runs in the copula's normal deviates, in which the posterior is nearly
round.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from pymsmgam._types import Floats, Ints
from pymsmgam.inference.copula import Copula

KEPT = 1000  # draws
ENOUGH = 100  # effective draws, below which limits are in doubt
_WANTED, _BATCH = 400, 128  # effective draws, and the proposals between looks at the weights
_MOST_SHAPE, _LEAST_YIELD = 0.7, 0.08
_TAILS = 30  # degrees of freedom, of proposals that reach a little further than the copula
_WARM_UP, _PATH, _MOST_LEAPS, _ACCEPTED = 60, 1.5, 10, 0.75
_RESHAPED_AGAIN = 0.5
_PATIENCE = 6  # batches, after which `ENOUGH` will do
_LEAST_FOR_A_CHAIN = 3000  # evaluations
_ENOUGH_IN_A_CHAIN = 50  # for its worst coordinate; a quantity mixes many


class Density(Protocol):
    """A log posterior in ``theta``, up to a constant. It is -inf where it cannot be computed."""

    def value(self, theta: Floats) -> float: ...

    def with_gradient(self, theta: Floats) -> tuple[float, Floats]: ...


@dataclass(frozen=True)
class Draws:
    thetas: Floats  # (coefficients, KEPT), of equal weight and in random order
    reliable: bool
    worst: int  # the coordinate that the proposal suited least


def sample(
    density: Density, copula: Copula, weak: Ints, most: int, rng: np.random.Generator
) -> Draws:
    """With about ``most`` evaluations. The ``weak`` coordinates are reshaped first."""
    moves = np.zeros(len(copula.mixing))
    for again in (False, True):
        for j in weak[moves[weak] > _RESHAPED_AGAIN] if again else weak:
            copula, moves[j] = copula.reshaped(density.value, int(j))
    from scipy.stats import qmc  # slow to import, and rarely needed

    size = len(copula.mixing)
    evenly = qmc.Sobol(size + 1, seed=rng)  # its points spread more evenly than random ones
    normals, logs = np.empty((0, size)), np.empty(0)
    while True:
        points = evenly.random(_BATCH).clip(1e-12, 1 - 1e-12)
        new = special.ndtri(points[:, :-1]) / np.sqrt(
            special.chdtri(_TAILS, points[:, -1:]) / _TAILS
        )
        thetas, jacobians = copula.theta(new)
        proposed = -(_TAILS + size) / 2 * np.log1p((new**2).sum(axis=1) / _TAILS)
        values = np.array([density.value(theta) for theta in thetas]) + jacobians - proposed
        normals, logs = np.vstack([normals, new]), np.r_[logs, values]
        weights = special.softmax(np.maximum(logs, -1e300))
        worth = 1 / float(weights @ weights)
        hopeless = len(logs) >= 2 * _BATCH and worth < _LEAST_YIELD * len(logs)
        passable = len(logs) >= _PATIENCE * _BATCH and worth >= ENOUGH
        if worth >= _WANTED or passable or hopeless or len(logs) >= most:
            break
    worst = int(np.argmax(np.abs(weights @ (normals @ copula.mixing.T) ** 2 - 1)))
    reliable = worth > len(logs) / 2 or (worth >= ENOUGH and pareto_shape(weights) < _MOST_SHAPE)
    if not reliable and most >= _LEAST_FOR_A_CHAIN:
        chain = _hamiltonian(density, copula, normals[weights.argmax()], most, rng)
        worths = _effective(chain @ copula.mixing.T)
        thetas = copula.theta(chain[rng.permutation(np.arange(KEPT) % len(chain))])[0]
        return Draws(thetas.T, bool(worths.min() >= _ENOUGH_IN_A_CHAIN), int(worths.argmin()))
    if not reliable:
        weights = _tempered(logs)
    marks = (np.arange(KEPT) + rng.random()) / KEPT
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(logs) - 1)
    return Draws(copula.theta(normals[rng.permutation(chosen)])[0].T, reliable, worst)


def _tempered(logs: Floats) -> Floats:
    """Weights, flattened until many draws count. Those of no likelihood still do not."""
    for power in 0.8 ** np.arange(20):
        weights = special.softmax(power * np.maximum(logs, -1e6))
        if 1 / (weights @ weights) > len(logs) / 4:
            break
    return weights


def pareto_shape(weights: Floats) -> float:
    """Of the largest weights, by Zhang and Stephens (2009, Technometrics 51:316)."""
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    tail = np.sort(weights)[-count - 1 :]
    if not (excess := tail[1:] - tail[0])[count // 4] > 0:
        return np.inf
    points = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (
        3 * excess[count // 4]
    )
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = special.softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())


def _hamiltonian(
    density: Density, copula: Copula, start: Floats, most: int, rng: np.random.Generator
) -> Floats:
    """The chain of normal deviates. A leap is tuned first, on draws that are dropped."""

    def at(normals: Floats) -> tuple[float, Floats]:
        theta, jacobian = copula.theta(normals)
        value, gradient = density.with_gradient(theta)
        return value + float(jacobian), copula.gradient(normals, gradient)

    place, (value, gradient), length, used = start, at(start), 0.4, 0
    chain: list[Floats] = []
    while len(chain) < _WARM_UP + KEPT and (used < most or len(chain) < 3 * _WARM_UP):
        momentum, leap = rng.standard_normal(len(place)), length * rng.uniform(0.7, 1.3)
        energy, trial, slope = momentum @ momentum / 2 - value, place, gradient
        for _ in range(min(int(np.ceil(_PATH / length)), _MOST_LEAPS)):
            momentum = momentum + leap / 2 * slope
            trial, used = trial + leap * momentum, used + 1
            height, slope = at(trial)
            if not np.isfinite(height):
                break
            momentum = momentum + leap / 2 * slope
        chance = np.exp(min(float(energy - momentum @ momentum / 2) + height, 0.0))
        if rng.random() < chance:
            place, value, gradient = trial, height, slope
        if len(chain) < _WARM_UP:
            length = min(length * np.exp((chance - _ACCEPTED) / np.sqrt(1 + len(chain))), 1.0)
        chain.append(place)
    return np.array(chain[_WARM_UP:])


def _effective(chain: Floats) -> Floats:
    """The number of independent draws that each column is worth, by the means of batches."""
    size = int(np.sqrt(len(chain)))
    means = chain[: size * size].reshape(size, size, -1).mean(axis=1)
    return np.minimum(
        size * chain.var(axis=0) / np.maximum(means.var(axis=0, ddof=1), 1e-12), len(chain)
    )
