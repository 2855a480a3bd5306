"""A model's design without a fit, from some data or from its formulas alone."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pymsmgam.data.panel import PanelData, checked_panel
from pymsmgam.design.design import R_CONSTANTS, Design
from pymsmgam.design.learning import learn
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.record.contents import Totals
from pymsmgam.record.from_estimate import totals_of
from pymsmgam.record.stated import ANY_VALUE, without_data

_LEARNS = re.compile(
    r"(?<![\w.])(s|te|ti|t2|poly|ns|bs|scale|cut|mean|median|sd|min|max|quantile|(as\.)?(factor|ordered)|interaction)\("
)
_READ_COLUMNS = {"outcomes", "visits", "background"}
_LONGEST = 100.0  # the time from which an endless horizon holds the rates


def design_of(
    specification: Specification, data: PanelData | None, time: str
) -> tuple[Design, Totals, Timeline]:
    given = data is not None
    data = checked_panel(data) if given else _stand_in(specification, time)
    specification = specification.settled(data)
    sample = sample_for(specification, data, warned=not given)
    design = learn(specification, sample)
    timeline, totals = (
        Timeline.of(specification, sample, None),
        totals_of(specification, data, sample),
    )
    if given:
        return design, totals, timeline
    clocks = (design.time, design.stay)
    ranges = {name: (0.0, _LONGEST) if name in clocks else ANY_VALUE for name in design.ranges}
    totals = replace(without_data(totals), moves=(), first_states=(), entry=(), ageing=())
    return replace(design, ranges=ranges), totals, timeline


def _stand_in(specification: Specification, time: str) -> PanelData:
    """Rows that serve only to name the columns of formulas that learn nothing from them."""
    learning = [b.formula.text for b in specification.blocks if _LEARNS.search(b.formula.text)]
    reading = _READ_COLUMNS & {component.name for component in specification.components}
    if learning or reading or specification.graph.loops.any():
        cause = (
            f"the formula {learning[0]!r}"
            if learning
            else f"{min(reading)}="
            if reading
            else "an event within a state"
        )
        raise ModelError(
            f"This model takes its columns from data, for {cause}. Pass some as data=."
        )
    rng, count = np.random.default_rng(0), 20 + 2 * len(specification.variables)
    names = set(specification.variables) - {specification.duration, *R_CONSTANTS}
    rows = pd.DataFrame(
        {name: rng.uniform(1, 2, count).repeat(2) for name in sorted(names, key=str)}
    )
    start = specification.origin or 0.0
    first = specification.states[int(specification.initial.possible.argmax())]
    rows = rows.reindex(range(2 * count)).assign(
        subject=np.arange(count).repeat(2),
        state=first,
        **{time: start + np.tile([0, 1], count) * rng.uniform(1, 2, 2 * count)},
    )
    return PanelData(
        rows, subject="subject", time=time, state="state", exact_death=specification.final
    )
