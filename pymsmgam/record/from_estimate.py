"""Making the record of a finished estimate, and warning of what is wrong with it."""

import numpy as np
from scipy import special

from pymsmgam import rbridge
from pymsmgam._types import Floats
from pymsmgam._version import __version__
from pymsmgam.assembly import diagnosis
from pymsmgam.assembly.features import name_terms
from pymsmgam.assembly.timeline import Timeline
from pymsmgam.data.panel import PanelData, count_pairs
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.errors import ConvergenceWarning, DataWarning, IdentifiabilityWarning, warn
from pymsmgam.estimation.algebra import qr_triangle
from pymsmgam.estimation.coordinates import Coordinates
from pymsmgam.estimation.covariance import Covariance
from pymsmgam.estimation.estimate import Estimate
from pymsmgam.record.contents import Account, Record, Search, Settings


def make_record(
    design: Design,
    settings: Settings,
    data: PanelData,
    timeline: Timeline,
    coordinates: Coordinates,
    found: Estimate,
    covariance: Covariance,
) -> Record:
    theta = coordinates.to_theta @ found.point.phi
    rounds = [[r.loglik, r.edf, r.score, r.movement, r.steps, *r.sp] for r in found.rounds]
    frozen = settings.edges is None and design.varies_with_time
    record = Record(
        design=design,
        settings=settings,
        account=_account(data, timeline.sample),
        search=Search(
            found.converged and not covariance.saddle,
            found.gradient,
            found.steps,
            found.smoothing,
            np.array(rounds).reshape(len(rounds), 5 + len(found.sp)),
        ),
        theta=theta,
        cov=covariance.cov,
        spread=covariance.spread,
        edf=covariance.edf,
        sp=found.sp,
        smooth_p=np.array([_test(s.span, coordinates, theta, covariance) for s in design.smooths]),
        loglik=found.point.loglik,
        unidentified=diagnosis.unidentified(design, coordinates, covariance.open),
        drift=diagnosis.frozen_drift(design, timeline, theta) if frozen else 0.0,
        versions={"pymsmgam": __version__} | rbridge.versions(),
    )
    _warn(record, timeline, found, covariance)
    return record


def _test(span: slice, coordinates: Coordinates, theta: Floats, covariance: Covariance) -> float:
    """A Wald test of a smooth's values, over as many leading directions as it has freedom."""
    values = qr_triangle(coordinates.theta_to_gamma[:, span])
    variances, directions = np.linalg.eigh(values @ covariance.cov[span, span] @ values.T)
    rank = int(np.clip(np.ceil(covariance.test_df[span].sum() - 0.05), 1, len(variances)))
    leading = directions[:, -rank:].T @ values @ theta[span]
    return float(special.chdtrc(rank, (leading**2 / np.maximum(variances[-rank:], 1e-300)).sum()))


def _account(data: PanelData, sample: Sample) -> Account:
    rows, table = sample.rows, count_pairs(sample.rows)
    return Account(
        subject=data._subject,
        state=data._state,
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
    )


def _warn(record: Record, timeline: Timeline, found: Estimate, covariance: Covariance) -> None:
    if len(mixed := diagnosis.mixes_density_and_probability(timeline)):
        warn(
            "Some exactly timed rows could be either a stay or a jump, because the state is "
            f"censored or may be misread ({timeline.sample.rows.named(mixed)}). As in msm, a "
            "probability and a density are added there, so the fit depends on the unit of time. "
            "Mark such rows as not exact, or as known_state.",
            DataWarning,
        )
    if trouble := diagnosis.convergence_trouble(found):
        warn(trouble, ConvergenceWarning)
    elif covariance.saddle:
        warn(
            "The observed information is not positive definite, so this may not be a maximum; "
            "the outer product of scores was used instead. Try a simpler model.",
            ConvergenceWarning,
        )
    if len(record.unidentified):
        warn(
            f"The data do not determine {name_terms(record.design, record.unidentified)}: the "
            "estimate has run towards infinity or has no information, usually because no such "
            "case was seen in some group. The rest of the fit is usable. "
            + diagnosis.remedies(record.design, record.unidentified),
            IdentifiabilityWarning,
        )
