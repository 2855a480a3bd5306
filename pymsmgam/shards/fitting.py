"""A fit in shards, in the order of `Model.fit`: read, learn the design, estimate, and report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import Sample
from pymsmgam.data.workers import Handle, Local
from pymsmgam.design.arguments import EVENTS
from pymsmgam.design.design import Design
from pymsmgam.design.learning import learn_from
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, ModelError
from pymsmgam.inference.budget import Budget
from pymsmgam.inference.covariance import covariance
from pymsmgam.inference.driver import estimate
from pymsmgam.likelihood.building import Builder, panel_likelihood
from pymsmgam.likelihood.features import require_estimable
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.likelihood.with_prior import AddsPrior, WithPrior
from pymsmgam.record import cautions, diagnosis
from pymsmgam.record.contents import Record, Settings
from pymsmgam.record.from_estimate import drift_of, make_record, with_refits
from pymsmgam.record.roles import Reports
from pymsmgam.shards import distinct, reading, training
from pymsmgam.shards.likelihood import Part, Shape, Sharded
from pymsmgam.shards.robust import ShardedClusters
from pymsmgam.shards.tasks import Tasks

_WORTH_TABLES = 20_000  # rows of a shard, from which its smooths are interpolated


@dataclass(frozen=True)
class Request:
    """The arguments of `Model.fit`. Its grid and its settings must wait for the data."""

    settings: Callable[[Design], Settings]
    cluster: str | None
    strata: str | None
    threads: int
    budget: Budget


def fit_in_shards(specification: Specification, data: PanelData, request: Request) -> Record:
    if any(at == EVENTS for _, at in specification.knots):
        raise ModelError("knots='events' needs every move in one place. Give the knots' positions.")
    readers = Tasks.of(data, min(request.threads, 2))
    # A likelihood is large, so this process takes one at a time, and spreads its chunks.
    tasks = replace(readers, workers=Local()) if isinstance(readers.workers, Local) else readers
    frames, count = readers.frames(data, specification, (request.cluster, request.strata))
    specification = reading.settled(readers, specification, data, frames)
    units = request.cluster, request.strata
    reader = reading.Reader(data._options, specification, count, *units, tasks.is_private)
    kept, answers = readers.derive(reader, frames)
    del frames
    shards = [(x, y) for x, y in zip(kept, answers, strict=True) if isinstance(y, reading.Report)]
    if not (reports := [report for _, report in shards]):
        raise DataError("There are no intervals: no subject has two usable rows.")
    totals = reading.summed(reports, sum(x for x in answers if isinstance(x, int)))

    design = learn_from(specification, training.merged([report.values for report in reports]))
    settings = request.settings(design)
    threads = request.threads if isinstance(tasks.workers, Local) else 1
    maker = _Maker(design, settings, threads)
    handles, shapes = tasks.derive(maker.fitted, [x for x, report in shards if report.has_rest])
    counted = [report.distinct for report in reports if report.distinct is not None]
    for sample in distinct.pooled(counted, design):
        made = tasks.derive(maker.part, [tasks.workers.lazy(partial(replace, sample))])
        handles, shapes = handles + made[0], shapes + made[1]
    weighed = sum(report.weighed for report in reports)
    unit = 1.0 if totals.counts else totals.weighted_intervals / weighed
    first = Sharded.of(tasks, handles, shapes, unit, weighed)
    require_estimable(design, first.coordinates, None)

    clusters = None
    if request.cluster is not None:
        moments = partial(_moments, maker, [x for x, _ in shards] if counted else None)
        members = [report.units for report in reports if report.units is not None]
        clusters = ShardedClusters.of(members, request.cluster, request.strata, moments)
    likelihoods = [_with_priors(first, design)]
    del first, handles, kept, shards, counted, answers
    fitted = estimate(
        likelihoods.pop(),  # no name is left for it, so a finer mesh frees the first one's files
        settings.sp,
        settings.criterion,
        settings.max_iter,
        budget=request.budget,
        starts=settings.starts,
    )
    uncertainty = covariance(
        fitted, settings.information, clusters, settings.criterion == "marginal"
    )
    whole = _of_data(fitted.likelihood)
    spans = np.array(tasks.ask(lambda part: diagnosis.times_at_risk(part.timeline), whole.handles))
    at_risk = np.column_stack([spans[:, :, 0].min(axis=0), spans[:, :, 1].max(axis=0)])
    theta = fitted.theta
    drift = whole.largest(lambda part: drift_of(design, settings, part.timeline, theta))
    record = make_record(design, settings, totals, at_risk, drift, fitted, uncertainty)
    for component in design.specification.having(Reports):
        if type(component).completed is not Reports.completed:
            each = tasks.ask(partial(_completed, component, record), whole.handles)
            record = component.merged([replace(record, **changes) for changes in each])
    record = with_refits(record, fitted)
    whole.largest(lambda part: cautions.of_rows(record, part.timeline, part.likelihood))
    sizes = None if clusters is None else clusters.sizes
    cautions.of_estimate(record, fitted, uncertainty, unit, sizes)
    return record


@dataclass(frozen=True)
class _Maker:
    """Builds a shard's likelihood, on its worker."""

    design: Design
    settings: Settings
    threads: int

    def fitted(self, rows: reading.Rows) -> tuple[Part, Shape]:
        assert rows.fitted is not None
        part, shape = self.part(rows.fitted)
        return replace(part, membership=rows.membership), shape

    def whole(self, rows: reading.Rows) -> Part:
        assert rows.whole is not None
        return replace(self.part(rows.whole, checked=False)[0], membership=rows.membership)

    def part(self, sample: Sample, checked: bool = True) -> tuple[Part, Shape]:
        design, settings = self.design, self.settings
        design = replace(design, tabulated=len(sample.rows) >= _WORTH_TABLES)
        columns = training.recoded(sample.columns, sample.variables, design.variables)
        sample = replace(sample, columns=columns, variables=design.variables)
        timeline = Timeline.of(design.specification, sample, settings.cuts)
        for component in design.specification.having(Reports) if checked else ():
            component.check_data(design, timeline)
        builder = Builder(settings.continuous, settings.method, self.threads)
        likelihood = panel_likelihood(design, timeline, builder)
        to_gamma = likelihood.coordinates.theta_to_gamma
        # A shard may lack a level. It then needs the directions that its own rows leave open.
        if not _determines_all(to_gamma, design):
            del likelihood
            likelihood = panel_likelihood(design.for_any_rows, timeline, builder)
        return Part(likelihood, timeline).holding(likelihood), Shape.of(likelihood, to_gamma)


def _determines_all(to_gamma: Floats, design: Design) -> bool:
    features = sum(slot.basis.width * len(slot.block.predictors) for slot in design.slots)
    scaled = to_gamma / np.maximum(np.linalg.norm(to_gamma, axis=0), 1e-300)
    return len(to_gamma) >= features and np.linalg.svd(scaled, compute_uv=False)[-1] > 1e-7


def _with_priors(likelihood: Sharded, design: Design) -> ModelLikelihood:
    """Weak priors are scaled to the largest shard."""
    whole = cast(ModelLikelihood, likelihood)
    for component in design.specification.having(AddsPrior):
        prior = likelihood.largest(partial(_prior, component, design))
        whole = WithPrior.of(whole, prior, design.size)
    return whole


def _prior(component: AddsPrior, design: Design, part: Part) -> Any:
    return component.prior(design, part.timeline)


def _of_data(likelihood: object) -> Sharded:
    return cast(Sharded, likelihood.data if isinstance(likelihood, WithPrior) else likelihood)


def _completed(component: Reports, record: Record, part: Part) -> dict[str, Any]:
    completed = component.completed(record, part.timeline)
    return {"learnt": completed.learnt, "unidentified": completed.unidentified}


def _moments(
    maker: _Maker,
    shards: Sequence[Handle] | None,
    likelihood: object,
    phi: Floats,
) -> Sequence[tuple[Floats, Floats | None]]:
    """In the order of the shards. Where intervals were counted, the subjects are taken up again."""
    whole = _of_data(likelihood)
    to_theta = whole.coordinates.to_theta
    for_each = whole.tolerance / whole.intervals

    def moments(part: Part) -> tuple[Floats, Floats | None]:
        assert part.membership is not None
        own = part.likelihood.coordinates
        to_own = np.column_stack([own.phi_of(direction) for direction in to_theta.T])
        return part.membership.moments(part.likelihood.by_subject(to_own @ phi)[1] @ to_own)

    def afresh(rows: reading.Rows) -> tuple[Floats, Floats | None]:
        part = maker.whole(rows)
        allowed = for_each * len(part.likelihood.observations)
        return moments(
            replace(part, likelihood=part.likelihood.accurate(to_theta @ phi, allowed)[0])
        )

    if shards is not None:
        return whole.tasks.ask(afresh, shards)
    return whole.tasks.ask(moments, [whole.handles[k] for k in np.argsort(whole.order)])
