"""Records whose coefficients were given, or come from the priors alone, and were not estimated."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymsmgam import rbridge, say
from pymsmgam._types import Floats
from pymsmgam._version import __version__
from pymsmgam.data.columns import plain_label, suggestion
from pymsmgam.data.panel import PanelData
from pymsmgam.design.arguments import Shared
from pymsmgam.design.design import Design
from pymsmgam.design.learning import learn
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, listing
from pymsmgam.inference.drawn import Drawn
from pymsmgam.inference.posterior import LevelCovariance, Posterior
from pymsmgam.inference.priors import NormalPriors
from pymsmgam.inference.sampling import KEPT
from pymsmgam.inference.smoothing import GIVEN
from pymsmgam.likelihood.features import name_terms
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.record.contents import Record, Search, Settings, Totals

Values: TypeAlias = Mapping[Any, float] | pd.Series | Iterable[float]
ANY_VALUE = -1e100, 1e100  # the range of a covariate that no data limit
_STEPS = 50


def record_of(design: Design, totals: Totals, theta: Floats, sp: Floats | None = None) -> Record:
    """With no uncertainty and no likelihood."""
    size, count = design.size, sum(len(slot.basis.penalties) for slot in design.smooths)
    sp = np.zeros(count) if sp is None else sp
    design.require_dense("Giving values")
    return Record(
        design=design,
        settings=Settings(sp, "marginal", "observed", "auto", 500, None, None, True, "accurate"),
        totals=totals,
        search=Search(True, 0.0, 0, GIVEN, np.empty((0, 5 + count)), stated=True),
        theta=theta,
        posterior=Posterior(np.zeros((size, size)), np.zeros((size, 1)), LevelCovariance.none()),
        edf=np.zeros(size),
        sp=sp,
        smooth_p=np.full(len(design.smooths), np.nan),
        loglik=0.0,
        unidentified=np.empty(0, dtype=np.intp),
        drift=0.0,
        versions={"pymsmgam": __version__} | rbridge.versions(),
        learnt={"no excess": np.empty(0)},
    )


def without_data(totals: Totals) -> Totals:
    """How rows are recorded and where subjects start, without any count of them."""
    return replace(
        totals,
        subjects=0,
        intervals=0,
        weighted_intervals=1.0,
        exact_rows=0,
        dropped=(),
        fingerprint="",
        unweighted="",
    )


def by_name(design: Design, values: Values) -> dict[str, float]:
    """The values, with a rate for a transition turned into its intercept."""
    if not isinstance(values, Mapping | pd.Series):
        given = list(values) if isinstance(values, Iterable) else []
        if len(given) != design.size:
            raise ModelError(
                f"values must be {say.either('a dict', 'named')}, or a number for each of "
                f"{listing(design.names)}."
            )
        values = dict(zip(design.names, given, strict=True))
    named = {}
    for key, value in values.items():
        is_rate = isinstance(key, tuple) and len(key) == 2
        if not (isinstance(value, Real) and (0 if is_rate else -np.inf) < float(value) < np.inf):
            raise ModelError(
                f"The value of {key!r} must be a "
                f"finite{' positive' * is_rate} number, not {value!r}."
            )
        if is_rate:
            start, end = map(plain_label, key)
            key, value = (
                f"{design.specification.name((start, end))}:(Intercept)",
                np.log(float(value)),
            )
        named[str(key)] = float(value)
    return named


def coefficients(design: Design, named: Mapping[str, float]) -> Floats:
    if unknown := [name for name in named if name not in design.names]:
        raise ModelError(
            f"There is no coefficient {listing(unknown)}.{suggestion(unknown[0], design.names)} "
            f"They are {listing(design.names, 40)}."
        )
    if lacking := [name for name in design.names if name not in named]:
        raise ModelError(f"values lacks {listing(lacking)}. Give every coefficient a value.")
    return np.array([named[name] for name in design.names])


def changed(record: Record, values: Values) -> Record:
    """A fit's record with other values, and with any covariates that they add."""
    design, named = record.design, by_name(record.design, values)
    for name in named:
        design = design if name in design.names else _with_covariate(design, name)
    theta = coefficients(design, dict(zip(record.design.names, record.theta, strict=True)) | named)
    made = record_of(design, without_data(record.totals), theta, record.sp)
    kept = {
        name: x
        for name, x in record.learnt.items()
        if not name.startswith(("test of", "sd of", "decided", "deaths"))
    }
    return replace(made, learnt=kept, at_risk=record.at_risk, trend_priors=record.trend_priors)


def _with_covariate(design: Design, name: str) -> Design:
    """Its term becomes a basis of its own, so the bases that were learnt stay as they are."""
    specification, (label, _, term) = design.specification, name.rpartition(":")
    labels = specification.predictors[: specification.n_rates]
    is_number = term not in design.variables or design.variables[term].kind == "number"
    if not (term.isidentifier() and is_number and (label == "shared" or label in labels)):
        return design
    rows = pd.DataFrame(
        {"(subject)": [1, 1, 2, 2], "(time)": [0, 1] * 2, "(state)": 1, term: [0, 0, 1, 1]}
    )
    alone = Specification.of({(1, 2): f"0 + {term}"})
    sample = sample_for(alone, PanelData(rows, subject="(subject)", time="(time)", state="(state)"))
    (added,), bases = learn(alone, sample).bases, list(design.bases)
    if label == "shared":
        bases.insert(specification.n_rates + len(specification.shared), added)
        specification = replace(specification, shared=(*specification.shared, Shared(term)))
    else:
        k, transitions = labels.index(label), list(specification.transitions)
        transitions[k] = transitions[k][0], f"{transitions[k][1]} + {term}"
        bases[k] += added
        specification = replace(specification, transitions=tuple(transitions))
    variables = {term: sample.variables[term]} | design.variables
    ranges = {term: ANY_VALUE} | design.ranges
    return Design(specification, tuple(bases), design.time, variables, ranges)


def from_priors(design: Design, totals: Totals, priors: NormalPriors) -> Record:
    """Each draw solves the statements for a draw of their own values. Smooths are flat."""
    statements, rng = priors.statements, np.random.default_rng(0)
    used = np.concatenate([s.indices for s in design.slots if not s.basis.is_smooth])
    sizes = sum((x.weights for x in statements if x.of_size), np.zeros(design.size)) != 0
    information = priors.at(sizes * 1.0).steady[np.ix_(used, used)]
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    if (flat := (np.abs(vectors[:, values < 1e-9]) > 1e-6).any(axis=1)).any():
        raise ModelError(
            f"The priors leave {name_terms(design, used[flat])} free, so nothing can be drawn. "
            f"Give those a {say.function('Prior')}, or add 'weak' to the list."
        )

    def solved(deviates: Floats) -> Floats:
        theta = sizes * 1.0
        for _ in range(_STEPS):
            found = [x.function(theta) for x in statements]
            gaps = [
                (x.mean - g[0]) / x.sd for x, g in zip(statements, found, strict=True)
            ] + deviates
            slopes = np.array([g[1][used] / x.sd for x, g in zip(statements, found, strict=True)])
            step = np.zeros(design.size)
            step[used] = np.linalg.lstsq(slopes / scale, gaps)[0] / scale
            theta = np.where(
                sizes, theta * np.exp(sizes * step / np.where(sizes, theta, 1)), theta + step
            )
            if np.abs(slopes @ step[used]).max() < 1e-8:
                break
        return theta

    draws = np.transpose([solved(z) for z in rng.standard_normal((KEPT, len(statements)))])
    record = record_of(design, without_data(totals), solved(np.zeros(len(statements))))
    cov = np.atleast_2d(np.cov(draws))
    values, vectors = np.linalg.eigh(cov)
    root = vectors * np.sqrt(values.clip(0))
    return replace(record, posterior=Drawn(cov, root, LevelCovariance.none(), draws, used))
