"""The things that can be predicted, each as a table of cells and a way to compute them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Index, Label, Labels, Times
from pymsmgam.data.columns import is_list
from pymsmgam.data.panel import state_labels
from pymsmgam.data.rounding import snapped
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError, ModelError, warn
from pymsmgam.numerics.kolmogorov import Output
from pymsmgam.prediction.batch import Batch, exp_rates
from pymsmgam.prediction.extrapolation import note_beyond_data
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.rewards import Rewards
from pymsmgam.prediction.solution import solve
from pymsmgam.prediction.starting import hidden_start
from pymsmgam.record.contents import Record


@dataclass(frozen=True)
class Quantity:
    """``compute`` gives (times, cells, profiles, draws); one time if ``times`` is None."""

    cells: dict[str, pd.Index]
    times: Floats | None
    compute: Callable[[Batch], Floats]
    needs: list[str]
    follows_time: bool = False  # it depends on how the covariates move
    start: float = -np.inf  # the latest time at which the profiles are taken as given
    predictors: Sequence[int] | None = None  # that it depends on; by default the log rates
    hazards: bool = False  # its cells are the log rates' own, among those at risk
    given: dict[str, Label] = field(default_factory=dict)  # columns that are alike on every row
    starts: Floats | None = None  # that go with ``times``, where they differ
    # Turns what `compute` gives, once averaged over everyone, into the cells. It forms any ratio.
    finish: Callable[[Floats], Floats] | None = None
    paired: bool = False  # it needs each profile's ``other``
    # What a population's average is weighted by, beside its own weights, in the same cells.
    among: "Quantity | None" = None

    def averaged(self, average: "Averager") -> "Quantity":
        """Over whatever is unseen about a subject."""
        if self.among is None:
            return average(self)
        return replace(average(self), among=self.among.averaged(average))

    def origin(self, design: Design) -> float:
        """When subjects have the values that they are given, such as an age."""
        return self.start if self.follows_time else design.ranges[design.time][0]


Averager: TypeAlias = Callable[[Quantity], Quantity]


@dataclass(frozen=True)
class Composite(Quantity):
    """A quantity made from others, each of which is first averaged over what is unseen."""

    parts: tuple[Quantity, ...] = ()
    combine: Callable[..., Floats] | None = None  # takes the batch, then each part's `compute`

    @classmethod
    def of(cls, parts: Sequence[Quantity], combine: Callable[..., Floats], **own: Any) -> Quantity:
        """It has the fields of its first part, apart from its ``own``."""
        inherited = {x.name: getattr(parts[0], x.name) for x in fields(Quantity)} | own
        needs = [*inherited["needs"], *(name for part in parts for name in part.needs)]

        def compute(batch: Batch) -> Floats:
            return combine(batch, *(part.compute for part in parts))

        inherited |= {"compute": compute, "needs": list(dict.fromkeys(needs))}
        return cls(**inherited, parts=tuple(parts), combine=combine)

    def averaged(self, average: Averager) -> Quantity:
        assert self.combine is not None
        own = {x.name: getattr(self, x.name) for x in fields(Quantity)}
        return self.of([part.averaged(average) for part in self.parts], self.combine, **own)


def checked_times(values: object, role: str, endless: bool = False) -> Floats:
    try:
        times = np.atleast_1d(np.asarray(values))
        valid = times.dtype.kind in "iufO" and times.ndim == 1 and times.size > 0
        times = times.astype(float) if valid else np.array([np.nan])
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if not (np.isfinite(times) | (endless & (times == np.inf))).all():
        kind = (f"a number or {say.value(np.inf)}") if endless else "a finite number"
        raise DataError(
            f"{role} must be {kind}, or a flat list of them, on the model's time scale."
        )
    return times


def horizon(
    design: Design,
    start: float | None,
    end: Times,
    step: float | None = None,
    hold_from: float | None = None,
) -> Horizon:
    start = design.ranges[design.time][0] if start is None else start
    for role, value in (("start", start), ("hold_from", 0 if hold_from is None else hold_from)):
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise DataError(f"{role} must be one finite number, not {value!r}.")
    ends = snapped(checked_times(end, "end", endless=True), np.array([float(start)]))
    if (ends < start).any():
        raise DataError(
            f"end ({ends.min():g}) is before start ({start:g}); it must be {start:g} or later."
        )
    if step is not None and not (isinstance(step, Real) and 0 < float(step) < np.inf):
        raise DataError(
            f"step must be a positive number, or {say.value(None)} for an accurate answer: "
            f"{step!r}."
        )
    if hold_from is not None and np.isfinite(ends).all():
        warn(
            f"hold_from applies only to {say.option(end=np.inf)}, so it has no effect here.",
            UserWarning,
        )
    return Horizon(float(start), ends, None if step is None else float(step), hold_from)


def horizons(design: Design, start: Times, end: Times, hold_from: float | None) -> Horizon:
    """As `horizon`, for every pair of one or more starts and ends."""
    if not is_list(start):
        return horizon(design, cast(float, start), end, hold_from=hold_from)
    starts = checked_times(start, "start")
    if len(np.unique(starts)) < len(starts):
        raise DataError("start holds a time twice. Give each once.")
    ends = horizon(design, float(starts.max()), end, hold_from=hold_from).ends
    pairs = Horizon(0.0, np.tile(ends, len(starts)), None, hold_from, starts.repeat(len(ends)))
    return pairs.of(slice(None))


def checked_discount(discount: float) -> float:
    if not (isinstance(discount, Real) and 0 <= float(discount) < np.inf):
        raise DataError(f"discount must be a rate of zero or more, such as 0.03, not {discount!r}.")
    return float(discount)


def labels(design: Design, places: Index) -> pd.Index:
    return pd.Index(design.specification.states)[places]


def state_pairs(design: Design, chosen: Bools, names: tuple[str, str]) -> dict[str, pd.Index]:
    return {
        name: labels(design, places) for name, places in zip(names, np.nonzero(chosen), strict=True)
    }


def over(
    design: Design, span: Horizon, cells: dict[str, pd.Index], compute: Callable[[Batch], Floats]
) -> Quantity:
    """A quantity that follows the rates over a horizon."""
    needs = design.covariates(design.moves)
    return Quantity(cells, span.ends, compute, needs, True, span.start, starts=span.starts)


def _square(design: Design, span: Horizon, compute: Callable[[Batch], Floats]) -> Quantity:
    every = np.ones_like(design.specification.graph.reach)
    cells = state_pairs(design, every, ("from_state", "to_state"))
    return over(design, span, cells, lambda batch: compute(batch)[:, every])


def intensities(design: Design, times: Times) -> Quantity:
    graph, times = design.specification.graph, checked_times(times, "times")
    cells = {"from_state": labels(design, graph.source), "to_state": labels(design, graph.target)}

    def compute(batch: Batch) -> Floats:
        note_beyond_data(batch, times)
        return exp_rates(batch.predictors(design.rates, times)).swapaxes(0, 1)

    needs = design.covariates(design.moves)
    return Quantity(cells, times, compute, needs, start=times.max(), hazards=True)


def between_states(
    design: Design, span: Horizon, output: Output, discount: float = 0.0
) -> Quantity:
    rate = checked_discount(discount)
    return _square(design, span, lambda batch: solve(batch, span, output, rate))


def passage(design: Design, span: Horizon) -> Quantity:
    """Once a state is made absorbing, being in it means having reached it."""
    graph = design.specification.graph

    def compute(batch: Batch) -> Floats:
        reached = solve(batch, span, "probability")
        for state in np.flatnonzero(~graph.absorbing):
            reached[:, :, state] = solve_on(batch, span, "probability", graph.source != state)[
                :, :, state
            ]
        return reached

    return _square(design, span, compute)


def solve_on(batch: Batch, span: Horizon, output: Output, kept: Bools) -> Floats:
    """`solve` on some of the edges, which may be none."""
    if kept.any():
        return solve(batch, span, output, kept=kept)
    size = batch.design.specification.graph.n_states
    return np.broadcast_to(
        np.eye(size)[:, :, None, None], (len(span.ends), size, size, *batch.shape)
    )


def alive(design: Design, span: Horizon, output: Output, discount: float = 0.0) -> Quantity:
    """Survival, or life expectancy: the sum over the states that are not absorbing."""
    living, rate = ~design.specification.graph.absorbing, checked_discount(discount)
    if living.all():
        raise ModelError("The model has no absorbing state, so everyone survives for ever.")

    def compute(batch: Batch) -> Floats:
        return solve(batch, span, output, rate)[:, living][:, :, living].sum(axis=2)

    return over(design, span, {"from_state": labels(design, living)}, compute)


def occupancy(design: Design, span: Horizon, initial: Floats | None) -> Quantity:
    """``initial`` of None stands for the model's own initial distribution."""

    def compute(batch: Batch) -> Floats:
        p = solve(batch, span, "probability")
        if initial is not None:
            return np.einsum("i,tijnd->tjnd", initial, p)
        return np.einsum("ind,tijnd->tjnd", hidden_start(batch, span.start), p)

    needs = design.covariates([*design.moves, *(design.initial if initial is None else ())])
    cells = {"to_state": labels(design, slice(None))}
    given = {"initial": described(design, initial)}
    return Quantity(cells, span.ends, compute, needs, True, span.start, given=given)


def described(design: Design, initial: Floats | None) -> Label:
    """A cohort's state, or text such as "1: 0.9, 2: 0.1"."""
    if initial is None:
        return "fitted"
    shares = {s: x for s, x in zip(design.specification.states, initial, strict=True) if x > 0}
    if len(shares) == 1:
        return next(iter(shares))
    return ", ".join(f"{state}: {share:.3g}" for state, share in shares.items())


def sojourn(design: Design, span: Horizon) -> Quantity:
    graph = design.specification.graph
    living = np.flatnonzero(~graph.absorbing)

    def compute(batch: Batch) -> Floats:
        stays = [solve(batch, span, "time", kept=graph.source == i)[:, i, i] for i in living]
        return np.stack(stays, axis=1)

    return over(design, span, {"from_state": labels(design, living)}, compute)


def next_state(design: Design, span: Horizon) -> Quantity:
    """With only one state's exits open, each state entered holds on to what it gets."""
    graph = design.specification.graph
    cells = state_pairs(design, graph.adjacent, ("from_state", "to_state"))

    def compute(batch: Batch) -> Floats:
        ends = [
            solve(batch, span, "probability", kept=graph.source == i)[:, i, graph.adjacent[i]]
            for i in np.flatnonzero(~graph.absorbing)
        ]
        return np.concatenate(ends, axis=1)

    return over(design, span, cells, compute)


def rewards(design: Design, span: Horizon, values: Rewards, discount: float) -> Quantity:
    living, rate = ~design.specification.graph.absorbing, checked_discount(discount)

    def compute(batch: Batch) -> Floats:
        return solve(batch, span, "reward", rate, rewards=values)[:, living].sum(axis=2)

    quantity = over(design, span, {"from_state": labels(design, living)}, compute)
    return replace(
        quantity, needs=list(dict.fromkeys(quantity.needs + [design.stay] * values.run_on("stay")))
    )


def first_passage(design: Design, span: Horizon, to: Labels) -> Quantity:
    """The time spent outside the target states, once those are made absorbing."""
    graph, targets = design.specification.graph, state_labels(to, "to")
    outside = np.ones(graph.n_states, dtype=bool)
    outside[[design.specification.place(state, "to") for state in targets]] = False
    if not targets or not outside[graph.source].any():
        raise ModelError("to must name one or more states, and leave out some living state.")

    def compute(batch: Batch) -> Floats:
        return solve(batch, span, "time", kept=outside[graph.source])[:, :, outside].sum(axis=2)

    label = targets[0] if len(targets) == 1 else " or ".join(map(str, targets))
    cells = {
        "from_state": labels(design, slice(None)),
        "to_state": pd.Index([label] * graph.n_states),
    }
    return over(design, span, cells, compute)


def by_row(batch: Batch, which: range, times: Floats, values: Callable[[Floats], Floats]) -> Floats:
    """Cells that are functions of some predictors, of shape (times, cells, profiles, draws)."""
    flat = batch.predictors(which, times).reshape(len(which), len(times) * batch.size)
    return values(flat).reshape(-1, len(times), *batch.shape).swapaxes(0, 1)


def starting(batch: Batch, times: Floats) -> Floats:
    return by_row(
        batch, batch.design.initial, times, batch.design.specification.initial.probabilities
    )


def at_rows(
    design: Design,
    what: str,
    which: Sequence[int],
    times: Times | None,
    cells: dict[str, pd.Index],
    compute: Callable[[Batch, Floats], Floats],
) -> Quantity:
    """A quantity of the emissions, which needs times only if its formulas use them."""
    if times is None and design.time in design.used_by(which):
        raise DataError(f"The {what} depend on {design.time!r}: give times=.")
    times = None if times is None else checked_times(times, "times")
    at = np.zeros(1) if times is None else times
    return Quantity(
        cells, times, lambda batch: compute(batch, at), design.covariates(which), predictors=which
    )


class AveragedOver(ABC):
    """The role of a component with unseen variables, for predictions."""

    @abstractmethod
    def averaged(self, record: Record, quantity: Quantity, given: Collection[str]) -> Quantity:
        """The quantity averaged over whichever of them are not ``given``."""
