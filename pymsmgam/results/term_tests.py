"""Tests of whole terms: a factor, a smooth, a covariate on every transition, or their equality."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from pymsmgam import say
from pymsmgam._types import Floats, Ints, Pair
from pymsmgam.data.columns import is_list, suggestion
from pymsmgam.design.design import Design, Slot
from pymsmgam.errors import IdentifiabilityWarning, ModelError, listing, require_flag, warn
from pymsmgam.inference.wald import Wald, wald
from pymsmgam.likelihood.features import name_terms
from pymsmgam.record.contents import SMOOTH_CONTRAST, Record
from pymsmgam.results import tables

EVERY = "all"
_POINTS = 2000  # of the grid on which two bases of one smooth are matched
On = Iterable[Pair | str] | Pair | str | None


@dataclass(frozen=True)
class _Term:
    """One term of one formula."""

    slot: Slot
    label: str
    index: Ints
    number: int | None  # among the smooths

    def variables(self, design: Design) -> set[str]:
        if self.slot.basis.is_smooth:
            return set(self.slot.basis.variables)
        words = re.findall(r"`([^`]+)`|([\w.]+)(?![\w.(])", self.label)
        return {quoted or plain for quoted, plain in words} & set(design.variables)

    def contrast(self, record: Record) -> Floats | None:
        """What is zero if the term is. For a smooth, as many directions as it has freedom."""
        if self.number is None:
            return np.eye(len(self.index))
        leading = record.learnt.get(f"{SMOOTH_CONTRAST}{self.number}")
        if leading is None or not self.slot.basis.parts:
            return leading
        # Each imputation has a basis of its own, and these directions are in the first's.
        x = _on_grid(record.design, self.slot)
        return leading @ _matching(x[:, : leading.shape[1]], x)


def test_terms(record: Record) -> pd.DataFrame:
    _require_estimated(record)
    terms, rows = [x for x in _terms(record.design) if x.label != "(Intercept)"], []
    for term in terms:
        shrinks = term.number is not None and term.slot.basis.fully_penalised
        if term.number is not None and (shrinks or term.contrast(record) is None):
            found = Wald(np.nan, np.nan, np.nan, record.smooth_p[term.number])
        else:
            found = _all_zero(record, [term])
        rows.append({"transition": term.slot.block.label, "term": term.label} | asdict(found))
    on_rates = [term for term in terms if _on_rates(record.design, term)]
    for label in dict.fromkeys(term.label for term in on_rates):
        alike = [term for term in on_rates if term.label == label]
        if len(alike) > 1 and all(term.contrast(record) is not None for term in alike):
            rows.append({"transition": EVERY, "term": label} | asdict(_all_zero(record, alike)))
    _note_unidentified(record, terms)
    return pd.DataFrame(rows, columns=["transition", "term", *Wald.__annotations__])


def test(record: Record, wanted: str | Sequence[str], on: On, equal: bool) -> pd.DataFrame:
    _require_estimated(record)
    require_flag("equal", equal)
    design = record.design
    terms = _named(design, _among(design, on), [*wanted] if is_list(wanted) else [wanted])
    for term in terms:
        if term.contrast(record) is None:
            reason = "This fit's file is older than such tests. Fit the model again."
            if term.slot.basis.is_random:
                reason = "It is a random effect, whose own test is in test_terms()."
            raise ModelError(f"{term.label} on {term.slot.block.label} cannot be tested. {reason}")
    _note_unidentified(record, terms)
    row = {
        "transition": ", ".join(dict.fromkeys(term.slot.block.label for term in terms)),
        "term": " + ".join(dict.fromkeys(term.label for term in terms)),
    }
    return pd.DataFrame([row | asdict((_all_equal if equal else _all_zero)(record, terms))])


def _require_estimated(record: Record) -> None:
    if record.search.stated:
        raise ModelError("These values were not estimated from data, so there is nothing to test.")


def _note_unidentified(record: Record, terms: list[_Term]) -> None:
    used = np.concatenate([np.empty(0, dtype=np.intp), *(term.index for term in terms)])
    if len(lost := np.intersect1d(used, record.unidentified)):
        warn(
            f"The data do not determine {name_terms(record.design, lost)}, and a Wald test then "
            f"has no power. Fit without the term, and use {say.function('compare_fits')}.",
            IdentifiabilityWarning,
        )


def _terms(design: Design) -> Iterator[_Term]:
    smooths = [slot.span.start for slot in design.smooths]
    for slot in design.slots:
        labels = np.array(slot.basis.terms)
        number = smooths.index(slot.span.start) if slot.basis.is_smooth else None
        for label in dict.fromkeys(slot.basis.terms):
            yield _Term(slot, label, slot.indices[labels == label], number)


def _on_rates(design: Design, term: _Term) -> bool:
    return term.slot.block.predictors[0] in design.rates


def _among(design: Design, on: On) -> list[_Term]:
    """The terms of some transitions, each a pair of states or a label as in the tables."""
    terms, specification = list(_terms(design)), design.specification
    if on is None:
        return [term for term in terms if _on_rates(design, term)]
    pairs = [pair for pair, _ in specification.transitions]
    items = [on] if isinstance(on, str) or (isinstance(on, tuple) and on in pairs) else list(on)
    names = [
        specification.name((x[0], x[1])) if is_list(x) and tuple(x) in pairs else x for x in items
    ]
    known = [*specification.predictors, *(term.slot.block.label for term in terms)]
    if unknown := [name for name in names if name not in known]:
        raise ModelError(f"on= has {listing(unknown)}, but the transitions are {listing(pairs)}.")
    return [
        term
        for term in terms
        if {
            term.slot.block.label,
            *(specification.predictors[k] for k in term.slot.block.predictors),
        }
        & set(names)
    ]


def _named(design: Design, terms: list[_Term], names: list) -> list[_Term]:
    """A name is a term's label, or a covariate: then it stands for each term of that alone."""

    def matches(term: _Term, name: str) -> bool:
        label = term.label.replace(" ", "")
        by_level = term.number is not None and label.startswith(name.replace(" ", "") + ":")
        return label == name.replace(" ", "") or by_level or term.variables(design) == {name}

    for name in names or [None]:
        if not (isinstance(name, str) and any(matches(term, name) for term in terms)):
            labels = list(dict.fromkeys(term.label for term in terms))
            raise ModelError(
                f"There is no term {name!r} on those transitions.{suggestion(name, labels)} "
                f"Their terms are {listing(labels)}."
            )
    return [term for term in terms if any(matches(term, name) for name in names)]


def _all_zero(record: Record, terms: list[_Term]) -> Wald:
    weights = linalg.block_diag(*(term.contrast(record) for term in terms))
    index = np.concatenate([term.index for term in terms])
    return wald(record.posterior, record.theta, weights, index)


def _all_equal(record: Record, terms: list[_Term]) -> Wald:
    index, rows = np.concatenate([term.index for term in terms]), []
    for label in dict.fromkeys(term.label for term in terms):
        alike = [term for term in terms if term.label == label]
        if len(alike) < 2:
            raise ModelError(
                f"{say.option(equal=True)} compares a term between transitions, and {label} has "
                f"only one set of coefficients, on {alike[0].slot.block.label}. Give it to each "
                "transition."
            )
        # Smooths are compared in as many directions as the freest of them has.
        alike.sort(key=lambda term: -len(np.asarray(term.contrast(record))))
        first, contrast = alike[0], np.asarray(alike[0].contrast(record))
        for other in alike[1:]:
            difference = np.zeros((len(contrast), len(index)))
            difference[:, np.isin(index, first.index)] = contrast
            difference[:, np.isin(index, other.index)] = -contrast @ _as(
                record.design, other, first
            )
            rows.append(difference)
    return wald(record.posterior, record.theta, np.vstack(rows), index)


def _as(design: Design, term: _Term, model: _Term) -> Floats:
    """From a term's coefficients to those of the same term on another transition."""
    if term.number is not None and term.slot.basis is not model.slot.basis:
        return _matching(_on_grid(design, model.slot), _on_grid(design, term.slot))
    names = [np.array(x.slot.basis.names)[x.index - x.slot.span.start] for x in (term, model)]
    if term.number is None and not np.array_equal(*names):
        raise ModelError(
            f"{term.label} has other columns on {term.slot.block.label} than on "
            f"{model.slot.block.label}. Give both formulas the same terms beside it."
        )
    return np.eye(len(term.index))


def _on_grid(design: Design, slot: Slot) -> Floats:
    basis = slot.basis.without_by()
    numeric = sum(design.variables[name].kind == "number" for name in basis.variables)
    return tables.on_grid(design, basis, int(_POINTS ** (1 / max(numeric, 1))))[1].T


def _matching(target: Floats, source: Floats) -> Floats:
    """Coefficients of ``target`` for each column of ``source``, apart from a constant."""
    with_constant = np.column_stack([target, np.ones(len(target))])
    return np.linalg.lstsq(with_constant, source, rcond=1e-9)[0][:-1]
