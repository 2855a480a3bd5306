"""A fit's linear predictors, for some profiles crossed with some draws of the coefficients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.design.basis import Basis
from pymsmgam.design.design import Design, Matrices
from pymsmgam.design.offsets import KnownOffset
from pymsmgam.design.roles import Misreads
from pymsmgam.errors import DataError, ExtrapolationWarning
from pymsmgam.numerics.quadrature import LARGEST_LOG_RATE
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.profiles import Profiles
from pymsmgam.record.contents import Record

_WORTH_A_TABLE = 2000  # stays


def checked_matrices(
    design: Design, bases: list[Basis], columns: dict[str, Floats], notes: Notes
) -> Matrices:
    """Design columns for new rows, noting extrapolation and refusing what is not finite."""
    n = len(columns[design.time])
    evaluate = design.interpolate if design.stay and n >= _WORTH_A_TABLE else design.evaluate
    matrices = evaluate(bases, columns, n)
    for basis, (x, offset) in matrices.items():
        if found := basis.not_finite(x, offset):
            where = ", ".join(
                f"{name} = {columns[name][found[1]][0]:g}" for name in basis.variables
            )
            raise DataError(f"The term {found[0]} is not finite at {where}. Use other values.")
        for name in basis.variables if basis.is_smooth else ():
            low, high = design.ranges.get(name, (-np.inf, np.inf))
            slack = 1e-9 * (high - low)
            if columns[name].min() < low - slack or columns[name].max() > high + slack:
                notes.add(
                    name,
                    f"The prediction needs {name} outside the data's range, {low:g} to {high:g}, "
                    f"so {basis.terms[0]} is extrapolated.",
                    ExtrapolationWarning,
                )
    return matrices


def _take(matrices: Matrices, rows: Ints) -> Matrices:
    return {
        basis: (x.take(rows, axis=1), None if offset is None else offset[rows])
        for basis, (x, offset) in matrices.items()
    }


def exp_rates(log_rates: Floats) -> Floats:
    clipped = np.clip(log_rates, -LARGEST_LOG_RATE, LARGEST_LOG_RATE)
    return np.exp(clipped, out=clipped)


@dataclass(frozen=True)
class Swap:
    """Rates that profiles take from those that they are compared with, from some time on."""

    transitions: Bools
    since: float


@dataclass(frozen=True)
class Batch:
    """The first draw is the estimate."""

    profiles: Profiles
    coefficients: Floats
    notes: Notes
    at_risk: Floats | None = None  # as in `Record`; with it, extrapolation that matters is noted
    offsets: "Callable[[Batch], Floats] | None" = None  # gives (predictors, profiles, draws)
    barred: Bools | None = None  # the transitions that these subjects never make
    held: Mapping[str, float] = field(default_factory=dict)  # time and stay, for the fitted terms
    swap: Swap | None = None
    seed: int = 0  # for draws of anything beside the coefficients; one for a whole prediction

    @property
    def design(self) -> Design:
        return self.profiles.design

    @property
    def shape(self) -> tuple[int, int]:
        return self.profiles.count, self.coefficients.shape[1]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def estimate(self) -> "Batch":
        return self if self.shape[1] == 1 else replace(self, coefficients=self.coefficients[:, :1])

    def sample(self, profiles: int, draws: int) -> "Batch":
        """At most so many of each, without the estimate."""
        rows = np.unique(np.linspace(0, self.shape[0] - 1, profiles).astype(np.intp))
        coefficients = self.coefficients[:, 1 : 1 + draws]
        return replace(
            self, profiles=self.profiles.take(rows), coefficients=coefficients, at_risk=None
        )

    @property
    def varying(self) -> bool:
        """Whether the rates change with time."""
        return self.design.varies_with_time or bool(self.profiles.moving) or self.swap is not None

    def predictors(
        self, which: Sequence[int], times: Floats, stays: Floats | None = None
    ) -> Floats:
        """Of shape (predictors, times, profiles, draws). Stays replace the profiles' own.

        A transition's is the log of its whole rate.
        """
        return self.prepared(which, times, stays)(np.arange(len(times)), slice(None))

    def prepared(
        self, which: Sequence[int], times: Floats, stays: Floats | None = None
    ) -> Callable[[Ints, slice], Floats]:
        """`predictors` for any few draws and of these times, whose bases R evaluates in one go.

        Each part is evaluated only as often as it differs: by profile, by time, or by both.
        ``times``, and then ``stays`` too, may have a column for each profile.
        """
        if self.swap is not None:
            return self._swapped(self.swap, which, times, stays)
        design, count, asked = self.design, self.profiles.count, which
        which = design.with_summands(asked)
        clocks = {design.time} | (set() if stays is None else {design.stay})
        moving, bases = clocks | set(self.profiles.moving), design.bases_of(which)
        held = [basis for basis in bases if not moving & set(basis.variables)]
        common = [
            p for p in bases if p not in held and set(p.variables) <= clocks and times.ndim == 1
        ]
        mixed = [basis for basis in bases if basis not in held and basis not in common]
        if (key := (which, stays is None)) not in self._held:
            constant = self._matrices(held, np.zeros(1), None, count)
            self._held[key] = design.predict(which, constant, self.coefficients, count)
            if self.offsets is not None:
                self._held[key] += self.offsets(self)[list(which)]
        by_time, by_both = (
            self._matrices(*arguments)
            for arguments in ((common, times, stays, 1), (mixed, times, stays, count))
        )

        def predictors(chosen: Ints, draws: slice) -> Floats:
            coefficients = self.coefficients[:, draws]
            values = design.predict(which, _take(by_time, chosen), coefficients, len(chosen))
            values = values[:, :, None] + self._held[key][:, None, :, draws]
            if mixed:
                rows = (chosen[:, None] * count + np.arange(count)).ravel()
                part = design.predict(which, _take(by_both, rows), coefficients, len(rows))
                values += part.reshape(values.shape)
            return design.summed(asked, values)

        return predictors

    def _swapped(
        self, swap: Swap, which: Sequence[int], times: Floats, stays: Floats | None
    ) -> Callable[[Ints, slice], Floats]:
        ours, theirs = (side.prepared(which, times, stays) for side in self._sides)
        later = (times if times.ndim == 2 else times[:, None]) >= swap.since
        taken = np.isin(which, np.flatnonzero(swap.transitions))[:, None, None] & later

        def predictors(chosen: Ints, draws: slice) -> Floats:
            where = taken[:, chosen, :, None]
            return np.where(where, theirs(chosen, draws), ours(chosen, draws))

        return predictors

    @cached_property
    def _sides(self) -> tuple["Batch", "Batch"]:
        assert self.profiles.other is not None
        return replace(self, swap=None), replace(self, profiles=self.profiles.other, swap=None)

    @cached_property
    def _held(self) -> dict[tuple[Sequence[int], bool], Floats]:
        return {}

    def _matrices(
        self, bases: list[Basis], times: Floats, stays: Floats | None, count: int
    ) -> Matrices:
        """For the first ``count`` profiles at each time."""
        if not bases or not len(times):
            return {}
        who = np.tile(np.arange(count), len(times))
        time = times.ravel() if times.ndim == 2 else np.repeat(times, count)
        matrices: Matrices = {}
        known: list[Basis] = [basis for basis in bases if isinstance(basis, KnownOffset)]
        for some, held in ((known, {}), ([x for x in bases if x not in known], self.held)):
            if some:
                columns = self.profiles.columns(time, who, held.get(self.design.time, np.inf))
                if stays is not None:
                    stay = stays.ravel() if stays.ndim == 2 else stays.repeat(count)
                    columns[self.design.stay] = np.minimum(stay, held.get(self.design.stay, np.inf))
                matrices |= checked_matrices(self.design, some, columns, self.notes)
        return matrices


def at_estimate(record: Record, which: range, columns: dict[str, Floats], notes: Notes) -> Floats:
    """Some linear predictors at the estimate, of shape (predictors, rows)."""
    design, every = record.design, record.design.with_summands(which)
    matrices = checked_matrices(design, design.bases_of(every), columns, notes)
    values = design.predict(every, matrices, record.theta[:, None], len(columns[design.time]))
    return design.summed(which, values[:, :, 0])


def readings(record: Record, columns: dict[str, Floats], notes: Notes) -> Floats:
    """(true states, recorded states, rows): how the state column reads."""
    specification, count = record.design.specification, len(columns[record.design.time])
    matrices = np.eye(len(specification.states))[:, :, None]
    for component, which in specification.numbered(Misreads).items():
        matrices = component.readings(partial(at_estimate, record, which, columns, notes))
    return np.broadcast_to(matrices, (*matrices.shape[:2], count))
