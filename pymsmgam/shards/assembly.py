"""From shards that have been read to their likelihood, and the clusters of its sandwich."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.data.sample import Sample
from pymsmgam.data.workers import Handle, Local
from pymsmgam.design.design import Design
from pymsmgam.inference.profile import BySubject, Profile
from pymsmgam.likelihood.building import of_rows, priors_of, require_identified, with_priors
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.likelihood.with_prior import AddsPrior, WithPrior
from pymsmgam.numerics import across
from pymsmgam.record.contents import Settings
from pymsmgam.record.roles import Reports
from pymsmgam.shards import distinct
from pymsmgam.shards.likelihood import Part, Sharded
from pymsmgam.shards.reading import Kept, Split, Splitter
from pymsmgam.shards.robust import Moments, ShardedClusters, Units
from pymsmgam.shards.tasks import Tasks
from pymsmgam.shards.training import recoded

_WORTH_TABLES = 20_000  # rows of a shard, from which its smooths are interpolated


@dataclass(frozen=True)
class Maker:
    """Builds a shard's likelihood, on its worker."""

    design: Design
    settings: Settings
    threads: int = 1  # where one process takes the shards in turn
    dense: bool = False
    estimable: bool = False  # it refuses collinear terms
    checked: bool = False  # the components look the rows over first

    def __call__(self, rows: Kept | Sample) -> Part:
        sample, settings = rows.rest if isinstance(rows, Kept) else rows, self.settings
        assert sample is not None
        design = replace(self.design, tabulated=len(sample.rows) >= _WORTH_TABLES)
        columns = recoded(sample.columns, sample.variables, design.variables)
        sample = replace(sample, columns=columns, variables=design.variables)
        timeline = Timeline.of(design.specification, sample, settings.cuts)
        checking = design.specification.having(Reports) if self.checked else []
        across.each(lambda component: component.check_data(design, timeline), checking)
        builder, blocks = settings.builder(self.threads), settings.uses_blocks(design, self.dense)
        return Part(of_rows(design, timeline, builder, blocks), timeline)


def assembled(
    tasks: Tasks,
    maker: Maker,
    splitter: Splitter,
    shards: Sequence[tuple[Handle, Split]],
    unused: Sequence[Units] = (),
) -> tuple[ModelLikelihood, ShardedClusters | None]:
    """Its parts are the shards' subjects who are fitted in full, and then the kinds of interval.

    ``unused`` has the clusters of shards in which no subject is left.
    """
    tasks, design = tasks.in_turn, maker.design
    maker = maker if isinstance(tasks.workers, Local) else replace(maker, threads=1)
    counted = [split.distinct for _, split in shards if split.distinct is not None]
    samples, places, weights = distinct.pooled(counted, design)
    inputs = [handle for handle, split in shards if split.has_rest]
    inputs += [tasks.workers.lazy(partial(replace, sample)) for sample in samples]
    likelihood = Sharded.of(tasks, maker, inputs)
    if maker.estimable:
        require_identified(design, likelihood.coordinates, None)
    priors = []
    if design.specification.having(AddsPrior):
        priors = tasks.agreed(lambda part: priors_of(design, part.timeline), likelihood.handles)
    clusters = None
    if splitter.cluster is not None:
        units = [split.units for _, split in shards if split.units is not None]
        layout = [(handle, x.has_rest, x.distinct is not None) for handle, x in shards]
        moments = partial(_moments, layout, places, weights)
        clusters = ShardedClusters.of([*units, *unused], splitter.cluster, splitter.strata, moments)
    return with_priors(cast(ModelLikelihood, likelihood), design, priors), clusters


def without_priors(likelihood: object) -> Sharded:
    return cast(Sharded, likelihood.data if isinstance(likelihood, WithPrior) else likelihood)


def _moments(
    layout: Sequence[tuple[Handle, bool, bool]],
    places: Sequence[Ints],
    weights: Floats,
    profile: Profile,
) -> list[Moments]:
    """``layout`` has each shard, whether it has a part of its own, and whether it counted kinds.

    The score of a subject whose intervals were counted is the sum of those of their kinds.
    """
    whole, by_subject = without_priors(profile.whole), profile.by_subject
    first = sum(has_rest for _, has_rest, _ in layout)
    of_kinds = whole.tasks.ask(lambda part: by_subject(part.likelihood)[1], whole.handles[first:])
    table = np.vstack(of_kinds) / np.maximum(weights, 1e-300)[:, None] if of_kinds else np.empty(0)
    parts, tables = iter(whole.handles), (table[place] for place in places)
    calls = [
        (
            partial(_of_shard, by_subject, next(tables) if has_kinds else None),
            handle,
            *([next(parts)] if has_rest else []),
        )
        for handle, has_rest, has_kinds in layout
    ]
    return whole.tasks.call(calls)


def _of_shard(
    by_subject: BySubject, of_kinds: Any, kept: Kept, part: Part | None = None
) -> Moments:
    assert kept.membership is not None
    scores = None if kept.kinds is None else kept.kinds.summed(of_kinds)
    if part is not None:
        of_rest = by_subject(part.likelihood)[1]
        scores = np.zeros_like(of_rest) if scores is None else scores
        scores[kept.in_rest] = of_rest
    return kept.membership.moments(cast(Floats, scores))
