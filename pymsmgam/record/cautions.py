"""What a user is warned of when a fit is finished, and reminded of in its summary."""

import numpy as np

from pymsmgam import say
from pymsmgam.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    OptimumWarning,
    listing,
    warn,
)
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.covariance import Covariance
from pymsmgam.likelihood.features import name_terms
from pymsmgam.likelihood.protocol import ModelEstimate, ModelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.record import diagnosis
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports
from pymsmgam.record.ways_out import ways_out

_DRIFT_THAT_MATTERS = 0.05
_NEARLY_AS_GOOD = 1.92  # in log L: what a likelihood-ratio test at 5% cannot reject
_INTERVALS_PER_LEVEL, _WILD_SD = 15, 5.0
_ENOUGH_CLUSTERS, _ENOUGH_MOVES = 20, 3  # the second for each subject
_BLAME_FREEZING = (
    "But frozen rates see a curve only where intervals start, so the method may be at fault and "
    "not the data: try preset='accurate' first."
)


def frozen_rates(record: Record) -> str | None:
    if record.drift <= _DRIFT_THAT_MATTERS:
        return None
    return (
        "The intervals are long enough for frozen rates to matter: by mid-interval some rates "
        f"have moved by {record.drift:.0%} on average."
    )


def held_clocks(record: Record) -> str | None:
    """Of covariates such as age, which rise with time in the data and were not declared to."""
    totals = record.totals
    if not (names := [name for name in totals.ageing if name not in totals.rising]):
        return None
    return (
        f"{listing(names)} rises with {record.design.time!r} in the data, but the fit holds it at "
        "its last value between rows, which biases rates and life expectancies. Give it in the "
        f"unit of time, and pass {say.for_data(rising=names if names[1:] else names[0])}. Or use "
        "its value at entry."
    )


def _why_unidentified(record: Record) -> str:
    """A move that was seen between visits may have been made by way of other states."""
    design, specification = record.design, record.design.specification
    seen = {(start, end) for start, end, count in record.totals.moves if count}
    for k in design.rates if record.totals.exact_rows < record.totals.intervals else ():
        pair, (source, target) = specification.transitions[k][0], specification.graph.edges[k]
        lost = any(
            design.terms[i][1] == "(Intercept)" and i in record.unidentified
            for slot in design.slots_of([k])
            for i in slot.indices
        )
        others = specification.graph.keeping(np.arange(specification.n_rates) != k)
        if lost and pair in seen and source != target and others.reach[source, target]:
            return (
                f"as the moves seen from {pair[0]!r} to {pair[1]!r} can all pass through other "
                "states between visits, and fit best if they do"
            )
    return "usually because no such case was seen in some group"


def rival_optimum(record: Record) -> str | None:
    optima = record.search.optima
    unit = record.totals.weighted_intervals / max(record.totals.intervals, 1)
    if optima is None or len(optima) < 2 or optima[0, 1] - optima[1, 1] > _NEARLY_AS_GOOD * unit:
        return None
    errors = np.sqrt(np.maximum(record.posterior.variances, 1e-300))
    most = np.argmax(np.abs(optima[1, 3:] - optima[0, 3:]) / errors)
    return (
        "The likelihood has a second maximum that is nearly as good: its penalised "
        f"log-likelihood differs by {abs(optima[0, 1] - optima[1, 1]):.2f}, and it differs most "
        f"in {name_terms(record.design, np.array([most]))}. The intervals describe only the "
        f"maximum reported. {say.member('optima')} lists both; a simpler formula there usually "
        "leaves one."
    )


def of_rows(record: Record, timeline: Timeline, likelihood: ModelLikelihood) -> None:
    if len(mixed := diagnosis.mixes_density_and_probability(timeline)):
        warn(
            "Some exactly timed rows could be either a stay or a jump, because a state is "
            f"uncertain ({timeline.sample.rows.named(mixed)}). As in msm, a probability and a "
            "density are added there, so the fit depends on the unit of time. Mark such rows as "
            "not exact.",
            DataWarning,
        )
    for component in record.design.specification.having(Reports):
        component.caution(record, timeline, likelihood)


def of_estimate(
    record: Record,
    fitted: ModelEstimate,
    covariance: Covariance,
    unit: float,
    clusters: tuple[int, float] | None,
) -> None:
    """``unit`` is the typical weight, and ``clusters`` is from `sizes_of`."""
    if trouble := diagnosis.convergence_trouble(record.design, fitted):
        warn(trouble, ConvergenceWarning)
    elif covariance.saddle:
        warn(
            "The observed information is not positive definite, so this may not be a maximum; "
            "the outer product of scores was used instead. Try a simpler model.",
            ConvergenceWarning,
        )
    if len(record.unidentified):
        warn(
            f"The data do not determine {name_terms(record.design, record.unidentified)}: the "
            "estimate has run towards infinity or has no information, "
            f"{_why_unidentified(record)}. The "
            "rest of the fit is usable. "
            + (
                _BLAME_FREEZING
                if frozen_rates(record)
                else diagnosis.remedies(record.design, record.unidentified)
            )
            + ways_out(record),
            IdentifiabilityWarning,
        )
    if fitted.error > fitted.likelihood.tolerance and fitted.converged:
        warn(
            f"The log-likelihood could be computed only to about {fitted.error:.2g}, as some rate "
            "varies too fast. Check for a term that is infinite at some time, replace a jump in "
            "the stay by a smooth, or lower k.",
            ConvergenceWarning,
        )
    if rival := rival_optimum(record):
        warn(rival, OptimumWarning)
    if (frozen := frozen_rates(record)) and record.settings.preset != "paper":
        warn(
            f"{frozen} Hazards, probabilities and life expectancies can be biased by as much. "
            "Refit with preset='accurate', or pass preset='paper' to keep this method knowingly.",
            ApproximationWarning,
        )
    if (held := held_clocks(record)) and record.settings.preset != "paper":
        warn(held, DataWarning)
    _random_effects_by_scores(record)
    _sparse_levels(record)
    if record.settings.strata and np.isnan(record.settings.sp).any() and not 0.5 < unit < 2:
        warn(
            f"The weights average {unit:.3g}, and count as frequencies in "
            "the choice of smoothing. Divide sampling weights by their mean.",
            DataWarning,
        )
    if clusters is not None:
        _few_clusters(record, *clusters)


def _random_effects_by_scores(record: Record) -> None:
    """M says little about a level with a handful of intervals, and UBRE can then run away."""
    if record.settings.criterion == "marginal" or not np.isnan(record.settings.sp).any():
        return
    for place, sd in record.random_effects().items():
        basis = record.design.slots[place].basis
        sparse = record.totals.intervals < _INTERVALS_PER_LEVEL * basis.width
        if sparse and (sd > _WILD_SD or record.settings.preset != "paper"):
            warn(
                f"{basis.terms[0]} has few intervals for each level, where criterion="
                f"{record.settings.criterion!r} misjudges a variance"
                + f": its standard deviation has run away to {sd:.3g}" * (sd > _WILD_SD)
                + ". Refit with preset='accurate'.",
                ConvergenceWarning if sd > _WILD_SD else ApproximationWarning,
            )


def _sparse_levels(record: Record) -> None:
    """A variance shows in repeated moves, and Laplace's approximation needs some too."""
    design, counts = record.design, {(start, end): n for start, end, n in record.totals.moves}
    if design.emitted or not np.isnan(record.settings.sp).any():
        return
    for slot in (design.slots[place] for place in record.random_effects()):
        moves = sum(
            counts.get(design.specification.transitions[k][0], 0)
            for k in slot.block.predictors
            if k in design.rates
        )
        personal = slot.basis.width >= record.totals.subjects
        scarce = _ENOUGH_CLUSTERS <= slot.basis.width > moves / (_ENOUGH_MOVES if personal else 1)
        if scarce and slot.block.predictors[0] in design.rates:
            warn(
                f"{slot.basis.terms[0]} on {slot.block.label} has {slot.basis.width:,} levels and "
                f"only {moves:,} moves seen. Its standard deviation is then biased towards zero, "
                "and its interval cannot be trusted. "
                + (
                    (f"Use {say.option(subjects=say.call('Frailty'))}, which has no such bias.")
                    if personal
                    else "To allow for dependence alone, use cluster= instead."
                ),
                ApproximationWarning,
            )


def sizes_of(clusters: Clusters | None, timeline: Timeline) -> tuple[int, float] | None:
    """How many have any weight, and how many of equal size they are worth."""
    if clusters is None or clusters.copies is not None:
        return None
    sizes = np.bincount(clusters.codes[timeline.observations.subject], timeline.observations.weight)
    sizes = sizes[sizes > 0]
    return len(sizes), sizes.sum() ** 2 / (sizes @ sizes)


def _few_clusters(record: Record, count: int, effective: float) -> None:
    if effective < _ENOUGH_CLUSTERS:
        column = record.settings.cluster
        warn(
            f"cluster={column!r} makes only {count} clusters, worth {effective:.0f} of equal "
            f"size. With fewer than {_ENOUGH_CLUSTERS}, sandwich and bootstrap intervals rest "
            "on little, and can be too narrow. Model the clusters instead, with "
            f"factor({column}) or s(factor({column}), bs='re').",
            ApproximationWarning,
        )
