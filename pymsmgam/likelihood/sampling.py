"""The rows of some data that a model uses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Label
from pymsmgam.data.columns import Variable
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import UNKNOWN, Flag, Rows
from pymsmgam.data.sample import Sample
from pymsmgam.data.selection import Lone, select
from pymsmgam.design.design import R_CONSTANTS
from pymsmgam.design.roles import Misreads
from pymsmgam.design.specification import ReadsData, Specification
from pymsmgam.errors import DataError, DataWarning, listing, warn
from pymsmgam.likelihood.roles import UsesRows


def sample_for(
    specification: Specification,
    data: PanelData,
    trained: Mapping[str, Variable] | None = None,
    warned: bool = False,
    lone: Lone | None = None,
    is_part: bool = False,
) -> Sample:
    """The rows of the data that this model uses. By default, lone rows are kept if informative.

    Data that are only a part of those fitted need not show every kind of event.
    """
    if data._state == UNKNOWN and not specification.measured:
        raise DataError("With state=None nothing is observed, unless the model has outcomes=.")
    data = data._among(specification.states)
    _check_labels(specification, data)
    uneventful = is_part and not data._rows.flagged(Flag.RECURRED).any()
    data._rows = _recurrences(specification, data, warned or trained is not None or uneventful)
    for component in specification.having(ReadsData):
        data._rows = component.read(data, warned)
    if (stay := specification.duration) is None and "stay" in set(specification.variables) - set(
        data._frame.columns
    ):
        raise DataError(
            "A formula uses 'stay', which is not a column of the data. For the time since a "
            f"state was entered, pass duration='stay' to {say.either('Model', 'msmgam()')}."
        )
    known = data._frame.columns if trained is None else trained
    wanted = specification.inputs(specification.variables)
    derived = {stay, *specification.derived_from}
    names = [n for n in wanted if n not in derived and (n in known or n not in R_CONSTANTS)]
    informative = specification.initial.count > 0 or specification.measured
    lone = lone or ("living" if informative else "none")
    needs = partial(_needs, specification, data)
    sample = select(data, specification.final, names, needs, trained, warned, lone)
    _check_wave_weights(specification, data, sample.rows)
    return specification.extended(
        replace(sample, variables={**(trained or {}), **sample.variables})
    )


def _check_wave_weights(specification: Specification, data: PanelData, rows: Rows) -> None:
    """A weight can change only where the likelihood falls into separate factors."""
    ties = {
        "hidden states": specification.hidden,
        "duration=": specification.duration,
        "subjects= or a level": specification.latent,
    }
    if (tied := [name for name, has in ties.items() if has]) and rows.reweighted.any():
        raise DataError(
            f"The column {data._weights!r} changes for {rows.named(rows.reweighted)}. In a model "
            f"with {tied[0]} a subject's rows are one term of the likelihood, which can have only "
            "one weight. Use their first wave's, or a longitudinal weight."
        )


def _recurrences(specification: Specification, data: PanelData, fitted: bool) -> Rows:
    """The rows, with events within a state marked only where the model has them."""
    rows, graph = data._rows, specification.graph
    marked = rows.flagged(Flag.RECURRED)
    if not marked.any():
        if graph.loops.any() and not fitted:
            raise DataError(
                "The model has an event within a state, and the data mark none. Name a boolean "
                f"column that marks them in {say.data_argument('recurred')}."
            )
        return rows
    sets = label_sets(specification, data._censored, rows.labels)
    modelled = sets[graph.source[graph.loops]].sum(axis=0)[rows.state] > 0
    if (lost := marked & ~modelled).any() and not fitted:
        state = rows.labels[rows.state[lost][0]]
        warn(
            f"The data mark events within state {state!r} for {rows.named(lost)}, and the model "
            f"ignores them. To model them, add the transition {(state, state)}.",
            DataWarning,
        )
    return rows.marked(Flag.RECURRED, marked & modelled)


def _check_labels(specification: Specification, data: PanelData) -> None:
    states, rows, censored = specification.states, data._rows, data._censored
    valid = f"The model's states are {listing(states, 50)}."
    for code, members in censored.items():
        if code in states:
            raise DataError(f"The censoring code {code!r} is also a state. Use another code.")
        if unknown := [state for state in members if state not in states]:
            raise DataError(f"censored lists {listing(unknown)}, which is not a state. {valid}")
    strange = ~rows.has_state({*states, *censored}) & (rows.weight > 0)
    if strange.any():
        labels = [rows.labels[code] for code in np.unique(rows.state[strange])]
        retyped = set(map(str, labels)) & set(map(str, states))
        remedy = (
            "One side has numbers where the other has text: write them alike."
            if retyped
            else (
                "Add its transitions, recode those rows, or declare the code in "
                f"{say.argument('censored')}."
            )
        )
        raise DataError(
            f"The column {data._state!r} has the state {listing(labels)}, which the model does not "
            f"have, for {rows.named(strange)}. {valid} {remedy}"
        )
    for label in data._exact_death:
        if not set(censored.get(label, (label,))) <= set(specification.final):
            raise DataError(
                f"{say.word('exact_death')} names {label!r}, but it must be an absorbing state "
                f"that is never misclassified. The model's are: {listing(specification.final)}. "
                "For exactly timed moves between living states, use "
                f"{say.argument('exact_times')} or exact_entry=."
            )
    entered = {states[i] for i in specification.graph.target} - set(specification.absorbing)
    if wrong := [label for label in data._exact_entry if label not in entered]:
        raise DataError(
            f"exact_entry names {listing(wrong)}, but it takes living states that can be entered: "
            f"{listing(sorted(entered, key=str))}. For a death, use {say.argument('exact_death')}."
        )


def _needs(specification: Specification, data: PanelData, rows: Rows) -> dict[str, Bools]:
    """A rate takes its covariates from the row that opens an interval, if it can act there.

    That must not depend on how the interval ends, or the rows dropped would be those with moves.
    """
    graph, sets = specification.graph, label_sets(specification, data._censored, rows.labels)
    states = sets[:, rows.state] > 0
    for component in specification.having(Misreads):
        states = component.true_states(states, rows)
    reached = np.where(np.roll(rows.exact, -1), states, graph.reach.T @ states) & ~rows.last
    by_predictor = list(reached[specification.process.source])
    for using in specification.having(UsesRows):
        by_predictor += using.rows_used(specification, rows, sets[:, rows.state] > 0, reached)
    needs: dict[str, Bools] = {}
    for block in specification.blocks:
        used = np.logical_or.reduce([by_predictor[k] for k in block.predictors])
        needs |= {name: used | needs.get(name, False) for name in block.formula.variables}
    for name in (name for sources in specification.derived_from.values() for name in sources):
        needs[name] = (rows.first & ~rows.last) | needs.get(name, False)
    return needs


def label_sets(
    specification: Specification,
    censored: Mapping[Label, tuple[Label, ...]],
    labels: Sequence[Label],
) -> Floats:
    """(states, labels): 1 for each state that a label stands for."""
    meanings = [censored.get(label, (label,)) for label in labels]
    return np.array(
        [[state in meant for meant in meanings] for state in specification.states], float
    )


def absorbed(specification: Specification, sample: Sample) -> Bools:
    """The rows whose label allows no living state."""
    sets = label_sets(specification, sample.censored, sample.rows.labels)
    return sets[~specification.graph.absorbing].sum(axis=0)[sample.rows.state] == 0
