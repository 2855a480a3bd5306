"""Which histories a model can produce at all."""

import numpy as np

from pymsmgam._types import Bools
from pymsmgam.estimation.likelihoods.observations import Kind, Observations, Runs, width


def impossible(seen: Observations) -> Bools:
    """The first interval of each run whose closing row has probability zero at any rates."""
    graph = seen.graph
    same, sets = np.eye(graph.n_states), seen.sets
    closing = {Kind.DEATH: 1.0 * graph.adjacent, Kind.EXACT: same + graph.adjacent}
    free = (seen.kind < Kind.EXACT) & (np.add.reduceat(seen.length, seen.first_piece) > 0)
    runs = Runs.starting_at(seen.opens)
    heads = runs.members[runs.steps[0]]
    current = sets[:, seen.start[heads]]
    if seen.initial is not None:
        current[:, seen.kind[heads] == Kind.OPENING] = seen.initial.possible[:, None]
    allowed = seen.emission.possible
    found = np.zeros(len(seen), dtype=bool)
    for step in runs.steps:
        index, before = runs.members[step], current[:, width(step)]
        current = np.where(free[index], graph.reach.T @ before, before)
        for kind, jump in closing.items():
            own = seen.kind[index] == kind
            current[:, own] = jump.T @ current[:, own]
        current = ((current > 0) & allowed[:, index]).astype(float)
        found[index] = before.any(axis=0) & ~current.any(axis=0)
    return found
