"""Keeping subjects' labels, and their rows, out of a saved fit."""

from dataclasses import replace

import numpy as np

from pymsmgam.data.columns import WITHHELD, Variable
from pymsmgam.design.basis import Basis
from pymsmgam.design.design import Design
from pymsmgam.errors import DataWarning, ModelError, warn


def without_labels(design: Design, subject: str) -> Design:
    """A random effect of the subjects keeps its estimates, under names that match no subject."""
    if subject not in design.variables:
        return design
    variables, changed = dict(design.variables), {}
    for basis in {slot.basis for slot in design.slots if subject in slot.basis.variables}:
        using = [e for e in basis.expressions if subject in e["variables"]]
        if not basis.is_smooth and not any(e["levels"] or len(e["numbers"]) for e in using):
            continue
        if (
            not basis.is_random
            or len(using) > 1
            or not using[0]["levels"]
            or len(using[0]["variables"]) > 1
        ):
            raise ModelError(
                f"The term {basis.terms[-1]} cannot be saved without the subjects' identifiers, "
                f"from the column {subject!r}. To put them in the file, pass subject_labels=True."
            )
        count = len(using[0]["levels"] if basis.codes is None else basis.codes)
        labels = tuple(f"{WITHHELD} {i + 1}" for i in range(count))
        variables[subject] = Variable(subject, "factor", labels)
        hidden = {"call": (f"`{subject}`",), "levels": labels, "numbers": np.empty(0)}
        columns = {
            n: e | hidden if e is using[0] else e for n, e in basis.recipe["columns"].items()
        }
        codes = {} if basis.codes is None else {"codes": np.arange(float(count))}
        changed[basis] = replace(basis, recipe=basis.recipe | {"columns": columns} | codes)
    ranges = {
        n: (0.0, 0.0) if n == subject else x
        for n, x in design.ranges.items()
        if variables[n].kind == "number"
    }
    bases = tuple(tuple(changed.get(basis, basis) for basis in block) for block in design.bases)
    return replace(design, bases=bases, variables=variables, ranges=ranges)


def warn_of_knots(design: Design) -> None:
    for basis in filter(_has_rows_as_knots, dict.fromkeys(slot.basis for slot in design.slots)):
        warn(
            f"{basis.terms[0]} is a thin-plate spline or the like, whose knots are those "
            "variables' combinations in the data, so the file holds them. Use te() to avoid that.",
            DataWarning,
        )


def _has_rows_as_knots(basis: Basis) -> bool:
    smooth = basis.recipe["smooth"][".value"] if basis.is_smooth else {}
    margins = [smooth, *(margin[".value"] for margin in smooth.get("margin") or ())]
    return any({"Xu", "knt"} & set(own) and len(own["term"]) > 1 for own in margins)
