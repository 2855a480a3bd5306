"""Each subject's future, given all that their rows say."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Times
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.design.roles import Measures, Misreads
from pymsmgam.errors import DataError, ModelError, require_flag
from pymsmgam.likelihood.sampling import label_sets
from pymsmgam.numerics.quadrature import gauss_rule
from pymsmgam.prediction.batch import checked_matrices
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.histories import futures
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times

_CELLS_ACROSS_DATA, _MOST_CELLS = 6, 40  # for the time in each state


@dataclass(frozen=True)
class Request:
    ahead: Floats
    durations: bool = False  # the expected time in each state is wanted
    quantiles: Floats = field(default_factory=lambda: np.empty(0))  # of the outcomes

    @classmethod
    def of(cls, ahead: Times, durations: bool, quantiles: Times | None) -> "Request":
        require_flag("time_in_states", durations)
        shares = np.empty(0) if quantiles is None else checked_times(quantiles, "quantiles")
        if ((shares <= 0) | (shares >= 1)).any():
            raise ModelError(
                f"quantiles must lie between 0 and 1, such as {say.value([0.1, 0.9])}."
            )
        if ((ahead := checked_times(ahead, "ahead")) < 0).any():
            raise DataError("ahead counts from each subject's last row, so it cannot be negative.")
        return cls(ahead, durations, shares)

    def points(self, span: float) -> tuple[Floats, Floats]:
        """Times ahead, starting with those asked for; and weights that integrate up to each."""
        if not self.durations or not (end := self.ahead.max()):
            return self.ahead, np.zeros((len(self.ahead),) * 2)
        even = np.linspace(
            0, end, 1 + int(np.clip(np.ceil(_CELLS_ACROSS_DATA * end / span), 2, _MOST_CELLS))
        )
        cuts, rule = np.unique(np.r_[even, even[1] / [4, 16], self.ahead]), gauss_rule(4, False)
        nodes = (cuts[:-1, None] + np.outer(np.diff(cuts), rule.nodes)).ravel()
        weights = np.outer(np.diff(cuts), rule.weights).ravel() * (nodes < self.ahead[:, None])
        return np.r_[self.ahead, nodes], np.pad(weights, ((0, 0), (len(self.ahead), 0)))


def forecast(context: Context, request: Request, thetas: Floats, notes: Notes) -> dict[str, Floats]:
    """By column, an array (subjects, ahead, draws). The first draw is the estimate."""
    record, design, sample = context.record, context.record.design, _since_the_past_matters(context)
    rows, states = sample.rows, design.specification.states
    living = ~rows.has_state(design.specification.final)
    _require_own_values(design, sample, rows.last & living)
    points, weights = request.points(float(np.ptp(design.ranges[design.time])))
    last = np.flatnonzero(rows.last).repeat(len(points))
    time, shape = (
        rows.time[last] + np.resize(points, len(last)),
        (int(rows.last.sum()), len(request.ahead), thetas.shape[1]),
    )
    asked = np.resize(np.arange(len(points)) < len(request.ahead), len(last)) & living[last]
    results: dict[str, Floats] = defaultdict(lambda: np.full(shape, np.nan))
    for future in futures(record, sample, np.ones(len(rows), dtype=bool), rows.number[last], time):
        who, measured = future.index[:: len(points)] // len(points), asked[future.index]
        index = future.index[measured]
        columns, everything = sample.at(last[index], time[index]), [*design.rates, *design.emitted]
        matrices = (
            checked_matrices(design, design.bases_of(everything), columns, notes)
            if len(index)
            else {}
        )
        for draw, theta in enumerate(thetas.T):
            variants = future.variants(theta, draw > 0)
            probabilities = np.sum([p for p, _ in variants], axis=0).reshape(
                len(states), len(who), -1
            )
            for state, values in zip(states, probabilities, strict=True):
                results[f"p_{state}"][who, :, draw] = values[:, : len(request.ahead)]
            for state, values in zip(
                states if request.durations else (), probabilities, strict=False
            ):
                results[f"time_{state}"][who, :, draw] = values @ weights.T
            for component, which in (
                design.specification.numbered(Measures).items() if len(index) else ()
            ):
                values = design.predict(which, matrices, theta[:, None], len(index))[:, :, 0]
                mixture = [
                    (p[:, measured], values + offsets[which][:, measured])
                    for p, offsets in variants
                ]
                for name, column in component.forecast(mixture, request.quantiles).items():
                    unknown = [sample.lacking(x)[last[index]] for x in design.covariates(which)]
                    column = np.where(np.any(unknown, axis=0), np.nan, column)
                    results[name][index // len(points), index % len(points), draw] = column
    return dict(results)


def _since_the_past_matters(context: Context) -> Sample:
    """A Markov process forgets all that came before a state that is known."""
    sample, rows = context.sample, context.sample.rows
    specification = context.record.design.specification
    if specification.hidden or any(c.remembers for c in specification.components):
        return sample
    known = np.where(rows.first | ~rows.has_state(sample.censored), np.arange(len(rows)), 0)
    return sample.take(np.arange(len(rows)) >= np.maximum.accumulate(known)[rows.last][rows.number])


def _require_own_values(design: Design, sample: Sample, living: Bools) -> None:
    """A value that the likelihood never needed may matter to the future."""
    graph, states = (
        design.specification.graph,
        label_sets(design.specification, sample.censored, sample.rows.labels)[:, sample.rows.state]
        > 0,
    )
    for component in design.specification.having(Misreads):
        states = component.true_states(states, sample.rows)
    for edge in design.rates:
        for name in design.specification.inputs(design.covariates(design.with_summands([edge]))):
            if (
                lacking := sample.lacking(name)
                & living
                & (graph.reach[:, graph.source[edge]] @ states)
            ).any():
                raise DataError(
                    f"The forecast needs {name!r}, which is not given for "
                    f"{sample.rows.named(lacking)}. Give it on a row no later than the forecast "
                    "starts from."
                )
