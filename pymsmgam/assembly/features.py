"""Evaluating a design on a timeline."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.assembly.labels import relabellings
from pymsmgam.assembly.timeline import Timeline
from pymsmgam.design.design import Design, Matrices
from pymsmgam.design.parts import Part
from pymsmgam.errors import DataError, ModelError
from pymsmgam.estimation.coordinates import CollinearError, Coordinates, Penalised
from pymsmgam.estimation.likelihoods.markov import MarkovLikelihood
from pymsmgam.estimation.likelihoods.predictors import (
    Group,
    Predictors,
    features_of,
    orthonormalise,
)

MAX_ENTRIES = 400_000_000  # pieces times distinct design columns
MAX_FEATURES = 10_000  # coefficients, counting a shared one once for each of its transitions


def assemble(design: Design, timeline: Timeline, method: str, threads: int = 1) -> MarkovLikelihood:
    """The arrays of the likelihood. Refuses columns that are not finite."""
    seen, rows = timeline.seen, timeline.sample.rows
    rates, rate_map = rate_predictors(design, timeline)
    closing = timeline.closing_columns() if design.emitted else {}
    emitted, emitted_map = _predictors(
        design,
        design.emitted,
        design.matrices(design.emitted, closing, len(seen)),
        len(seen),
        lambda bad: rows.named(timeline.closing_row[bad]),
    )
    emitted, emitted_map = _without_units(design, emitted, emitted_map)
    smooths = tuple(
        Penalised(slot.span, slot.part.penalties, tuple(int(r) for r in slot.part.ranks))
        for slot in design.smooths
        if slot.part.penalties
    )
    coordinates = Coordinates(
        np.vstack([rate_map, emitted_map]), smooths, tuple(relabellings(design, seen))
    )
    return MarkovLikelihood(seen, rates, emitted, coordinates, method, threads)


def _without_units(
    design: Design, emitted: Predictors, to_gamma: Floats
) -> tuple[Predictors, Floats]:
    """Count each outcome's predictors in its own spread, so that steps and priors suit any unit."""
    specification, units = design.specification, np.ones(emitted.count)
    for model, which in zip(
        specification.outcome_models, specification.outcome_predictors, strict=True
    ):
        units[np.array(which, dtype=np.intp) - design.emitted.start] = model.units
    for member, _, span in emitted.each():
        to_gamma[span] /= units[member]
    offset = None if emitted.offset is None else emitted.offset / units[:, None]
    return replace(emitted, offset=offset), to_gamma


def rate_predictors(
    design: Design, timeline: Timeline, like: Predictors | None = None
) -> tuple[Predictors, Floats]:
    """The log rates of the pieces; with ``like``, on the features of another set of pieces."""
    count, rows = len(timeline.seen.length), timeline.sample.rows
    _check_size(design, count)
    matrices = _piece_matrices(design, timeline)
    return _predictors(
        design, design.rates, matrices, count, lambda bad: rows.named(timeline.piece_row[bad]), like
    )


def moving_matrices(design: Design, timeline: Timeline) -> Matrices:
    """For each piece, the columns of the rates' parts that change between rows."""
    seen, moving = timeline.seen, timeline.sample.moving
    parts = [part for part in design.parts_of(design.rates) if moving & set(part.variables)]
    evaluate = design.interpolate if seen.magnus else design.evaluate
    return evaluate(parts, timeline.piece_columns(), len(seen.length))


def held_matrices(design: Design, timeline: Timeline) -> Matrices:
    """For each interval, the columns of the other parts."""
    sample = timeline.sample
    parts = [p for p in design.parts_of(design.rates) if not sample.moving & set(p.variables)]
    columns = {name: own[timeline.opening_row] for name, own in sample.columns.items()}
    return design.evaluate(parts, columns, len(timeline.seen))


def _piece_matrices(design: Design, timeline: Timeline) -> Matrices:
    seen, still = timeline.seen, held_matrices(design, timeline)
    if len(seen.length) > len(seen):
        still = {
            part: (x.repeat(seen.pieces, 1), None if offset is None else offset.repeat(seen.pieces))
            for part, (x, offset) in still.items()
        }
    return moving_matrices(design, timeline) | still


def require_estimable(design: Design, coordinates: Coordinates) -> None:
    try:
        _ = coordinates.to_theta
    except CollinearError as found:
        raise ModelError(
            f"These terms are collinear or constant: {name_terms(design, found.involved)}. "
            "Remove a covariate that never varies or that others determine, and give a term "
            "either to shared= or to the transitions, not both. A smooth already holds its "
            "variable's linear term. To share a baseline, write '0' in the transitions' formulas."
        ) from None


def name_terms(design: Design, coefficients: Ints) -> str:
    """Give "sex on 2-4; age, sex on 3-4"."""
    by_block: dict[str, dict[str, None]] = {}
    for index in coefficients:
        block, term = design.terms[index]
        by_block.setdefault(block, {})[term] = None
    return "; ".join(
        f"{', '.join(terms)} {'in' if block.startswith('shared') else 'on'} {block}"
        for block, terms in by_block.items()
    )


def _check_size(design: Design, pieces: int) -> None:
    columns = sum(sum(part.width for part in parts) for parts in _groups(design, design.rates))
    if pieces * columns > MAX_ENTRIES:
        raise ModelError(
            f"The design needs {pieces:,} pieces of time by {columns:,} columns, about "
            f"{pieces * columns * 16e-9:.0f} GB, and the limit is {MAX_ENTRIES:,} entries. "
            "Use a coarser grid or smaller k."
        )
    features = sum(slot.part.width * len(slot.block.predictors) for slot in design.slots)
    if features > MAX_FEATURES:
        raise ModelError(
            f"The model has {features:,} coefficients when a shared one is counted for each of "
            f"its transitions, and the limit is {MAX_FEATURES:,}. Share fewer, or lower k."
        )


def _groups(design: Design, which: range) -> dict[tuple[Part, ...], list[int]]:
    groups: dict[tuple[Part, ...], list[int]] = {}
    for k in which:
        groups.setdefault(tuple(slot.part for slot in design.slots_of([k])), []).append(k)
    return groups


def _predictors(
    design: Design,
    which: range,
    matrices: Matrices,
    n: int,
    name: Callable[[Bools], str],
    like: Predictors | None = None,
) -> tuple[Predictors, Floats]:
    """Features for some predictors, and the map to their coefficients from the design's.

    The map is empty with ``like``, whose own still holds.
    """
    _require_finite(matrices, name)
    groups, maps = [], [np.empty((0, design.size))]
    for place, (parts, members) in enumerate(_groups(design, which).items()):
        blocks = [matrices[part][0] for part in parts]
        if like is not None:
            from_columns = like.groups[place].from_columns
        else:
            from_columns, to_features = orthonormalise(blocks)
            for k in members:
                maps.append(np.zeros((len(from_columns), design.size)))
                slots = design.slots_of([k])
                scales = np.repeat([s.multiplier(k) for s in slots], [p.width for p in parts])
                maps[-1][:, np.concatenate([s.indices for s in slots])] = to_features * scales
        own = tuple(k - which.start for k in members)
        groups.append(Group(own, features_of(from_columns, blocks), from_columns))
    offset = _offset(design, which, matrices, n)
    return Predictors(len(which), n, tuple(groups), offset), np.vstack(maps)


def point_predictors(
    design: Design,
    edges: list[int],
    matrices: Matrices,
    n: int,
    name: Callable[[Bools], str],
    like: Predictors,
) -> tuple[Predictors, Ints]:
    """Some log rates on the features of ``like``, and their coefficients' places in ``gamma``."""
    _require_finite(matrices, name)
    groups = [
        Group(own, features_of(g.from_columns, [matrices[p][0] for p in parts]), g.from_columns)
        for parts, g in zip(_groups(design, design.rates), like.groups, strict=True)
        if (own := tuple(edges.index(k) for k in g.members if k in edges))
    ]
    used = np.concatenate([np.arange(s.start, s.stop) for k, _, s in like.each() if k in edges])
    return Predictors(len(edges), n, tuple(groups), _offset(design, edges, matrices, n)), used


def _require_finite(matrices: Matrices, name: Callable[[Bools], str]) -> None:
    for part, (x, offset) in matrices.items():
        if found := part.not_finite(x, offset):
            raise DataError(
                f"The term {found[0]} is not finite for {name(found[1])}. Change the transform "
                "(log(x + 1) for log(x), say), or correct those rows."
            )


def _offset(design: Design, which: Sequence[int], matrices: Matrices, n: int) -> Floats | None:
    if not any(part.has_offset for part in matrices):
        return None
    offset = np.zeros((len(which), n))
    for row, k in zip(offset, which, strict=True):
        for slot in design.slots_of([k]):
            if (added := matrices[slot.part][1]) is not None:
                row += slot.multiplier(k) * added
    return offset
