"""What a user should be told about a finished estimate."""

from collections.abc import Iterator

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.assembly.timeline import Timeline
from pymsmgam.design.design import Design
from pymsmgam.estimation.coordinates import Coordinates
from pymsmgam.estimation.estimate import Estimate
from pymsmgam.estimation.likelihoods.observations import Kind
from pymsmgam.markov.outcomes import Parametric

_FEWEST_ROWS = 2
_COLLAPSED = 0.95  # share of a state's measurements that have one value
_DRIFT_SAMPLE = 250


def unidentified(design: Design, coordinates: Coordinates, directions: Floats) -> Ints:
    """The coefficients of the terms that move the predictors along open directions."""
    if not directions.size:
        return np.empty(0, dtype=np.intp)
    members: dict[tuple[str, str], list[int]] = {}
    for index, term in enumerate(design.terms):
        members.setdefault(term, []).append(index)
    found = [
        own
        for own in members.values()
        if np.linalg.norm(coordinates.theta_to_gamma[:, own] @ directions[own], axis=0).max() > 0.05
    ]
    return np.array([index for own in found for index in own], dtype=np.intp)


def remedies(design: Design, coefficients: Ints) -> str:
    """What to do about unidentified coefficients, by the kind of term that they belong to."""
    advice = []
    for slot in design.slots:
        if not any(slot.span.start <= own < slot.span.stop for own in coefficients):
            continue
        if slot.part.is_smooth:
            advice.append("For a smooth, try preset='accurate' or a smaller k.")
        elif any(
            slot.block.predictors[0] in own for own in design.specification.outcome_predictors
        ):
            advice.append("Fix that parameter of the outcome, share it, or try a simpler family.")
        elif slot.block.predictors[0] in design.emitted:
            advice.append("Leave an error or a first state that never occurs out of the model.")
        else:
            advice.append(
                "Remove the term, share it between transitions, merge levels, or drop the "
                "transition."
            )
    return " ".join(dict.fromkeys(advice))


def degenerate_states(design: Design, timeline: Timeline, chances: Floats) -> Iterator[str]:
    """From the chance of each state on each closing row, given all the data."""
    specification = design.specification
    for state in sorted({i for own in specification.outcome_models for i in own.states}):
        label = specification.states[state]
        if (rows := chances[state].sum()) < _FEWEST_ROWS:
            yield (
                f"Hardly anyone is seen in state {label!r}: about {rows:.1f} rows in all, so its "
                "outcomes and exits mean nothing. Fit a model without it."
            )
            continue
        for (name, _), own in zip(specification.outcomes, timeline.seen.measured, strict=True):
            model, values = own.model, own.values[own.present]
            if (
                not isinstance(model, Parametric)
                or model.family.support.discrete
                or state not in model.states
            ):
                continue
            distinct, index = np.unique(np.clip(values, *model.detection), return_inverse=True)
            shares = np.bincount(index, chances[state, own.present])
            if shares.max() > _COLLAPSED * shares.sum():
                yield (
                    f"State {label!r} has collapsed onto one value of {name!r}, "
                    f"{distinct[shares.argmax()]:g}, so its spread and the likelihood mean "
                    "nothing. "
                    "If that value is a code, make it missing; if it is a limit, give it in "
                    "detection=. Otherwise use shared_scale=True, or fewer states."
                )


def convergence_trouble(found: Estimate) -> str | None:
    if not found.maximised:
        return (
            f"The fit did not converge: after {found.steps} steps the penalised gradient is still "
            f"{found.gradient:.2g} standard errors long. Try a larger max_iter, a simpler formula "
            "or smaller k on transitions with few events, or fixed, larger sp."
        )
    if not found.converged:
        return (
            f"The smoothing parameters did not settle in {len(found.rounds)} rounds, and the best "
            "fit visited was kept. Try criterion='marginal', a smaller k, or fixed sp; "
            "fit.history shows the rounds."
        )
    return None


def frozen_drift(design: Design, timeline: Timeline, theta: Floats) -> float:
    """How far frozen rates are from those at mid-interval, as a share, on the worst transition."""
    seen, rows = timeline.seen, timeline.sample.rows
    moving = np.flatnonzero(seen.kind != Kind.OPENING)
    chosen = moving[np.linspace(0, len(moving) - 1, min(len(moving), _DRIFT_SAMPLE)).astype(int)]
    opening = timeline.opening_row[chosen]
    length = rows.time[timeline.closing_row[chosen]] - rows.time[opening]
    start = rows.time[opening]
    columns = timeline.sample.at(np.tile(opening, 2), np.r_[start, start + length / 2])
    matrices = design.matrices(design.rates, columns, 2 * len(chosen))
    log_rates = design.predict(design.rates, matrices, theta[:, None], 2 * len(chosen))[:, :, 0]
    at_risk = seen.sets[:, seen.start[chosen]][seen.graph.source] * length
    frozen, middle = (
        np.exp(np.clip(half, -300, 300)) * at_risk for half in np.hsplit(log_rates, 2)
    )
    # The added event keeps a transition that hardly ever happens from dominating.
    return float(
        np.nanmax(np.abs(middle - frozen).sum(axis=1) / (frozen.sum(axis=1) + 1), initial=0)
    )


def times_at_risk(timeline: Timeline) -> Floats:
    """For each transition, the first and the last time that someone may be seen at risk of it."""
    seen, time = timeline.seen, timeline.sample.rows.time
    start, end = time[timeline.opening_row], time[timeline.closing_row]
    held = (seen.sets[:, seen.start] > 0) | (seen.emission.possible & (seen.kind < Kind.EXACT))
    spans = [
        (start[own].min(), end[own].max()) if own.any() else (time.min(), time.max())
        for own in held
    ]
    return np.array(spans)[seen.graph.source]


def mixes_density_and_probability(timeline: Timeline) -> Ints:
    """Exactly timed rows that a stay and a jump could both explain."""
    seen = timeline.seen
    exact, possible = np.flatnonzero(seen.kind == Kind.EXACT), seen.emission.possible
    ends = possible[:, exact]
    starts = np.where(seen.opens[exact], seen.sets[:, seen.start[exact]], possible[:, exact - 1])
    both = (starts * ends).any(axis=0) & (starts * (seen.graph.adjacent @ ends)).any(axis=0)
    return timeline.closing_row[exact[both]]
