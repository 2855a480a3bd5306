"""A basis: a formula's parametric terms together, or one smooth.

It evaluates itself on new rows, and is all that a fitted model knows of R. A refit reuses it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg

from pymsmgam._types import Bools, Floats, Ints, Plain
from pymsmgam.data.columns import Variable, distinct_rows
from pymsmgam.design import portable
from pymsmgam.errors import DataError

_ROWS_PER_CALL, _FEW_ROWS = 50_000, 2000
_PROOF_SHARES = np.array([0.02, 0.23, 0.47, 0.71, 0.98])  # of a variable's range
_KEPT_CALLS, _KEPT_ENTRIES = 200, 300_000
_JUMPING = re.compile(r"[<>%!]|==|\b(floor|ceiling|round|sign|cut|as\.integer|as\.logical)\(")
_SINGULAR = re.compile(r"\b(log|log2|log10|sqrt)\(|\^\s*(?![0-9]+\b(?!\.))|/\s*(?![0-9. ])")
_SHIFTED = re.compile(r"\blog\((\w+ \+ [0-9.e-]+|[0-9.e-]+ \+ \w+)\)")


def may_be_singular(expression: Plain) -> bool:
    """Whether a frozen expression, or its slope, may be infinite where its variable is zero."""
    return bool(_SINGULAR.search(_SHIFTED.sub("", expression["call"][0])))


def may_jump(expression: Plain) -> bool:
    """Whether a frozen expression calls a function that is not continuous."""
    return bool(_JUMPING.search(expression["call"][0]))


@dataclass(frozen=True, eq=False)
class Basis:
    """What R learnt from the training rows, as plain data. Bases are compared by identity."""

    recipe: Plain
    names: tuple[str, ...]  # of the columns
    terms: tuple[str, ...]  # the term of each column
    penalties: tuple[Floats, ...]  # on mgcv's scale
    ranks: Floats
    scales: Floats  # mgcv's S.scale
    sp: Floats  # negative unless the formula fixes it

    @classmethod
    def of(cls, plain: Plain) -> "Basis":
        return cls(**(plain | {"penalties": tuple(plain["penalties"])}))

    @classmethod
    def stacked(cls, parts: Sequence["Basis"]) -> "Basis":
        """Several fits' versions of one smooth, side by side."""
        first, widths = parts[0], np.array([part.width for part in parts])
        recipe = first.recipe | {"stacked": [part.recipe for part in parts], "widths": widths}
        terms = first.terms[:1] * int(widths.sum())
        penalties = tuple(
            linalg.block_diag(*x) for x in zip(*(part.penalties for part in parts), strict=True)
        )
        names = tuple(f"{term}.{i}" for i, term in enumerate(terms, 1))
        return cls(
            recipe,
            names,
            terms,
            penalties,
            np.sum([part.ranks for part in parts], axis=0),
            first.scales,
            first.sp,
        )

    @cached_property
    def parts(self) -> list["Basis"]:
        """Those that were `stacked`; otherwise none."""
        pairs = zip(self.recipe.get("stacked", ()), self.recipe.get("widths", ()), strict=True)
        return [replace(self, recipe=recipe, names=self.names[:width]) for recipe, width in pairs]

    @property
    def is_smooth(self) -> bool:
        return "smooth" in self.recipe

    @property
    def is_random(self) -> bool:
        """Whether it is a random effect, of bs='re'."""
        return self.is_smooth and "random.effect" in self.recipe["smooth"][".attributes"]["class"]

    @property
    def codes(self) -> Floats | None:
        """For a random effect too large to write out, its variable's value at each level."""
        return self.recipe.get("codes")

    def with_levels(self, codes: Floats) -> "Basis":
        """A random effect built on a stand-in, at full size. Its penalty is the identity."""
        terms = self.terms[:1] * len(codes)
        names = tuple(f"{term}.{i}" for i, term in enumerate(terms, 1))
        ranks = np.array([float(len(codes))])
        return replace(
            self, recipe=self.recipe | {"codes": codes}, names=names, terms=terms, ranks=ranks
        )

    def standard_deviation(self, sp: float) -> float:
        """Of a random effect's coefficients."""
        return float(sp / self.scales[0]) ** -0.5 if sp > 0 else np.inf

    @cached_property
    def fully_penalised(self) -> bool:
        if len(self.penalties) < 2:
            return bool(self.ranks.sum() >= self.width)
        values = np.linalg.eigvalsh(
            sum(penalty / np.linalg.norm(penalty) for penalty in self.penalties)
        )
        return bool(values[0] > 1e-13 * values[-1])

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def expressions(self) -> list[Plain]:
        """The frozen expressions that it reads from the data."""
        columns = self.recipe["columns"]
        return list(columns.values() if isinstance(columns, dict) else columns)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for e in self.expressions for name in e["variables"]))

    @property
    def has_offset(self) -> bool:
        return not self.is_smooth and any("offset(" in e["name"][0] for e in self.expressions)

    def is_linear_in(self, name: str) -> bool:
        """Whether each column is a straight line in a numeric variable, at any of the others."""
        using = [e for e in self.expressions if name in e["variables"]]
        bare = all(e["call"][0].strip("`") == name and not e["levels"] for e in using)
        return bare and not self.is_smooth and not self.has_offset

    @property
    def by(self) -> list[Plain]:
        """The expression that a smooth is multiplied by, if there is one."""
        (by,) = self.recipe["smooth"][".value"]["by"] if self.is_smooth else (None,)
        columns = self.recipe["columns"]
        return [columns[by]] if self.is_smooth and by in columns else []

    @cached_property
    def curve(self) -> "Basis | None":
        """Itself without any by= variable, if that is continuous in one variable alone."""
        if self.has_offset or self.codes is not None:
            return None
        curve = self.without_by() if self.by else self
        broken = any(e["levels"] or may_jump(e) for e in curve.expressions)
        return None if broken or len(curve.variables) != 1 else curve

    def without_by(self) -> "Basis":
        """A smooth's own curve, before it is multiplied by its by= variable."""
        (by,) = self.recipe["smooth"][".value"]["by"]
        columns = {name: e for name, e in self.recipe["columns"].items() if name != by}
        recipe = {key: value for key, value in self.recipe.items() if key != "proof"}
        parts = {"stacked": [part.without_by().recipe for part in self.parts]} if self.parts else {}
        return replace(self, recipe=recipe | {"columns": columns, "left_out": (by,)} | parts)

    def matrix(
        self, columns: Mapping[str, Floats], variables: Mapping[str, Variable], n: int
    ) -> tuple[Floats, Floats | None]:
        """Its design columns, as rows of shape ``(width, n)``, and its offset if it has one."""
        if not self.is_smooth and not self.expressions:
            return np.ones((self.width, n)), None
        if self.parts:
            return np.vstack([part.matrix(columns, variables, n)[0] for part in self.parts]), None
        if self.codes is not None:
            return cast(
                Floats, Indicators.among(self.codes, columns[self.variables[0]], self.terms[0])
            ), None
        chosen, index = distinct_rows((columns[name] for name in self.variables), n)
        few = 0 < len(chosen) <= _FEW_ROWS
        key = b"".join(columns[name][chosen].tobytes() for name in self.variables) if few else b""
        x, offset = self._recent.get(key) or self._keep(
            key, self._from_r(columns, variables, chosen)
        )
        return x.take(index, axis=1), None if offset is None else offset[index]

    @cached_property
    def _recent(self) -> dict[bytes, tuple[Floats, Floats | None]]:
        """Rows lately asked for: refits, batches of draws and nodes of a frailty ask again."""
        return {}

    def _keep(
        self, key: bytes, built: tuple[Floats, Floats | None]
    ) -> tuple[Floats, Floats | None]:
        kept = list(self._recent.values())
        if len(kept) >= _KEPT_CALLS or sum(x.size for x, _ in kept) > _KEPT_ENTRIES:
            self._recent.clear()
        if key:
            self._recent[key] = built
        return built

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_recent"}

    def _from_r(
        self, columns: Mapping[str, Floats], variables: Mapping[str, Variable], chosen: Ints
    ) -> tuple[Floats, Floats | None]:
        x = np.empty((self.width, len(chosen)))
        offset = np.empty(len(chosen)) if self.has_offset else None
        for start in range(0, len(chosen), _ROWS_PER_CALL):
            piece = slice(start, start + _ROWS_PER_CALL)
            data = {v: variables[v].for_r(columns[v][chosen[piece]]) for v in self.variables}
            built = portable.call(
                "part_matrix", recipe=self.recipe, data=data, n=len(chosen[piece])
            )
            x[:, piece] = built["x"].T
            if offset is not None:
                offset[piece] = 0 if built["offset"] is None else built["offset"]
        return x, offset

    def proved(
        self, variables: Mapping[str, Variable], ranges: Mapping[str, tuple[float, float]]
    ) -> "Basis":
        """With R's own columns at a few points of a grid, by which `portable` checks itself."""
        if self.parts:
            stacked = [part.proved(variables, ranges).recipe for part in self.parts]
            return replace(self, recipe=self.recipe | {"stacked": stacked})
        if self.codes is not None or not self.variables or "proof" in self.recipe:
            return self
        data = {}
        for k, name in enumerate(self.variables):
            shares, variable = np.roll(_PROOF_SHARES, k), variables[name]
            low, high = ranges.get(name, (0, max(len(variable.levels), 2) - 1))
            values = low + shares * (high - low)
            data[name] = values if variable.kind == "number" else np.round(values)
            for expression in self.expressions:  # as in factor(x), which has only some values
                if expression["levels"] and name in expression["variables"] and name in ranges:
                    data[name] = np.where(shares < 0.5, low, high)
        data = {name: variables[name].for_r(values) for name, values in data.items()}
        try:
            x = portable.call("part_matrix", recipe=self.recipe, data=data, n=len(_PROOF_SHARES))
        except DataError:  # some point of the grid has no level, or no finite value
            return self
        return replace(self, recipe=self.recipe | {"proof": {"data": data, "x": x["x"]}})

    def not_finite(self, x: Floats, offset: Floats | None) -> tuple[str, Bools] | None:
        """The first term of a `matrix` that is not finite, and the rows where it is not."""
        if self.codes is None and not np.isfinite(x).all():
            column = int(np.argmin(np.isfinite(x).all(axis=1)))
            return self.terms[column], ~np.isfinite(x[column])
        if offset is not None and not np.isfinite(offset).all():
            names = [e["name"][0] for e in self.expressions if "offset(" in e["name"][0]]
            return " + ".join(names), ~np.isfinite(offset)
        return None


@dataclass(frozen=True)
class Indicators:
    """The columns of a large random effect, as far as predictions use them."""

    level: Ints  # of each row

    @classmethod
    def among(cls, codes: Floats, values: Floats, term: str) -> "Indicators":
        level = np.minimum(np.searchsorted(codes, values), len(codes) - 1)
        if (unseen := codes[level] != values).any():
            raise DataError(
                f"The term {term} has no level for {values[unseen][0]:g}. For a new one, pass the "
                "term as exclude= or marginal=."
            )
        return cls(level)

    @property
    def T(self) -> "Indicators":
        return self

    def __matmul__(self, coefficients: Floats) -> Floats:
        return coefficients[self.level]

    def take(self, rows: Ints, axis: int) -> "Indicators":
        return Indicators(self.level[rows])
