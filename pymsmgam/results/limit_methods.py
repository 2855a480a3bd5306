"""The methods of `Fit` that give other limits than its own, and other values."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from pymsmgam._runtime import random_generator, serial_blas
from pymsmgam._types import Seed
from pymsmgam.data.panel import PanelData, state_labels
from pymsmgam.diagnostics.likelihood_draws import following
from pymsmgam.diagnostics.profile_limits import profile_limits
from pymsmgam.errors import ApproximationWarning, ModelError, listing, require_choice, warn
from pymsmgam.inference.posterior import Posterior
from pymsmgam.prediction.intervals import checked_draws, checked_level
from pymsmgam.results import tables
from pymsmgam.results.check_methods import CheckMethods


class LimitMethods(CheckMethods):
    """Each method uses the fit's own data, unless given ``data``. A loaded fit must be given it."""

    def draws(
        self,
        count: int = 1000,
        *,
        method: Literal["normal", "likelihood"] | None = None,
        rng: Seed = None,
        data: PanelData | None = None,
    ) -> pd.DataFrame:
        """Draws of the coefficients. Pass them to any prediction as ``samples=`` for its limits.

        Parameters
        ----------
        count : int, default 1000
            Past 1,000, draws that follow the likelihood repeat.
        method : {"normal", "likelihood"}, optional
            From the normal approximation, or following the likelihood where it is not quadratic.
            By default, the fit's own: the second for an accurate fit with few events on some
            transition.
        rng : int or numpy Generator, optional
        data : PanelData, optional
            The data that were fitted, for "likelihood".

        Returns
        -------
        DataFrame
            A row for each draw, with the columns of `params`.

        Warns
        -----
        ApproximationWarning
            If the likelihood could be followed only roughly. It names the term.
        """
        require_choice("method", method or "normal", ("normal", "likelihood"))
        record, generator = self._record, random_generator(rng)
        count, posterior = checked_draws(count, "count"), record.posterior
        if method == "normal":
            posterior = Posterior(posterior.cov, posterior.root, posterior.levels)
        elif method == "likelihood":
            (context := self._context(data)).at_optimum()
            posterior = following(context, rng=generator)
        if doubt := getattr(posterior.settled(), "doubt", ""):
            warn(doubt, ApproximationWarning)
        drawn = replace(record, posterior=posterior).draws(count, generator)[:, 1:]
        return pd.DataFrame(drawn.T, columns=record.design.names)

    def confint(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        level: float = 0.95,
        method: Literal["profile", "wald"] = "profile",
        data: PanelData | None = None,
    ) -> pd.DataFrame:
        """Limits of the parametric terms, from the profile likelihood or from standard errors.

        Parameters
        ----------
        terms : str or list of str, optional
            Such as "sex", or "1-2:sex" for one transition's. By default all, at several refits
            each.
        level : float, default 0.95
        method : {"profile", "wald"}, default "profile"
            The profile keeps the fit's smoothing parameters and priors. A limit that the data do
            not set is infinite.
        data : PanelData, optional
            The data that were fitted, for "profile".

        Returns
        -------
        DataFrame
            As `coefficients`, with these ``lower`` and ``upper`` limits and their hazard ratios.
        """
        require_choice("method", method, ("profile", "wald"))
        record, level, posterior = self._record, checked_level(level), self._record.posterior
        if not hasattr(posterior, "df"):
            posterior = Posterior(posterior.cov, posterior.root, posterior.levels)
        table = tables.coefficients(replace(record, posterior=posterior), level)
        names, wanted = table["transition"] + ":" + table["term"], state_labels(terms, "terms")
        whole = names.map(
            dict(zip(record.design.names, (term for _, term in record.design.terms), strict=True))
        )
        called = pd.concat([names, table["term"], whole, table["transition"] + ":" + whole], axis=1)
        if unknown := [x for x in wanted if x not in called.to_numpy()]:
            raise ModelError(
                f"There is no parametric term {listing(unknown)}, only {listing(names)}."
            )
        table = table[called.isin(wanted).any(axis=1) | (not wanted)].copy()
        if method == "profile":
            index = np.array([record.design.names.index(name) for name in names[table.index]], int)
            with serial_blas(), np.errstate(over="ignore"):
                limits = profile_limits(self._context(data), index, level)
                ratios = np.where(table[["hazard_ratio"]].notna(), np.exp(limits), np.nan)
            table[["lower", "upper", "hazard_ratio_lower", "hazard_ratio_upper"]] = np.c_[
                limits, ratios
            ]
        return table.reset_index(drop=True)
