"""Learning a design from the training rows: R builds each block's bases and penalties."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymsmgam import rbridge
from pymsmgam._types import Floats, Ints, Plain
from pymsmgam.data.columns import Variable, changes
from pymsmgam.data.rows import Flag
from pymsmgam.data.sample import Sample
from pymsmgam.design.arguments import EVENTS
from pymsmgam.design.basis import Basis
from pymsmgam.design.blocks import Block
from pymsmgam.design.design import Design
from pymsmgam.design.roles import Clock
from pymsmgam.design.specification import DerivesVariables, Specification
from pymsmgam.errors import DataWarning, ModelError, listing, warn

MAX_COEFFICIENTS = 3000
MANY_LEVELS = 100  # from here on, a random effect is fitted by its block structure
_MOST_REPEATED_ROWS = 2_000_000


@dataclass(frozen=True)
class Training:
    """All that a design is learnt from."""

    columns: dict[str, Floats]  # the values that bases are built on
    time: str
    variables: dict[str, Variable]
    ranges: dict[str, tuple[float, float]]
    contrasts: dict[str, Plain]
    moves: Callable[[Iterable[int]], dict[str, Floats]] | None  # for knots at the events

    @classmethod
    def of(cls, specification: Specification, sample: Sample, repeated: bool = True) -> "Training":
        """Whole-number weights have their rows ``repeated``, as repeated subjects would."""
        columns = dict(sample.columns)
        ranges = {
            name: (float(values.min()), float(values.max()))
            for name, values in columns.items()
            if sample.variables[name].kind == "number"
        }
        for component in specification.having(DerivesVariables):
            columns |= component.typical(sample)
            ranges |= component.ranges(sample)
        rows = _training_rows(sample.rows.weight) if repeated else slice(None)
        columns = {name: values[rows] for name, values in columns.items()}
        events = partial(moves, specification, sample)
        return cls(columns, sample.time, sample.variables, ranges, sample.contrasts, events)

    def for_r(self, columns: dict[str, Floats]) -> dict[str, Plain]:
        return {name: self.variables[name].for_r(values) for name, values in columns.items()}


def learn(specification: Specification, sample: Sample, enlarge: bool = False) -> Design:
    """``enlarge`` doubles each k, as far as the data allow."""
    levels = {name: np.unique(sample.columns[name]) for name in groupings(specification, sample)}
    return learn_with(specification, Training.of(specification, sample), levels, enlarge)


def learn_with(
    specification: Specification, training: Training, levels: Mapping[str, Floats], enlarge: bool
) -> Design:
    """``levels`` has all the values of each of the `groupings`."""
    uses = groupings(specification, training)
    groups = {name: codes for name, codes in levels.items() if len(codes) >= MANY_LEVELS}
    if sum(len(codes) * uses[name] for name, codes in groups.items()) < MAX_COEFFICIENTS:
        try:
            return learn_from(specification, training, enlarge)
        except ModelError:  # if only for the size of a random effect, the next attempt succeeds
            if not groups:
                raise
    return learn_from(specification, training, enlarge, groups)


def groupings(specification: Specification, rows: Sample | Training) -> dict[str, int]:
    """The variables that only plain random effects use, and how many of those use each."""
    found = {}
    for name in rows.columns:
        texts = [b.formula.text for b in specification.blocks if name in b.formula.variables]
        written = rf"`?{re.escape(name)}`?"
        factor = rf"(as\.)?factor\({written}\)" + f"|{written}" * (
            rows.variables[name].kind != "number"
        )
        effect = re.compile(rf"""\bs\(({factor}),bs=["']re["'](,sp=[0-9.e+-]+)?\)""")
        rests = [effect.subn("", text.replace(" ", "")) for text in texts]
        elsewhere = any(re.search(rf"(?<![\w.]){written}(?![\w.])", rest) for rest, _ in rests)
        if rests and not elsewhere:
            found[name] = sum(count for _, count in rests)
    return found


def learn_from(
    specification: Specification,
    training: Training,
    enlarge: bool = False,
    groups: Mapping[str, Floats] = {},
) -> Design:
    """mgcv sees each of ``groups`` with two levels only, as it would write their matrices out."""
    shown = training.columns | {
        name: np.where(training.columns[name] == codes[0], codes[0], codes[1])
        for name, codes in groups.items()
    }
    at_events = tuple(name for name, at in specification.knots if at == EVENTS)
    blocks = [block for block in specification.blocks if block.known is None]
    requests = [_request(specification, block, bool(at_events)) for block in blocks]
    distinct = [
        request for place, request in enumerate(requests) if request not in requests[:place]
    ]
    learnt = rbridge.call(
        "learn_blocks",
        blocks=[
            request | {"moves": training.for_r(training.moves(request["moves"]))}
            if request["moves"] and training.moves
            else request
            for request in distinct
        ],
        data=training.for_r(shown),
        options={
            "knots": {name: np.array(at) for name, at in specification.knots if at != EVENTS},
            "at_events": at_events,
            "enlarge": enlarge,
            "select": specification.select,
            "contrasts": {
                name: x | {"values": np.array(x["values"])}
                for name, x in training.contrasts.items()
                if name in shown
            },
        },
    )
    made = [Basis.of(plain) for plain in learnt["parts"]]
    for name, codes in groups.items():
        made = [basis.with_levels(codes) if name in basis.variables else basis for basis in made]
    used = [learnt["used"][distinct.index(request)] for request in requests]
    bases = distinctly_named(specification, [[made[i - 1] for i in parts] for parts in used])
    design = Design(specification, bases, training.time, training.variables, training.ranges)
    _check(design)
    if not enlarge:
        _warn_of_codes(made, training.columns)
    return design


def moves(specification: Specification, sample: Sample, edges: Iterable[int]) -> dict[str, Floats]:
    """The variables at each observed move along some edges; mid-interval if it was not timed."""
    rows, pairs = sample.rows, [specification.transitions[k][0] for k in edges]
    made = np.array([[(a, b) in pairs for b in rows.labels] for a in rows.labels])
    happened = changes(rows.state) | rows.flagged(Flag.RECURRED)
    closing = np.flatnonzero(made[np.roll(rows.state, 1), rows.state] & ~rows.first & happened)
    timed = (rows.exact | sample.dated)[closing]
    end = rows.time[closing]
    time = np.where(timed, end, (rows.time[closing - 1] + end) / 2)
    return variables_at(specification, sample, closing - 1, time)


def variables_at(
    specification: Specification, sample: Sample, row: Ints, time: Floats
) -> dict[str, Floats]:
    """Every variable at some times after some rows, as nearly as the rows tell."""
    clocks = {c.clock: c.elapsed(sample, row, time) for c in specification.having(Clock)}
    return sample.at(row, time) | clocks


def distinctly_named(
    specification: Specification, by_block: list[list[Basis]]
) -> tuple[tuple[Basis, ...], ...]:
    """Every block's bases, from those of the blocks that are not known offsets.

    Where a label would be used twice, the later one is numbered, as in ``s(x)[2]``.
    """
    uses: Counter[tuple[str, str]] = Counter()

    def numbered(block: Block, name: str) -> str:
        uses[block.label, name] += 1
        return name if (count := uses[block.label, name]) == 1 else f"{name}[{count}]"

    def named(block: Block, bases: list[Basis]) -> Iterator[Basis]:
        for basis in bases:
            if basis.is_smooth:
                terms = (numbered(block, basis.terms[0]),) * basis.width
                names = tuple(f"{term}.{i}" for i, term in enumerate(terms, 1))
            else:
                terms, names = basis.terms, tuple(numbered(block, name) for name in basis.names)
            yield basis if names == basis.names else replace(basis, names=names, terms=terms)

    learnt = iter(by_block)
    return tuple(
        (b.known,) if b.known else tuple(named(b, next(learnt))) for b in specification.blocks
    )


def _request(specification: Specification, block: Block, at_events: bool) -> dict[str, Plain]:
    """A block, with those other formulas of each of its transitions that may change its columns."""
    formula, blocks = block.formula, tuple(b for b in specification.blocks if not b.known)
    place = next(i for i, other in enumerate(blocks) if other is block)

    def beside(others: tuple[Block, ...]) -> list[list[str]]:
        related = [
            other
            for other in others
            if not formula.contrasts or set(other.formula.variables) & set(formula.variables)
        ]
        return [[b.formula.text for b in related if k in b.predictors] for k in block.predictors]

    edges = [k for k in block.predictors if k < specification.n_rates] if at_events else []
    return {
        "text": formula.text,
        "intercept": formula.intercept,
        "contrasts": formula.contrasts,
        "before": beside(blocks[:place]),
        "after": beside(blocks[place + 1 :]),
        "moves": edges,
        "moves_key": str(edges),
    }


def _warn_of_codes(bases: list[Basis], columns: dict[str, Floats]) -> None:
    """A random effect of numbers is one slope, which is seldom what their owner meant."""
    for basis in bases:
        if not basis.is_random or any(e["levels"] for e in basis.expressions):
            continue
        codes = [name for name in basis.variables if not (columns[name] % 1).any()]
        if codes:
            warn(
                f"{basis.terms[0]} is a single slope, because {codes[0]!r} holds numbers. For an "
                f"effect of each of its values, write factor({codes[0]}) in its place.",
                DataWarning,
            )


def _check(design: Design) -> None:
    if (
        size := sum(s.basis.width for s in design.slots if s.basis.codes is None)
    ) > MAX_COEFFICIENTS:
        raise ModelError(
            f"The model has {size:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}: "
            "each step solves a dense system of that size. Lower k, or merge factor levels."
        )
    for k, label in enumerate(design.specification.predictors):
        if not design.slots_of([k]):
            raise ModelError(
                f"The formula of {label} has no terms, and nothing is shared with it. "
                "Write '1' for a constant."
            )
    if design.size == 0:
        raise ModelError("The model has only offsets, so there is nothing to estimate.")
    smoothed = {e["name"][0].strip("`") for s in design.smooths for e in s.basis.expressions}
    inside = {name for slot in design.smooths for name in slot.basis.variables}
    knots = design.specification.knots
    if unused := [n for n, at in knots if n not in smoothed and not (at == EVENTS and n in inside)]:
        raise ModelError(
            f"knots names {listing(unused)}, but the smooths are of {listing(sorted(smoothed))}."
        )


def _training_rows(weight: Floats) -> Ints | slice:
    """Whole-number weights repeat their rows, so that bases match those of repeated subjects."""
    if (weight == 1).all() or (weight % 1).any() or weight.sum() > _MOST_REPEATED_ROWS:
        return slice(None)
    return np.repeat(np.arange(len(weight)), weight.astype(int))
