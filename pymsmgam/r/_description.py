"""All that R keeps of a fit, so that it can print it without asking again."""

import re
from typing import Any

import pandas as pd

from pymsmgam.design.design import Design
from pymsmgam.results.fit import Fit
from pymsmgam.results.summary import summarise

# Where a block's label has a state: in a transition, an error, an outcome or the first state.
_STATE = re.compile(r"(?:^|(?<=\()|(?<=, )|(?<=\d-)| in | as |^initial )\d+(?=$|-|\)|,| read)")


def described(fit: Fit) -> dict[str, Any]:
    record = fit._record
    design, totals = record.design, record.totals
    covariates = [x for x in design.specification.inputs(design.variables) if x != design.time]
    in_groups = {x for slot in design.slots if slot.basis.is_random for x in slot.basis.variables}
    others = {x for slot in design.slots if not slot.basis.is_random for x in slot.basis.variables}
    words = _in_words(design, dict(totals.state_names))
    moving = {design.time, *totals.rising, *design.specification.derived_from}
    numbers = ("loglik", "edf", "aic", "aic_df", "bic", "converged")
    return {name: getattr(fit, name) for name in numbers} | {
        "summary": summary_at(fit, 0.95),
        "words": words,
        "params": fit.params,
        "names": design.names,
        "cov": fit.cov.to_numpy().ravel(),
        "cov_names": list(fit.cov),
        "coefficients_table": fit.coefficients(),
        "smooths": fit.smooths(),
        "random_effects": fit.random_effects(),
        "effects": _effects(design),
        "range": design.ranges[design.time],
        "time": design.time,
        "covariates": covariates,
        "groups": sorted(in_groups - others),
        "texts": [block.formula.text for block in design.specification.blocks],
        "transitions": list(fit.transitions.values()),
        "hidden": design.specification.hidden,
        "varies": bool(moving & set(design.used_by(design.moves))),
        "certain": not record.posterior.root.any(),
        "subjects": totals.subjects,
        "intervals": totals.intervals,
        "bic_n": totals.weighted_intervals,
        "dropped": fit.dropped_rows()["row"] + 1 if fit._has_rows(None) else None,
    }


def summary_at(fit: Fit, level: float) -> str:
    record = fit._record
    return str(summarise(record, _in_words(record.design, dict(record.totals.state_names)), level))


def _in_words(design: Design, names: dict[Any, str]) -> dict[str, str]:
    """The labels of blocks and predictors, with the states' names for their numbers."""

    def named(found: re.Match[str]) -> str:
        before = found[0].rstrip("0123456789")
        return before + names.get(int(found[0][len(before) :]), found[0][len(before) :])

    specification = design.specification
    labels = [*(block.label for block in specification.blocks), *specification.predictors]
    return {label: _STATE.sub(named, label) for label in labels} if names else {}


def _effects(design: Design) -> pd.DataFrame:
    """The parametric coefficients that each predictor has, whether its own or shared."""
    rows = [
        (design.specification.predictors[k], column, design.names[index], multiplier)
        for slot in design.slots
        if not slot.basis.is_smooth
        for k, multiplier in zip(slot.block.predictors, slot.block.multipliers, strict=True)
        for column, index in zip(slot.basis.names, slot.indices, strict=True)
    ]
    return pd.DataFrame(rows, columns=["predictor", "column", "coefficient", "multiplier"])
