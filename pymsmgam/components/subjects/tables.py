"""The tables of `Fit` that describe the subjects' effects."""

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam import say
from pymsmgam._types import Floats, Times
from pymsmgam.components.entry.likelihood import GivenEntry
from pymsmgam.components.subjects.component import SubjectEffects
from pymsmgam.components.subjects.likelihood import Mixture
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.quantities import Quantity, at_rows, by_row


def subject_effects(context: Context) -> pd.DataFrame:
    specification, rows = context.record.design.specification, context.sample.rows
    refusal = (
        "This model's subjects have no unseen effects. Add subjects=, or a level to an outcome."
    )
    component = specification.require(SubjectEffects, refusal)
    mixture, gamma = context.likelihood.given(context.record.theta)
    mixture = mixture.shifted_inner if isinstance(mixture, GivenEntry) else mixture
    assert isinstance(mixture, Mixture)
    effects, parameters = mixture.effects, mixture.integral.parameters(gamma)
    parameters[effects.estimated] *= specification.units[specification.each[component], None]
    means, deviations, stayer = mixture.moments(mixture.integral.weighed(gamma, mixture.offsets))
    table = pd.DataFrame({"subject": pd.Index(rows.persons)[rows.person[rows.enrolment]]})
    count = len(table)
    for j, name in enumerate(effects.names):
        sd = np.abs(parameters[effects.first[j], :count])
        table[name], table[f"{name}_sd"] = sd * means[j, :count], sd * deviations[j, :count]
    return table.assign(stayer=stayer[:count]) if component.stayers else table


def share_of_stayers(design: Design, times: Times | None) -> Quantity:
    component = design.specification.find(SubjectEffects)
    if component is None or component.stayers is None:
        raise ModelError(
            f"This model has no stayers. Add them with {say.option(subjects=say.call('Stayers'))}."
        )
    share = component.stayers.share
    which = design.specification.each[component][-1:] if share is None else range(0)

    def shares(odds: Floats) -> Floats:
        return special.expit(odds) if share is None else np.full((1, odds.shape[1]), share)

    cells = {"class": pd.Index(["stayer"])}
    return at_rows(
        design, "stayers", which, times, cells, lambda batch, at: by_row(batch, which, at, shares)
    )
