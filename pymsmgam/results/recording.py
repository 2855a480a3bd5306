"""Making the record of a finished estimate, and warning of what is wrong with it."""

import numpy as np
from scipy import special

from pymsmgam import rbridge
from pymsmgam._types import Floats
from pymsmgam._version import __version__
from pymsmgam.assembly import diagnosis
from pymsmgam.assembly.intervals import Timeline
from pymsmgam.assembly.problem import name_terms
from pymsmgam.data.panel import PanelData, count_pairs
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.errors import ConvergenceWarning, DataWarning, IdentifiabilityWarning, warn
from pymsmgam.estimation.algebra import qr_triangle
from pymsmgam.estimation.estimate import Estimate
from pymsmgam.estimation.problem import Problem
from pymsmgam.estimation.uncertainty import Uncertainty
from pymsmgam.results.record import Account, Record, Search, Settings


def make_record(
    design: Design,
    settings: Settings,
    data: PanelData,
    timeline: Timeline,
    problem: Problem,
    found: Estimate,
    spread: Uncertainty,
) -> Record:
    theta = problem.to_theta @ found.point.phi
    rounds = [[r.loglik, r.edf, r.score, r.movement, r.steps, *r.sp] for r in found.rounds]
    frozen = settings.edges is None and design.varies_with_time
    record = Record(
        design=design,
        settings=settings,
        account=_account(data, timeline.sample),
        search=Search(
            found.converged and not spread.saddle,
            found.gradient,
            found.steps,
            found.smoothing,
            np.array(rounds).reshape(len(rounds), 5 + len(found.sp)),
        ),
        theta=theta,
        cov=spread.cov,
        spread=spread.spread,
        edf=spread.edf,
        sp=found.sp,
        smooth_p=np.array([_test(s.span, problem, theta, spread) for s in design.smooths]),
        loglik=found.point.loglik,
        unidentified=diagnosis.unidentified(design, problem, spread.open),
        drift=diagnosis.frozen_drift(design, timeline, theta) if frozen else 0.0,
        versions={"pymsmgam": __version__} | rbridge.versions(),
    )
    _warn(record, timeline, found, spread)
    return record


def _test(span: slice, problem: Problem, theta: Floats, spread: Uncertainty) -> float:
    """A Wald test of a smooth's values, over as many leading directions as it has freedom."""
    values = qr_triangle(problem.theta_to_gamma[:, span])
    variances, directions = np.linalg.eigh(values @ spread.cov[span, span] @ values.T)
    rank = int(np.clip(np.ceil(spread.test_df[span].sum() - 0.05), 1, len(variances)))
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


def _warn(record: Record, timeline: Timeline, found: Estimate, spread: Uncertainty) -> None:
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
    elif spread.saddle:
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
