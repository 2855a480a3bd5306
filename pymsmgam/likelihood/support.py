"""Which histories a model can produce at all."""

import numpy as np

from pymsmgam._types import Bools
from pymsmgam.data.rows import Signal
from pymsmgam.likelihood.observations import Kind, Observations, Runs, width


def impossible(observations: Observations) -> Bools:
    """The first interval of each run whose closing row has probability zero at any rates."""
    graph = observations.graph
    same = np.eye(graph.n_states)
    moves, jumps = 1.0 * graph.adjacent, observations.channels.jumps
    closing = {Kind.DATED: moves, Kind.EXACT: same + moves}
    free = (observations.kind < Kind.EXACT) & (
        np.add.reduceat(observations.length, observations.first_piece) > 0
    )
    runs = Runs.starting_at(observations.opens)
    heads = runs.members[runs.steps[0]]
    current = observations.starting[:, heads]
    allowed = observations.emission.possible
    failing = np.zeros(len(observations), dtype=bool)
    for step in runs.steps:
        index, before = runs.members[step], current[:, width(step)]
        unseen = observations.channels.unseen.reach.T @ before
        reached = np.where(observations.watched[index], unseen, graph.reach.T @ before)
        current = np.where(free[index], reached, before)
        for kind, jump in closing.items():
            alike = (observations.kind[index] == kind) & (observations.signal[index] == 0)
            current[:, alike] = jump.T @ current[:, alike]
        for signal in (Signal.RECURRENCE, Signal.VISIT):
            alike = observations.signal[index] == signal
            current[:, alike] = jumps(signal).T @ current[:, alike]
        current = ((current > 0) & allowed[:, index]).astype(float)
        failing[index] = before.any(axis=0) & ~current.any(axis=0)
    return failing
