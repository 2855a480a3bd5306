"""Feeding a Markov model's rates to the forward equations."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.errors import ConvergenceWarning, DataError
from pymsmgam.numerics.kolmogorov import MOST_STEPS, Equations, Rates, Scheme
from pymsmgam.prediction import extrapolation
from pymsmgam.prediction.batch import Batch, exp_rates
from pymsmgam.prediction.problem import Problem

_STEPS_ACROSS_DATA = 12
_STEPS_BEYOND = 12  # across the horizon, if that leaves the data
_PILOT = 4, 24  # profiles and draws, on which the draws' mesh is chosen
_WORTH_A_MESH = 100_000  # steps times columns; for fewer, the estimate's mesh serves the draws
_COLUMNS_AT_ONCE = 8192  # profiles times draws


def solve(problem: Problem) -> Floats:
    batch, states = problem.batch, problem.graph.n_states
    results = np.empty((len(problem.horizon.ends), states, states, *batch.shape))
    results[..., 0], before_hold, scheme = _estimate(problem)
    if batch.shape[1] == 1:
        return results

    equations = replace(problem.equations, for_draws=True)
    within = scheme.mesh.right.max(initial=-np.inf) <= batch.design.ranges[batch.design.time][1]
    if not within or len(scheme.mesh) * batch.size > _WORTH_A_MESH:
        scheme = _scheme(problem, equations, batch.sample(*_PILOT))
    rates_of = _rates(problem, batch, _times(problem, scheme))
    size = max(_COLUMNS_AT_ONCE // batch.shape[0], 1)
    so_far = np.zeros(results.shape[1:] if problem.endless.any() else 0)
    for first in range(1, batch.shape[1], size):
        draws = slice(first, first + size)
        shape = results[..., draws].shape
        found = _results(
            problem, equations, scheme, partial(rates_of, draws=draws), shape[3] * shape[4]
        )
        results[..., draws] = found[0].reshape(shape)
        if problem.endless.any():
            so_far[..., draws] = found[2].reshape(shape[1:])
    if problem.endless.any():
        so_far[..., 0] = before_hold
        total = results[_latest_endless(problem)]
        extrapolation.note_wild_limits(
            problem, *(x.reshape(states, states, -1) for x in (so_far, total))
        )
    return results


def _estimate(problem: Problem) -> tuple[Floats, Floats, Scheme]:
    """The answer, the part of an endless one that comes before the hold, and the mesh."""
    batch, equations = problem.batch.estimate, problem.equations
    scheme = _scheme(problem, equations, batch)
    rates = _rates(problem, batch, times := _times(problem, scheme))
    results, p, so_far = _results(problem, equations, scheme, rates, batch.size)
    if problem.endless.any() and problem.varying and (count := int(problem.kept.sum())):
        faster = rates(np.array([problem.hold]))[:, 0]
        faster[:count] *= extrapolation.tail_factors(count)
        totals = results[_latest_endless(problem)], equations.for_ever(p, so_far, faster)
        beyond = f"{batch.design.time} = {problem.hold:g}"
        extrapolation.note_tail_if_it_matters(problem, beyond, so_far, *totals)

    def changed(factors: extrapolation.Multiplier) -> Floats:
        return _results(problem, equations, scheme, partial(rates, factors=factors), batch.size)[0]

    extrapolation.note_driven(problem, times, results, changed)
    return results, so_far, scheme


def _times(problem: Problem, scheme: Scheme) -> Floats:
    return np.append(scheme.nodes.ravel(), [problem.hold][: int(problem.endless.any())])


def _results(
    problem: Problem, equations: Equations, scheme: Scheme, rates: Rates, size: int
) -> tuple[Floats, Floats, Floats]:
    """The output at each end; and, if one is infinite, P and the output at the hold."""
    hold, endless = problem.hold, problem.endless
    starts, ends = problem.horizon.starts, np.where(endless, hold, problem.horizon.ends)
    if starts is None:
        results, reached = equations.solve(scheme, rates, size, ends)
    else:
        results, reached = equations.between(scheme, rates, size, starts, ends)
    latest = _latest_endless(problem)
    p, so_far = reached[latest], results[latest].copy()
    for end in np.flatnonzero(endless):
        results[end] = equations.for_ever(reached[end], results[end], rates(np.array([hold]))[:, 0])
    return results, p, so_far


def _latest_endless(problem: Problem) -> int:
    """The infinite end with the latest start, which depends most on the rates that are held."""
    return int(np.where(problem.endless, problem.horizon.each_start, -np.inf).argmax())


def _scheme(problem: Problem, equations: Equations, batch: Batch) -> Scheme:
    horizon = problem.horizon
    ends = np.where(problem.endless, problem.hold, horizon.ends)
    edges = np.unique(np.r_[horizon.each_start, ends])
    if len(edges) == 1 or not problem.varying:
        return Scheme.frozen(edges, edges[:-1])
    if horizon.step is not None:
        count = np.ceil((edges[-1] - horizon.start) / horizon.step)
        if count > MOST_STEPS:
            raise DataError(f"step makes {count:,.0f} steps, and the limit is {MOST_STEPS:,}.")
        grid = horizon.start + horizon.step * np.arange(count)
        edges = np.unique(np.r_[edges, grid[grid < edges[-1]]])
        return Scheme.frozen(edges, grid[np.searchsorted(grid, edges[:-1], side="right") - 1])
    within = edges[-1] <= batch.design.ranges[batch.design.time][1]
    edges = problem.seeded(edges, _STEPS_ACROSS_DATA, 1 if within else _STEPS_BEYOND)
    scheme, accurate = equations.adapt(
        edges, lambda times: _rates(problem, batch, times)(times), batch.size, horizon.starts
    )
    if not accurate and not equations.for_draws:
        batch.notes.add(
            "the mesh",
            "The rates vary too fast to solve to 1e-6. Use a shorter horizon.",
            ConvergenceWarning,
        )
    return scheme


def _rates(problem: Problem, batch: Batch, times: Floats) -> Callable[..., Floats]:
    """`Rates` at any of these times, for all draws or some."""
    times, clocks = np.unique(times), problem.clocks
    own, pace = (times, None) if clocks is None else clocks.of_profiles(batch.profiles).read(times)
    prepared = batch.prepared(batch.design.rates, own)

    def rates(
        wanted: Floats, draws: slice = slice(None), factors: extrapolation.Multiplier | None = None
    ) -> Floats:
        logs = prepared(chosen := np.searchsorted(times, wanted), draws)
        values = exp_rates(logs if problem.kept.all() else logs[problem.kept])
        values = values.reshape(len(values), len(wanted), logs[0, 0].size)
        if factors is not None:
            values *= factors(wanted)[:, :, None]
        rows, width = [values], logs.shape[3]
        if problem.rewards is not None:
            rows.append(problem.rewards.earning(problem.graph, batch.profiles, own[chosen], values))
        if pace is not None:
            rows.append(pace[None, chosen].repeat(width, axis=2))
        return np.concatenate(rows) if rows[1:] else values

    return rates
