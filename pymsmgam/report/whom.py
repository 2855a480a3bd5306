"""Whom a report predicts for, and from which ages, unless it is told."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam.data.columns import suggestion
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError, listing
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies
from pymsmgam.prediction.source import Source
from pymsmgam.record.contents import Record

_MOST_GROUPS = 12
_AGES = 5  # about so many
_WIDE = 0.2  # of the range of time: a spread of entry that shows time to be age


def random_effects(design: Design) -> list[str]:
    return list(dict.fromkeys(s.basis.terms[0] for s in design.smooths if s.basis.is_random))


def profiles(design: Design, source: Source | None, by: Sequence[str]) -> pd.DataFrame | None:
    """A row for each group of ``by``, with the other covariates at their usual values."""
    slots = [slot for slot in design.slots if not slot.basis.is_random]
    used = design.specification.inputs(name for slot in slots for name in slot.basis.variables)
    names = [name for name in dict.fromkeys(used) if name not in design.worked_out]
    if unknown := [name for name in by if name not in names]:
        raise ModelError(
            f"by= has {listing(unknown)}, which the model does not use."
            f"{suggestion(unknown[0], names)} Its covariates are {listing(names)}."
        )

    def values_of(sample: Sample | None) -> list[list[float]]:
        return across.each(
            lambda x: _levels(design, sample, x) if x in by else [_usual(design, sample, x)], names
        )

    values = values_of(None) if source is None else source.agreed(lambda x: values_of(x.sample))
    if np.prod([len(x) for x in values]) > _MOST_GROUPS:
        raise ModelError(
            f"by= makes more than {_MOST_GROUPS} groups. Give a few profiles as "
            f"{say.argument('at')}."
        )
    rows = np.array(list(product(*values)), dtype=float)
    columns: dict[str, Any] = {
        name: np.asarray(design.variables[name].labels(rows[:, k])) for k, name in enumerate(names)
    }
    return pd.DataFrame(columns) if columns else None


def _levels(design: Design, sample: Sample | None, name: str) -> list[float]:
    if design.variables[name].kind != "number":
        return list(range(len(design.variables[name].levels) or 2))
    seen = design.ranges[name] if sample is None else Frequencies.of(sample.columns[name]).values
    return np.unique(seen).tolist()


def _usual(design: Design, sample: Sample | None, name: str) -> float:
    """At entry: the commonest level, or the median. Without data, the first level or the middle."""
    variable = design.variables[name]
    if sample is None:
        low, high = design.ranges.get(name, (0.0, 0.0))
        return low if high - low <= 1 else (low + high) / 2
    seen = Frequencies.of(sample.columns[name][sample.rows.enrolment])
    if variable.kind == "number":
        return float(seen.quantiles([0.5], lower=True)[0])
    return float(seen.values[seen.counts.argmax()])


def starts(record: Record) -> list[float]:
    """Round ages across those of entry; or the first time, where everyone enters about then."""
    low, high = record.design.ranges[record.design.time]
    first, last = record.totals.entry or (low, low)
    if last - first < _WIDE * (high - low) or last == first:
        return [low]
    rough = (last - first) / _AGES
    widths = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    width = widths[np.abs(np.log(widths / rough)).argmin()]
    # An age just before the first entry, as 65 is when the youngest is 65.02, counts as that.
    ages = width * np.arange(np.ceil(first / width - 0.05), np.floor(last / width) + 1)
    return ages[ages < high - width / 2].tolist() or [low]
