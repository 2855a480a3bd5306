"""Starting values for a fit to many shards, from a rough fit to one of them.

The more data there are, the more standard errors lie between crude rates and the maximum, and the
more scoring steps a fit takes. The first of those steps need only a small part of the data.
"""

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.budget import Budget
from pymsmgam.inference.scoring import Optimiser
from pymsmgam.inference.selection import Selection
from pymsmgam.record.contents import Settings
from pymsmgam.shards.likelihood import Sharded

_LARGEST_SHARE = 1 / 2  # of all the intervals; with more, no work would be saved
_MOST_STEPS = 12
_NEAR = 1.0  # the squared length of the score, in the shard's own standard errors
# The standard error of an unpenalised coordinate, as a root mean square of log rates. Beyond
# it, the rough fit may be no nearer than the crude rates are.
_WIDEST = 0.5


def head_start(whole: Sharded, settings: Settings) -> Floats | None:
    """None leaves the fit to its usual start.

    That is so for small data, whose fit takes the same steps as in memory; for a model that starts
    from a pilot; and if the shard says too little about some coefficient.
    """
    sizes = [shape.intervals for shape in whole.shapes]
    if whole.tasks.is_exact or whole.tasks.is_private or whole.shapes[0].has_pilot:
        return None
    if max(sizes) > _LARGEST_SHARE * sum(sizes):
        return None
    shard = whole.largest_alone()
    if not (point := shard.at(shard.starting_values())).finite:
        return None
    scout = Optimiser(shard, point, Budget())
    penalty = Selection(scout, settings.sp, settings.criterion).penalty
    scout.aim(penalty)
    while scout.gradient > _NEAR:
        if scout.stalled or scout.steps == _MOST_STEPS:
            return None
        scout.step(_NEAR)
    variances = shard.unit * np.diag(scout.weak_variances(penalty))
    return scout.point.phi if (variances < _WIDEST**2).all() else None
