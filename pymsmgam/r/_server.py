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
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import rbridge, say
from pymsmgam.components.background.arguments import Background, LifeTable
from pymsmgam.components.entry.arguments import Entry
from pymsmgam.components.first_state import Initial
from pymsmgam.components.outcomes.arguments import Outcome
from pymsmgam.components.priors.arguments import Prior
from pymsmgam.components.subjects.arguments import Frailty, Stayers
from pymsmgam.components.visits.arguments import Visits
from pymsmgam.data.columns import suggestion
from pymsmgam.data.panel import PanelData
from pymsmgam.design.arguments import Shared
from pymsmgam.errors import DataError, ModelError, RError
from pymsmgam.likelihood.replicate_weights import Replicates
from pymsmgam.model import Model
from pymsmgam.model.power import TimeIn, power
from pymsmgam.model.study_design import Design
from pymsmgam.prediction.at import Population, Rising, Steps
from pymsmgam.prediction.intervals import checked_level
from pymsmgam.r import _extractors, _rows, _surface
from pymsmgam.r._coarse import restricted
from pymsmgam.r._description import described, summary_at
from pymsmgam.r._values import decode, encode
from pymsmgam.results.comparison import compare_fits
from pymsmgam.results.fit import Fit, load
from pymsmgam.results.pooling import pool

_VERSION = 2  # of the requests
_KEPT = 16  # fits; R sends an older one again
_CLASSES = (
    Background, Design, Entry, Frailty, Initial, LifeTable, Model, Outcome, PanelData, Population,
    Prior, Replicates, Rising, Shared, Stayers, Steps, TimeIn, Visits,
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
        with warnings.catch_warnings(record=True) as caught, say.in_r():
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
        os.chdir(request["folder"])  # so that a file's name means what it does in R
        name, fit = request["name"], decode(request["fit"], self._made)
        arguments = decode(request["arguments"], self._made) or {}
        first: tuple[Fit, ...]
        if fit is None:
            function, first = _FUNCTIONS[name], ()
        elif name in _OF_FITS:
            function, first = _OF_FITS[name], (fit,)
        elif not name.startswith("_") and isinstance(getattr(Fit, name, None), property):
            return getattr(fit, name)
        elif not name.startswith("_") and inspect.isfunction(getattr(Fit, name, None)):
            function, first = getattr(Fit, name), (fit,)
        else:
            public = [x for x in dir(Fit) if not x.startswith("_")]
            raise ModelError(f"A fit has no method {name!r}.{suggestion(name, public)}")
        if {"rng", "options"} & set(inspect.signature(function).parameters) and request["seed"]:
            arguments.setdefault("rng", request["seed"])
        result = _surface.called(function, f"{name}()", *first, **arguments)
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
        return _surface.called(_PARTS[value["name"]], say.function(value["name"]), **arguments)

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
        return described(fit) | {"id": key, "saved": self._scratch.read_text("ascii")}


def _fitted(model: Model, data: PanelData, **arguments: Any) -> Fit:
    return model.fit(data, **arguments)


def _stated(
    model: Model, values: dict[str, float], time: str, data: PanelData | None = None
) -> Fit:
    return model.with_values(values, data, time=time)


def _from_priors(model: Model, data: PanelData) -> Fit:
    return model.prior(data)


def _compared(fits: list[Fit]) -> pd.DataFrame:
    return compare_fits(*fits)


def _at_one_draw(fit: Fit, rng: int, data: PanelData | None = None) -> pd.DataFrame:
    """The true states, decoded at one draw of the coefficients."""
    theta = fit.draws(1, method="normal", rng=rng).to_numpy()[0]
    return Fit(replace(fit._record, theta=theta), fit._data).decode(data)


def _limits(fit: Fit, level: float) -> dict[str, Any]:
    """Of every coefficient that has a covariance, from whatever the fit's intervals come from."""
    index = fit._record.posterior.ordinary
    return fit._record.linear(np.eye(len(index)), index, checked_level(level))


_FUNCTIONS: dict[str, Callable[..., object]] = {
    "fit": _fitted,
    "stated": _stated,
    "from_priors": _from_priors,
    "allowed_functions": lambda: rbridge.call("allowed_functions"),
    "pool": pool,
    "compare_fits": _compared,
    "power": power,
    "from_waves": _surface.from_waves,
    "from_counts": _surface.from_counts,
    "table": _surface.table,
    "picture": _surface.picture,
}
_OF_FITS: dict[str, Callable[..., object]] = {
    "limits": _limits,
    "described": described,
    "summary_at": summary_at,
    "coefficient_sets": _extractors.coefficient_sets,
    "extract": _extractors.extract,
    "expected_counts": _extractors.expected_counts,
    "restricted": restricted,
    "rows_used": _rows.rows_used,
    "fitted_rows": _rows.fitted_rows,
    "linear_parts": _rows.linear_parts,
    "decode_one_draw": _at_one_draw,
}


def _condition(kind: type, message: object) -> dict[str, str]:
    """`DataError` has the kind "data"."""
    kind = DataError if issubclass(kind, DataError) else kind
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
