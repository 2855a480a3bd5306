"""From priors in the user's words to statements about the coefficients."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.components.misclassification import Misclassification
from pymsmgam.components.priors.arguments import Prior
from pymsmgam.components.priors.spreads import spreads_of
from pymsmgam.data.columns import changes, suggestion
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.design.typical import rates_and_odds
from pymsmgam.errors import ModelError, listing
from pymsmgam.inference.priors import Statement
from pymsmgam.numerics import across

FRAILTY = "sd of frailty"
_WIDE = 2.0  # on the scale of logs: a factor of 50 either way, at 95%
_WEAK_ERROR = float(np.log(0.05)), 1.5  # 0.3% to 50%
_WEAK_FRAILTY = Prior("frailty", median=0.5, upper=2.5)


def targets(prior: Prior, specification: Specification) -> list[Any]:
    """The transitions, states or errors that a prior is on, checked against the model."""
    possible: list[Any] = [pair for pair, _ in specification.transitions]
    if prior.what == "sojourn":
        possible = list(dict.fromkeys(start for start, end in possible if start != end))
    elif prior.what == "misclassification":
        errors = (error for c in specification.having(Misclassification) for error in c.errors)
        possible = [pair for pair, formula in errors if isinstance(formula, str)]
    elif prior.what == "frailty":
        possible = [FRAILTY] * (FRAILTY in specification.predictors)
    if not possible:
        raise ModelError(f"There is a prior on {prior.what!r}, and the model estimates none.")
    if unknown := [item for item in prior.on or () if item not in possible]:
        raise ModelError(
            f"The prior on {prior.what!r} names {listing(unknown)}, but "
            f"can be on {listing(possible)}."
        )
    return list(prior.on or possible)


def stated(prior: Prior, design: Design) -> Iterator[tuple[object, Statement]]:
    """Each statement, with a key for what it is about."""
    specification, normal = design.specification, prior._normal
    pairs, chosen = [pair for pair, _ in specification.transitions], targets(prior, specification)
    if prior.what == "rate":
        for pair in chosen:
            row = _intercept(design, pairs.index(pair))
            yield row.tobytes(), Statement(row, *normal)
    elif prior.what == "sojourn":
        for state in chosen:
            exits = [_intercept(design, k) for k, (a, b) in enumerate(pairs) if a == state != b]
            yield ("sojourn", state), Statement(0 * exits[0], *normal, np.array(exits))
    elif prior.what == "misclassification":
        every = targets(Prior(prior.what, median=0.1, upper=0.2), specification)
        (which,) = specification.numbered(Misclassification).values()
        rows = {pair: _intercept(design, k) for pair, k in zip(every, which, strict=True)}
        for pair in chosen:
            others = [row for other, row in rows.items() if other != pair and other[0] == pair[0]]
            yield (
                ("error", pair),
                Statement(rows[pair], *normal, np.array([0 * rows[pair], *others])),
            )
    elif prior.what == "frailty":
        row = _intercept(design, specification.predictors.index(FRAILTY))
        yield FRAILTY, Statement(row, *normal, of_size=True)
    else:
        for k in _coefficients(prior, design, [pairs.index(pair) for pair in chosen]):
            yield k, Statement(np.eye(1, design.size, k)[0], *normal)


def weak(design: Design, sample: Sample, covered: Bools) -> Iterator[Statement]:
    """For the rates, odds and frailty whose coefficients no other prior has ``covered``.

    They are stated at the covariates' means and for large changes in them, so that no unit of time
    or of a covariate matters.
    """
    specification, rows = design.specification, sample.rows
    time = rows.weight[~rows.last] @ np.diff(rows.time)[~rows.last[:-1]]
    moves = rows.weight @ ((changes(rows.state) | (rows.signal > 0)) & ~rows.first)
    (time, moves), spreads = across.together(
        lambda: across.total((time, moves)),
        lambda: spreads_of(design, sample, rates_and_odds(design)),
    )
    usual_rate = float(np.log((moves + 1) / time / np.bincount(specification.process.source).max()))
    errors = [k for which in specification.numbered(Misclassification).values() for k in which]
    done = covered.copy()
    for spread in spreads:
        k, columns = spread.predictor, spread.columns
        mean, sd = (usual_rate, _WIDE) if k in design.intensities else (0.0, _WIDE)
        mean, sd = _WEAK_ERROR if k in errors else (mean - spread.offset, sd)
        constant = columns[spread.contrasts == 0]
        if len(constant) and not done[constant].all():
            centre = np.bincount(columns, spread.means, design.size).astype(float)
            yield Statement(centre, mean, sd)
        done[constant] = True
        for column in np.flatnonzero(~done[columns]).tolist():
            # With no intercept, a factor has a column for every level, and each is a baseline.
            is_baseline = not len(constant) and spread.indicators[column]
            change = np.eye(1, design.size, columns[column])[0] * spread.contrasts[column]
            yield Statement(change, *((mean, sd) if is_baseline else (0.0, _WIDE)))
        done[columns] = True
    if FRAILTY in specification.predictors:
        yield from (x for _, x in stated(_WEAK_FRAILTY, design) if not x.weights @ covered)


def _intercept(design: Design, predictor: int) -> Floats:
    """The weights that give a predictor at covariates of zero."""
    row = np.zeros(design.size)
    for slot in design.slots_of([predictor]):
        row[slot.span] += slot.multiplier(predictor) * (np.array(slot.basis.terms) == "(Intercept)")
    if not row.any():
        raise ModelError(
            f"A prior needs an intercept on {design.specification.predictors[predictor]}, and it "
            "has none. Add one, or leave it out of the prior's on=."
        )
    return row


def _coefficients(prior: Prior, design: Design, edges: list[int]) -> list[int]:
    slots = [slot for slot in design.slots_of(edges) if not slot.basis.is_smooth]
    named = [
        (slot, k, {name, term} - {"(Intercept)"})
        for slot in slots
        for k, name, term in zip(
            slot.indices.tolist(), slot.basis.names, slot.basis.terms, strict=True
        )
    ]
    found = [(slot, k) for slot, k, names in named if prior.what in names]
    reached = {edge for slot, _ in found for edge in slot.block.predictors}
    if not found or (prior.on is not None and not reached >= set(edges)):
        terms = sorted({name for *_, names in named for name in names})
        where = listing(design.specification.predictors[k] for k in edges if k not in reached)
        raise ModelError(
            f"There is a prior on {prior.what!r}, which is no parametric term of {where}."
            f"{suggestion(prior.what, terms)} The terms there are "
            f"{listing(terms)}. A smooth has its "
            "penalty in place of a prior."
        )
    return [k for _, k in found]
