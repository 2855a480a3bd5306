"""The child process of the R package msmgam.

Each line of its input names a file with a request. It writes the answer over that file, and prints
a line. A request holds only data, and can name only what is listed here, or a public method of
`Fit`.
"""

import inspect
import json
import os
import queue
import re
import signal
import threading
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pymsmgam.components.background.arguments import Background, LifeTable
from pymsmgam.components.entry.arguments import Entry
from pymsmgam.components.first_state import Initial
from pymsmgam.components.outcomes.arguments import Outcome
from pymsmgam.components.priors.arguments import Prior
from pymsmgam.components.subjects.arguments import Frailty, Stayers
from pymsmgam.components.visits.arguments import Visits
from pymsmgam.data.panel import PanelData
from pymsmgam.design.arguments import Shared
from pymsmgam.errors import ModelError, RError
from pymsmgam.model import Model
from pymsmgam.prediction.intervals import checked_level
from pymsmgam.prediction.profiles import Population, Rising, Steps
from pymsmgam.r._values import decode, encode
from pymsmgam.results.comparison import compare_fits
from pymsmgam.results.fit import Fit, load
from pymsmgam.results.pooling import pool

_VERSION = 1  # of the requests
_KEPT = 16  # fits; R sends an older one again
_CLASSES = (
    Background, Entry, Frailty, Initial, LifeTable, Model, Outcome, PanelData, Population, Prior,
    Rising, Shared, Stayers, Steps, Visits,
)  # fmt: skip
_PARTS: dict[str, Callable[..., object]] = {kind.__name__: kind for kind in _CLASSES}
_PARTS["LifeTable.from_r"] = LifeTable.from_r


class _Forgotten(Exception):
    """A fit was named that this process does not hold."""


class Server:
    def __init__(self) -> None:
        self._fits: dict[str, Fit] = {}

    def answer(self, request: dict[str, Any], scratch: Path) -> dict[str, Any]:
        self._scratch = scratch
        answer: dict[str, Any]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                answer = {"value": encode(self._result(request))}
            except _Forgotten:
                return {"forgotten": True}
            except Exception as error:
                answer = {"error": _condition(type(error), error)}
        given = {str(x.message): x.category for x in caught if issubclass(x.category, UserWarning)}
        return answer | {"warnings": [_condition(kind, text) for text, kind in given.items()]}

    def _result(self, request: dict[str, Any]) -> Any:
        if request.get("version") != _VERSION:
            raise RError("msmgam and pymsmgam do not match. Run install_backend() again.")
        name, fit = request["name"], decode(request["fit"], self._made)
        arguments = decode(request["arguments"], self._made) or {}
        result: Any
        if fit is not None and name == "limits":
            result = _limits(fit, arguments["level"])
        elif fit is not None:
            if name.startswith("_") or not inspect.isfunction(getattr(Fit, name, None)):
                raise ModelError(f"A fit has no method {name!r}.")
            if {"rng", "options"} & set(inspect.signature(method := getattr(fit, name)).parameters):
                arguments.setdefault("rng", request["seed"])
            result = method(**arguments)
        elif name == "fit":
            result = arguments.pop("model").fit(**arguments)
        elif name == "pool":
            result = pool(**arguments)
        else:
            result = compare_fits(*arguments["fits"])
        return self._described(result) if isinstance(result, Fit) else result

    def _made(self, value: dict[str, Any]) -> Any:
        if value["type"] == "fit":
            if value["id"] in self._fits:
                return self._keep(value["id"], self._fits.pop(value["id"]))
            if value["saved"] is None:
                raise _Forgotten
            self._scratch.write_text(value["saved"], "ascii")
            with warnings.catch_warnings():  # they were given when it was fitted
                warnings.simplefilter("ignore")
                data = decode(value["data"], self._made)
            return self._keep(value["id"], Fit(load(self._scratch)._record, data))
        if value["name"] not in _PARTS:
            raise ModelError(f"There is no part {value['name']!r}.")
        arguments = decode(value["arguments"], self._made) or {}
        if "clock" in arguments:  # in R, `on` always holds transitions
            arguments["on"] = arguments.pop("clock")
        if "states" in arguments and value["name"] == "Prior":
            arguments["on"] = arguments.pop("states")
        return _PARTS[value["name"]](**arguments)

    def _keep(self, key: str, fit: Fit) -> Fit:
        self._fits[key] = fit
        if len(self._fits) > _KEPT:
            del self._fits[next(iter(self._fits))]
        return fit

    def _described(self, fit: Fit) -> dict[str, Any]:
        """All that R prints without asking again, and the file that rebuilds the fit."""
        self._keep(key := uuid.uuid4().hex, fit)
        with warnings.catch_warnings():  # of what the file reveals; R keeps the data beside it
            warnings.simplefilter("ignore")
            fit.save(self._scratch, subject_labels=True)
        design, totals = fit._record.design, fit._record.totals
        covariates = [x for x in design.specification.inputs(design.variables) if x != design.time]
        numbers = {
            name: getattr(fit, name)
            for name in ("loglik", "edf", "aic", "aic_df", "bic", "converged")
        }
        return numbers | {
            "id": key, "saved": self._scratch.read_text("ascii"), "summary": str(fit.summary()),
            "params": fit.params, "names": design.names, "cov": fit.cov.to_numpy().ravel(),
            "cov_names": list(fit.cov), "coefficients_table": fit.coefficients(),
            "smooths": fit.smooths(), "random_effects": fit.random_effects(),
            "range": design.ranges[design.time], "covariates": covariates,
            "hidden": design.specification.hidden, "subjects": totals.subjects,
            "intervals": totals.intervals, "bic_n": totals.weighted_intervals,
            "dropped": None if fit._data is None else fit.dropped_rows()["row"] + 1,
        }  # fmt: skip


def _limits(fit: Fit, level: float) -> dict[str, Any]:
    """Of every coefficient that has a covariance, from whatever the fit's intervals come from."""
    index = fit._record.posterior.ordinary
    return fit._record.linear(np.eye(len(index)), index, checked_level(level))


def _condition(kind: type, message: object) -> dict[str, str]:
    """`DataError` has the kind "data"."""
    ours = kind.__module__.startswith("pymsmgam")
    name = re.sub("(Error|Warning)$", "", kind.__name__).lower() if ours else "python"
    return {"kind": "backend" if name == "r" else name, "message": str(message)}


def main() -> None:
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()
    replies, lines = os.fdopen(os.dup(1), "w"), os.fdopen(os.dup(0), encoding="utf-8")
    os.dup2(2, 1)  # so that nothing else that is printed can pass for a reply
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # R decides what an interrupt means

    def listen() -> None:
        for line in lines:
            requests.put(line)
        os._exit(0)  # R has gone, perhaps in the middle of a fit

    threading.Thread(target=listen, daemon=True).start()
    server = Server()
    while True:
        path = Path(json.loads(requests.get()))
        answer = server.answer(json.loads(path.read_text("utf-8", "replace")), path)
        path.write_text(json.dumps(answer), "ascii")
        print("done", file=replies, flush=True)


if __name__ == "__main__":
    main()
