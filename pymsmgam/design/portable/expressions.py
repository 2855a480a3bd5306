"""The functions that formulas may call, in numpy, for expressions that R has frozen.

Freezing wrote into an expression whatever it learnt from the data, such as knots and levels. So
each function here works row by row. R's help pages define them.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from pymsmgam._types import Floats, Ints
from pymsmgam.design.portable.syntax import Call, Name, NeedsR, Tree

_MOST_VALUES = 10_000  # of a sequence, as in R's own helpers


@dataclass(frozen=True)
class Factor:
    codes: Ints  # -1 where it is missing
    levels: tuple[str, ...]
    ordered: bool = False

    def among(self, levels: tuple[str, ...]) -> Ints:
        """Its codes among other levels. Versions of R pad the labels of `cut` differently."""
        places = {level.replace(", ", ","): k for k, level in enumerate(levels)}
        places |= {level: k for k, level in enumerate(levels)}
        return np.array([*(places.get(level, -1) for level in self.levels), -1])[self.codes]


def evaluate(tree: Tree, data: Mapping[str, Any]) -> Any:
    """An array, with a row for each of the data's if it is a matrix; or a `Factor`."""
    if isinstance(tree, Name):
        return ({"T": True, "F": False, "pi": np.pi} | dict(data))[tree.text]
    if not isinstance(tree, Call):
        return tree
    if tree.function not in FUNCTIONS:
        raise NeedsR(f"{tree.function}()")
    values = [evaluate(argument, data) for argument in tree.arguments]
    names = [name.replace(".", "_") for name in tree.names] or [""] * len(values)
    if tree.function == "c":
        names = [""] * len(values)
    first = [value for name, value in zip(names, values, strict=True) if not name]
    named = {name: value for name, value in zip(names, values, strict=True) if name}
    try:
        with np.errstate(all="ignore"):
            return FUNCTIONS[tree.function](*first, **named)
    except (TypeError, ValueError, AttributeError):
        raise NeedsR(f"this use of {tree.function}()") from None


def as_factor(x: Any, levels: tuple[str, ...] | None = None) -> Factor:
    """A number matches the level that spells it."""
    if not isinstance(x, Factor):
        values, codes = np.unique(np.atleast_1d(x), return_inverse=True)
        texts = _texts(values)
        if levels is not None and values.dtype.kind in "fi":
            spelt = {f"{_number(level):.15g}": level for level in levels}
            texts = tuple(spelt.get(text, text) for text in texts)
        x = Factor(codes, texts)
    return x if levels is None else Factor(x.among(levels), levels, x.ordered)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(
        str(x).upper() if isinstance(x, bool) else x if isinstance(x, str) else f"{x + 0:.15g}"
        for x in np.atleast_1d(values).tolist()
    )


def _numeric(x: Any) -> Floats:
    if isinstance(x, Factor):
        return np.where(x.codes < 0, np.nan, x.codes + 1.0)
    return np.asarray(x, dtype=float)


def _on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    def applied(*values: Any) -> Any:
        if any(isinstance(x, Factor) for x in values):
            raise TypeError
        return function(*map(_numeric, values))

    return applied


def _compared(compare: Callable[[Any, Any], Any], x: Any, y: Any) -> Any:
    if isinstance(y, Factor) and not isinstance(x, Factor):
        return _compared(lambda a, b: compare(b, a), y, x)
    if isinstance(x, Factor):
        other = as_factor(y, x.levels).codes
        if (other < 0).any() and x.ordered:
            raise TypeError
        return compare(x.codes, other)
    if any(np.asarray(value).dtype.kind == "U" for value in (x, y)):
        return compare(*(np.array(as_factor(v).levels)[as_factor(v).codes] for v in (x, y)))
    return compare(x, y)


def _within(x: Any, table: Any) -> Any:
    return as_factor(x, _texts(table)).codes >= 0


def _factor(x: Any, levels: Any, labels: Any = None, ordered: Any = None) -> Factor:
    found = as_factor(x, _texts(levels))
    if labels is not None:
        texts = _texts(labels)
        if len(texts) != len(found.levels):
            raise TypeError
        found = as_factor(replace(found, levels=texts), tuple(dict.fromkeys(texts)))
    return found if ordered is None else replace(found, ordered=bool(ordered))


def _relevel(x: Factor, ref: Any) -> Factor:
    first = ref if isinstance(ref, str) else x.levels[int(ref) - 1]
    return as_factor(x, (first, *(level for level in x.levels if level != first)))


def _interaction(*values: Any, sep: str = ".", drop: bool = False) -> Factor:
    """It stands only inside a frozen factor, which gives the levels their order."""
    factors = [as_factor(x) for x in values]
    sizes = [len(x.levels) for x in factors]
    codes = np.ravel_multi_index([x.codes for x in factors], sizes)
    return Factor(np.asarray(codes), tuple(map(sep.join, product(*(x.levels for x in factors)))))


def _cut(
    x: Floats,
    breaks: Floats,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: float = 3,
    ordered_result: bool = False,
) -> Any:
    breaks = np.sort(breaks)
    codes = np.searchsorted(breaks, x, "left" if right else "right") - 1
    if include_lowest:
        codes = np.where(x == breaks[0 if right else -1], 0 if right else len(breaks) - 2, codes)
    codes = np.where(codes > len(breaks) - 2, -1, codes)
    if labels is False:
        return _numeric(Factor(codes, ()))
    if labels is None:
        for digits in range(int(dig_lab), 13):
            ends = [f"{end + 0:.{digits}g}".replace("inf", "Inf") for end in breaks]
            if len(set(ends)) == len(ends):
                break
        labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
        if include_lowest and right:
            labels[0] = "[" + labels[0][1:]
        elif include_lowest:
            labels[-1] = labels[-1][:-1] + "]"
    return Factor(codes, _texts(labels), bool(ordered_result))


def _sequence(*first: float, **named: float) -> Floats:
    given = dict(zip([x for x in ("from", "to", "by") if x not in named], first, strict=False))
    given |= named
    start, end, count = given.get("from", 1.0), given.get("to"), given.get("length_out")
    if count is not None and end is not None:
        return np.linspace(start, end, min(int(count), _MOST_VALUES))
    step = given.get("by", 1.0 if end is None or end >= start else -1.0)
    if count is None:
        count = int((float(end) - start) / step + 1e-10) + 1  # type: ignore[arg-type]
    return start + step * np.arange(min(int(count), _MOST_VALUES))


def _polynomials(x: Floats, degree: float = 1, coefs: Any = None, raw: bool = False) -> Floats:
    """By their three-term recurrence (Kennedy and Gentle, 1980, Statistical Computing, 343)."""
    if raw:
        return x[:, None] ** np.arange(1, int(degree) + 1)
    centres, norms = np.atleast_1d(coefs["alpha"]), coefs["norm2"]
    values = [np.zeros(len(x)), np.ones(len(x))]
    for k in range(int(degree)):
        values.append((x - centres[k]) * values[-1] - norms[k + 1] / norms[k] * values[-2])
    return np.column_stack(values[2:]) / np.sqrt(norms[2 : int(degree) + 2])


def straight_beyond(spline: Any, x: Floats, low: float, high: float) -> Floats:
    """A spline of several columns, continued past its ends by its tangents."""
    nearest = np.clip(x, low, high)
    values, outside = spline(nearest), x != nearest
    values[outside] += (x - nearest)[outside, None] * spline(nearest[outside], 1)
    return values


def b_splines(knots: Floats, degree: int) -> BSpline:
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def _padded(knots: Any, ends: Floats, degree: int) -> BSpline:
    return b_splines(np.sort(np.r_[np.repeat(ends, degree + 1), np.atleast_1d(knots)]), degree)


def _bs(x: Floats, Boundary_knots: Floats, intercept: bool, degree: float, knots: Any = ()) -> Any:
    return _padded(knots, Boundary_knots, int(degree))(x)[:, 0 if intercept else 1 :]


def _ns(x: Floats, Boundary_knots: Floats, intercept: bool, knots: Any = ()) -> Floats:
    spline, first = _padded(knots, Boundary_knots, 3), 0 if intercept else 1
    rotation = np.linalg.qr(spline(Boundary_knots, 2)[:, first:].T, "complete")[0]
    return straight_beyond(spline, x, *Boundary_knots)[:, first:] @ rotation[:, 2:]


def _scale(x: Floats, centre: Any, spread: Any) -> Floats:
    return (_numeric(x) - centre) / (1 if spread is False else spread)


def _log(x: Floats, base: float = np.e) -> Floats:
    return np.log(_numeric(x)) / np.log(base)


def _combined(*values: Any) -> Any:
    return np.concatenate([np.atleast_1d(x) for x in values])


def _same(x: Any) -> Any:
    return x


_OF_NUMBERS: dict[str, Any] = {
    "+": lambda x, y=0: x + y, "-": lambda x, y=None: -x if y is None else x - y,
    "*": np.multiply, "/": np.divide, "^": np.power, "%%": np.mod, "%/%": np.floor_divide,
    ":": _sequence, "&": np.logical_and, "|": np.logical_or, "!": np.logical_not,
    "ceiling": np.ceil, "as.logical": lambda x: x != 0,
    "pmin": lambda *x: reduce(np.minimum, x), "pmax": lambda *x: reduce(np.maximum, x),
} | {
    name: getattr(np, name)
    for name in ("abs", "sign", "sqrt", "exp", "expm1", "log2", "log10", "log1p", "sin", "cos",
                 "tan", "tanh", "floor")
}  # fmt: skip
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
FUNCTIONS: dict[str, Any] = (
    {name: _on_numbers(function) for name, function in _OF_NUMBERS.items()}
    | {sign: partial(_compared, getattr(operator, name)) for sign, name in _COMPARISONS.items()}
    | {
        "(": _same, "I": _same, "offset": _same, "c": _combined, "list": lambda **named: named,
        "%in%": _within, "log": _log, "seq": _sequence, "as.numeric": _numeric,
        "round": lambda x, digits=0: np.round(x, int(digits)),
        "as.integer": lambda x: np.trunc(_numeric(x)),
        "ifelse": lambda test, yes, no: np.where(
            _numeric(test), *(_numeric(x) if isinstance(x, Factor) else x for x in (yes, no))
        ),
        "factor": _factor, "relevel": _relevel, "interaction": _interaction, "cut": _cut,
        "poly": _polynomials, "ns": _ns, "bs": _bs, "scale": _scale,
    }
)  # fmt: skip
