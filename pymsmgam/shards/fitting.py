"""A fit in shards, in the order of `Model.fit`: read, learn the design, estimate, and report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import Sample
from pymsmgam.data.workers import Handle
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, collected
from pymsmgam.inference.budget import Budget
from pymsmgam.inference.covariance import covariance
from pymsmgam.inference.driver import estimate
from pymsmgam.record import cautions, diagnosis
from pymsmgam.record.contents import Record, Settings
from pymsmgam.record.from_estimate import drift_of, make_record, with_refits
from pymsmgam.record.roles import Reports
from pymsmgam.shards import reading, training
from pymsmgam.shards.assembly import Maker, assembled, without_priors
from pymsmgam.shards.head_start import head_start
from pymsmgam.shards.likelihood import Part
from pymsmgam.shards.tasks import Tasks

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """The arguments of `Model.fit`. Its grid and its settings must wait for the data."""

    settings: Callable[[Design], Settings]
    cluster: str | None
    strata: str | None
    threads: int
    budget: Budget


def fit_in_shards(specification: Specification, data: PanelData, request: Request) -> Record:
    tasks = Tasks.of(data, min(request.threads, 2))
    tasks, frames = tasks.frames(data, specification, (request.cluster, request.strata))
    specification = reading.settled(tasks, specification, data, frames)
    splitter = reading.Splitter(
        specification, request.cluster, request.strata, not tasks.is_private
    )
    reader = reading.Reader(data._options, splitter, None if tasks.is_private else tasks.rows)
    kept, answers = tasks.derive(reader, frames)
    shards = [(x, y) for x, y in zip(kept, answers, strict=True) if isinstance(y, reading.Report)]
    if not (reports := [report for _, report in shards]):
        raise DataError("There are no intervals: no subject has two usable rows.")
    totals = reading.summed(reports, sum(x for x in answers if isinstance(x, int)))

    values = [report.values for report in reports]
    design = training.learnt(specification, values, partial(_read_again, tasks, reader, frames))
    settings = request.settings(design)
    maker = Maker(design, settings, request.threads, estimable=True, checked=True)
    first, clusters = assembled(tasks, maker, splitter, [(x, y.split) for x, y in shards])
    likelihoods, start = [first], head_start(without_priors(first), settings)
    del first, frames, kept, shards, answers, reports
    fitted = estimate(
        likelihoods.pop(),  # no name is left for it, so a finer mesh frees the first one's files
        settings.sp,
        settings.criterion,
        settings.max_iter,
        start,
        budget=request.budget,
        starts=settings.starts,
    )
    uncertainty = covariance(
        fitted, settings.information, clusters, settings.criterion == "marginal"
    )
    whole = without_priors(fitted.likelihood)
    tasks, theta = whole.tasks, fitted.theta
    spans = np.array(tasks.ask(lambda part: diagnosis.times_at_risk(part.timeline), whole.handles))
    at_risk = np.column_stack([spans[:, :, 0].min(axis=0), spans[:, :, 1].max(axis=0)])
    drift = whole.largest(lambda part: drift_of(design, settings, part.timeline, theta))
    record = make_record(design, settings, totals, at_risk, drift, fitted, uncertainty)
    for component in design.specification.having(Reports):
        if type(component).completed is not Reports.completed:
            each = tasks.together(partial(_completed, component, record), whole.handles)
            record = component.merged([replace(record, **changes) for changes in each])
    record = with_refits(record, fitted)
    whole.largest(lambda part: cautions.of_rows(record, part.timeline, part.likelihood))
    sizes = None if clusters is None else clusters.sizes
    cautions.of_estimate(record, fitted, uncertainty, whole.unit, sizes)
    return record


def _read_again(
    tasks: Tasks, reader: reading.Reader, frames: Sequence[Handle], work: Callable[[Sample], T]
) -> T:
    """The answer that the shards' samples agree on."""

    def on_frame(frame: pd.DataFrame) -> T | None:
        with collected(quietly=True):
            both = reader.usable(frame)
        return None if both is None else work(both[1])

    return next(answer for answer in tasks.together(on_frame, frames) if answer is not None)


def _completed(component: Reports, record: Record, part: Part) -> dict[str, Any]:
    completed = component.completed(record, part.timeline)
    return {"learnt": completed.learnt, "unidentified": completed.unidentified}
