"""Which estimates rest on few events, and the coordinates and the prior that suit them."""

import numpy as np
from scipy import linalg, special

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.design.typical import TypicalRows
from pymsmgam.inference import algebra
from pymsmgam.inference.priors import ReferencePrior
from pymsmgam.record.contents import Record

# Standard errors on the scale of logs. A rate from k events has 1 / sqrt(k).
_WEAK_RATE, _WEAK_CONTRAST, _WEAK_SMOOTH = 0.55, 0.9, 1.5
_DISTINCT, _UNCERTAIN = 1e-4, 0.25  # those of a rate, given the rates chosen before it
_LEAST_LOG_SHARE = -20.0  # so that a group with a coefficient of its own keeps its half event
_ON_A_RIDGE = 0.4  # a rate with less of its error left than this follows those in a straight line


def weak_coefficients(record: Record, typical: list[TypicalRows]) -> Ints:
    """Those of a rate with three events or fewer, of as thin a contrast, or of a loose smooth."""
    weak = np.isin(np.arange(record.design.size), record.unidentified)
    for rows in typical:
        cov, values = record.posterior.of(rows.columns), record.theta[rows.columns]
        # The mean is over the events, near which a rate is known best.
        centre = special.softmax(rows.matrix @ values + rows.offsets) @ rows.matrix
        thin = np.sqrt(cov.diagonal()) * rows.contrasts * rows.parametric > _WEAK_CONTRAST
        curve = rows.matrix * ~rows.parametric
        loose = ((curve @ cov) * curve).sum(axis=1).mean() > _WEAK_SMOOTH**2
        few = centre @ cov @ centre > _WEAK_RATE**2
        alone = [
            record.design.terms[k][0] == record.design.specification.predictors[rows.predictor]
            for k in rows.columns
        ]
        baseline = rows.parametric & (rows.contrasts == 0) & (few or thin.any())
        weak[rows.columns] |= thin | baseline | (np.array(alone) & (few or loose))
    return np.flatnonzero(weak)


def reference_prior(
    record: Record, typical: list[TypicalRows], free: Bools, gap: float
) -> ReferencePrior:
    """On the ``free`` coefficients, which have no other prior. ``gap`` is a typical interval."""
    design, rows, offsets, scaled = record.design, [], [], []
    for one in typical:
        matrix, place = np.unique(one.matrix, axis=0, return_index=True)
        rows.append(one.in_theta(matrix, design.size))
        offsets.append(one.offsets[place] + np.log(gap) * (one.predictor in design.intensities))
        cov = record.posterior.of(one.columns)
        shares = _shares(matrix, one.offsets[place], record.theta[one.columns], cov)
        # A shared term's half event goes mostly to the transitions that have many of their own.
        centre = shares @ matrix
        variance = np.clip(centre @ cov @ centre, 1e-6, 2)
        parametric = one.in_theta(matrix * one.parametric, design.size)
        scaled.append(parametric[:, free] * np.sqrt(shares / variance)[:, None])
    stacked = np.vstack(scaled)
    lengths = np.linalg.norm(stacked, axis=0)
    basis = linalg.orth(stacked / np.maximum(lengths, 1e-300)) if lengths.any() else stacked
    return ReferencePrior(np.vstack(rows), np.concatenate(offsets), (basis**2).sum(axis=1))


def _shares(matrix: Floats, offsets: Floats, values: Floats, cov: Floats) -> Floats:
    """Of the information, for each row: equal, except where the rate is known to be lower.

    Jeffreys's prior puts its half events where events are expected. Spread over rows at which a
    steep hazard has died away, they would flatten it against the evidence. An estimate that has
    run away is no guide, so each row's rate is taken at its upper limit.
    """
    logs = matrix @ values + offsets
    events = special.softmax(logs)
    apart = matrix - events @ matrix
    errors = np.sqrt(np.maximum(((apart @ cov) * apart).sum(axis=1), 0))
    return special.softmax(np.clip(logs - events @ logs + 2 * errors, _LEAST_LOG_SHARE, 0))


def coordinates(typical: list[TypicalRows], theta: Floats, cov: Floats) -> tuple[Floats, Bools]:
    """Rows that turn the coefficients into nearly independent coordinates, and which are log rates.

    First come the rates of as many groups as the intercepts and factors can tell apart, the least
    known first. Then come the rates at any other rows that those leave uncertain, such as the ends
    of a smooth. The rest are what remains of the coefficients, given all of these.
    """
    size, root = len(theta), algebra.firm_cholesky(cov)
    groups, others = [np.empty((0, size))], [np.empty((0, size))]
    by_level = np.zeros(size, dtype=bool)
    for rows in typical:
        centre = special.softmax(rows.matrix @ theta[rows.columns] + rows.offsets) @ rows.matrix
        groups.append(
            rows.in_theta(np.unique(np.where(rows.indicators, rows.matrix, centre), axis=0), size)
        )
        others.append(rows.in_theta(rows.matrix, size))
        by_level[rows.columns] |= rows.indicators
    chosen, remaining = [], np.eye(size)  # the second spans what the chosen rows leave of ``root``
    for stacked, most, least in (
        (np.vstack(groups), by_level.sum(), _DISTINCT),
        (np.vstack(others), size, _UNCERTAIN),
    ):
        left, alone = stacked @ root @ remaining, np.linalg.norm(stacked @ root, axis=1)
        for _ in range(most if len(stacked) else 0):
            errors = np.linalg.norm(left, axis=1)
            errors[errors < _ON_A_RIDGE * alone] = 0
            if errors[k := errors.argmax()] < least:
                break
            chosen.append(stacked[k])
            way = left[k] / errors[k]
            left, remaining = (x - np.outer(x @ way, way) for x in (left, remaining))
    rest = np.linalg.eigh(remaining.T @ remaining)[1][:, len(chosen) :]
    residuals = linalg.solve_triangular(root, rest, lower=True, trans="T").T
    return np.vstack([*chosen, residuals]), np.arange(size) < len(chosen)
