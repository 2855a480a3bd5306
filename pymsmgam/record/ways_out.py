"""For a term that the data do not determine: the moves behind it, and code for each way out."""

import re

from pymsmgam import say
from pymsmgam._types import Pair
from pymsmgam.errors import counted
from pymsmgam.record.contents import Record

_MOST_NAMED = 6
_VANISHED = -15.0  # a log rate


def ways_out(record: Record) -> str:
    """For the first such parametric term of a transition. Each way is a call that can be pasted."""
    design, specification = record.design, record.design.specification
    lost = [
        (slot.block.predictors[0], design.terms[k][1])
        for slot in design.slots_of(design.rates)
        for k in slot.indices
        if k in record.unidentified and len(slot.block.predictors) == 1 and not slot.basis.is_smooth
    ]
    if not lost:
        return ""
    counts = {(start, end): count for start, end, count in record.totals.moves}
    formulas = dict(specification.transitions)
    pairs = list(formulas)
    held = "; ".join(
        f"{counted(counts.get(pairs[k], 0), 'move')} for {specification.predictors[k]}"
        for k in list(dict.fromkeys(k for k, _ in lost))[:_MOST_NAMED]
    )
    edge = lost[0][0]
    terms = [term for k, term in lost if k == edge]
    pair, term = pairs[edge], next((x for x in terms if x != "(Intercept)"), None)
    values = [
        record.theta[k]
        for s in design.slots_of([edge])
        for k in s.indices
        if k in record.unidentified
    ]
    # An intercept that runs down while a level runs up leaves that level a rate. Otherwise none is
    # left.
    if not counts.get(pair) or (
        "(Intercept)" in terms and values[0] + max([0, *values[1:]]) < _VANISHED
    ):
        term = None
    # The transition to share with is the best observed one into the same state, or else any.
    other = max(
        (x for x in pairs if x != pair),
        key=lambda x: (x[1] == pair[1], counts.get(x, 0)),
        default=None,
    )
    ways = {}
    if term is not None:
        ways["drop it"] = _changed(formulas, {pair: _without(formulas[pair], term)})
    elif other is not None:
        ways["drop it"] = _dropped(formulas, pair)
    if other is not None:
        changed: dict[Pair, str] = {x: _without(formulas[x], term) for x in (pair, other)}
        changed |= {pair: "0"} if term is None else {}
        common = say.call("Shared", _formula(term or "1"), on=[pair, other])
        ways["share it"] = _changed(formulas, changed, say.option(shared=common))
    ways["give it a prior"] = _changed(formulas, {}, say.option(priors="weak"))
    lines = "".join(f"\n  {code}  # {what}" for what, code in ways.items())
    others = say.either(", each with the model's other arguments", "") * bool(
        specification.shared or specification.components
    )
    return f" Between successive rows the data hold {held}. The ways out{others}:{lines}"


def _changed(formulas: dict[Pair, str], changes: dict[Pair, str], *added: str) -> str:
    in_python = [f"model.transitions | {changes!r}" if changes else "model.transitions", *added]
    in_r = ["fit", *([_covariates(formulas | changes)] if changes else []), *added]
    return say.either(f"pm.Model({', '.join(in_python)})", f"update({', '.join(in_r)})")


def _dropped(formulas: dict[Pair, str], pair: Pair) -> str:
    others = _covariates({x: text for x, text in formulas.items() if x != pair})
    return say.either(
        f"pm.Model({{k: x for k, x in model.transitions.items() if k != {pair!r}}})",
        f"update(fit, qmatrix = replace(fit$qmatrix, cbind{pair}, 0), {others})",
    )


def _covariates(formulas: dict[Pair, str]) -> str:
    written = {pair: _formula(text) for pair, text in formulas.items() if text != "1"}
    return say.option(covariates=written or None)


def _formula(text: str) -> str:
    return say.either(repr(text), f"~ {text}")


def _without(formula: str, term: str | None) -> str:
    """A formula less one term, or less its intercept."""
    parts = [part for part in re.split(r"\s*\+\s*(?![^(]*\))", formula.strip()) if part != "1"]
    if term is None:
        return " + ".join(["0", *parts])
    if term in parts:
        return " + ".join(part for part in parts if part != term) or "1"
    return f"{formula} - {term}" if ":" in term else formula
