"""The exchanges of hidden states that neither the model nor the state column can detect."""

from collections.abc import Iterator
from itertools import pairwise, permutations

import numpy as np

from pymsmgam._types import Ints
from pymsmgam.components.outcomes.arguments import Measure
from pymsmgam.design.design import Design
from pymsmgam.design.specification import AddsRates
from pymsmgam.inference.coordinates import Relabelling
from pymsmgam.likelihood.observations import Observations
from pymsmgam.numerics import across

_MOST_STATES = 7  # whose every order is tried; with more, only the reverse


def relabellings(
    design: Design, observations: Observations, measures: list[Measure]
) -> Iterator[Relabelling]:
    initial, hidden = observations.initial, measures[0].model.states
    sets, adjacent = observations.sets[:, np.unique(observations.end)], observations.graph.adjacent
    is_misread, told_apart = across.total(
        (int(observations.misread.any()), (sets[:, None] != sets).sum(axis=2))
    )
    if is_misread or design.emitted.start < measures[0].which.start:
        return
    estimated = np.isin(np.arange(len(sets)), initial.estimated)
    traits = np.column_stack([told_apart == 0, initial.fixed, estimated])
    for order in permutations(hidden) if len(hidden) <= _MOST_STATES else [hidden[::-1]]:
        old = np.arange(len(sets))
        old[list(hidden)] = order
        alike = (traits[old] == traits).all() and (adjacent[np.ix_(old, old)] == adjacent).all()
        if order != hidden and alike and (exchange := _relabelling(design, old, measures)):
            yield exchange


def _relabelling(design: Design, old: Ints, measures: list[Measure]) -> Relabelling | None:
    """None unless every block has a twin among the exchanged predictors."""
    specification, edges = design.specification, design.specification.graph.edges
    origin = [edges.index((old[i], old[j])) for i, j in edges]
    for component, which in specification.numbered(AddsRates).items():
        added = component.edges(specification)
        origin += [which[added.index((old[i], old[j]))] for i, j in added]

    for _, _, model, which in measures:
        if set(old[list(model.states)]) != set(model.states):
            return None
        places = np.array([model.states.index(old[state]) for state in model.states])
        if not np.array_equal(model.fixed[:, places], model.fixed, equal_nan=True):
            return None
        pairs = list(zip(*model.free, strict=True))
        origin += [which[pairs.index((parameter, places[place]))] for parameter, place in pairs]

    starts = np.cumsum([0, *(sum(basis.width for basis in block) for block in design.bases)])
    spans = [np.arange(*ends) for ends in pairwise(starts)]
    keys = [
        (b.formula, dict(zip(b.predictors, b.multipliers, strict=True)))
        for b in specification.blocks
    ]
    source, minus, count = [], np.full(design.size, -1), len(design.initial)
    for (formula, members), span in zip(keys[: len(keys) - count], spans, strict=False):
        twin = formula, {origin[k]: multiplier for k, multiplier in members.items()}
        if twin not in keys or len(spans[keys.index(twin)]) != len(span):
            return None
        source.append(spans[keys.index(twin)])
    if count:
        states, logit_spans = specification.initial.estimated, spans[-count:]
        logits = dict(zip(states, [np.full(len(logit_spans[0]), -1), *logit_spans], strict=True))
        source += [logits[old[state]] for state in states[1:]]
        minus[logit_spans[0][0] :] = np.tile(logits[old[states[0]]], count)
    wanted = [specification.states.index(state) for state in measures[0].outcome.order or ()]
    order = np.array(list(dict.fromkeys([*wanted, *range(len(old))])))
    return Relabelling(old, np.concatenate(source), minus, order)
