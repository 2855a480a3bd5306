"""Decoding and forecasting, for the subjects of a known centre or of a new one."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from pymsmgam._sizes import require_room
from pymsmgam._types import Floats
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import Sample
from pymsmgam.data.selection import LONE_DEATH
from pymsmgam.errors import DataWarning, ModelError, counted, warn
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.forecasts import Request, forecast
from pymsmgam.prediction.new_groups import NewGroup
from pymsmgam.prediction.notes import Notes
from pymsmgam.record.contents import Record


@dataclass(frozen=True)
class Subjects:
    """Some data under a fit. Where an effect is averaged over, there is a fit for each value."""

    contexts: list[Context]
    priors: Floats  # (contexts, 1): the log probability of each value
    group: NewGroup
    effects: list[Floats]

    @classmethod
    def of(cls, context: Context, warned: bool, group: NewGroup) -> "Subjects":
        record, sample = context.record, context.sample
        if not warned and (lost := sample.rows.dropped.get(LONE_DEATH)):
            warn(f"Left out {counted(lost, 'subject')} seen only when absorbed.", DataWarning)
        return cls.of_sample(record, sample, group)

    @classmethod
    def of_sample(cls, record: Record, sample: Sample, group: NewGroup) -> "Subjects":
        theta = record.theta[:, None]
        mixture = group.mixture(theta, np.random.default_rng(0))
        records = [replace(record, theta=group.coefficients(theta, x)[:, 0]) for _, x in mixture]
        contexts, priors = [Context(x, sample) for x in records], np.log([[w] for w, _ in mixture])
        return cls(contexts, priors, group, [effects for _, effects in mixture])

    @cached_property
    def _joint(self) -> Floats:
        """(contexts, subjects): the log probability of each value with the subject's rows."""
        return self.priors + [context.logliks() for context in self.contexts]

    @cached_property
    def weights(self) -> Floats:
        """(contexts, subjects): the probability of each value, given the subject's rows."""
        if len(self.contexts) == 1:
            return np.ones((1, self.contexts[0].sample.rows.first.sum()))
        return softmax(self._joint, axis=0)

    def decode(self) -> pd.DataFrame:
        rows, record = self.contexts[0].sample.rows, self.contexts[0].record
        each, paths = map(np.array, zip(*(x.decoded() for x in self.contexts), strict=True))
        probabilities = np.einsum("csr,cr->sr", each, self.weights[:, rows.number])
        path = paths[self.weights.argmax(axis=0)[rows.number], np.arange(len(rows))]
        states = pd.Index(record.design.specification.states)
        table = {
            "subject": pd.Index(rows.subjects)[rows.subject],
            "time": rows.time,
            "observed": pd.Index(rows.labels)[rows.state],
            "decoded": states[path],
        }
        return pd.DataFrame(
            table | {f"p_{s}": p for s, p in zip(states, probabilities, strict=True)}
        )

    def logliks(self) -> Floats:
        """Of each subject's rows, without their weight."""
        return logsumexp(self._joint, axis=0)

    def forecast(self, request: Request, draws: Floats) -> dict[str, Floats]:
        """As `forecasts.forecast`, averaged over the values of the effect."""
        notes = Notes()
        total: dict[str, Floats] = {}
        for context, weight, effects in zip(self.contexts, self.weights, self.effects, strict=True):
            thetas = self.group.coefficients(draws, effects.repeat(draws.shape[1], axis=1))
            for name, values in forecast(context, request, thetas, notes).items():
                total[name] = total.get(name, 0) + values * weight[:, None, None]
        notes.give()
        return total

    def table(self, request: Request, draws: Floats, level: float, samples: bool) -> pd.DataFrame:
        """A column for each result at the estimate; or, with draws, a row for each."""
        if len(request.quantiles) and len(self.contexts) > 1:
            raise ModelError("Quantiles cannot be averaged over marginal=. Use exclude= for them.")
        rows, states = (
            self.contexts[0].sample.rows,
            self.contexts[0].record.design.specification.states,
        )
        require_room(
            int(rows.first.sum()) * len(request.ahead) * draws.shape[1] * len(states),
            "subjects, times ahead, draws and states",
            "Forecast fewer subjects at once.",
        )
        last, results = (
            np.flatnonzero(rows.last).repeat(len(request.ahead)),
            self.forecast(request, draws),
        )
        table = pd.DataFrame(
            {
                "subject": pd.Index(rows.subjects)[rows.subject[last]],
                "ahead": np.resize(request.ahead, len(last)),
            }
        )
        table["time"] = rows.time[last] + table["ahead"]
        if draws.shape[1] == 1:
            return table.assign(**{name: values.ravel() for name, values in results.items()})
        of_states = {
            f"{short}_{s}": (name, s)
            for short, name in (("p", "probability"), ("time", "time"))
            for s in states
        }
        cells = pd.DataFrame(
            [of_states.get(name, (name, None)) for name in results],
            columns=["quantity", "state"],
            dtype=object,
        )
        table = table.merge(
            cells.infer_objects() if cells["state"].notna().all() else cells, how="cross"
        )
        values = np.stack(list(results.values()), axis=2).reshape(len(table), -1)
        if samples:
            table = table.merge(pd.DataFrame({"draw": np.arange(1, draws.shape[1])}), how="cross")
            return table.assign(value=values[:, 1:].ravel())
        lower, upper = np.quantile(values[:, 1:], [(1 - level) / 2, (1 + level) / 2], axis=1)
        return table.assign(estimate=values[:, 0], lower=lower, upper=upper)


def standing_in(record: Record, data: PanelData, group: NewGroup) -> PanelData:
    """The data, with a valid value in each column whose terms are left out or averaged over."""
    data = copy(data)
    data._frame = data._frame.copy(deep=False)
    for name, value in group.stand_ins.items():
        data._frame[name] = record.design.variables[name].labels(np.full(len(data._frame), value))
    return data
