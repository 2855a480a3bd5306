"""Expectancies as demographers give them: for many starting ages, and for a whole population."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
from pymsmgam.prediction import quantities
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.mixes import Mix
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.profiles import AdaptsProfiles
from pymsmgam.prediction.quantities import AveragedOver, Quantity
from pymsmgam.prediction.solution import solve
from pymsmgam.record.contents import Record


def for_each_start(
    record: Record, span: Horizon, make: Callable[[Horizon], Quantity]
) -> list[Quantity]:
    """One quantity for all the starts, unless who the subjects are depends on the start."""
    design, specification = record.design, record.design.specification
    selected = any(
        specification.origin is not None or design.time in design.used_by(which)
        for which in specification.numbered(AveragedOver).values()
    )
    apart = selected or record.totals.rising or specification.having(AdaptsProfiles)
    return [make(one) for one in (span.apart() if apart else [span])]


def time_by_state(
    design: Design, span: Horizon, discount: float, mix: Mix | None, kept: Bools
) -> Quantity:
    """The time in each of the ``kept`` states that can be reached, from a mix or a living state."""
    graph, rate = design.specification.graph, quantities.checked_discount(discount)
    reached = graph.reach if mix is None else mix.reachable(design)
    pairs = ~graph.absorbing[:, None] & reached & kept

    def compute(batch: Batch) -> Floats:
        return solve(batch, span, "time", rate)[:, pairs]

    cells = quantities.state_pairs(design, pairs, ("from_state", "to_state"))
    by_start = quantities.over(design, span, cells, compute)
    return by_start if mix is None else mix.applied(design, span, by_start)


def share_of_life(design: Design, span: Horizon, discount: float, mix: Mix | None) -> Quantity:
    """A ratio of expectations: of the years that a cohort lives, those spent in each state."""
    graph = design.specification.graph
    if np.isinf(span.ends).any() and not discount and (graph.recurrent & ~graph.absorbing).any():
        raise ModelError("Some subjects live for ever in this model. Give a finite end.")
    time = time_by_state(design, span, discount, mix, ~graph.absorbing)
    cohorts = np.zeros(len(time.cells["to_state"]))
    if mix is None:
        cohorts = time.cells["from_state"].factorize()[0]
    together = 1.0 * (cohorts[:, None] == cohorts)

    def finish(values: Floats) -> Floats:
        return values / np.einsum("ij,tjnd->tind", together, values)

    return replace(time, finish=finish)


def whole_life(design: Design, span: Horizon, discount: float, mix: Mix | None) -> Quantity:
    by_start = quantities.alive(design, span, "time", discount)
    return by_start if mix is None else mix.applied(design, span, by_start)
