"""One way to ask for probabilities, times, visits or rewards, from any kind of model."""

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.numerics.kolmogorov import Output
from pymsmgam.prediction import markov
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.problem import Horizon, Problem, Solver
from pymsmgam.prediction.rewards import Rewards


def solve(
    batch: Batch,
    horizon: Horizon,
    output: Output,
    discount: float = 0.0,
    kept: Bools | None = None,
    rewards: Rewards | None = None,
) -> Floats:
    """Of shape (ends, states, states, profiles, draws), with only the ``kept`` edges open."""
    specification = batch.design.specification
    kept = np.ones(specification.n_rates, dtype=bool) if kept is None else kept
    solver: Solver = markov.solve
    for component in specification.components:
        solver = component.solver(specification, solver)
    return solver(Problem(batch, horizon, output, discount, kept, rewards))
