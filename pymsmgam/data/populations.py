"""A population that lies in shards, as its distinct profiles and their weights."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from pymsmgam._types import Floats
from pymsmgam.data.columns import column_of, distinct_rows, numbers
from pymsmgam.data.panel import PanelData
from pymsmgam.data.shards import Shards, stacked
from pymsmgam.data.workers import workers_for
from pymsmgam.errors import DataError

Counted = tuple[pd.DataFrame, Floats]
_MOST_PROFILES = 2_000_000


def counter_of(source: object, weights: str | None) -> Callable[[list[str]], Counted] | None:
    """What counts the profiles of some covariates; None unless the source lies in shards."""
    panel = source if isinstance(source, PanelData) else None
    if (shards := Shards.of(source) if panel is None else panel._shards) is None:
        return None
    if shards.sites:
        raise DataError(
            "A population's profiles would leave their sites. Standardise to a frame that you may "
            "hold, such as a census table with its counts as weights."
        )

    @cache
    def counted(names: tuple[str, ...]) -> Counted:
        workers, columns = workers_for(shards.client), [*names, *filter(None, [weights])]
        order = () if panel is None else (panel._subject, panel._time)
        if order:
            parts = shards.frames(workers, order[0], [*order, *columns])[0]
        else:
            parts = shards.parts(workers, columns or (shards.names() or [])[:1])
        frames, totals = zip(
            *workers.ask(partial(_of_shard, names, weights, order), parts), strict=True
        )
        if sum(map(len, frames)) > _MOST_PROFILES:
            raise DataError(
                f"The population has over {_MOST_PROFILES:,} distinct profiles, and each needs a "
                "prediction. Round its continuous covariates, or use a sample of it."
            )
        return _distinct(stacked(frames), np.concatenate(totals))

    return lambda names: counted(tuple(names))


def _of_shard(
    names: tuple[str, ...], weights: str | None, order: tuple[str, ...], frame: pd.DataFrame
) -> Counted:
    if order:
        frame = frame.dropna(subset=list(order)).sort_values(order[1], kind="stable")
        frame = frame.drop_duplicates(order[0])
    weight = (
        np.ones(len(frame)) if weights is None else numbers(column_of(frame, weights, "weights="))
    )
    if not (np.isfinite(weight) & (weight >= 0)).all():
        raise DataError("A population needs finite weights that are not negative.")
    return _distinct(frame.filter(names), weight)


def _distinct(frame: pd.DataFrame, weight: Floats) -> Counted:
    columns = (pd.factorize(column)[0] for _, column in frame.items())
    chosen, kind = distinct_rows(columns, len(frame))
    totals = np.bincount(kind, weight, len(chosen)).astype(float)
    return frame.iloc[chosen].reset_index(drop=True), totals
