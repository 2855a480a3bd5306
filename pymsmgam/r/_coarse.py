"""A fit's likelihood for data in which some of its states are merged.

It is the basis of the restricted AIC, which compares models with different states (Thom, Jackson,
Commenges and Sharples, 2015, Statistics in Medicine 34:2456).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pymsmgam._runtime import serial_blas
from pymsmgam._types import Bools, Floats
from pymsmgam.components.first_state import FirstState
from pymsmgam.components.misclassification import Misclassification
from pymsmgam.errors import DataError, ModelError
from pymsmgam.likelihood.observations import Kind
from pymsmgam.prediction.context import Context
from pymsmgam.results.fit import Fit

_STEP = 1e-4  # in standard errors


def restricted(fit: Fit, coarse: Fit, expected: bool) -> dict[str, Any]:
    """Each subject's log-likelihood under both fits, and the fuller one's effective parameters.

    The ``expected`` information is used only for unpenalised fits to visits alone.
    """
    full, simple = fit._context(None), coarse._context(None)
    merged = _merged(full, simple)
    context = _hidden(full, merged)
    with serial_blas():
        likelihood, gamma = context.likelihood.given(full.record.theta)
        observations = likelihood.observations
        later = observations.kind != Kind.OPENING
        logliks = np.bincount(observations.subject, likelihood.by_interval(gamma) * later)
        visits = not (full.sample.dated | full.sample.rows.exact).any()
        if expected and visits and not full.record.sp.any():
            whole = _expected_information(full, np.eye(merged.shape[1], dtype=bool))
            count = np.trace(np.linalg.solve(whole, _expected_information(context, merged)))
        else:
            root = likelihood.coordinates.theta_to_gamma @ full.record.posterior.root
            observed = likelihood.weighted_information(gamma, observations.subject_weight)
            count = np.trace(root.T @ observed @ root)
        return {"full": logliks, "coarse": simple.logliks(), "parameters": float(count)}


def _merged(full: Context, simple: Context) -> Bools:
    """(coarse states, full states): which each stands for."""
    for context in (full, simple):
        sample, specification = context.sample, context.record.design.specification
        if specification.components or sample.rows.has_state(sample.censored).any():
            raise ModelError("The restricted AIC is for Markov models whose states are all seen.")
        if context.record.totals.weighted or context.record.design.has_many_levels:
            raise ModelError("The restricted AIC takes no weights, and no large random effect.")
    ours, theirs = full.sample.rows, simple.sample.rows
    if not (np.array_equal(ours.time, theirs.time) and np.array_equal(ours.first, theirs.first)):
        raise DataError("The two fits must be to the same subjects at the same times.")
    sets = [x.timeline.observations.sets[:, x.sample.rows.state] for x in (simple, full)]
    merged = sets[0] @ sets[1].T > 0
    if (merged.sum(axis=0) > 1).any():
        raise DataError(
            "Each state of the first fit must lie within one state of the second. Give the fit "
            "with more states first."
        )
    return merged


def _hidden(full: Context, merged: Bools) -> Context:
    """The same rates on rows that name only a set of states, in which subjects start as they did.

    An error of probability zero makes the model a hidden one, and adds no coefficient.
    """
    record, sample = full.record, full.sample
    specification, rows = record.design.specification, sample.rows
    states = specification.states
    sets = [tuple(states[i] for i in np.flatnonzero(members)) for members in merged]
    labels = tuple(x[0] if len(x) == 1 else f"(set {k})" for k, x in enumerate(sets))
    seen = full.timeline.observations.sets[:, rows.state]
    censored = {label: x for label, x in zip(labels, sets, strict=True) if len(x) > 1}
    dated = [x for x, own in zip(labels, sets, strict=True) if set(own) & set(sample.exact_death)]
    rows = replace(rows, state=(merged @ seen).argmax(axis=0), labels=labels)
    living = [state for state in states if state not in specification.absorbing]
    if len(living) < 2:
        raise ModelError("The restricted AIC needs two or more living states in the fuller fit.")
    never = Misclassification.of(specification, {(living[0], living[1]): 0.0})
    assert never is not None
    first = FirstState.of(dict(zip(states, seen[:, rows.first].mean(axis=1), strict=True)))
    design = replace(record.design, specification=specification.including([never, first]))
    return Context(
        replace(record, design=design),
        replace(sample, rows=rows, censored=censored, exact_death=tuple(dated)),
    )


def _expected_information(context: Context, merged: Bools) -> Floats:
    """Of each row given those before it, along the directions of the posterior's root."""
    record = context.record
    likelihood, _ = context.likelihood.given(record.theta)
    later = likelihood.observations.kind != Kind.OPENING

    def probabilities(theta: Floats) -> Floats:
        gamma = likelihood.coordinates.theta_to_gamma @ theta
        return (merged @ likelihood.predicted(gamma)[0])[:, later].ravel()

    centre, steps = probabilities(record.theta), _STEP * record.posterior.root.T
    slopes = np.array([probabilities(record.theta + x) - centre for x in steps]) / _STEP
    slopes = slopes[:, centre > 1e-12] / np.sqrt(centre[centre > 1e-12])
    return slopes @ slopes.T
