"""A fit joined again to data that lie in shards, for its checks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymsmgam._types import Floats
from pymsmgam.data.columns import coded
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import Sample
from pymsmgam.data.workers import Handle
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, ModelError, NoIntervals, collected
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.prediction.context import Context, as_fitted, require_optimum
from pymsmgam.prediction.source import Generators, Held, Source
from pymsmgam.record.contents import Record, Settings
from pymsmgam.shards import training
from pymsmgam.shards.assembly import Maker, assembled, without_priors
from pymsmgam.shards.reading import Splitter
from pymsmgam.shards.robust import Membership, Moments, ShardedClusters, Units
from pymsmgam.shards.tasks import Tasks

T = TypeVar("T")


@dataclass(frozen=True)
class _Stored:
    """`Held`, without the fit, and so without any likelihood that work on it may leave behind."""

    sample: Sample
    data: PanelData
    kept: Any = None

    def held(self, record: Record) -> Held:
        run = across.present_run()
        return Held(Context(record, self.sample), self.data, self.kept, run.shard if run else 0)


@dataclass(frozen=True)
class InShards(Source):
    record: Record
    tasks: Tasks
    handles: tuple[Handle, ...]
    emptied: tuple[Handle, ...] = ()  # those with no subject left; their clusters still count

    @classmethod
    def of(
        cls,
        record: Record,
        data: PanelData,
        columns: Iterable[object] = (),
        *,
        warned: bool,
        everyone: bool = False,
        standing_in: Callable[[PanelData], PanelData] | None = None,
    ) -> "InShards":
        """The shards are read once, with the model's columns and some others."""
        others = [record.settings.cluster, record.settings.strata, *columns]
        tasks, frames = Tasks.of(data).frames(data, record.design.specification, others)
        options = data._options

        def read(frame: pd.DataFrame) -> tuple[_Stored | None, None]:
            if not len(frame):
                return None, None
            try:
                with collected(quietly=warned):
                    panel = as_fitted(record, PanelData(frame, **options))
                    panel = standing_in(panel) if standing_in else panel
                    return _Stored(Context.of(record, panel, warned, everyone).sample, panel), None
            except NoIntervals:
                return None, None

        if not (handles := tuple(filter(None, tasks.derive(read, frames)[0]))):
            raise DataError("There are no intervals: no subject has two usable rows.")
        return cls(record, tasks, handles)

    def agreed(self, work: Callable[[Held], T]) -> T:
        return self.tasks.agreed(partial(_on_held, self.record, work), self.handles)

    def by_subject(self, work: Callable[[Held], pd.DataFrame]) -> pd.DataFrame:
        self._require_open()
        on_each = partial(_on_held, self.record, partial(_alone, work))
        return _joined(self.tasks.together(on_each, self.handles))

    def changed(self, change: Callable[[Held], Held]) -> "InShards":
        handles, sizes = self.tasks.derive(partial(_changed, self.record, change), self.handles)
        used = tuple(handle for handle, size in zip(handles, sizes, strict=True) if size)
        empty = tuple(handle for handle, size in zip(handles, sizes, strict=True) if not size)
        return replace(self, handles=used, emptied=self.emptied + empty)

    def under(self, record: Record) -> "InShards":
        return replace(self, record=record)

    def learn(self, specification: Specification, enlarge: bool = False) -> Design:
        rows = None if self.tasks.is_private else self.tasks.rows
        values = self.tasks.together(
            lambda x: training.Values.of(specification, x.sample, {}, rows), self.handles
        )
        return training.learnt(
            specification, values, lambda work: self.agreed(lambda x: work(x.sample)), enlarge
        )

    def likelihood(
        self, design: Design, settings: Settings, **options: bool
    ) -> tuple[ModelLikelihood, Callable[[], Clusters | None]]:
        may_count = options.pop("may_count", not self.tasks.is_private)
        splitter = Splitter(design.specification, settings.cluster, settings.strata, may_count)
        kept, splits = self.tasks.derive(lambda x: splitter(x.data, x.sample), self.handles)
        shards = list(zip(kept, splits, strict=True))
        maker, unused = Maker(design, settings, 1, **options), self._unused(settings)
        likelihood, clusters = assembled(self.tasks, maker, splitter, shards, unused)
        return likelihood, lambda: clusters

    def at_optimum(self, **options: bool) -> tuple[ModelLikelihood, Point]:
        record = self.record
        first = self.likelihood(record.design.for_any_rows, record.settings, **options)[0]
        intervals = self.agreed(
            lambda x: across.total(x.sample.rows.how_many(~x.sample.rows.first))
        )
        return require_optimum(
            record,
            intervals == record.totals.intervals,
            lambda: first.accurate(record.theta, first.tolerance)[0],
        )

    def of_subjects_at_optimum(
        self, prepare: Callable[[ModelLikelihood, Point], Callable[[Any, Timeline], pd.DataFrame]]
    ) -> pd.DataFrame:
        self._require_open()
        likelihood, point = self.at_optimum(may_count=False)
        work, whole = prepare(likelihood, point), without_priors(likelihood)
        return _joined(whole.tasks.ask(lambda x: work(x.likelihood, x.timeline), whole.handles))

    def variance(self, scores: Callable[[Held], Floats], settings: Settings) -> Floats:
        cluster, strata = settings.cluster, settings.strata
        assert cluster is not None

        def work(held: Held) -> tuple[Units, Moments]:
            membership, units = Membership.of(held.data, held.sample.rows, cluster, strata)
            return units, membership.moments(scores(held))

        each = self.tasks.ask(partial(_on_held, self.record, work), self.handles)
        units, moments = [x for x, _ in each], [x for _, x in each]
        clusters = ShardedClusters.of(units + self._unused(settings), cluster, strata, lambda _: ())
        return clusters.of_moments(moments)

    def generators(self, generator: np.random.Generator) -> Generators:
        seed = int(generator.integers(2**63))
        return lambda held: np.random.default_rng([seed, held.shard])

    def _unused(self, settings: Settings) -> list[Units]:
        if (cluster := settings.cluster) is None:
            return []
        return self.tasks.ask(
            lambda x: Membership.of(x.data, x.sample.rows, cluster, settings.strata)[1],
            self.emptied,
        )

    def _require_open(self) -> None:
        if self.tasks.is_private:
            raise ModelError(
                "This gives a row for each subject, and no subject's rows may leave a site. Save "
                "the fit, load it at the site, and pass the site's own file as data=."
            )


def _on_held(record: Record, work: Callable[[Held], T], stored: _Stored) -> T:
    return work(stored.held(record))


def _changed(
    record: Record, change: Callable[[Held], Held], stored: _Stored
) -> tuple[_Stored, int]:
    held = change(stored.held(record))
    return _Stored(held.sample, held.data, held.kept), len(held.sample.rows)


def _alone(work: Callable[[Held], T], held: Held) -> T:
    with across.running(None):
        return work(held)


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """In the order of the subjects."""
    table = pd.concat([x for x in tables if len(x)] or tables[:1], ignore_index=True)
    order = np.argsort(coded(table["subject"])[0], kind="stable")
    return table.iloc[order].reset_index(drop=True)
