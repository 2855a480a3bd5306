"""Making the record of a finished estimate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymsmgam import rbridge
from pymsmgam._types import Floats
from pymsmgam._version import __version__
from pymsmgam.data.panel import PanelData, count_pairs
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.data.sample import Sample
from pymsmgam.data.scheme import scheme_of
from pymsmgam.data.suspicions import rises_with_time
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.inference.algebra import qr_triangle
from pymsmgam.inference.covariance import Covariance
from pymsmgam.inference.priors import without_prior
from pymsmgam.inference.significance import leading_directions
from pymsmgam.inference.wald import wald
from pymsmgam.likelihood.protocol import ModelEstimate
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.record import diagnosis
from pymsmgam.record.contents import SD_ROOTS, SMOOTH_CONTRAST, Record, Search, Settings, Totals
from pymsmgam.record.roles import Reports

_CHOOSING = 0.5  # degrees of freedom for a variance that lies on its boundary half of the time


def make_record(
    design: Design,
    settings: Settings,
    totals: Totals,
    at_risk: Floats,
    drift: float,
    fitted: ModelEstimate,
    covariance: Covariance,
) -> Record:
    """Before the components have added to it."""
    coordinates = fitted.likelihood.coordinates
    theta = fitted.theta
    sp, trends = np.split(fitted.sp, [len(coordinates.penalties)])
    rounds = [
        [r.loglik, r.edf, r.score, r.movement, r.steps, *r.sp[: len(sp)]] for r in fitted.rounds
    ]
    optima = [
        [
            without_prior(fitted.likelihood, replace(fitted.point, phi=m.phi, loglik=m.loglik)),
            m.penalised,
            m.starts,
            *coordinates.to_theta @ m.phi,
        ]
        for m in fitted.maxima
    ]
    posterior, contrasts = covariance.posterior, _contrasts(design, fitted, covariance)
    return Record(
        design=design,
        settings=settings,
        totals=totals,
        search=Search(
            fitted.converged and not covariance.saddle,
            fitted.gradient,
            fitted.steps,
            fitted.smoothing,
            np.array(rounds).reshape(len(rounds), 5 + len(sp)),
            fitted.error,
            np.array(optima),
        ),
        theta=theta,
        posterior=posterior if design.has_many_levels else posterior.written_out(),
        edf=covariance.edf,
        sp=sp,
        trend_priors=trends if len(trends) else None,
        smooth_p=np.array(list(_tests(design, fitted, covariance, contrasts))),
        loglik=without_prior(fitted.likelihood, fitted.point),
        unidentified=diagnosis.unidentified(design, coordinates, covariance.open),
        drift=drift,
        versions={"pymsmgam": __version__} | rbridge.versions(),
        added_df=covariance.added_df,
        test_df=float(covariance.test_df.sum()) + _CHOOSING * _chosen_smooths(design, settings),
        at_risk=at_risk[design.rates],
        random_sd=np.reshape(list(_random_sd(design, fitted, covariance)), (-1, len(SD_ROOTS))),
        learnt={f"{SMOOTH_CONTRAST}{number}": x for number, x in contrasts.items()},
    )


def drift_of(design: Design, settings: Settings, timeline: Timeline, theta: Floats) -> float:
    """Zero unless some rates were frozen that would have moved."""
    moving = bool(timeline.sample.moving & set(design.used_by(design.intensities)))
    frozen = settings.cuts is None and not settings.continuous and moving
    return diagnosis.frozen_drift(design, timeline, theta) if frozen else 0.0


def with_refits(record: Record, fitted: ModelEstimate) -> Record:
    """The last of a fit's work, after which its evaluations are known."""
    for component in record.design.specification.having(Reports):
        record = component.refitted(record, fitted)
    return replace(record, search=replace(record.search, evaluations=fitted.budget.used))


def _random_sd(design: Design, fitted: ModelEstimate, covariance: Covariance) -> Iterator[Floats]:
    first = 0
    for basis in (slot.basis for slot in design.smooths):
        if basis.is_random and len(basis.penalties) == 1:
            if fitted.chosen[first]:
                sp = np.exp(covariance.variances.log_sp_at(first, SD_ROOTS))
                yield np.array([basis.standard_deviation(value) for value in sp])
            else:
                yield np.full(len(SD_ROOTS), np.nan)
        first += len(basis.penalties)


def _chosen_smooths(design: Design, settings: Settings) -> int:
    """Those with a chosen sp, and an unpenalised part that keeps them in the model."""
    counts = [len(slot.basis.penalties) for slot in design.smooths]
    chosen = np.split(np.isnan(settings.sp), np.cumsum(counts))
    return sum(
        bool(free.any() and not slot.basis.fully_penalised)
        for slot, free in zip(design.smooths, chosen, strict=False)
    )


def _contrasts(design: Design, fitted: ModelEstimate, covariance: Covariance) -> dict[int, Floats]:
    """By its number among the smooths, what a Wald test of each looks at."""
    sp = np.split(fitted.sp, np.cumsum([len(slot.basis.penalties) for slot in design.smooths]))
    return {
        number: leading_directions(
            qr_triangle(fitted.likelihood.coordinates.theta_to_gamma[:, slot.span]),
            covariance.posterior.of(slot.span),
            float(covariance.test_df[slot.span].sum()),
        )
        for number, slot in enumerate(design.smooths)
        if not (slot.basis.is_random and sp[number].all())
    }


def _tests(
    design: Design, fitted: ModelEstimate, covariance: Covariance, contrasts: dict[int, Floats]
) -> Iterator[float]:
    first = 0
    for number, slot in enumerate(design.smooths):
        count = len(slot.basis.penalties)
        if slot.basis.fully_penalised and fitted.sp[first:][:count].all():
            yield covariance.variances.p_value(first)
        else:
            yield wald(covariance.posterior, fitted.theta, contrasts[number], slot.indices).p_value
        first += count


def totals_of(specification: Specification, data: PanelData, sample: Sample) -> Totals:
    rows, table = sample.rows, count_pairs(sample.rows)
    fingerprint, entered = sample.fingerprint(), rows.time[rows.enrolment]
    weight = rows.weight[rows.enrolment]
    if not weight.any():  # weights by wave, which are all zero at the first
        weight = np.maximum.reduceat(rows.weight, np.flatnonzero(rows.enrolment))
    shares = np.bincount(rows.state[rows.enrolment], weight / weight.sum(), len(rows.labels))
    of_rates = [
        name
        for block in specification.blocks
        if block.predictors[0] < specification.n_rates
        for name in block.formula.variables
    ]
    return Totals(
        subject=data._subject,
        state="state" if data._state == UNKNOWN else data._state,
        subjects=rows.how_many(rows.enrolment),
        intervals=rows.how_many(~rows.first),
        weighted_intervals=float(rows.weight[~rows.first].sum()),
        weighted=data._weights is not None,
        exact_rows=rows.how_many(rows.exact & ~rows.first),
        exact_death=sample.exact_death,
        censored=tuple(sample.censored.items()),
        dropped=tuple(rows.dropped.items()),
        moves=tuple(
            (start, end, count)
            for start, counts in zip(table.index.tolist(), table.to_numpy().tolist(), strict=True)
            for end, count in zip(table.columns.tolist(), counts, strict=True)
        ),
        fingerprint=fingerprint,
        unweighted=sample.fingerprint(weighted=False) if data._weights else fingerprint,
        first_states=tuple(
            (label, share)
            for label, share in zip(rows.labels, shares.tolist(), strict=True)
            if share
        ),
        entry=(float(entered.min()), float(entered.max())),
        state_names=data._state_names,
        time_name=data._time_name,
        flow=data._flow,
        rising=tuple(name for name in sample.rising if name in data._rising),
        scheme=scheme_of(data),
        ageing=tuple(
            name
            for name in dict.fromkeys(of_rates)
            if name in sample.columns
            and sample.variables[name].kind == "number"
            and name not in (sample.time, specification.duration)
            and (name in sample.rising or rises_with_time(sample.columns[name], rows))
        ),
    )
