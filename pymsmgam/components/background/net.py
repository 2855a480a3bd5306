"""Net survival: what it would be if the cause under study were the only way to die."""

from dataclasses import replace

import numpy as np

from pymsmgam import say
from pymsmgam._types import Floats, Labels
from pymsmgam.components.background.component import BackgroundRate
from pymsmgam.data.panel import state_labels
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError, listing
from pymsmgam.prediction import quantities
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.quantities import Quantity

_NEVER = -1000.0  # lowers a log rate past the least that is used


def net_survival(design: Design, span: Horizon, cause: Labels) -> Quantity:
    """With the life table's rate taken away, and every absorbing state but ``cause`` closed.

    For a population it is the mean of its members' net survival, which is what the estimator of
    Perme, Stare and Estève (2012, Biometrics 68:113) aims at.
    """
    specification, graph = design.specification, design.specification.graph
    background, absorbing = specification.find(BackgroundRate), specification.absorbing
    if background is not None and background.given.kind != "excess":
        raise ModelError(
            "Net survival needs deaths that add to the life table's, and this model multiplies "
            f"them. Fit it with {say.call('Background', ..., kind='excess')}."
        )
    if cause is None and background is None:
        raise ModelError(
            "Net survival needs a model with background=, or else cause= to name one of several "
            f"absorbing states. This model's are {listing(absorbing)}."
        )
    causes = absorbing if cause is None else state_labels(cause, "cause")
    if not causes or set(causes) - set(absorbing):
        raise ModelError(f"cause must be among the absorbing states: {listing(absorbing)}.")
    living = ~graph.absorbing
    open_ = living | np.array([state in causes for state in specification.states])
    removed = np.zeros((len(specification.predictors), 1, 1))
    removed[list(specification.summands)] = _NEVER

    def compute(batch: Batch) -> Floats:
        def offsets(some: Batch) -> Floats:
            return removed + (0.0 if batch.offsets is None else batch.offsets(some))

        net = replace(batch, offsets=offsets)
        p = quantities.solve_on(net, span, "probability", open_[graph.target])
        return p[:, living][:, :, living].sum(axis=2)

    return quantities.over(design, span, {"from_state": quantities.labels(design, living)}, compute)
