"""One way to ask for probabilities, times, visits or rewards, from any kind of model."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.design.specification import Specification
from pymsmgam.numerics.kolmogorov import Output
from pymsmgam.prediction import markov
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.problem import Horizon, Problem, Solver
from pymsmgam.prediction.profiles import Profiles
from pymsmgam.prediction.rewards import Reward, Rewards


class Solves(ABC):
    """The role of a component that replaces the Markov solver, or wraps it."""

    @abstractmethod
    def solver(self, specification: Specification, solver: Solver) -> Solver:
        """``solver`` is that of the components before it."""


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
    if not _at_once(Problem(batch, horizon, output, discount, kept, rewards)):
        each = (solve(batch, one, output, discount, kept, rewards) for one in horizon.apart())
        return np.concatenate(list(each))
    solver: Solver = markov.solve
    for component in specification.having(Solves):
        solver = component.solver(specification, solver)
    solver = partial(_with_ceilings, solver)
    if batch.barred is not None and not (kept & ~batch.barred).any():
        return _unmoving(solver, Problem(batch, horizon, output, discount, kept, rewards))
    kept = kept if batch.barred is None else kept & ~batch.barred
    rewards = rewards and replace(rewards, per_move=tuple(compress(rewards.per_move, kept)))
    return solver(Problem(batch, horizon, output, discount, kept, rewards))


def _at_once(problem: Problem) -> bool:
    """Whether one pass serves every start: the process is Markov, and is held from one time."""
    starts, batch = problem.horizon.starts, problem.batch
    if starts is None:
        return True
    if batch.design.specification.having(Solves):
        return False
    if not problem.endless.any():
        return True
    return not _capped(batch.profiles, problem.hold)[1] and starts.max() <= problem.hold


def _with_ceilings(solver: Solver, problem: Problem) -> Floats:
    """An endless horizon holds time at the end of the data, and a rising covariate at its own.

    Someone aged 65 in a study of twenty years can then reach the oldest age in the data.
    """
    batch, horizon, profiles = problem.batch, problem.horizon, problem.batch.profiles
    if not (problem.endless.any() and horizon.hold_from is None):
        return solver(problem)
    design, hold = batch.design, problem.hold
    capped, longer = _capped(profiles, hold)
    if not longer:
        return solver(problem)
    held = {design.time: hold} | (
        {design.stay: design.ranges[design.stay][1]} if design.stay else {}
    )
    ageing = replace(batch, profiles=capped, held=held, at_risk=None)
    for_ever = replace(horizon, ends=np.array([np.inf]), hold_from=hold + float(longer))
    results = solver(
        replace(problem, batch=ageing, horizon=for_ever, steps=np.r_[problem.steps, hold])
    )
    results = results.repeat(len(horizon.ends), axis=0)
    if (finite := ~problem.endless).any():
        results[finite] = solver(replace(problem, horizon=horizon.of(finite)))
    return results


def _capped(profiles: Profiles, hold: float) -> tuple[Profiles, float]:
    """With a ceiling on each rising covariate; and how long after the hold the last is reached."""
    reached = {name: profiles.values[name] + hold - x for name, x in profiles.origins.items()}
    ceilings = {name: np.maximum(x, profiles.design.ranges[name][1]) for name, x in reached.items()}
    longer = max((float((ceilings[name] - x).max()) for name, x in reached.items()), default=0.0)
    other, for_other = (None, 0.0) if profiles.other is None else _capped(profiles.other, hold)
    return replace(profiles, ceilings=ceilings, other=other), max(longer, for_other)


def _unmoving(solver: Solver, problem: Problem) -> Floats:
    """With no move open. The solvers need one, so they get the barred ones, at vanishing rates."""
    states = problem.graph.n_states
    if problem.output in ("probability", "visits"):
        still = np.eye(states)[:, :, None, None] * (problem.output == "probability")
        return np.tile(still, (len(problem.horizon.ends), 1, 1, *problem.batch.shape))
    rewards = problem.rewards and replace(
        problem.rewards, per_move=(Reward(),) * problem.kept.sum()
    )
    values = solver(replace(problem, rewards=rewards)) * 1.0
    values[:, ~np.eye(states, dtype=bool)] = 0
    return np.where(np.abs(values) > 1e50, np.copysign(np.inf, values), values)
