"""Feeding a Markov model's rates to the forward equations."""

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.errors import ConvergenceWarning, DataError
from pymsmgam.markov.kolmogorov import MOST_STEPS, Mesh, Rates
from pymsmgam.prediction import extrapolation
from pymsmgam.prediction.batch import Batch, exp_rates
from pymsmgam.prediction.problem import Problem

_STEPS_ACROSS_DATA = 12


def solve(problem: Problem) -> Floats:
    batch, mesh = problem.batch, _mesh(problem)
    times = np.append(mesh.nodes.ravel(), [problem.hold][: int(problem.endless.any())])
    results = _results(problem, mesh, _rates(problem, batch, times), batch.size, noting=True)
    results = results.reshape(*results.shape[:3], *batch.shape)

    def changed(factors: extrapolation.Multiplier) -> Floats:
        rates = _rates(problem, batch.estimate, times, factors)
        return _results(problem, mesh, rates, batch.shape[0], noting=False)

    extrapolation.note_driven(problem, times, results[..., 0], changed)
    return results


def _results(problem: Problem, mesh: Mesh, rates: Rates, size: int, noting: bool) -> Floats:
    equations, hold, endless = problem.equations, problem.hold, problem.endless
    ends = np.where(endless, hold, problem.horizon.ends)
    results, reached = equations.solve(mesh, rates, size, ends)
    if endless.any():
        p, so_far = reached[endless][0], results[endless][0]
        held = rates(np.array([hold]))[:, 0]
        results[endless] = total = equations.for_ever(p, so_far, held)
        if noting and problem.varying and problem.kept.any():
            own = slice(None, None, problem.batch.shape[1])
            faster = held[:, own].copy()
            faster[: problem.kept.sum()] *= extrapolation.tail_factors(int(problem.kept.sum()))
            other = equations.for_ever(p[:, :, own], so_far[:, :, own], faster)
            if extrapolation.tail_matters(total[:, :, own], other):
                extrapolation.note_tail(problem, f"{problem.batch.design.time} = {hold:g}")
            extrapolation.note_wild_limits(problem, so_far, total)
    return results


def _mesh(problem: Problem) -> Mesh:
    batch, horizon = problem.batch, problem.horizon
    edges = np.unique(np.r_[horizon.start, np.where(problem.endless, problem.hold, horizon.ends)])
    if len(edges) == 1 or not problem.varying:
        return Mesh.frozen(edges, edges[:-1])
    if horizon.step is not None:
        count = np.ceil((edges[-1] - horizon.start) / horizon.step)
        if count > MOST_STEPS:
            raise DataError(f"step makes {count:,.0f} steps, and the limit is {MOST_STEPS:,}.")
        grid = horizon.start + horizon.step * np.arange(count)
        edges = np.unique(np.r_[edges, grid[grid < edges[-1]]])
        return Mesh.frozen(edges, grid[np.searchsorted(grid, edges[:-1], side="right") - 1])
    if batch.window is None:
        edges = problem.seeded(edges, _STEPS_ACROSS_DATA, 2)
    mesh, accurate = problem.equations.adapt(
        edges, lambda times: _rates(problem, batch.estimate, times)(times), batch.shape[0]
    )
    if not accurate:
        batch.notes.add(
            "the mesh",
            "The rates vary too fast to solve to 1e-6. Use a shorter horizon.",
            ConvergenceWarning,
        )
    return mesh


def _rates(
    problem: Problem, batch: Batch, times: Floats, factors: extrapolation.Multiplier | None = None
) -> Rates:
    """Rates at any of these times."""
    times = np.unique(times)
    prepared = batch.prepared(batch.design.rates, times)

    def rates(wanted: Floats) -> Floats:
        logs = prepared(np.searchsorted(times, wanted))
        values = exp_rates(logs if problem.kept.all() else logs[problem.kept])
        if batch.window is not None:
            values *= batch.window[1][:, None]
        values = values.reshape(-1, len(wanted), batch.size)
        if factors is not None:
            values *= factors(wanted)[:, :, None]
        if problem.rewards is None:
            return values
        return np.concatenate([values, problem.rewards.earning(problem.graph, wanted, values)])

    return rates
