"""Evaluating a design on a timeline."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.data.rows import Rows
from pymsmgam.data.sample import Sample
from pymsmgam.design.basis import Basis
from pymsmgam.design.cells import empty_cells
from pymsmgam.design.design import Design, Matrices
from pymsmgam.errors import DataError, ModelError
from pymsmgam.inference.coordinates import CollinearError, Coordinates, Penalised
from pymsmgam.likelihood.markov import MarkovLikelihood
from pymsmgam.likelihood.predictors import Group, Predictors, features_of, orthonormalise
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across

MAX_ENTRIES = 400_000_000  # pieces times distinct design columns
MAX_FEATURES = 10_000  # coefficients, counting a shared one once for each of its transitions


def assemble(
    design: Design, timeline: Timeline, method: str, threads: int = 1, held: Matrices | None = None
) -> MarkovLikelihood:
    """The arrays of the likelihood. ``held`` spares a second call of `held_matrices`."""
    observations = timeline.observations
    (rates, rate_map), (emitted, emitted_map), smooths = across.together(
        lambda: rate_predictors(design, timeline, held),
        lambda: row_predictors(design, design.emitted, timeline, timeline.closing_row),
        lambda: penalised(design),
    )
    coordinates = Coordinates(np.vstack([rate_map, emitted_map]), smooths)
    return MarkovLikelihood(observations, emitted, coordinates, rates, method, threads=threads)


def penalised(design: Design) -> tuple[Penalised, ...]:
    slots = (slot for slot in design.smooths if slot.basis.penalties)
    smooths = tuple(
        Penalised(s.span, s.basis.penalties, tuple(map(int, s.basis.ranks))) for s in slots
    )
    if across.present_run() is None or not smooths:
        return smooths
    return across.combined(lambda: smooths, _split_once)


def _split_once(shares: list[tuple[Penalised, ...]]) -> tuple[Penalised, ...]:
    """Eigenvectors differ between machines, so every shard takes the client's."""
    for smooth in shares[0]:
        _ = smooth.split
    return shares[0]


def row_predictors(
    design: Design, which: range, timeline: Timeline, row: Ints
) -> tuple[Predictors, Floats]:
    """Some predictors on some rows, each in its own unit so that steps and priors suit any."""
    sample, units = timeline.sample, design.specification.units[which]
    columns = {name: sample.columns[name][row] for name in design.used_by(which)}
    matrices = design.matrices(which, columns, len(row))
    predictors, to_gamma = _predictors(design, which, matrices, sample.rows, row)
    for member, _, span in predictors.each():
        to_gamma[span] /= units[member]
    offset = None if predictors.offset is None else predictors.offset / units[:, None]
    return replace(predictors, offset=offset), to_gamma


def rate_predictors(
    design: Design, timeline: Timeline, held: Matrices | None, like: Predictors | None = None
) -> tuple[Predictors, Floats]:
    """The log rates of the pieces; with ``like``, on the features of another set of pieces."""
    _check_size(design, len(timeline.observations.length))
    matrices = _piece_matrices(design, timeline, held or held_matrices(design, timeline))
    return _predictors(
        design, design.intensities, matrices, timeline.sample.rows, timeline.piece_row, like
    )


def moving_matrices(design: Design, timeline: Timeline) -> Matrices:
    """For each piece, the columns of the rates' parts that change between rows."""
    observations, moving = timeline.observations, timeline.sample.moving
    bases = [
        basis for basis in design.bases_of(design.intensities) if moving & set(basis.variables)
    ]
    if observations.magnus:
        return design.interpolate(bases, timeline.piece_columns(), len(observations.length), moving)
    return design.evaluate(bases, timeline.piece_columns(), len(observations.length))


def held_matrices(design: Design, timeline: Timeline) -> Matrices:
    """For each interval, the columns of the other parts."""
    sample = timeline.sample
    bases = [p for p in design.bases_of(design.intensities) if not sample.moving & set(p.variables)]
    columns = {name: values[timeline.opening_row] for name, values in sample.columns.items()}
    return design.evaluate(bases, columns, len(timeline.observations))


def _piece_matrices(design: Design, timeline: Timeline, still: Matrices) -> Matrices:
    observations = timeline.observations
    if len(observations.length) > len(observations):
        still = {
            basis: (
                x.repeat(observations.pieces, 1),
                None if offset is None else offset.repeat(observations.pieces),
            )
            for basis, (x, offset) in still.items()
        }
    return moving_matrices(design, timeline) | still


def require_estimable(design: Design, coordinates: Coordinates, sample: Sample | None) -> None:
    try:
        _ = coordinates.to_theta
    except CollinearError as error:
        if sample is not None and (found := empty_cells(design, error.involved, sample)):
            raise ModelError(
                f"These terms are collinear: {name_terms(design, error.involved)}. No interval has "
                f"{found}. Merge levels, remove the interaction, or write it as "
                "interaction(a, b), which has a level for each cell that occurs."
            ) from None
        raise ModelError(
            f"These terms are collinear or constant: {name_terms(design, error.involved)}. "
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
    columns = sum(
        sum(basis.width for basis in bases) for bases in _groups(design, design.intensities)
    )
    if pieces * columns > MAX_ENTRIES:
        raise ModelError(
            f"The design needs {pieces:,} pieces of time by {columns:,} columns, about "
            f"{pieces * columns * 16e-9:.0f} GB, and the limit is {MAX_ENTRIES:,} entries. "
            "Use a coarser grid or smaller k."
        )
    features = sum(slot.basis.width * len(slot.block.predictors) for slot in design.slots)
    if features > MAX_FEATURES:
        raise ModelError(
            f"The model has {features:,} coefficients when a shared one is counted for each of "
            f"its transitions, and the limit is {MAX_FEATURES:,}. Share fewer, or lower k."
        )


def _groups(design: Design, which: range) -> dict[tuple[Basis, ...], list[int]]:
    groups: dict[tuple[Basis, ...], list[int]] = {}
    for k in which:
        groups.setdefault(tuple(slot.basis for slot in design.slots_of([k])), []).append(k)
    return groups


def _predictors(
    design: Design,
    which: range,
    matrices: Matrices,
    rows: Rows,
    row: Ints,
    like: Predictors | None = None,
) -> tuple[Predictors, Floats]:
    """Features for some predictors, and the map to their coefficients from the design's.

    With ``like`` the map is empty, since the one that was made for ``like`` still holds.
    """
    _require_finite(matrices, rows, row)
    groups, maps = [], [np.empty((0, design.size))]
    grouped, twins = _groups(design, which), None if rows.twins is None else rows.twins[row]
    columns = [[matrices[basis][0] for basis in bases] for bases in grouped]
    found = across.each(
        lambda blocks: orthonormalise(blocks, twins, design.applied), () if like else columns
    )
    for place, (bases, members) in enumerate(grouped.items()):
        blocks = columns[place]
        if like is not None:
            from_columns = like.groups[place].from_columns
        else:
            from_columns, to_features = found[place]
            for k in members:
                maps.append(np.zeros((len(from_columns), design.size)))
                slots = design.slots_of([k])
                scales = np.repeat([s.multiplier(k) for s in slots], [p.width for p in bases])
                maps[-1][:, np.concatenate([s.indices for s in slots])] = to_features * scales
        numbers = tuple(k - which.start for k in members)
        groups.append(Group(numbers, features_of(from_columns, blocks), from_columns))
    offset, subject = _offset(design, which, matrices, len(row)), rows.number[row]
    arrays = tuple(groups), offset, tuple(which), subject, twins
    return Predictors(len(which), len(row), *arrays), np.vstack(maps)


def point_predictors(
    design: Design, edges: list[int], matrices: Matrices, rows: Rows, row: Ints, like: Predictors
) -> tuple[Predictors, Ints]:
    """Some log rates on the features of ``like``, and their coefficients' places in ``gamma``."""
    _require_finite(matrices, rows, row)
    groups = [
        Group(numbers, features_of(g.from_columns, [matrices[p][0] for p in bases]), g.from_columns)
        for bases, g in zip(_groups(design, design.intensities), like.groups, strict=True)
        if (numbers := tuple(edges.index(k) for k in g.members if k in edges))
    ]
    used = np.concatenate([np.arange(s.start, s.stop) for k, _, s in like.each() if k in edges])
    offset, subject = _offset(design, edges, matrices, len(row)), rows.number[row]
    return Predictors(len(edges), len(row), tuple(groups), offset, tuple(edges), subject), used


def _require_finite(matrices: Matrices, rows: Rows, row: Ints) -> None:
    for basis, (x, offset) in matrices.items():
        if fault := basis.not_finite(x, offset):
            raise DataError(
                f"The term {fault[0]} is not finite for {rows.named(row[fault[1]])}. Change the "
                "transform (log(x + 1) for log(x), say), or correct those rows."
            )


def _offset(design: Design, which: Sequence[int], matrices: Matrices, n: int) -> Floats | None:
    if not any(basis.has_offset for basis in matrices):
        return None
    offset = np.zeros((len(which), n))
    for row, k in zip(offset, which, strict=True):
        for slot in design.slots_of([k]):
            if (added := matrices[slot.basis][1]) is not None:
                row += slot.multiplier(k) * added
    return offset
