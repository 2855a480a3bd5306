"""From a quantity to its table: draws, averages, contrasts and intervals."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Literal, TypeAlias, TypedDict, cast

import numpy as np
import pandas as pd

from pymsmgam import _sizes as sizes
from pymsmgam import say
from pymsmgam._runtime import random_generator, serial_blas
from pymsmgam._types import Floats, Label, Seed
from pymsmgam.data.columns import suggestion
from pymsmgam.errors import (
    ApproximationWarning,
    DataError,
    ModelError,
    require_choice,
    require_flag,
)
from pymsmgam.inference.drawn import Drawn
from pymsmgam.inference.posterior import Bootstrap
from pymsmgam.prediction.at import At, Population, frame_of
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.closed_form import ClosedForm
from pymsmgam.prediction.contrasts import tested
from pymsmgam.prediction.new_groups import NewGroup, Terms
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.profiles import AdaptsProfiles, Profiles
from pymsmgam.prediction.quantities import AveragedOver, Quantity
from pymsmgam.record.contents import Record

_MOST_PROFILES = 512
_MOST_ENTRIES = 5_000_000
_HUGE = 1e300


class Options(TypedDict, total=False):
    """The options that every prediction takes."""

    level: float
    draws: int
    rng: Seed
    simultaneous: bool
    versus: At
    contrast: Literal["difference", "ratio"]
    exclude: Terms
    marginal: Terms
    samples: bool | pd.DataFrame


def require_options(method: str, given: Iterable[str]) -> None:
    """Refuse an unknown keyword as Python would, under the name that the user called."""
    for name in given:
        if name not in Options.__annotations__:
            raise TypeError(
                f"{method}() got an unexpected keyword argument {name!r}."
                + suggestion(name, Options.__annotations__)
            )


def checked_level(level: float) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def checked_draws(draws: int, name: str = "draws", most: int = sizes.MOST_DRAWS) -> int:
    if not isinstance(draws, Integral) or draws < 0:
        raise ModelError(f"{name} must be a whole number, or 0 for no intervals, not {draws!r}.")
    sizes.require_at_most(name, int(draws), most)
    return int(draws)


def with_draws(record: Record, draws: pd.DataFrame) -> Record:
    """A record whose limits all come from some draws of its coefficients."""
    names, normal = record.design.names, record.posterior
    if set(draws.columns) != set(names) or not len(draws) or draws.isna().any(axis=None):
        raise ModelError(
            f"samples= takes {say.value(True)}, or draws of this fit's own coefficients from "
            f"{say.method('draws')}."
        )
    values, every = draws[names].to_numpy(dtype=float).T, np.arange(len(names))
    return replace(record, posterior=Drawn(normal.cov, normal.root, normal.levels, values, every))


def predict(
    record: Record,
    asked: Quantity | Sequence[Quantity],
    at: At,
    *,
    level: float = 0.95,
    draws: int = 1000,
    rng: Seed = None,
    simultaneous: bool = False,
    versus: At = None,
    contrast: str | None = None,
    exclude: Terms = None,
    marginal: Terms = None,
    samples: bool | pd.DataFrame = False,
) -> pd.DataFrame:
    """A long table, by profile, then time, then cell.

    Several quantities differ only in their starts. They share their draws, and follow one another.
    """
    if isinstance(samples, pd.DataFrame):
        record, draws, samples = with_draws(record, samples), len(samples), False
    level = checked_level(level)
    require_flag("simultaneous", simultaneous)
    require_flag("samples", samples)
    if samples and simultaneous:
        raise ModelError(f"{say.option(samples=True)} gives no limits, so leave simultaneous= out.")
    if samples and draws == 0:
        raise ModelError(f"{say.option(samples=True)} needs draws.")
    draws = checked_draws(draws)
    if contrast is not None:
        require_choice("contrast", contrast, ("difference", "ratio"))
        if versus is None:
            raise ModelError("contrast needs versus=, the profile to compare with.")
    group = NewGroup(record, exclude, marginal)
    given: dict[str, At] = {say.word("at"): at}
    given |= {} if versus is None else {"versus": versus}
    given = {k: x._for(record.design) if isinstance(x, Population) else x for k, x in given.items()}
    named = set.intersection(*(set(frame_of(record.design, x, role)) for role, x in given.items()))
    parts = [asked] if isinstance(asked, Quantity) else list(asked)
    for component in record.design.specification.having(AveragedOver):
        parts = [part.averaged(partial(component.averaged, record, given=named)) for part in parts]
    quantity = _joined(parts)
    closed = None
    if (
        quantity.hazards
        and contrast == "ratio"
        and draws
        and not (samples or simultaneous or marginal)
    ):
        closed = ClosedForm.of(record)
    sampler = _Sampler(record, quantity, group, draws, random_generator(rng), closed)
    posterior = record.posterior.settled() if draws else record.posterior
    if isinstance(posterior, Drawn) and posterior.doubt:
        sampler.notes.add("the draws", posterior.doubt, ApproximationWarning)
    by_part = [_sides(record, part, given, group, sampler.notes) for part in parts]
    # For ``at``, and then for ``versus``: each part with its profiles.
    tasks = [list(zip(parts, side, strict=True)) for side in zip(*by_part, strict=True)]
    sides = by_part[0]

    summaries = []
    with serial_blas():
        single = [sampler.single(task) if len(task[0][1].shown) == 1 else None for task in tasks]
        for rows in sampler.batches(max(len(side.shown) for side in sides)):
            values, *other = (
                sampler.values(task, rows) if known is None else known
                for task, known in zip(tasks, single, strict=True)
            )
            if other:
                with np.errstate(divide="ignore", invalid="ignore"):
                    values = values / other[0] if contrast == "ratio" else values - other[0]
            if samples:
                summaries.append(np.moveaxis(values, -1, 0))
                continue
            drawn = values if closed is None else values[..., : 1 + draws]
            summary = _summarise(drawn, level, simultaneous)
            if isinstance(posterior, Drawn):  # an estimate of zero lies below every draw
                summary[1], summary[2] = np.minimum(*summary[:2]), np.maximum(*summary[::2])
            if other:
                tests = tested(
                    drawn, contrast == "ratio", not isinstance(posterior, Drawn | Bootstrap)
                )
                summary = np.concatenate([summary, tests])
            if closed is not None:
                summary[1:] = closed.limits(values, sampler.coefficients, summary[1:], level)
            summaries.append(summary)
    sampler.notes.give()
    return _table(quantity, sides, np.concatenate(summaries, axis=3), samples)


def _joined(parts: list[Quantity]) -> Quantity:
    """What the table of several quantities looks like."""
    if len(parts) == 1:
        return parts[0]
    times = [cast(Floats, part.times) for part in parts]
    starts = np.repeat([part.start for part in parts], list(map(len, times)))
    return replace(parts[0], times=np.concatenate(times), starts=starts)


def _sides(
    record: Record, quantity: Quantity, given: dict[str, At], group: NewGroup, notes: Notes
) -> list[Profiles]:
    """The profiles of ``at``, and of any ``versus``."""
    totals, origin = record.totals, quantity.origin(record.design)
    sides = [
        Profiles.of(record.design, whom, quantity.needs, role, group.stand_ins)
        .rising(totals.rising if quantity.follows_time else (), origin)
        .at_start(origin)
        for role, whom in given.items()
    ]
    for side in sides:
        side.note_doubts(totals.ageing if quantity.follows_time else (), notes)
        for adapting in record.design.specification.having(AdaptsProfiles):
            adapting.note_profiles(record, side, quantity.start, notes)
    counts = [len(side.shown) for side in sides]
    if set(counts) - {1, max(counts)}:
        raise DataError(
            f"{say.word('at')} has {counts[0]} profiles and versus {counts[1]}: give one, or as "
            "many."
        )
    if not quantity.paired:
        return sides
    rows = [np.arange(max(counts)) % count for count in counts]
    ours, theirs = (
        replace(side.take(own), shown=side.shown.iloc[own])
        for side, own in zip(sides, rows, strict=True)
    )
    return [replace(ours, other=theirs), replace(theirs, other=ours)]


_Task: TypeAlias = list[tuple[Quantity, Profiles]]


class _Sampler:
    """Computes a quantity for every draw, a few profiles at a time so that memory stays small."""

    def __init__(
        self,
        record: Record,
        quantity: Quantity,
        group: NewGroup,
        draws: int,
        rng: np.random.Generator,
        closed: ClosedForm | None,
    ) -> None:
        self._at_risk, self._group = record.at_risk, group
        states, times = record.design.specification.states, quantity.times
        cells = max([*map(len, quantity.cells.values()), len(states) ** 2])  # a solver's
        self._entries = cells * (1 if times is None else len(times))
        sizes.require_room(
            (1 + draws) * max(self._entries, record.design.size),
            "draws, times the coefficients or the cells of one profile's table,",
            "Ask for fewer draws or times.",
        )
        self.coefficients, self.notes = record.draws(draws, rng), Notes()
        if closed is not None:
            self.coefficients = np.hstack([self.coefficients, closed.probes])
        self._mixture = group.mixture(self.coefficients, rng)
        # Taken from the draws, so that the caller's generator moves no further than for them.
        self._seed = zlib.crc32(self.coefficients[:, :2].tobytes())

    def batches(self, count: int) -> list[slice]:
        entries = self._entries * self.coefficients.shape[1]
        size = int(np.clip(_MOST_ENTRIES // entries, 1, _MOST_PROFILES))
        return [slice(start, start + size) for start in range(0, count, size)]

    def values(self, task: _Task, rows: slice) -> Floats:
        """Of some profiles."""
        each = (_finished(part, self._computed(part, whom.take(rows))) for part, whom in task)
        return np.concatenate(list(each))

    def single(self, task: _Task) -> Floats:
        """One profile's values, or a population's average."""
        if task[0][1].shares is None:
            return self.values(task, slice(None))
        return np.concatenate([_finished(part, self._averaged(part, whom)) for part, whom in task])

    def _computed(self, quantity: Quantity, profiles: Profiles) -> Floats:
        total = np.zeros(1)
        for weight, effects in self._mixture:
            coefficients = self._group.coefficients(self.coefficients, effects)
            batch = Batch(profiles, coefficients, self.notes, self._at_risk, seed=self._seed)
            total = total + weight * quantity.compute(batch)
        return total

    def _averaged(self, quantity: Quantity, population: Profiles) -> Floats:
        assert population.shares is not None
        total, weights = np.zeros(1), np.zeros(1)
        for rows in self.batches(population.count):
            some, weight = population.take(rows), population.shares[rows, None]
            values = self._computed(quantity, some)
            if quantity.among is not None:
                weight = weight * self._computed(quantity.among, some)
            total = total + (values * weight).sum(axis=-2, keepdims=True)
            weights = weights + weight.sum(axis=-2, keepdims=True)
        return total / weights


def _finished(quantity: Quantity, values: Floats) -> Floats:
    if quantity.finish is None:
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        return quantity.finish(values)


def _summarise(values: Floats, level: float, simultaneous: bool) -> Floats:
    """Estimate, lower and upper, of shape (3, times, cells, profiles)."""
    estimate, draws = values[..., 0], np.clip(values[..., 1:], -_HUGE, _HUGE)
    count = draws.shape[-1]
    if count == 0:
        return np.stack([estimate, *np.full((2, *estimate.shape), np.nan)])
    limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=-1)
    if simultaneous:
        # The narrowest pair of order statistics that holds enough of the curves whole.
        # Rounding first keeps a cell that is constant but for noise from taking part.
        from scipy.stats import rankdata  # slow to import, and rarely needed

        ranks = rankdata(np.nan_to_num(np.clip(draws, -1e38, 1e38)).astype(np.float32), axis=-1)
        depth = np.minimum(ranks, count + 1 - ranks).min(axis=0)
        place = np.quantile(depth, 1 - level, axis=-1, method="lower").astype(int) - 1
        ordered, place = np.sort(draws, axis=-1), place[None, :, :, None]
        limits[0] = np.minimum(limits[0], np.take_along_axis(ordered, place, -1)[..., 0])
        limits[1] = np.maximum(limits[1], np.take_along_axis(ordered, -1 - place, -1)[..., 0])
    endless = np.abs(limits) > _HUGE * 1e-10
    return np.stack([estimate, *np.where(endless, np.copysign(np.inf, limits), limits)])


def _table(
    quantity: Quantity, sides: list[Profiles], summary: Floats, samples: bool
) -> pd.DataFrame:
    """``summary`` starts with the estimate. Its limits follow, or else every draw."""
    layers, times, cells, profiles = summary.shape
    shape = profiles, times, cells, layers - 1 if samples else 1
    profile, time, cell, draw = np.indices(shape).reshape(4, -1)
    table = pd.DataFrame({name: pd.Index(labels)[cell] for name, labels in quantity.cells.items()})
    if quantity.times is not None:
        table["time"] = quantity.times[time]
    if samples:
        table["draw"], table["value"] = draw + 1, summary[draw + 1, time, cell, profile]
    else:
        for name, values in zip(("estimate", "lower", "upper"), summary[:3], strict=True):
            table[name] = values[time, cell, profile]
    for side, prefix in zip(sides, ("", "versus_"), strict=False):
        shown = side.shown.iloc[profile % len(side.shown)].reset_index(drop=True)
        shown = shown.assign(**{name: 0.0 for name in side.assumed if name in quantity.needs})
        for name, column in shown.items():
            label = f"{prefix}{name}"
            table[f"at_{label}" if label in table.columns else label] = column
    start = quantity.start if quantity.starts is None else quantity.starts[time]
    given: dict[str, Label | Floats] = {"start": start} if quantity.follows_time else {}
    for name, value in (given | quantity.given).items():
        table[f"cohort_{name}" if name in table.columns else name] = value
    for name, values in zip(("se", "p_value"), () if samples else summary[3:], strict=False):
        table[f"contrast_{name}" if name in table.columns else name] = values[time, cell, profile]
    return table
