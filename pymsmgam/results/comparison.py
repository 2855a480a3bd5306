"""Comparing fits to the same data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam.components.subjects.component import SubjectEffects
from pymsmgam.errors import (
    ApproximationWarning,
    DataError,
    ModelError,
    PymsmgamWarning,
    listing,
    warn,
)
from pymsmgam.inference.pooling import Pooled
from pymsmgam.inference.significance import boundary_test
from pymsmgam.record.contents import Record
from pymsmgam.results.fit import Fit

_SAME_EDF = 0.05


def compare_fits(*fits: Fit | Mapping[str, Fit]) -> pd.DataFrame:
    """Tabulate AIC and likelihood-ratio tests for fits to the same data.

    Each fit is tested against the next smaller one. That the models are nested is for you to
    ensure; AIC needs no nesting. With penalised smooths the p-values are approximate. The test's
    ``df`` then exceeds the difference in ``edf``, as it allows for shrinkage and for the choice
    of the smoothing parameters. A frailty, a level or a share of stayers that is added is tested
    against a mixture of chi-squares, as its null value is on the boundary.


    Parameters
    ----------
    *fits : Fit, or one dict of them by name

    Returns
    -------
    DataFrame
        In order of ``edf``, with ``loglik``, ``aic``, ``delta_aic`` (above the lowest), ``bic``,
        and the test's ``statistic``, ``df`` and ``p_value``.

    Raises
    ------
    DataError
        If the fits used different rows, weights, times or observation schemes.

    Warns
    -----
    ApproximationWarning
        If their grids differ. They then have no ``delta_aic`` or test.
    """
    by_name = len(fits) == 1 and isinstance(fits[0], Mapping)
    given = dict(fits[0]) if by_name else {f"fit {i}": fit for i, fit in enumerate(fits, 1)}  # type: ignore[arg-type]
    named = {name: fit for name, fit in given.items() if isinstance(fit, Fit)}
    if len(named) < max(len(given), 2):
        raise ModelError(
            f"{say.either('compare_fits', 'anova()')} needs two or more "
            f"fits{say.either(', or one dict of them', '')}."
        )
    if any(isinstance(fit._record.posterior, Pooled) for fit in named.values()):
        raise ModelError(
            "A pooled fit has no likelihood to compare. Use the tests in its summary, or compare "
            "the fits to each imputation."
        )
    accounts = {name: fit._record.totals for name, fit in named.items()}
    if len({totals.fingerprint for totals in accounts.values()}) > 1:
        sizes = ", ".join(
            f"{name}: {totals.intervals:,} intervals" for name, totals in accounts.items()
        )
        raise DataError(
            f"The fits are to different data ({sizes}), so their likelihoods cannot be compared. "
            f"Use one {say.either('PanelData', 'data frame')}, and first drop rows that lack a "
            "covariate of any of the models."
        )
    if any(fit._record.settings.cluster is not None for fit in named.values()):
        warn(
            "The likelihood-ratio test ignores clustering; its p-values may be too small.",
            PymsmgamWarning,
        )
    columns = ("loglik", "edf", "aic", "bic")
    table = pd.DataFrame(
        [[getattr(fit, name) for name in columns] for fit in named.values()],
        index=pd.Index(named, name="model"),
        columns=columns,
    ).sort_values("edf", kind="stable")
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    counted = pd.Series({name: _test_df(fit._record) for name, fit in named.items()})[table.index]
    table["statistic"], table["df"] = 2 * table["loglik"].diff(), counted.diff()
    testable = table["df"].where(table["df"] > _SAME_EDF)
    edges = pd.Series(
        {
            n: sum(c.boundaries for c in f._record.design.specification.having(SubjectEffects))
            for n, f in named.items()
        }
    )
    added = edges[table.index].diff().clip(lower=0).fillna(0).astype(int)
    table["p_value"] = list(map(boundary_test, table["statistic"], testable, added))
    grids = {name: _grid(fit._record) for name, fit in named.items()}
    if len({grid for grid in grids.values() if grid is not None}) > 1:
        warn(
            f"The fits {listing(name for name, grid in grids.items() if grid)} differ in their "
            "grid, so their likelihoods are different functions, and neither AIC nor a test can "
            "rank them. Fit them all with one grid, such as grid='exact'.",
            ApproximationWarning,
        )
        table[["delta_aic", "statistic", "df", "p_value"]] = np.nan
    return table


def _test_df(record: Record) -> float:
    if record.test_df is not None:
        return record.test_df
    # A file of version 1 has only each coefficient's edf.
    shares = np.clip(record.edf, 0, 1)
    return float(record.edf.sum() + (shares * (1 - shares)).sum())


def _grid(record: Record) -> tuple[str | float, ...] | None:
    """None where rates are constant between rows, as every grid then gives one likelihood."""
    settings, used = record.settings, record.design.used_by(record.design.intensities)
    if not {record.design.time, record.design.stay, *record.totals.rising} & set(used):
        return None
    return (
        ("exact" if settings.continuous else "frozen",)
        if settings.cuts is None
        else tuple(settings.cuts)
    )
