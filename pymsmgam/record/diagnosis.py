"""What a user should be told about a finished estimate."""

import numpy as np

from pymsmgam import say
from pymsmgam._types import Floats, Ints
from pymsmgam.design.design import Design
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.budget import Stage
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.estimate import Stop
from pymsmgam.likelihood.features import name_terms
from pymsmgam.likelihood.observations import Kind
from pymsmgam.likelihood.protocol import ModelEstimate
from pymsmgam.likelihood.timeline import Timeline

_DRIFT_SAMPLE = 250


def unidentified(
    design: Design, coordinates: Coordinates | BlockCoordinates, directions: Floats
) -> Ints:
    """The coefficients of the terms that move the predictors along open directions."""
    if not directions.size:
        return np.empty(0, dtype=np.intp)
    moves = _moves_by_term(design, coordinates, directions)
    return np.array([k for term, size in moves.items() if size > 0.05 for k in term], dtype=np.intp)


def _moves_by_term(
    design: Design, coordinates: Coordinates | BlockCoordinates, directions: Floats
) -> dict[tuple[int, ...], float]:
    """By each term's coefficients, the most that some directions move its part of a predictor."""
    members: dict[tuple[str, str], list[int]] = {}
    for index, term in enumerate(design.terms):
        members.setdefault(term, []).append(index)
    to_gamma = coordinates.theta_to_gamma
    return {
        tuple(index): float(np.linalg.norm(to_gamma[:, index] @ directions[index], axis=0).max())
        for index in members.values()
    }


def remedies(design: Design, coefficients: Ints) -> str:
    """What to do about unidentified coefficients, by the kind of term that they belong to."""
    by_predictor = {k: c.remedy for c, which in design.specification.each.items() for k in which}
    usual = "Remove the term, share it between transitions, merge levels, or drop the transition."
    advice = [
        "For a smooth, try preset='accurate' or a smaller k."
        if slot.basis.is_smooth
        else by_predictor.get(slot.block.predictors[0], usual)
        for slot in design.slots
        if np.isin(slot.indices, coefficients).any()
    ]
    return " ".join(dict.fromkeys(advice))


def convergence_trouble(design: Design, fitted: ModelEstimate) -> str | None:
    """Why a fit stopped short, which term was still moving, and what to try."""
    budget, coordinates = fitted.budget, fitted.likelihood.coordinates
    if fitted.converged and budget.ran_out is None:
        return None
    moves = _moves_by_term(design, coordinates, (coordinates.to_theta @ fitted.heading)[:, None])
    # An intercept moves with every other term of its formula, and is seldom the cause.
    term = max(moves, key=lambda x: moves[x] / (1 + 9 * (design.terms[x[0]][1] == "(Intercept)")))
    moving = name_terms(design, np.array(term))
    simpler = "a simpler formula or a smaller k there"
    if budget.ran_out is not None:
        kept = (
            "The estimates are final, but a limit of the subjects' effects is approximate"
            if budget.ran_out is Stage.LIMITS
            else "This is the best fit so far"
        )
        return (
            f"The budget of {budget.limit:,} evaluations ran out during {budget.ran_out}. {kept}. "
            f"The least settled term is {moving}. Try a larger budget=, or {simpler}."
        )
    if fitted.stop is Stop.INEXACT:
        return (
            f"The fit did not converge: {moving} runs towards a spike that no mesh can follow, so "
            f"the data do not support it. This is the best fit that was accurate. Try {simpler}, "
            "or share or drop the transition."
        )
    if fitted.stop is not Stop.AT_MAXIMUM:
        return (
            f"The fit did not converge: after {fitted.steps} steps the penalised gradient is still "
            f"{fitted.gradient:.2g} standard errors long, most of all in {moving}. Try {simpler}, "
            "a fixed and larger sp, or a larger max_iter."
        )
    return (
        f"The smoothing parameters did not settle in {len(fitted.rounds)} rounds, and the best "
        f"fit visited was kept. The least settled term is {moving}. Try {simpler}, a fixed sp, or "
        f"criterion='marginal'; {say.member('history')} shows the rounds."
    )


def frozen_drift(design: Design, timeline: Timeline, theta: Floats) -> float:
    """How far frozen rates are from those at mid-interval, as a share, on the worst transition."""
    observations, rows = timeline.observations, timeline.sample.rows
    moving = np.flatnonzero(observations.kind != Kind.OPENING)
    chosen = moving[np.linspace(0, len(moving) - 1, min(len(moving), _DRIFT_SAMPLE)).astype(int)]
    opening = timeline.opening_row[chosen]
    length = rows.time[timeline.closing_row[chosen]] - rows.time[opening]
    start = rows.time[opening]
    columns = timeline.sample.at(np.tile(opening, 2), np.r_[start, start + length / 2])
    matrices = design.matrices(design.intensities, columns, 2 * len(chosen))
    log_rates = design.predict(design.intensities, matrices, theta[:, None], 2 * len(chosen))[
        :, :, 0
    ]
    at_risk = observations.sets[:, observations.start[chosen]][observations.graph.source] * length
    frozen, middle = (
        np.exp(np.clip(half, -300, 300)) * at_risk for half in np.hsplit(log_rates, 2)
    )
    # The added event keeps a transition that hardly ever happens from dominating.
    return float(
        np.nanmax(np.abs(middle - frozen).sum(axis=1) / (frozen.sum(axis=1) + 1), initial=0)
    )


def times_at_risk(timeline: Timeline) -> Floats:
    """For each transition, the first and the last time that someone may be seen at risk of it."""
    observations, time = timeline.observations, timeline.sample.rows.time
    start, end = time[timeline.opening_row], time[timeline.closing_row]
    held = (observations.sets[:, observations.start] > 0) | (
        observations.emission.possible & (observations.kind < Kind.EXACT)
    )
    spans = [
        (start[at_risk].min(), end[at_risk].max()) if at_risk.any() else (time.min(), time.max())
        for at_risk in held
    ]
    return np.array(spans)[observations.graph.source]


def mixes_density_and_probability(timeline: Timeline) -> Ints:
    """Exactly timed rows that a stay and a jump could both explain."""
    observations = timeline.observations
    exact = np.flatnonzero((observations.kind == Kind.EXACT) & (observations.signal == 0))
    possible = observations.emission.possible
    ends = possible[:, exact]
    starts = np.where(
        observations.opens[exact],
        observations.sets[:, observations.start[exact]],
        possible[:, exact - 1],
    )
    both = (starts * ends).any(axis=0) & (starts * (observations.graph.adjacent @ ends)).any(axis=0)
    return timeline.closing_row[exact[both]]
