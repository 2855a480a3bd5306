"""`pool`: one fit from several to imputed data."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.design.basis import Basis
from pymsmgam.design.design import Design
from pymsmgam.errors import ConvergenceWarning, DataError, ModelError, listing, warn
from pymsmgam.inference.algebra import qr_triangle
from pymsmgam.inference.pooling import Pooled
from pymsmgam.inference.posterior import Bootstrap, Student
from pymsmgam.io.encoding import encode
from pymsmgam.likelihood.features import name_terms
from pymsmgam.record.contents import Record, Totals
from pymsmgam.results.fit import Fit

_FAR_WIDER = 20  # times a coefficient's least standard error over the imputations


def pool(fits: Iterable[Fit], *, df_complete: float | None = None) -> Fit:
    """Combine fits of one model to several imputed data sets.

    Parametric terms follow Rubin's rules. A prediction's estimate comes from the mean of the fits'
    linear predictors, and its limits from the mixture of their draws, so their smooths' bases may
    differ.

    Parameters
    ----------
    fits : list of Fit
        Two or more; use 20 or more for limits that you report.
    df_complete : float, optional
        The degrees of freedom without missing values; by default the subjects less ``edf``, or
        for a survey the clusters less the strata.

    Returns
    -------
    Fit
        It holds no data. `Fit.coefficients` gains ``df`` (Barnard and Rubin's) and ``fmi``, the
        fraction of missing information.

    Raises
    ------
    ModelError
        If the models or their methods differ.
    DataError
        If the subjects, times or states differ, or if only some imputations determine a term.
        Weights may differ, as propensity weights do.
    """
    given = list(fits) if isinstance(fits, Iterable) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise ModelError("pool needs a list of two or more fits.")
    records = [fit._record for fit in given]
    _require_alike(records)
    _require_all_determined(records)
    if failed := [k for k, fit in enumerate(given, 1) if not fit.converged]:
        warn(
            f"The fits numbered {listing(failed)} did not converge, and are pooled all the same.",
            ConvergenceWarning,
        )
    first, (design, places) = records[0], _joint_design([record.design for record in records])
    roots = [_root(record) for record in records]
    centres, edf = np.zeros((2, design.size, len(records)))
    spread = np.zeros((len(records), design.size, max(root.shape[1] for root in roots)))
    for k, (record, place, root) in enumerate(zip(records, places, roots, strict=True)):
        centres[place, k], edf[place, k], spread[k, place, : root.shape[1]] = (
            record.theta,
            record.edf,
            root,
        )
    df = min(map(_complete_df, records)) if df_complete is None else df_complete
    if not (isinstance(df, Real) and float(df) > 0):
        raise ModelError(f"df_complete must be a positive number, not {df!r}.")

    def mean(name: str) -> float:
        return float(np.mean([getattr(record, name) or 0.0 for record in records]))

    with np.errstate(divide="ignore"):
        sp = np.exp(np.log([record.sp for record in records]).mean(axis=0))
    pooled = replace(
        first,
        design=design,
        search=replace(first.search, converged=not failed, optima=None),
        theta=centres.mean(axis=1),
        posterior=Pooled.over(centres, spread, min(float(df), 1e12)),
        edf=edf.mean(axis=1),
        sp=sp,
        smooth_p=np.median([record.smooth_p for record in records], axis=0),
        loglik=mean("loglik"),
        added_df=mean("added_df"),
        unidentified=np.unique(
            np.concatenate([x[r.unidentified] for x, r in zip(places, records, strict=True)])
        ),
        random_sd=None
        if first.random_sd is None
        else np.mean([x.random_sd for x in records if x.random_sd is not None], axis=0),
        learnt={
            name: np.mean([r.learnt[name] for r in records], axis=0)
            if name.startswith(("test of", "sd of"))
            else x
            for name, x in given[0]._with_observed_mix().learnt.items()
        },
    )
    return Fit(pooled, None)


def _require_alike(records: list[Record]) -> None:
    def method(record: Record) -> tuple[object, ...]:
        own = record.settings
        return (
            own.continuous,
            encode(own.cuts),
            own.criterion,
            own.information,
            own.cluster,
            own.strata,
            encode(own.replicates),
        )

    first = records[0]
    for k, record in enumerate(records, 1):
        record.design.require_dense("Pooling")
        if isinstance(record.posterior, Pooled):
            raise ModelError(
                f"Fit {k} is pooled already. Pool the fits to each imputation at once."
            )
        if record.design.specification != first.design.specification or method(record) != method(
            first
        ):
            raise ModelError(
                f"Fit {k} is of another model or method than the first. Fit one Model to each "
                "imputation, in one way."
            )
        if not _same_rows(record.totals, first.totals):
            raise DataError(
                f"Fit {k} has other subjects, times or states than the first. Impute only "
                "covariates, and all that are missing, so that no row is dropped."
            )
        for name, variable in first.design.variables.items():
            if record.design.variables[name] != variable:
                raise DataError(
                    f"{name!r} has other levels in fit {k} than in the first. Merge rare levels "
                    "before imputing."
                )


def _same_rows(one: Totals, other: Totals) -> bool:
    """A fit from an older file has only the fingerprint that includes the weights."""
    return one.fingerprint == other.fingerprint or "" != one.unweighted == other.unweighted


def _complete_df(record: Record) -> float:
    if isinstance(record.posterior, Student):
        return record.posterior.df
    return max(record.totals.subjects - float(record.edf.sum()), 1)


def _require_all_determined(records: list[Record]) -> None:
    """An estimate that has run towards infinity in one fit would swamp the mean of them all."""
    errors = []
    for record in records:
        each = np.sqrt(record.posterior.variances)
        each[record.unidentified] = np.inf
        # Smooths' bases differ between the fits, so each is judged as a whole.
        parts = (
            np.where(np.isinf(each[slot.span]).any(), [np.inf], 0)
            if slot.basis.is_smooth
            else each[slot.span]
            for slot in record.design.slots
        )
        errors.append(np.concatenate(list(parts)))
    least = np.min(errors, axis=0)
    lost = np.array(errors) > _FAR_WIDER * least
    if not lost.any():
        return
    numbers = (np.flatnonzero(lost.any(axis=1)) + 1).tolist()
    design = records[numbers[0] - 1].design
    index = np.concatenate([s.indices[: 1 if s.basis.is_smooth else None] for s in design.slots])
    raise DataError(
        f"In imputation {listing(numbers)} the data do not determine "
        f"{name_terms(design, index[lost[numbers[0] - 1]])}, though in others they do: usually no "
        "such move is left in some group. Rubin's rules cannot average an infinite estimate. Merge "
        "levels, share the term between transitions, or remove it. Leaving out that imputation "
        "would bias the result."
    )


def _joint_design(designs: list[Design]) -> tuple[Design, list[Ints]]:
    """One that holds every fit's columns, and where each fit's coefficients lie in it."""
    joint: dict[Basis, Basis] = {}
    places: list[list[Ints]] = [[] for _ in designs]
    start = 0
    for slots in zip(*(design.slots for design in designs), strict=True):
        parts = [slot.basis for slot in slots]
        same = all(encode(part.recipe) == encode(parts[0].recipe) for part in parts)
        if not same and not parts[0].is_smooth:
            raise ModelError(
                f"The parametric terms of {slots[0].block.label} are centred or scaled by each "
                "imputation's own values, so their coefficients cannot be pooled. Use a "
                "smooth, or fixed constants."
            )
        if parts[0] not in joint:
            joint[parts[0]] = parts[0] if same else Basis.stacked(parts)
        ends = np.cumsum([part.width for part in parts])
        for place, part, end in zip(places, parts, ends, strict=True):
            place.append(start + np.arange(part.width) + (0 if same else end - part.width))
        start += joint[parts[0]].width
    first = designs[0]
    ranges = {
        name: (min(x.ranges[name][0] for x in designs), max(x.ranges[name][1] for x in designs))
        for name in first.ranges
    }
    bases = tuple(tuple(joint[basis] for basis in block) for block in first.bases)
    return replace(first, bases=bases, ranges=ranges), [np.concatenate(place) for place in places]


def _root(record: Record) -> Floats:
    posterior = record.posterior
    if not isinstance(posterior, Bootstrap):
        return posterior.root
    centred = posterior.replicates - posterior.replicates.mean(axis=1, keepdims=True)
    return qr_triangle(centred.T).T / np.sqrt(centred.shape[1] - 1)
