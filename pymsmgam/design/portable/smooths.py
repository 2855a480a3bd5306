"""The smooths that mgcv built, evaluated from their knots and matrices.

The bases are those of Wood (2017), Generalized Additive Models, chapter 5.
"""

from collections.abc import Callable, Mapping
from itertools import product
from math import factorial, gamma, pi
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from pymsmgam._types import Floats, Plain
from pymsmgam.design.portable.expressions import Factor, b_splines, straight_beyond
from pymsmgam.design.portable.syntax import NeedsR
from pymsmgam.design.portable.terms import coded, column_values, row_products
from pymsmgam.errors import DataError

Values = Mapping[str, Any]
_MOST_DISTANCES = 2_000_000  # at a time
_CHANGING = ("diagRP", "udrop", "deriv", "mono", "drop.null")  # options that alter a basis


def smooth_matrix(recipe: Plain, data: Values, n: int) -> Floats:
    values = {name: column_values(column, data, n) for name, column in recipe["columns"].items()}
    for name, value in values.items():
        if not isinstance(value, Factor) and not np.isfinite(value).all():
            raise DataError(f"The term {recipe['columns'][name]['name'][0]} is not finite there.")
    smooth = recipe["smooth"][".value"]
    x = _constrained(recipe["smooth"], values)
    if (by := values.get(smooth["by"][0])) is None:
        return x
    if isinstance(by, Factor):
        by = np.array(by.levels)[by.codes] == smooth["by.level"][0]
    return x * np.ravel(by)[:, None]


def _constrained(whole: Plain, values: Values) -> Floats:
    x, extra = _basis(whole, values), whole[".attributes"]
    if (constraint := extra.get("qrc")) is not None and (count := int(extra["nCons"][0])):
        kinds = constraint[".attributes"] if isinstance(constraint, dict) else {}
        if kinds.get("class") == ("sweepDrop",):
            column, *means = constraint[".value"]
            x = np.delete(x, int(column) - 1, axis=1) - means
        elif kinds == {"class": ("qr",)}:
            index = np.arange(x.shape[1]) if extra.get("indi") is None else extra["indi"] - 1
            x[:, index[:-count]] = _reflected(x[:, index], constraint[".value"])[:, count:]
            x = np.delete(x, index[-count:], axis=1)
        else:
            raise NeedsR(f"the constraint of {whole['.value']['label'][0]}")
    if (dropped := extra.get("del.index")) is not None:
        x = np.delete(x, np.asarray(dropped, dtype=int) - 1, axis=1)
    return x


def _reflected(x: Floats, decomposition: Plain) -> Floats:
    """Times Q, whose Householder vectors are stored as LINPACK stores them."""
    for k in range(int(decomposition["rank"][0])):
        vector = np.r_[decomposition["qraux"][k], _bare(decomposition["qr"])[k + 1 :, k]]
        if vector[0] and len(vector) > 1:
            x[:, k:] -= np.outer(x[:, k:] @ vector, vector / vector[0])
    return x


def _basis(whole: Plain, values: Values) -> Floats:
    smooth, (kind, *_) = whole[".value"], whole[".attributes"]["class"]
    if kind not in _BASES or any(np.any(smooth.get(name)) for name in _CHANGING):
        raise NeedsR(f"the smooth {smooth['label'][0]}")
    return _BASES[kind](smooth, values)


def _variable(smooth: Plain, values: Values) -> Floats:
    return np.ravel(values[smooth["term"][0]]).astype(float)


def natural_cubic(knots: Floats, x: Floats) -> Floats:
    """Its coefficients are its values at the knots."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    return straight_beyond(spline, x, knots[0], knots[-1])


def _cubic(smooth: Plain, values: Values) -> Floats:
    return natural_cubic(_bare(smooth["xp"]), _variable(smooth, values))


def _cyclic(smooth: Plain, values: Values) -> Floats:
    knots = _bare(smooth["xp"])
    heights = np.eye(len(knots) - 1)[np.arange(len(knots)) % (len(knots) - 1)]
    return CubicSpline(knots, heights, bc_type="periodic")(_variable(smooth, values))


def _b_spline(smooth: Plain, values: Values, added: int = 0) -> Floats:
    knots, degree = _bare(smooth["knots"]), int(smooth["m"][0]) + added
    ends = knots[degree], knots[-1 - degree]
    return straight_beyond(b_splines(knots, degree), _variable(smooth, values), *ends)


def _thin_plate(smooth: Plain, values: Values) -> Floats:
    x = np.column_stack([values[name] for name in smooth["term"]]) - _bare(smooth["shift"])
    knots, weights = _bare(smooth["Xu"]).reshape(-1, x.shape[1]), _bare(smooth["UZ"])
    d, m = x.shape[1], int(smooth["p.order"][0])
    if 2 * m <= d:
        m = (d + 1) // 2 + 1
    if d % 2:
        size = gamma(d / 2 - m) / (4**m * pi ** (d / 2) * factorial(m - 1))
    else:
        size = (-1) ** (m + 1 + d // 2) * 2 / (4**m * pi ** (d / 2))
        size /= factorial(m - 1) * factorial(m - d // 2)
    powers = [own[::-1] for own in product(range(m), repeat=d) if sum(own) < m]
    matrix = np.prod(x[:, None, :] ** np.array(powers), axis=2) @ weights[len(knots) :]
    step = max(_MOST_DISTANCES // len(knots), 1)
    for rows in (slice(start, start + step) for start in range(0, len(x), step)):
        squares = sum((x[rows, None, k] - knots[:, k]) ** 2 for k in range(d))
        odd = np.sqrt(squares) if d % 2 else squares * np.log(np.maximum(squares, 1e-300)) / 2
        matrix[rows] += size * (odd * squares ** (m - d // 2 - 1)) @ weights[: len(knots)]
    return matrix


def _random(smooth: Plain, values: Values) -> Floats:
    return row_products([coded(values[name], False) for name in smooth["term"][::-1]])


def _tensor(smooth: Plain, values: Values) -> Floats:
    changes, parts = list(smooth.get("XP") or ()), []
    for k, margin in enumerate(smooth["margin"]):
        x = _constrained(margin, values) if smooth["mc"][k] else _basis(margin, values)
        parts.append(x if k >= len(changes) or changes[k] is None else x @ _bare(changes[k]))
    return row_products(parts)


def _bare(value: Plain) -> Floats:
    """Without any names."""
    return np.asarray(value[".value"] if isinstance(value, dict) else value, dtype=float)


_BASES: dict[str, Callable[[Plain, Values], Floats]] = {
    "cr.smooth": _cubic,
    "cs.smooth": _cubic,
    "cyclic.smooth": _cyclic,
    "pspline.smooth": lambda smooth, values: _b_spline(smooth, values, 1),
    "Bspline.smooth": _b_spline,
    "tprs.smooth": _thin_plate,
    "ts.smooth": _thin_plate,
    "random.effect": _random,
    "tensor.smooth": _tensor,
}
