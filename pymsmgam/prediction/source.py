"""A fit's data as its checks see them, whether they are in memory or in shards.

A check is written once. What it does to rows is *work* on the `Held` ones, which asks for any sums
`across` all the data. What needs R or the driver stays outside such work, with the client.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from pymsmgam._types import Floats
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.design.learning import learn
from pymsmgam.design.specification import Specification
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.sampling_design import clusters_of
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics.frequencies import extent
from pymsmgam.prediction.context import Context
from pymsmgam.record.contents import Record, Settings

T = TypeVar("T")


@dataclass(frozen=True)
class Held:
    """The subjects whom one process has at hand."""

    context: Context
    data: PanelData
    kept: Any = None  # whatever a check has worked out from them, and needs again
    shard: int = 0  # their place among the shards

    @property
    def sample(self) -> Sample:
        return self.context.sample

    def with_sample(self, sample: Sample) -> "Held":
        return replace(self, context=Context(self.context.record, sample))


Generators: TypeAlias = Callable[[Held], np.random.Generator]


class Source(ABC):
    record: Record

    @abstractmethod
    def agreed(self, work: Callable[[Held], T]) -> T:
        """An answer that rests on sums across all the data, and so is the same everywhere."""

    @abstractmethod
    def by_subject(self, work: Callable[[Held], pd.DataFrame]) -> pd.DataFrame:
        """A table with the column ``subject``, each of whose rows needs only that subject."""

    @abstractmethod
    def changed(self, change: Callable[[Held], Held]) -> "Source":
        """Other rows, made from these. They may be none, in some shards."""

    @abstractmethod
    def under(self, record: Record) -> Self:
        """The same rows, joined to another fit."""

    @abstractmethod
    def learn(self, specification: Specification, enlarge: bool = False) -> Design: ...

    @abstractmethod
    def likelihood(
        self, design: Design, settings: Settings, **options: bool
    ) -> tuple[ModelLikelihood, Callable[[], Clusters | None]]:
        """As `Settings.likelihood`, with a way to the clusters that those settings ask for."""

    @abstractmethod
    def at_optimum(self) -> tuple[ModelLikelihood, Point]:
        """As `Context.at_optimum`."""

    @abstractmethod
    def of_subjects_at_optimum(
        self, prepare: Callable[[ModelLikelihood, Point], Callable[[Any, Timeline], pd.DataFrame]]
    ) -> pd.DataFrame:
        """As `by_subject`, for work on the rows' own likelihood. ``prepare`` sees the whole one."""

    @abstractmethod
    def variance(self, scores: Callable[[Held], Floats], settings: Settings) -> Floats:
        """That of the total of some scores, a row for each subject, under the settings' design."""

    @abstractmethod
    def generators(self, generator: np.random.Generator) -> Generators:
        """For one piece of work to call. Each shard gets its own, the same in every pass."""

    def sampling(self) -> Settings:
        """The fit's settings, with subjects as the clusters if only weights call for a sandwich."""
        settings = self.record.settings
        if settings.cluster is not None or not self.agreed(_has_sampling_weights):
            return settings
        return replace(settings, cluster=self.agreed(lambda held: held.data._subject))


def _has_sampling_weights(held: Held) -> bool:
    rows = held.sample.rows
    return bool(np.ptp(extent(rows.weight)) and not rows.counts)


@dataclass(frozen=True)
class InMemory(Source):
    held: Held

    @property
    def record(self) -> Record:  # type: ignore[override]
        return self.held.context.record

    def agreed(self, work: Callable[[Held], T]) -> T:
        return work(self.held)

    def by_subject(self, work: Callable[[Held], pd.DataFrame]) -> pd.DataFrame:
        return work(self.held)

    def changed(self, change: Callable[[Held], Held]) -> "InMemory":
        return InMemory(change(self.held))

    def under(self, record: Record) -> "InMemory":
        return InMemory(replace(self.held, context=Context(record, self.held.sample)))

    def learn(self, specification: Specification, enlarge: bool = False) -> Design:
        return learn(specification, self.held.sample, enlarge)

    def likelihood(
        self, design: Design, settings: Settings, **options: bool
    ) -> tuple[ModelLikelihood, Callable[[], Clusters | None]]:
        timeline = Timeline.of(design.specification, self.held.sample, settings.cuts)
        return settings.likelihood(design, timeline, 1, **options), lambda: self._clusters(settings)

    def at_optimum(self) -> tuple[ModelLikelihood, Point]:
        return self.held.context.at_optimum()

    def of_subjects_at_optimum(
        self, prepare: Callable[[ModelLikelihood, Point], Callable[[Any, Timeline], pd.DataFrame]]
    ) -> pd.DataFrame:
        likelihood, point = self.at_optimum()
        return prepare(likelihood, point)(likelihood, self.held.context.timeline)

    def variance(self, scores: Callable[[Held], Floats], settings: Settings) -> Floats:
        clusters = self._clusters(settings)
        assert clusters is not None
        return clusters.filling(scores(self.held))

    def generators(self, generator: np.random.Generator) -> Generators:
        return lambda _: generator

    def _clusters(self, settings: Settings) -> Clusters | None:
        return clusters_of(self.held.data, self.held.sample.rows, *settings.sampling)
