"""The fitting algorithm in outline, for data that one process holds."""

from collections.abc import Sequence
from typing import Any

from pymsmgam.data.panel import PanelData
from pymsmgam.design.learning import learn
from pymsmgam.design.specification import Specification
from pymsmgam.diagnostics.likelihood_draws import deferred
from pymsmgam.inference.covariance import covariance
from pymsmgam.inference.driver import estimate
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.likelihood.sampling_design import clusters_of
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.record import cautions
from pymsmgam.record.diagnosis import times_at_risk
from pymsmgam.record.from_estimate import drift_of, make_record, totals_of, with_refits
from pymsmgam.record.roles import Reports
from pymsmgam.results.fit import Fit
from pymsmgam.shards.fitting import Request


def fit_in_memory(
    specification: Specification,
    data: PanelData,
    request: Request,
    replicated: dict[str, Any] | None,
    warned: Sequence[str],
) -> Fit:
    """``warned`` gains each warning as it is given."""
    specification = specification.settled(data)
    sample = sample_for(specification, data)
    sample = sample.normalised() if replicated else sample
    clusters = clusters_of(data, sample.rows, request.cluster, request.strata, replicated)
    timeline = Timeline.of(specification, sample, None)
    design = learn(specification, sample)
    if replicated:
        design.require_dense("Replicate weights")
    settings = request.settings(design)
    if settings.cuts is not None:
        timeline = Timeline.of(specification, sample, settings.cuts)
    for component in specification.having(Reports):
        component.check_data(design, timeline)
    # The likelihood is given no name here, so that its memory is freed as soon as the driver
    # replaces it by one on a finer mesh.
    fitted = estimate(
        settings.likelihood(design, timeline, request.threads, estimable=True),
        settings.sp,
        settings.criterion,
        settings.max_iter,
        budget=request.budget,
        starts=settings.starts,
    )
    uncertainty = covariance(
        fitted, settings.information, clusters, settings.criterion == "marginal"
    )
    totals, at_risk = totals_of(specification, data, sample), times_at_risk(timeline)
    drift = drift_of(design, settings, timeline, fitted.theta)
    record = make_record(design, settings, totals, at_risk, drift, fitted, uncertainty)
    for component in specification.having(Reports):
        record = component.completed(record, timeline)
    record = with_refits(record, fitted)
    cautions.of_rows(record, timeline, fitted.likelihood)
    sizes = cautions.sizes_of(clusters, timeline)
    cautions.of_estimate(record, fitted, uncertainty, timeline.observations.unit, sizes)
    quadrature = fitted.likelihood.quadrature
    return Fit(deferred(record, data, quadrature), data, quadrature, [*data._warned, *warned])
