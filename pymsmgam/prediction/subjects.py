"""Decoding and forecasting, for the subjects of a known centre or of a new one."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymsmgam._types import Floats, Times
from pymsmgam.data.panel import PanelData
from pymsmgam.data.selection import LONE_DEATH
from pymsmgam.errors import DataWarning, counted, warn
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.histories import forecast
from pymsmgam.prediction.new_groups import NewGroup
from pymsmgam.prediction.notes import Notes
from pymsmgam.record.contents import Record


@dataclass(frozen=True)
class Subjects:
    """Some data under a fit. Where an effect is averaged over, there is a fit for each value."""

    contexts: list[Context]
    weights: Floats  # (contexts, subjects): the probability of each value, given the subject's rows

    @classmethod
    def of(cls, record: Record, data: PanelData, warned: bool, group: NewGroup) -> "Subjects":
        data, theta = copy(data), record.theta[:, None]
        data._frame = data._frame.copy(deep=False)
        for name, value in group.stand_ins.items():
            data._frame[name] = record.design.variables[name].labels(
                np.full(len(data._frame), value)
            )
        sample = Context.of(record, data, warned, everyone=True).sample
        if not warned and (lost := sample.rows.dropped.get(LONE_DEATH)):
            warn(f"Left out {counted(lost, 'subject')} seen only when absorbed.", DataWarning)
        mixture = group.mixture(theta, np.random.default_rng(0))
        records = [replace(record, theta=group.coefficients(theta, x)[:, 0]) for _, x in mixture]
        contexts, logs = [Context(x, sample) for x in records], np.log([[w] for w, _ in mixture])
        if len(contexts) > 1:
            logs = logs + [context.logliks() for context in contexts]
        return cls(
            contexts, np.broadcast_to(softmax(logs, axis=0), (len(logs), sample.rows.first.sum()))
        )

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

    def forecast(self, ahead: Times) -> pd.DataFrame:
        notes = Notes()
        table, *others = (forecast(context, ahead, notes) for context in self.contexts)
        weights = self.weights.repeat(len(table) // self.weights.shape[1], axis=1)
        for name in table.columns[3:] if others else ():
            table[name] = ([x[name] for x in (table, *others)] * weights).sum(axis=0)
        notes.give()
        return table
