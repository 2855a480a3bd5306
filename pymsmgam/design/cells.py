"""The combinations of levels that an interaction needs and the data lack."""

import re
from itertools import islice, product

import numpy as np

from pymsmgam._types import Ints
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design

_MOST_LEVELS, _SHOWN = 50, 3


def empty_cells(design: Design, coefficients: Ints, sample: Sample) -> str:
    """Such as "arm = 'b' with stage = 3", for the interactions among some coefficients."""
    for term in dict.fromkeys(design.terms[k][1] for k in coefficients):
        columns = {
            name: values[~sample.rows.last]
            for name, values in sample.columns.items()
            if ":" in term and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", term)
        }
        levels = {name: np.unique(values) for name, values in columns.items()}
        names = [name for name, values in levels.items() if len(values) <= _MOST_LEVELS]
        if len(names) < 2:
            continue
        seen = set(map(tuple, np.unique([columns[name] for name in names], axis=1).T))
        lacking = (cell for cell in product(*(levels[name] for name in names)) if cell not in seen)
        described = [
            " with ".join(
                f"{name} = {_label(design, name, code)}"
                for name, code in zip(names, cell, strict=True)
            )
            for cell in islice(lacking, _SHOWN)
        ]
        if described:
            return ", or ".join(described)
    return ""


def _label(design: Design, name: str, code: float) -> str:
    (label,) = np.asarray(design.variables[name].labels(np.array([code]))).tolist()
    return f"{label:g}" if isinstance(label, float) else repr(label)
