"""The whole design: which coefficient multiplies which column in which predictor."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymsmgam import rbridge
from pymsmgam._types import Floats, Ints
from pymsmgam.data.columns import Variable
from pymsmgam.data.sample import Sample
from pymsmgam.design.interpolation import Table
from pymsmgam.design.parts import Part, may_jump
from pymsmgam.design.specification import Block, Specification
from pymsmgam.errors import ModelError, listing

MAX_COEFFICIENTS = 3000
R_CONSTANTS = ("T", "F", "pi")
_MOST_REPEATED_ROWS = 2_000_000
_WORTH_A_TABLE = 2000  # rows

Matrices = dict[Part, tuple[Floats, Floats | None]]


@dataclass(frozen=True)
class Slot:
    """A part's place in a block, and its range of coefficients."""

    block: Block
    part: Part
    span: slice

    @property
    def indices(self) -> Ints:
        return np.arange(self.span.start, self.span.stop)


@dataclass(frozen=True)
class Design:
    """A specification with everything that was learnt from the training rows."""

    specification: Specification
    parts: tuple[tuple[Part, ...], ...]  # for each block; equal parts are one object
    time: str
    variables: dict[str, Variable]
    ranges: dict[str, tuple[float, float]]  # of the numeric variables

    @classmethod
    def learn(cls, specification: Specification, sample: Sample, enlarge: bool = False) -> "Design":
        """Have R build the bases. ``enlarge`` doubles each k, as far as the data allow."""
        formulas = list(dict.fromkeys(block.formula for block in specification.blocks))
        rows = _training_rows(sample.rows.weight)
        learnt = rbridge.call(
            "learn_formulas",
            formulas=[
                {"text": f.text, "intercept": f.intercept, "contrasts": f.contrasts}
                for f in formulas
            ],
            data={n: v.for_r(sample.columns[n][rows]) for n, v in sample.variables.items()},
            knots={name: np.array(at) for name, at in specification.knots},
            enlarge=enlarge,
        )
        made = [Part.of(plain) for plain in learnt["parts"]]
        parts = {
            formula: tuple(made[i - 1] for i in used)
            for formula, used in zip(formulas, learnt["used"], strict=True)
        }
        ranges = {
            name: (float(values.min()), float(values.max()))
            for name, values in sample.columns.items()
            if sample.variables[name].kind == "number"
        }
        by_block = tuple(parts[block.formula] for block in specification.blocks)
        design = cls(specification, by_block, sample.time, sample.variables, ranges)
        design._check()
        return design

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        slots, start = [], 0
        for block, parts in zip(self.specification.blocks, self.parts, strict=True):
            for part in parts:
                slots.append(Slot(block, part, slice(start, start + part.width)))
                start += part.width
        return tuple(slots)

    @property
    def size(self) -> int:
        return sum(slot.part.width for slot in self.slots)

    @cached_property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return [f"{slot.block.label}:{name}" for slot in self.slots for name in slot.part.names]

    @cached_property
    def terms(self) -> list[tuple[str, str]]:
        """The block and the term of each coefficient."""
        return [(slot.block.label, term) for slot in self.slots for term in slot.part.terms]

    @property
    def smooths(self) -> list[Slot]:
        return [slot for slot in self.slots if slot.part.is_smooth]

    @property
    def rates(self) -> range:
        """The predictors that are log rates."""
        return range(self.specification.n_rates)

    @property
    def emitted(self) -> range:
        """The predictors that belong to rows: of the emissions, then of the initial state."""
        return range(self.specification.n_rates, len(self.specification.predictors))

    @property
    def errors(self) -> range:
        """The logits of misclassification."""
        own = self.specification.misclassification
        return self.emitted[: len(own.errors) if own else 0]

    @property
    def initial(self) -> range:
        """The logits of the initial distribution."""
        own = self.specification.initial_distribution
        return self.emitted[len(self.emitted) - (own.count if own else 0) :]

    def slots_of(self, predictors: Iterable[int]) -> list[Slot]:
        wanted = set(predictors)
        return [slot for slot in self.slots if wanted & set(slot.block.predictors)]

    def used_by(self, predictors: Iterable[int]) -> list[str]:
        """The variables that some predictors need, time included."""
        slots = self.slots_of(predictors)
        return list(dict.fromkeys(name for slot in slots for name in slot.part.variables))

    def covariates(self, predictors: Iterable[int]) -> list[str]:
        return [name for name in self.used_by(predictors) if name != self.time]

    @cached_property
    def varies_with_time(self) -> bool:
        return self.time in self.used_by(self.rates)

    @cached_property
    def breaks(self) -> Floats:
        """Times at which a rate may jump: the numbers written in expressions of time."""
        expressions = [e for slot in self.slots_of(self.rates) for e in slot.part.expressions]
        numbers = [e["numbers"] for e in expressions if self.time in e["variables"]]
        return np.unique(np.concatenate([np.empty(0), *numbers]))

    def parts_of(self, predictors: Iterable[int]) -> list[Part]:
        """Each part that some predictors use, once."""
        return list(dict.fromkeys(slot.part for slot in self.slots_of(predictors)))

    def evaluate(self, parts: Iterable[Part], columns: Mapping[str, Floats], n: int) -> Matrices:
        return {part: part.matrix(columns, self.variables, n) for part in parts}

    def interpolate(self, parts: Iterable[Part], columns: Mapping[str, Floats], n: int) -> Matrices:
        """`evaluate` to 1e-8, and without R once a table exists, for parts of one variable."""
        return {part: self._interpolated(part, columns, n) for part in parts}

    def matrices(
        self, predictors: Iterable[int], columns: Mapping[str, Floats], n: int
    ) -> Matrices:
        return self.evaluate(self.parts_of(predictors), columns, n)

    def predict(
        self, predictors: range, matrices: Matrices, coefficients: Floats, n: int
    ) -> Floats:
        """Linear predictors ``(predictors, n, draws)`` for coefficients ``(size, draws)``.

        A part that ``matrices`` lacks adds nothing.
        """
        values = np.zeros((len(predictors), n, coefficients.shape[1]))
        for slot in self.slots_of(predictors):
            if slot.part not in matrices:
                continue
            x, offset = matrices[slot.part]
            share = x.T @ coefficients[slot.span]
            if offset is not None:
                share += offset[:, None]
            for k in slot.block.predictors:
                values[k - predictors.start] += share
        return values

    @cached_property
    def _tables(self) -> dict[Part, Table]:
        return {}

    def _interpolated(
        self, part: Part, columns: Mapping[str, Floats], n: int
    ) -> tuple[Floats, Floats | None]:
        smooth = part.is_smooth and not any(e["levels"] or may_jump(e) for e in part.expressions)
        if (
            not smooth
            or len(part.variables) > 1
            or (n < _WORTH_A_TABLE and part not in self._tables)
        ):
            return part.matrix(columns, self.variables, n)
        (name,) = part.variables

        def evaluate(x: Floats) -> Floats:
            return part.matrix({name: x}, self.variables, len(x))[0]

        if part not in self._tables:
            low, high = self.ranges[name]
            inset = 1e-12 * (high - low)  # log(x) is a usual variable, and x may start at zero
            self._tables[part] = Table.of(evaluate, low + inset, high)
        return self._tables[part](columns[name], evaluate), None

    def _check(self) -> None:
        if self.size > MAX_COEFFICIENTS:
            raise ModelError(
                f"The model has {self.size:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}: "
                "each step solves a dense system of that size. Lower k, or merge factor levels."
            )
        for k, label in enumerate(self.specification.predictors):
            if not self.slots_of([k]):
                raise ModelError(
                    f"The formula of {label} has no terms, and nothing is shared with it. "
                    "Write '1' for a constant."
                )
        if self.size == 0:
            raise ModelError("The model has only offsets, so there is nothing to estimate.")
        smoothed = {e["name"][0].strip("`") for s in self.smooths for e in s.part.expressions}
        if unused := [name for name, _ in self.specification.knots if name not in smoothed]:
            raise ModelError(
                f"knots names {listing(unused)}, but the smooths are of "
                f"{listing(sorted(smoothed))}."
            )


def _training_rows(weight: Floats) -> Ints | slice:
    """Whole-number weights repeat their rows, so that bases match those of repeated subjects."""
    if (weight == 1).all() or (weight % 1).any() or weight.sum() > _MOST_REPEATED_ROWS:
        return slice(None)
    return np.repeat(np.arange(len(weight)), weight.astype(int))
