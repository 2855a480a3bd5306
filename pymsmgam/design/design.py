"""The whole design: which coefficient multiplies which column in which predictor."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymsmgam._types import Floats, Ints, Plain
from pymsmgam.data.columns import Variable
from pymsmgam.design import portable
from pymsmgam.design.basis import Basis, may_be_singular, may_jump
from pymsmgam.design.blocks import Block
from pymsmgam.design.interpolation import Tables
from pymsmgam.design.specification import Site, Specification
from pymsmgam.errors import ModelError
from pymsmgam.numerics.jumps import jumps_of

R_CONSTANTS = ("T", "F", "pi")

Matrices = dict[Basis, tuple[Floats, Floats | None]]


@dataclass(frozen=True)
class Slot:
    """A part's place in a block, and its range of coefficients."""

    block: Block
    basis: Basis
    span: slice

    @property
    def indices(self) -> Ints:
        return np.arange(self.span.start, self.span.stop)

    def multiplier(self, predictor: int) -> float:
        return self.block.multipliers[self.block.predictors.index(predictor)]


@dataclass(frozen=True)
class Design:
    """A specification with everything that was learnt from the training rows."""

    specification: Specification
    bases: tuple[tuple[Basis, ...], ...]  # for each block; equal parts are one object
    time: str
    variables: dict[str, Variable]
    ranges: dict[str, tuple[float, float]]  # of the numeric variables
    tabulated: bool = False  # `evaluate` may `interpolate`, as it will be called very often
    applied: bool = False  # to rows that may be too few to tell its columns apart

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        slots, start = [], 0
        for block, bases in zip(self.specification.blocks, self.bases, strict=True):
            for basis in bases:
                slots.append(Slot(block, basis, slice(start, start + basis.width)))
                start += basis.width
        return tuple(slots)

    @property
    def size(self) -> int:
        return sum(slot.basis.width for slot in self.slots)

    @cached_property
    def for_any_rows(self) -> "Design":
        design = replace(self, applied=True)
        design.__dict__["_tables"] = self._tables
        return design

    def without(self, bases: Collection[Basis]) -> "Design":
        return replace(self, bases=tuple(tuple(b for b in x if b not in bases) for x in self.bases))

    @cached_property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return [f"{slot.block.label}:{name}" for slot in self.slots for name in slot.basis.names]

    @cached_property
    def terms(self) -> list[tuple[str, str]]:
        """The block and the term of each coefficient."""
        return [(slot.block.label, term) for slot in self.slots for term in slot.basis.terms]

    @property
    def smooths(self) -> list[Slot]:
        return [slot for slot in self.slots if slot.basis.is_smooth]

    @property
    def has_many_levels(self) -> bool:
        """Whether a random effect is too large for its matrices ever to be written out."""
        return any(slot.basis.codes is not None for slot in self.slots)

    def require_dense(self, what: str) -> None:
        if self.has_many_levels:
            raise ModelError(
                f"{what} would need dense matrices, and this random effect has too many levels "
                "for those. Use a sample of the groups, with at most 3,000 coefficients in all."
            )

    @property
    def rates(self) -> range:
        """The predictors that are the transitions' log rates."""
        return range(self.specification.n_rates)

    @property
    def intensities(self) -> range:
        """Every log rate of the likelihood: those, and the components'."""
        return range(len(self.specification.process.edges))

    @property
    def moves(self) -> tuple[int, ...]:
        """The log rates that move subjects between states."""
        return self.with_summands(self.rates)

    def with_summands(self, which: Sequence[int]) -> tuple[int, ...]:
        return (*which, *(k for k, to in self.specification.summands.items() if to in which))

    def summed(self, which: Sequence[int], values: Floats) -> Floats:
        """From the values of `with_summands`, the logs of whole rates. It overwrites them."""
        for k, added in zip(
            self.with_summands(which)[len(which) :], values[len(which) :], strict=True
        ):
            place = which.index(self.specification.summands[k])
            values[place] = np.logaddexp(values[place], added)
        return values[: len(which)]

    @cached_property
    def emitted(self) -> range:
        """The predictors that belong to rows: of the emissions, then of the initial state."""
        return self.specification.at(Site.ROW, Site.FIRST)

    @property
    def initial(self) -> range:
        """The logits of the initial distribution."""
        return self.specification.at(Site.FIRST, Site.FIRST)

    def slots_of(self, predictors: Iterable[int]) -> list[Slot]:
        wanted = set(predictors)
        return [slot for slot in self.slots if wanted & set(slot.block.predictors)]

    def used_by(self, predictors: Iterable[int]) -> list[str]:
        """The variables that some predictors need, time included."""
        slots = self.slots_of(predictors)
        return list(dict.fromkeys(name for slot in slots for name in slot.basis.variables))

    def covariates(self, predictors: Iterable[int]) -> list[str]:
        return [name for name in self.used_by(predictors) if name != self.time]

    @cached_property
    def varies_with_time(self) -> bool:
        return self.time in self.used_by(self.moves)

    @cached_property
    def breaks(self) -> Floats:
        """Times at which a rate may jump or bend: those found, and any that a formula mentions."""
        written = [e["numbers"] for e in self.expressions_of({self.time})]
        return np.unique(np.concatenate([self.jumps_in(self.time), *written]))

    @property
    def stay(self) -> str:
        """The variable for the time spent in a state; empty if the model has none."""
        return self.specification.duration or ""

    @property
    def worked_out(self) -> set[str]:
        """The variables that are no covariates, as a prediction works them out for itself."""
        return {self.time, self.stay, *self.specification.derived_from}

    def jumps_in(self, name: str) -> Floats:
        """The values of a variable at which a rate jumps, whatever the covariates are.

        The search covers the data, and reaches past any number that the formula mentions.
        """
        if name not in self._jumps:
            jumping = [e for e in self.expressions_of({name}) if may_jump(e)]
            written = np.abs(np.concatenate([np.empty(0), *(e["numbers"] for e in jumping)]))
            alone = [e for e in jumping if set(e["variables"]) == {name}]
            found = np.setdiff1d(written, 0) if len(alone) < len(jumping) else np.empty(0)
            if alone:
                low, high = self.ranges[name]
                high = max(high, written.max(initial=high)) + (high - low) / 100
                steps = jumps_of(lambda x: self.step_values(alone, {name: x}), low, high, True)
                # A jump at a number in the formula is at that very number.
                for number in written:
                    steps[np.abs(steps - number) <= 1e-9 * (high - low)] = number
                found = np.union1d(found, steps)
            self._jumps[name] = found
        return self._jumps[name]

    def may_be_singular(self, moving: Iterable[str]) -> bool:
        """Whether a rate may be infinite, or infinitely steep, as a stay or time starts."""
        return any(map(may_be_singular, self.expressions_of({self.stay, *moving})))

    def bases_of(self, predictors: Iterable[int]) -> list[Basis]:
        """Each part that some predictors use, once."""
        return list(dict.fromkeys(slot.basis for slot in self.slots_of(predictors)))

    def evaluate(self, bases: Iterable[Basis], columns: Mapping[str, Floats], n: int) -> Matrices:
        if self.tabulated:
            return self.interpolate(bases, columns, n)
        return {basis: basis.matrix(columns, self.variables, n) for basis in bases}

    def interpolate(
        self,
        bases: Iterable[Basis],
        columns: Mapping[str, Floats],
        n: int,
        moving: Collection[str] = (),
    ) -> Matrices:
        """`evaluate` to 1e-7, with little work for R. Most of the values of ``moving`` differ."""
        tables = self._tables
        return {basis: tables.matrix(basis, columns, n, moving, self.tabulated) for basis in bases}

    def matrices(
        self, predictors: Iterable[int], columns: Mapping[str, Floats], n: int
    ) -> Matrices:
        return self.evaluate(self.bases_of(predictors), columns, n)

    def predict(
        self, predictors: Sequence[int], matrices: Matrices, coefficients: Floats, n: int
    ) -> Floats:
        """Linear predictors ``(predictors, n, draws)`` for coefficients ``(size, draws)``.

        A part that ``matrices`` lacks adds nothing.
        """
        values = np.zeros((len(predictors), n, coefficients.shape[1]))
        for slot in self.slots_of(predictors):
            if slot.basis not in matrices:
                continue
            x, offset = matrices[slot.basis]
            share = x.T @ coefficients[slot.span]
            if offset is not None:
                share += offset[:, None]
            for k, multiplier in zip(slot.block.predictors, slot.block.multipliers, strict=True):
                if k in predictors:
                    values[predictors.index(k)] += share if multiplier == 1 else multiplier * share
        return values

    def step_values(self, expressions: list[Plain], columns: Mapping[str, Floats]) -> Floats:
        """For each row, the values of those calls in some expressions that are not continuous."""
        names = {name for expression in expressions for name in expression["variables"]}
        data = {name: self.variables[name].for_r(columns[name]) for name in names}
        return np.asarray(portable.call("step_values", columns=expressions, data=data))

    def expressions_of(self, names: set[str]) -> list[Plain]:
        """Those in the formulas of the rates that use any of some variables."""
        expressions = (
            e for slot in self.slots_of(self.intensities) for e in slot.basis.expressions
        )
        return [e for e in expressions if names & set(e["variables"])]

    @cached_property
    def _jumps(self) -> dict[str, Floats]:
        return {}

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self.variables, self.ranges)
