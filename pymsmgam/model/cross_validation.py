"""`cross_validate`: several models, scored on the same folds of whole subjects."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from pymsmgam._runtime import random_generator, serial_blas
from pymsmgam._sizes import MOST_REPLICATES
from pymsmgam._types import Bools, Floats, Labels, Seed, Times
from pymsmgam.data.panel import PanelData, checked_panel
from pymsmgam.design.basis import Basis
from pymsmgam.diagnostics.landmarks import Landmarks, assess, follow_up
from pymsmgam.diagnostics.scores import Scoring
from pymsmgam.errors import ConvergenceWarning, DataError, DataWarning, ModelError, counted, warn
from pymsmgam.inference.protocol import Likelihood
from pymsmgam.inference.refit import RESAMPLE_SLACK, Refit
from pymsmgam.likelihood.sampling_design import clusters_of
from pymsmgam.model import Model
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.intervals import checked_draws, checked_level
from pymsmgam.prediction.new_groups import NewGroup


def cross_validate(
    models: Mapping[str, Model],
    data: PanelData,
    folds: int = 5,
    *,
    landmarks: Times | None = None,
    horizons: Times | None = None,
    cluster: str | None = None,
    preset: Literal["paper", "accurate"] = "accurate",
    replicates: int = 200,
    level: float = 0.95,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    cause: Labels = None,
) -> pd.DataFrame:
    """Score each subject by fits that left their fold out.

    Bases are built once, from all the covariates. Coefficients and smoothing parameters are
    estimated again in each fold. A random effect is averaged over where a fold has levels of its
    own.

    Parameters
    ----------
    models : dict
        By name. The first is the reference for differences.
    data : PanelData
    folds : int, default 5
    landmarks, horizons, replicates, level, cause
        As in `Fit.score`.
    cluster : str, optional
        A column whose groups are kept whole, in the folds and in the resamples.
    preset : {"accurate", "paper"}, default "accurate"
    rng : int or numpy Generator, optional
    n_jobs : int, optional
        Workers for joblib. One seed gives one result, whatever their number.
    progress : bool, default True

    Returns
    -------
    DataFrame
        That of `Fit.score` for each ``model``, with its ``difference`` from the first and that
        one's limits, ``difference_lower`` and ``difference_upper``; and how many subjects were
        ``left_out``.

    Warns
    -----
    ConvergenceWarning, DataWarning
        For a fold that failed, or a level that only one fold has. Those subjects are left out for
        every model, so that the scores stay paired.
    """
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(x, Model) for x in models.values())
    ):
        raise ModelError(
            "cross_validate needs a dict of models by name, such as {'spline': model}."
        )
    replicates = checked_draws(replicates, "replicates", MOST_REPLICATES)
    options, data = (replicates, checked_level(level), random_generator(rng)), checked_panel(data)
    if data._rows.counts:
        raise ModelError(
            "With frequency weights, a fold would take all the subjects with one history. Write "
            "the rows out for cross_validate."
        )
    rows, unit = data._rows, np.full(len(data._rows.subjects), -1)
    clusters = clusters_of(data, rows, cluster or data._subject)
    assert clusters is not None
    unit[rows.subject[rows.first]], count = clusters.codes, clusters.count
    if not isinstance(folds, Integral) or not 2 <= folds <= count:
        raise ModelError(f"folds must be a whole number from 2 to {count}, not {folds!r}.")
    fold = (options[2].permutation(count) % folds)[unit]

    contexts = {
        name: x.fit(data, preset=preset, progress=progress)._context(None)
        for name, x in models.items()
    }
    marks = Landmarks.of(next(iter(contexts.values())), landmarks, horizons, cause)
    fates = [follow_up(context, marks) for context in contexts.values()]
    if not all(x.equals(fates[0]) for x in fates):
        raise DataError(
            "The models use different subjects or follow-up, so their scores cannot be paired. "
            "First drop the rows that lack a covariate of any of them."
        )
    held = [fold[fates[0].index] == k for k in range(folds)]
    thetas = {name: _refitted(x, held, n_jobs, progress) for name, x in contexts.items()}
    with serial_blas():
        tables = [
            _held_out(name, x, marks, list(zip(held, thetas[name], strict=True)))
            for name, x in contexts.items()
        ]

    kept = reduce(pd.Index.intersection, (x.index for x in tables))
    if kept.empty:
        raise ModelError(
            "No subject could be scored by every model. Try simpler models, or more folds."
        )
    forecasts = np.array([x.loc[kept] for x in tables])
    table = Scoring(fates[0].loc[kept], marks).table(forecasts, unit[kept], *options)
    table.insert(
        0, "model", np.repeat(np.array(list(models), dtype=object), len(table) // len(models))
    )
    observed = {
        (x.record.totals.fingerprint, x.record.design.specification.hidden)
        for x in contexts.values()
    }
    if len(observed) > 1:
        warn(
            "The models give probabilities to different things, such as visits or first rows, so "
            "their log scores have no differences.",
            UserWarning,
        )
        table.loc[table["measure"] == "log_score", list(table.filter(like="difference"))] = np.nan
    return table.assign(left_out=len(fates[0]) - len(kept))


def _refitted(
    context: Context, held: list[Bools], n_jobs: int | None, progress: bool
) -> list[Floats | str]:
    """The coefficients without each fold, or the reason why there are none."""
    record = context.record
    refit = record.settings.refit(record.theta, record.settings.sp, RESAMPLE_SLACK)
    return refit.each(_without, context.likelihood, held, n_jobs, progress, "Cross-validation")


def _without(refit: Refit, likelihood: Likelihood, held: Bools) -> Floats | str:
    refitted = refit.attempt(partial(likelihood.resampled, 1 * ~held))
    return refitted if isinstance(refitted, str) else refitted.theta


def _held_out(
    name: str, context: Context, marks: Landmarks, folds: list[tuple[Bools, Floats | str]]
) -> pd.DataFrame:
    rows, tables = context.sample.rows, []
    for number, (held, theta) in enumerate(folds, 1):
        if isinstance(theta, str):
            warn(
                f"Fold {number} of {name!r} failed ({theta}), so its "
                f"{counted(int(held.sum()), 'subject')} are left out.",
                ConvergenceWarning,
            )
            continue
        record, new = replace(context.record, theta=theta), []
        for basis, variable, unseen in _unseen_levels(context, held[rows.number]):
            if basis.is_random:
                new.append(basis.terms[0])
                continue
            warn(
                f"Only fold {number} has some level of {variable!r}, so {name!r} cannot predict "
                f"{rows.named(unseen)}. They are left out; merge rare levels to keep them.",
                DataWarning,
            )
            held = held & ~np.isin(np.arange(len(held)), rows.number[unseen])
        if held.any():
            some = Context(record, context.sample.take(held[rows.number]))
            tables.append(assess(some, marks, NewGroup(record, None, new)))
    return pd.concat(tables) if tables else pd.DataFrame()


def _unseen_levels(context: Context, held: Bools) -> Iterator[tuple[Basis, str, Bools]]:
    """For each term of a factor, the held-out rows whose level no other row has."""
    design, sample = context.record.design, context.sample
    for basis in dict.fromkeys(slot.basis for slot in design.slots):
        factors = {
            name
            for e in basis.expressions
            if e["levels"]
            for name in e["variables"]
            if "cut(" not in e["call"][0]
        }
        for name in basis.variables:
            values = sample.columns[name]
            discrete = name in factors or len(np.unique(values)) == 2
            if discrete and (unseen := held & ~np.isin(values, values[~held])).any():
                yield basis, name, unseen
