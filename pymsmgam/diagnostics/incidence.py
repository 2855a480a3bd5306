"""Incidence by period as the data alone give it, beside the fit's.

Each fitted hazard is multiplied by a free ratio in each period, and the ratios are estimated by the
model's own likelihood with all else held. That is the standardised incidence ratio of Breslow and
Day (1987, chapter 2), for moves whose times were not seen. It needs no schedule of visits, and
allows for those who fell ill and died unseen.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import optimize, special

from pymsmgam._types import Bools, Floats, Ints, Pair, Times
from pymsmgam.data.columns import changes
from pymsmgam.data.rows import Rows
from pymsmgam.design.arguments import Shared
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.diagnostics.counts import cuts_among
from pymsmgam.errors import ConvergenceWarning, ModelError, listing, warn
from pymsmgam.inference.profile import Profile
from pymsmgam.inference.protocol import DenseLikelihood
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import extent
from pymsmgam.prediction.batch import at_estimate, exp_rates
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.histories import futures
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.source import Source

_POINTS = 6  # in each period, at which those at risk are counted
_FARTHEST = 7.0  # a log ratio that stands for zero, or for no bound
_DIFFERENCE = 1e-4


def edges_of(specification: Specification, on: Sequence[Pair] | None, clocked: Bools) -> list[int]:
    """The transitions whose whole rate is a function of time that the data can rescale."""
    pairs = [pair for pair, _ in specification.transitions]
    able = [k for k, x in enumerate(clocked) if not x and k not in specification.summands.values()]
    asked = [pairs[k] for k in able] if on is None else [on] if on in pairs else list(on)
    if not asked or any(pair not in [pairs[k] for k in able] for pair in asked):
        raise ModelError(
            f"check_incidence takes transitions among {listing(pairs[k] for k in able) or 'none'}. "
            "It leaves out those that depend on the stay, and deaths that have a background."
        )
    return [k for k in able if pairs[k] in asked]


def cut_points(periods: int | Times, rows: Rows) -> Floats:
    """Periods share the moves seen, each taken at the middle of its interval."""
    closing = np.flatnonzero(~rows.first)
    middles = (rows.time[closing - 1] + rows.time[closing]) / 2
    moved = (changes(rows.state) | (rows.signal > 0))[closing]
    return cuts_among(
        periods, middles[moved] if across.anywhere(moved.any()) else middles, np.inf, rows
    )


def check_incidence(source: Source, cuts: Floats, edges: list[int], level: float) -> pd.DataFrame:
    specification = source.record.design.specification
    first, last = source.agreed(lambda held: extent(held.sample.rows.time))
    bounds = np.r_[first, cuts, last]
    ratios, se = _log_ratios(source, cuts, edges)
    sums = source.agreed(lambda held: across.total(lambda: _at_risk(held.context, bounds)))
    exposure, expected = (x[edges].ravel() for x in sums)
    half, ratio = special.ndtri((1 + level) / 2) * se, np.exp(ratios) * (ratios > -_FARTHEST)
    edge, period = np.repeat(edges, len(cuts) + 1), np.tile(np.arange(len(cuts) + 1), len(edges))
    states = pd.Index(specification.states)
    with np.errstate(all="ignore"):
        fitted = expected / exposure
        table = {
            "from_state": states[specification.graph.source[edge]],
            "to_state": states[specification.graph.target[edge]],
            "period_start": bounds[period],
            "period_end": bounds[period + 1],
            "time_at_risk": exposure,
            "fitted": fitted,
            "observed": fitted * ratio,
            "lower": fitted * np.where(ratio > 0, np.exp(ratios - half), 0),
            "upper": fitted * np.where(ratio > 0, np.exp(ratios + half), np.nan),
            "ratio": ratio,
        }
    return pd.DataFrame(table)[exposure > 0].reset_index(drop=True)


def _with_ratios(source: Source, cuts: Floats, edges: list[int]) -> tuple[Design, int]:
    """The design with a log ratio for each edge and period, and where their coefficients begin."""
    design, specification = source.record.design, source.record.design.specification
    time = f"`{design.time}`"
    terms = [
        f"as.numeric({time} >= {low!r} & {time} < {high!r})"
        for low, high in zip([-1e300, *cuts.tolist()], [*cuts.tolist(), 1e300], strict=True)
    ]
    formula, pairs = " + ".join(["0", *terms]), [specification.transitions[k][0] for k in edges]
    (steps,) = source.learn(Specification.of({pairs[0]: formula})).bases
    place = specification.n_rates + len(specification.shared)
    larger = replace(
        specification,
        shared=(*specification.shared, *(Shared(formula, [pair]) for pair in pairs)),
        components=tuple(c for c in specification.components if c.name != "priors"),
    )
    bases = (*design.bases[:place], *[steps] * len(edges), *design.bases[place:])
    first = sum(basis.width for block in bases[:place] for basis in block)
    return Design(larger, bases, design.time, design.variables, design.ranges), first


def _log_ratios(source: Source, cuts: Floats, edges: list[int]) -> tuple[Floats, Floats]:
    """With their standard errors. Rates vary continuously here, whatever grid the fit had."""
    record, count = source.record, len(edges) * (len(cuts) + 1)
    design, first = _with_ratios(source, cuts, edges)
    theta = np.insert(record.theta, first, np.zeros(count))
    settings = replace(source.sampling(), continuous=True, cuts=None)
    likelihood, sampled = source.likelihood(design.for_any_rows, settings, dense=True)
    likelihood = likelihood.accurate(theta, likelihood.tolerance)[0]
    phi = likelihood.coordinates.phi_of(theta)
    ways = np.column_stack(
        [likelihood.coordinates.phi_of(way) for way in np.eye(len(theta))[first : first + count]]
    )

    def cost(ratios: Floats) -> tuple[float, Floats]:
        point = likelihood.at(phi + ways @ ratios)
        return -point.loglik / likelihood.unit, -point.score @ ways / likelihood.unit

    limits = [(-_FARTHEST, _FARTHEST)] * count
    found = optimize.minimize(cost, np.zeros(count), jac=True, bounds=limits, tol=1e-11)
    if found.status == 1:
        warn("The ratios of check_incidence did not settle. Use fewer periods.", ConvergenceWarning)
    slopes = np.array([cost(found.x + _DIFFERENCE * way)[1] for way in np.eye(count)])
    information = (slopes - cost(found.x)[1]) / _DIFFERENCE * likelihood.unit
    information = (information + information.T) / 2 + np.eye(count) * likelihood.unit / _FARTHEST**2
    covariance = np.linalg.inv(information)
    if (clusters := sampled()) is not None:
        point = likelihood.at(phi + ways @ found.x)
        filling = clusters.of_scores(Profile(cast(DenseLikelihood, likelihood), point, record.sp))
        covariance = covariance @ ways.T @ filling @ ways @ covariance
    # A small ratio that the data hardly bound is on its way to zero.
    vanishing = (found.x < -3) & (np.linalg.inv(information).diagonal() * likelihood.unit > 25)
    with np.errstate(invalid="ignore"):
        return np.where(vanishing, -_FARTHEST, found.x), np.sqrt(covariance.diagonal())


def _at_risk(context: Context, bounds: Floats) -> tuple[Floats, Floats]:
    """(edges, periods): the time at risk, and the fitted hazard's integral over it.

    Each subject counts by the probability of the state, given all their rows.
    """
    record, sample, rows = context.record, context.sample, context.sample.rows
    design, graph = record.design, record.design.specification.graph
    entry, end = rows.time[rows.first], rows.time[rows.last]
    marks = np.linspace(bounds[:-1], bounds[1:], _POINTS + 1, axis=1)
    low = np.maximum(marks[:, :-1].ravel()[:, None], entry)
    high = np.minimum(marks[:, 1:].ravel()[:, None], end)
    cell, who = np.nonzero(high - low > 1e-9 * np.ptp(bounds))
    time, length = (low + high)[cell, who] / 2, (high - low)[cell, who]
    totals = np.zeros((2, len(design.rates), len(marks)))
    # Complex numbers sort by their real part first.
    row = np.searchsorted(rows.number + 1j * rows.time, who + 1j * time, side="right") - 1
    # Until an exactly timed row, the state is that of the row before.
    asked = np.where(rows.exact[row + 1], rows.time[row], time)
    for future in futures(record, sample, np.ones(len(rows), dtype=bool), who, asked):
        index = future.index
        logs = at_estimate(record, design.rates, sample.at(row[index], time[index]), Notes())
        period: Ints = cell[index] // _POINTS
        for probability, offsets in future.variants(record.theta):
            at_risk = probability[graph.source] * length[index] * rows.weight[row[index] + 1]
            rates = exp_rates(logs + offsets[design.rates])
            for total, values in zip(totals, (at_risk, at_risk * rates), strict=True):
                np.add.at(total.T, period, values.T)
    return totals[0], totals[1]
