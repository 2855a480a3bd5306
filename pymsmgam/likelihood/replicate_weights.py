"""`Replicates`: a survey's replicate weights, and reading them from the data."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pymsmgam import say
from pymsmgam._types import Floats
from pymsmgam.data.columns import column_of, is_list, numbers
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.errors import (
    DataError,
    DataWarning,
    ModelError,
    listing,
    require_choice,
    require_flag,
    warn,
)
from pymsmgam.inference.replicates import Replicated

KINDS = {
    "brr": "balanced repeated replication",
    "fay": "Fay's method",
    "jackknife": "the jackknife",
    "bootstrap": "the survey's bootstrap",
}
_PLAUSIBLE = 0.75, 1.33  # for the variance of a person's factor, times the scale; it should be one
_FAR, _MANY = 4.0, 0.1  # standard errors of a person's mean replicate weight; a share of persons


class Replicates:
    """A survey's replicate weights. Pass them to `Model.fit` as ``replicates=``.

    Parameters
    ----------
    columns : list of str, or str
        The columns of weights, or a pattern with ``{}`` for their number, such as ``"repwt{}"``.
        The full sample's weight is that of ``PanelData(weights=)``.
    kind : {"brr", "fay", "jackknife", "bootstrap"}
        With R replicates, squared deviations are scaled by 1/R, by 1/(R (1 - rho)²), by (n - 1)/n
        for a stratum of n clusters, or by 1/(R - 1).
    rho : float, optional
        Fay's coefficient, which the survey states.
    scale : float or array, optional
        The survey's own multiplier, for all replicates or for each. A jackknife whose weights were
        calibrated needs it.
    df : float, optional
        For t limits and F tests. By default, the rank of the weights less one.
    combined : bool, default True
        False says that the columns are factors, to be multiplied by the full sample's weight.
    centre : {"mean", "estimate"}, default "mean"
        What deviations are measured from: the mean of the replicates, as in R's survey package, or
        the full sample's estimate, as with its ``mse=TRUE``.
    """

    def __init__(
        self,
        columns: str | Iterable[str],
        kind: Literal["brr", "fay", "jackknife", "bootstrap"],
        *,
        rho: float | None = None,
        scale: ArrayLike | None = None,
        df: float | None = None,
        combined: bool = True,
        centre: Literal["mean", "estimate"] = "mean",
    ) -> None:
        require_choice("kind", kind, tuple(KINDS))
        require_choice("centre", centre, ("mean", "estimate"))
        require_flag("combined", combined)
        if kind == "fay" and not (isinstance(rho, Real) and 0 <= float(rho) < 1):
            raise ModelError("kind='fay' needs rho, from 0 to below 1, as the survey states it.")
        if kind != "fay" and rho:
            raise ModelError("rho goes with kind='fay'.")
        if df is not None and not (isinstance(df, Real) and float(df) > 0):
            raise ModelError(f"df must be a positive number, not {df!r}.")
        if not (is_list(columns) or (isinstance(columns, str) and "{}" in columns)):
            raise ModelError("columns must be a list of names, or a pattern such as 'repwt{}'.")
        self._columns = columns if isinstance(columns, str) else [str(name) for name in columns]
        self._kind, self._rho, self._combined, self._centre = kind, rho, combined, centre
        self._scale = None if scale is None else np.atleast_1d(np.asarray(scale, dtype=float))
        self._df = df

    def __repr__(self) -> str:
        return f"Replicates({self._columns!r}, {self._kind!r})"

    def _plain(self, data: PanelData) -> dict[str, Any]:
        """Its arguments, as a fit records them."""
        return {
            "columns": self._names(data),
            "kind": self._kind,
            "rho": None if self._rho is None else float(self._rho),
            "scale": self._scale,
            "df": None if self._df is None else float(self._df),
            "combined": bool(self._combined),
            "centre": self._centre,
        }

    def _names(self, data: PanelData) -> list[str]:
        names = list(self._columns)
        if isinstance(self._columns, str):
            pattern = re.compile(r"\d+".join(map(re.escape, self._columns.split("{}"))))
            names = [x for x in map(str, data._frame.columns) if pattern.fullmatch(x)]
            # Such as "repwt0", which some surveys use for the full sample.
            names = [x for x in names if x != data._weights]
        if len(names) < 2 or len(set(names)) < len(names) or data._weights in names:
            raise DataError(
                "replicates= needs two or more different columns beside the full sample's weight, "
                f"and {self._columns!r} gives {listing(names, 5) or 'none'}."
            )
        return names

    def _read(self, data: PanelData, rows: Rows) -> Replicated:
        if rows.counts:
            raise DataError("replicates= is for sampling weights, and these are frequencies.")
        names = self._names(data)
        factors, weight = self._factors(data, rows, names)
        if self._combined:
            _require_whole_weights(factors, data._weights)
        scales = self._scales(factors)
        rank = np.linalg.matrix_rank(factors * weight[:, None], rtol=1e-5)
        return Replicated(
            rows.person_number[rows.first],
            len(factors),
            factors=factors,
            scales=scales,
            names=tuple(names),
            freedom=float(self._df or max(rank - 1, 1)),
            about_mean=self._centre == "mean",
        )

    def _factors(self, data: PanelData, rows: Rows, names: list[str]) -> tuple[Floats, Floats]:
        """Each person's factors and weight. Over several waves, a factor is a ratio of totals."""
        full = np.ones(len(data._frame))
        if data._weights is not None:
            full = numbers(data._frame[data._weights])
        full = np.nan_to_num(full[rows.source])
        # No interval begins on a last row, so its weight is not used, unless it is the only one.
        heads = np.flatnonzero(rows.enrolment)
        opening = full * ~rows.last
        full = np.where(np.add.reduceat(opening, heads)[rows.person_number] > 0, opening, full)
        factors = np.ones((len(heads), len(names)))
        for r, name in enumerate(names):
            values = numbers(column_of(data._frame, name, "replicates="))[rows.source]
            given = (full > 0) & ~np.isnan(values)
            below = np.add.reduceat(full * given, heads)
            lacking = (below == 0) & (np.add.reduceat(full, heads) > 0)
            if (bad := lacking[rows.person_number] | (values < 0) | np.isinf(values)).any():
                raise DataError(
                    f"The replicate weight {name!r} is missing, negative or infinite for "
                    f"{rows.named(bad)}. Give zero to those whom a replicate leaves out."
                )
            whole = np.where(given, values if self._combined else values * full, 0)
            np.divide(np.add.reduceat(whole, heads), below, out=factors[:, r], where=below > 0)
        if empty := [name for name, own in zip(names, factors.T, strict=True) if not own.any()]:
            raise DataError(f"The replicate weight {listing(empty, 5)} is zero for everyone.")
        return factors, rows.weight[heads]

    def _scales(self, factors: Floats) -> Floats:
        count = factors.shape[1]
        if (given := self._scale) is not None:
            if given.shape not in ((1,), (count,)) or not ((given >= 0).all() and given.any()):
                raise ModelError(f"scale must be one positive number, or {count} of them.")
            return given * np.ones(count)
        if self._kind == "jackknife":
            scales = _jackknife_scales(factors)
        else:
            divisor = (
                count - 1 if self._kind == "bootstrap" else count * (1 - (self._rho or 0)) ** 2
            )
            scales = np.full(count, 1 / divisor)
        if not _PLAUSIBLE[0] < (size := _size(factors, scales)) < _PLAUSIBLE[1]:
            warn(
                f"These weights vary {size:.2g} times as much as {KINDS[self._kind]} implies, so "
                "every variance may be out by that factor. Check kind= and rho= against the "
                "survey's manual, or give its multiplier as scale=.",
                DataWarning,
            )
        return scales


def _size(factors: Floats, scales: Floats) -> float:
    """One, if the scales suit the weights: the variance that they give a typical person's total."""
    each = (factors - 1) ** 2 @ scales
    return float(each[each > 1e-9].mean()) if (each > 1e-9).any() else 0.0


def _jackknife_scales(factors: Floats) -> Floats:
    """A replicate drops one cluster of n, and raises the rest of its stratum by n / (n - 1)."""
    raised = factors.max(axis=0)
    kinds = [np.isclose(factors, x, atol=1e-4) for x in (0, 1, raised)]
    if not np.logical_or.reduce(kinds).all():
        raise DataError(
            "These jackknife weights have been adjusted, so their multipliers cannot be read from "
            "them. Give the survey's own as scale=: (R - 1) / R without strata, (n - 1) / n for a "
            "stratum of n clusters, or 1 for paired strata."
        )
    scales = 1 / np.maximum(raised, 1)
    paired = np.isclose(raised, 2, atol=1e-4).all() and _size(factors, scales) < _PLAUSIBLE[0]
    return 2 * scales if paired else scales  # which has one replicate for each stratum


def _require_whole_weights(factors: Floats, weights: str | None) -> None:
    """A person's replicate weights average about their own weight."""
    error = factors.std(axis=1, ddof=1) / np.sqrt(factors.shape[1])
    apart = np.abs(factors.mean(axis=1) - 1) > _FAR * error + 0.02
    if apart.mean() > _MANY or abs(factors.mean() - 1) > 2 * _MANY:
        remedy = (
            (f"Name the full sample's weight in {say.data_argument('weights')}.")
            if weights is None
            else (f"If they are factors to multiply it by, pass {say.option(combined=False)}.")
        )
        raise DataError(
            "The replicate weights do not vary about the full sample's weight"
            f"{f' in {weights!r}' * bool(weights)}. {remedy}"
        )
