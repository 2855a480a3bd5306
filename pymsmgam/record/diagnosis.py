"""What a user should be told about a finished estimate."""

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.design.design import Design
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.estimate import Estimate
from pymsmgam.likelihood.observations import Kind
from pymsmgam.likelihood.timeline import Timeline

_DRIFT_SAMPLE = 250


def unidentified(design: Design, coordinates: Coordinates, directions: Floats) -> Ints:
    """The coefficients of the terms that move the predictors along open directions."""
    if not directions.size:
        return np.empty(0, dtype=np.intp)
    members: dict[tuple[str, str], list[int]] = {}
    for index, term in enumerate(design.terms):
        members.setdefault(term, []).append(index)
    moved = [
        indices
        for indices in members.values()
        if np.linalg.norm(
            coordinates.theta_to_gamma[:, indices] @ directions[indices], axis=0
        ).max()
        > 0.05
    ]
    return np.array([index for indices in moved for index in indices], dtype=np.intp)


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


def convergence_trouble(fitted: Estimate) -> str | None:
    if not fitted.maximised:
        return (
            f"The fit did not converge: after {fitted.steps} steps the penalised gradient is still "
            f"{fitted.gradient:.2g} standard errors long. Try a larger max_iter, a simpler formula "
            "or smaller k on transitions with few events, or fixed, larger sp."
        )
    if not fitted.converged:
        return (
            f"The smoothing parameters did not settle in {len(fitted.rounds)} rounds, and the best "
            "fit visited was kept. Try criterion='marginal', a smaller k, or fixed sp; "
            "fit.history shows the rounds."
        )
    return None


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
