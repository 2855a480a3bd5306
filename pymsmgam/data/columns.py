"""Users' columns, in any dtype, as plain labels and numbers."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol, TypeAlias, TypeGuard

import numpy as np
import pandas as pd

from pymsmgam import rbridge, say
from pymsmgam._types import Bools, Floats, Ints, Label, Plain
from pymsmgam.errors import DataError, listing
from pymsmgam.numerics import across

BEYOND = "<>\u2264\u2265= "  # what may stand before a limit of detection
# What a frame's ``attrs`` may hold: R's contrasts by factor, and a converter's words for plots.
CONTRASTS, STATE_NAMES, TIME_NAME = "pymsmgam_contrasts", "pymsmgam_states", "pymsmgam_time"
# And from `from_waves`: options for `PanelData`, the steps of a flow diagram, and its warnings.
SCHEME, FLOW, WARNED = "pymsmgam_scheme", "pymsmgam_flow", "pymsmgam_warnings"
_MOSTLY = 0.8  # share of numbers above which a column of text is taken for a damaged numeric one
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


class _Convertible(Protocol):
    def to_pandas(self) -> pd.DataFrame: ...


class _RObject(Protocol):
    @property
    def rclass(self) -> Iterable[str]: ...


Frame: TypeAlias = pd.DataFrame | _Convertible | _RObject
"""A pandas, polars, Arrow or rpy2 data frame."""


def as_frame(frame: Frame, what: str = "The data") -> pd.DataFrame:
    """A pandas frame from a pandas, polars, Arrow or rpy2 one. It may share the caller's memory."""
    if isinstance(frame, pd.DataFrame):
        return frame
    if rbridge.is_r_frame(frame):
        converted, codings = rbridge.from_r_frame(frame)
        converted.attrs[CONTRASTS] = {name: contrasts(*x) for name, x in codings.items()}
        return converted
    if hasattr(frame, "to_pandas"):
        try:
            return frame.to_pandas()
        except ImportError:  # polars converts through pyarrow, which is optional
            return pd.DataFrame(frame.to_dict(as_series=False))  # type: ignore[union-attr]
    raise DataError(
        f"{what} must be a pandas, polars or rpy2 data frame, not a {type(frame).__name__}. "
        "To read a file, use pm.read_table(path)."
    )


def contrasts(levels: Iterable[str], columns: Iterable[str], values: Floats) -> Plain:
    """A factor's contrasts, by column, as plain values that pandas can copy and compare."""
    return {"levels": tuple(levels), "columns": tuple(columns), "values": values.tolist()}


def suggestion(name: object, valid: Iterable[object]) -> str:
    """A "did you mean" sentence, or nothing."""
    close = difflib.get_close_matches(str(name), [str(item) for item in valid], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def is_list(value: object) -> TypeGuard[Sequence[Label]]:
    """Whether it holds several values, as a list, an array or a Series does."""
    return not isinstance(value, str | Mapping) and np.iterable(value)


def column_of(frame: pd.DataFrame, name: object, role: str) -> pd.Series:
    """The one column with this name."""
    if not isinstance(name, str | int) or name not in frame.columns:
        shown = repr(name) if isinstance(name, str | int) else f"a {type(name).__name__}"
        raise DataError(
            f"{role} needs a column of the data, and {shown} is not the name of one."
            f"{suggestion(name, frame.columns)} The columns are {listing(frame.columns, 40)}."
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have several columns named {name!r}. Rename all but one.")
    return column


def plain_label(value: Label) -> Label:
    """A Python value for a label, so that 1, 1.0 and numpy's 1 all print as 1."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def label_order(label: Label) -> tuple[bool, float | str]:
    """Sort key: numbers by value, then everything else as text."""
    return (False, label) if isinstance(label, int | float) else (True, str(label))


def coded(column: pd.Series) -> tuple[Ints, tuple[Label, ...]]:
    """Codes (-1 where missing) and the labels in use: in a categorical's order, or else sorted."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":  # as most subjects are
        codes, values = pd.factorize(column, sort=True)
        return codes.astype(np.intp), tuple(values.tolist())
    codes, values = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    labels = [plain_label(value) for value in values.tolist()]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return codes.astype(np.intp), tuple(labels)
    order = sorted(range(len(labels)), key=lambda i: label_order(labels[i]))
    ranks = np.append(np.argsort(order), -1).astype(np.intp)
    return ranks[codes], tuple(labels[i] for i in order)


def coded_across(column: pd.Series) -> tuple[Ints, tuple[Label, ...]]:
    """As `coded`, with the labels that any shard uses."""
    codes, own = coded(column)
    declared = tuple(map(plain_label, getattr(column.dtype, "categories", ())))
    labels = across.combined(lambda: (own, declared), _all_labels)
    places = {label: place for place, label in enumerate(labels)}
    return np.array([*(places[label] for label in own), -1])[codes], labels


def _all_labels(shares: list[tuple[tuple[Label, ...], tuple[Label, ...]]]) -> tuple[Label, ...]:
    """From each shard's labels, and the order that its column declares."""
    seen = {label for labels, _ in shares for label in labels}
    orders = (order for share in shares for order in share if seen <= set(order))
    return tuple(x for x in next(orders, sorted(seen, key=label_order)) if x in seen)


def content(column: pd.Series) -> str:
    """What a column holds, in pandas' words, seen through categoricals and object dtype."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories)
    return pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)


def numbers(column: pd.Series) -> Floats:
    """A column that must be numeric, as floats with NaN where it is missing."""
    if content(column) not in _NUMERIC:
        strays = _strays(column)
        if limits := [text for text in strays if text[:1] in set(BEYOND.strip("= "))]:
            raise DataError(
                f"The column {column.name!r} has values beyond a limit, such as {limits[0]!r}. "
                "Making them missing would bias the fit. For an outcome, give the limit in "
                f"{say.call('Outcome', say.argument('detection'))}, which reads them."
            )
        cause = f"values such as {listing(strays, 3)}" if strays else "numbers written as text"
        raise DataError(
            f"The column {column.name!r} must be numeric, but holds {cause}. Correct them or make "
            "them missing, then convert the column with "
            f"{say.either('pd.to_numeric', 'as.numeric')}."
        )
    if column.dtype == object or isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).where(column.notna(), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def flags(column: pd.Series) -> Floats:
    """A column that must be true or false, as 1, 0 or NaN."""
    values = numbers(column) if content(column) in _NUMERIC else np.array([2.0])
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise DataError(
            f"The column {column.name!r} must hold {say.value(True)} and {say.value(False)}, or 1 "
            f"and 0, but holds {listing(column.dropna().unique().tolist(), 4)}."
        )
    return values


def _strays(column: pd.Series) -> list[str]:
    present = column.dropna().astype(str)
    return list(present[pd.to_numeric(present, errors="coerce").isna()].unique())


WITHHELD = "(withheld)"  # starts the levels that stand for subjects in a saved fit


@dataclass(frozen=True)
class Variable:
    """How a covariate was typed in the training data; new values are read the same way.

    Values are always held as floats: a factor by its level's position, a flag as 0 or 1.
    """

    name: str
    kind: Literal["number", "flag", "factor", "ordered"]
    levels: tuple[Label, ...] = ()

    @classmethod
    def learn(cls, column: pd.Series) -> tuple["Variable", Floats]:
        name, holds = str(column.name), content(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, levels = coded(column)
            variable = cls(name, "ordered" if column.dtype.ordered else "factor", levels)
        elif holds in _NUMERIC:
            return cls(name, "flag" if holds == "boolean" else "number"), numbers(column)
        elif holds in ("string", "mixed", "mixed-integer"):
            codes, levels = coded(column)
            _refuse_damaged_numbers(column, levels)
            variable = cls(name, "factor", levels)
        else:
            raise DataError(
                f"The covariate {name!r} holds {holds} values. Convert it to numbers, such as "
                "years since a date, or to a categorical."
            )
        plain = tuple(x if isinstance(x, str | int | float) else str(x) for x in variable.levels)
        return replace(variable, levels=plain), np.where(codes < 0, np.nan, codes)

    def read(self, column: pd.Series) -> Floats:
        """New values, NaN where missing."""
        if self.kind == "number":
            return numbers(column)
        if self.kind == "flag":
            return flags(column)
        if str(self.levels[0]).startswith(WITHHELD):
            raise DataError(
                f"This fit was saved without the labels in {self.name!r}. Pass its term as "
                "exclude= or marginal=, or save the fit with subject_labels=True."
            )
        codes, labels = coded(column)
        place: dict[Label, int] = {str(level): i for i, level in enumerate(self.levels)}
        place |= {level: i for i, level in enumerate(self.levels)}
        found = [place.get(label, place.get(str(label))) for label in labels]
        if unseen := [label for label, i in zip(labels, found, strict=True) if i is None]:
            raise DataError(
                f"The covariate {self.name!r} has the unseen level {listing(unseen, 5)}. "
                f"Its levels are {listing(self.levels)}."
            )
        return np.array([*found, np.nan], dtype=float)[codes]

    @property
    def r_levels(self) -> tuple[str, ...]:
        return tuple(str(x).upper() if isinstance(x, bool) else str(x) for x in self.levels)

    def for_r(self, values: Floats) -> Plain:
        if self.kind == "number":
            return values
        if self.kind == "flag":
            return values.astype(bool)
        return {
            "codes": values.astype(np.int32) + 1,
            "levels": self.r_levels,
            "ordered": self.kind == "ordered",
        }

    def labels(self, values: Floats) -> Floats | Bools | pd.Categorical:
        """The user's own values again."""
        if self.kind in ("number", "flag"):
            return self.for_r(values)
        levels = pd.Index(self.levels)
        return pd.Categorical.from_codes(values.astype(int), levels, self.kind == "ordered")


def _refuse_damaged_numbers(column: pd.Series, levels: tuple[Label, ...]) -> None:
    """Text that is nearly all numbers would silently become a factor with a level for each."""
    strays = _strays(pd.Series(levels, dtype=object))
    if len(levels) - len(strays) >= max(_MOSTLY * len(levels), 1):
        cause = f"numbers and the text {listing(strays, 3)}" if strays else "numbers held as text"
        raise DataError(
            f"The covariate {column.name!r} has {cause}. For a number, correct it and use "
            f"{say.either('pd.to_numeric', 'as.numeric')}; for a factor, use {say.to_factor()}."
        )


def changes(*keys: Floats | Ints) -> Bools:
    """Where any of some sorted keys differs from the row before; the first row counts."""
    changed = np.zeros(len(keys[0]), dtype=bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return changed


def distinct_rows(columns: Iterable[Floats | Ints], n: int) -> tuple[Ints, Ints]:
    """One row to stand for each distinct combination, and each row's place among them."""
    index, count = np.zeros(n, dtype=np.intp), min(n, 1)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if count > 1:
            codes, values = pd.factorize(index * len(values) + codes)
        index, count = codes, len(values)
    chosen = np.empty(count, dtype=np.intp)
    chosen[index] = np.arange(n)
    return chosen, index
