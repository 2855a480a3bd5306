"""Making the record of a finished estimate."""

from collections.abc import Iterator

import numpy as np

from pymsmgam import rbridge
from pymsmgam._types import Floats
from pymsmgam._version import __version__
from pymsmgam.assembly import diagnosis
from pymsmgam.assembly.stays import longest_stays
from pymsmgam.assembly.timeline import Timeline
from pymsmgam.data.panel import PanelData, count_pairs
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.data.sample import Sample
from pymsmgam.data.suspicions import rises_with_time
from pymsmgam.design.design import Design
from pymsmgam.estimation.algebra import qr_triangle
from pymsmgam.estimation.covariance import Covariance
from pymsmgam.estimation.estimate import Estimate
from pymsmgam.estimation.significance import wald_test
from pymsmgam.record.contents import SD_ROOTS, Account, Record, Search, Settings

_CHOOSING = 0.5  # degrees of freedom for a variance that lies on its boundary half of the time


def make_record(
    design: Design,
    settings: Settings,
    data: PanelData,
    timeline: Timeline,
    found: Estimate,
    covariance: Covariance,
) -> Record:
    coordinates = found.likelihood.coordinates
    theta = coordinates.to_theta @ found.point.phi
    sp, trends = np.split(found.sp, [len(coordinates.penalties)])
    rounds = [
        [r.loglik, r.edf, r.score, r.movement, r.steps, *r.sp[: len(sp)]] for r in found.rounds
    ]
    optima = [
        [m.loglik, m.penalised, m.starts, *coordinates.to_theta @ m.phi] for m in found.maxima
    ]
    moving = bool(timeline.sample.moving & set(design.used_by(design.rates)))
    frozen = settings.edges is None and not settings.exact and moving
    cov, spread, levels = covariance.cov, covariance.spread, covariance.levels
    if levels is not None and not design.has_many_levels:  # small enough to write out
        ordinary, shared = np.setdiff1d(np.arange(design.size), levels.index), spread @ spread.T
        shared[np.ix_(ordinary, ordinary)] = cov
        shared[levels.index[:, None], levels.index] += np.einsum(
            "ijl,kjl->ikl", levels.roots, levels.roots
        )
        cov, spread, levels = shared, np.hstack([spread, levels.root(design.size)]), None
    return Record(
        design=design,
        settings=settings,
        account=_account(design, data, timeline.sample),
        search=Search(
            found.converged and not covariance.saddle,
            found.gradient,
            found.steps,
            found.smoothing,
            np.array(rounds).reshape(len(rounds), 5 + len(sp)),
            found.error,
            np.array(optima),
        ),
        theta=theta,
        cov=cov,
        spread=spread,
        levels=levels,
        edf=covariance.edf,
        sp=sp,
        trend_priors=trends if len(trends) else None,
        smooth_p=np.array(list(_tests(design, found, covariance))),
        loglik=found.point.loglik,
        unidentified=diagnosis.unidentified(design, coordinates, covariance.open),
        drift=diagnosis.frozen_drift(design, timeline, theta) if frozen else 0.0,
        versions={"pymsmgam": __version__} | rbridge.versions(),
        added_df=covariance.added_df,
        test_df=float(covariance.test_df.sum()) + _CHOOSING * _chosen_smooths(design, settings),
        longest_stays=longest_stays(design, timeline),
        at_risk=diagnosis.times_at_risk(timeline),
        random_sd=np.reshape(list(_random_sd(design, found, covariance)), (-1, len(SD_ROOTS))),
    )


def _random_sd(design: Design, found: Estimate, covariance: Covariance) -> Iterator[Floats]:
    first = 0
    for part in (slot.part for slot in design.smooths):
        if part.is_random and len(part.penalties) == 1:
            if found.chosen[first]:
                sp = np.exp(covariance.variances.log_sp_at(first, SD_ROOTS))
                yield np.array([part.standard_deviation(own) for own in sp])
            else:
                yield np.full(len(SD_ROOTS), np.nan)
        first += len(part.penalties)


def _chosen_smooths(design: Design, settings: Settings) -> int:
    """Those with a chosen sp, and an unpenalised part that keeps them in the model."""
    counts = [len(slot.part.penalties) for slot in design.smooths]
    chosen = np.split(np.isnan(settings.sp), np.cumsum(counts))
    return sum(
        bool(own.any() and not slot.part.fully_penalised)
        for slot, own in zip(design.smooths, chosen, strict=False)
    )


def _tests(design: Design, found: Estimate, covariance: Covariance) -> Iterator[float]:
    coordinates, first = found.likelihood.coordinates, 0
    theta = coordinates.to_theta @ found.point.phi
    for slot in design.smooths:
        span, count = slot.span, len(slot.part.penalties)
        if slot.part.fully_penalised and found.sp[first:][:count].all():
            yield covariance.variances.p_value(first)
        else:
            values, df = qr_triangle(coordinates.theta_to_gamma[:, span]), covariance.test_df[span]
            yield wald_test(values, theta[span], covariance.of(span), float(df.sum()))
        first += count


def _account(design: Design, data: PanelData, sample: Sample) -> Account:
    rows, table = sample.rows, count_pairs(sample.rows)
    return Account(
        subject=data._subject,
        state="state" if data._state == UNKNOWN else data._state,
        subjects=int(rows.first.sum()),
        intervals=int((~rows.first).sum()),
        weighted_intervals=float(rows.weight[~rows.first].sum()),
        weighted=data._weights is not None,
        exact_rows=int(rows.exact[~rows.first].sum()),
        exact_death=sample.exact_death,
        censored=tuple(sample.censored.items()),
        dropped=tuple(rows.dropped.items()),
        moves=tuple(
            (start, end, count)
            for start, counts in zip(table.index.tolist(), table.to_numpy().tolist(), strict=True)
            for end, count in zip(table.columns.tolist(), counts, strict=True)
        ),
        fingerprint=sample.fingerprint(),
        rising=sample.rising,
        ageing=tuple(
            name
            for name in design.covariates(design.rates)
            if design.variables[name].kind == "number"
            and name != design.stay
            and (name in sample.rising or rises_with_time(sample.columns[name], rows))
        ),
    )
