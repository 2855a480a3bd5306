"""The fits that release 3 is held to: one for each kind of model that it added.

Run as a script on commit ef4e210, this wrote that release's folder:

    PYTHONPATH=tests python tests/releases/pinned_3.py tests/releases/release-3
"""

import gzip
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from releases import pinned
from releases.pinned import ILLNESS_DEATH, PATIENT, SMALL, _cav, _panel

import pymsmgam as pm

COLUMNS = {"subject": "subject", "time": "time", "state": "state"}
CHAIN = [(1, 2), (2, 3), (3, 4)]


def _psor():
    return pm.PanelData(pm.datasets.load("psor"), subject="ptnum", time="months", state="state")


def frailty():
    model = pm.Model(dict.fromkeys(CHAIN, "months"), shared="hieffusn", subjects=pm.Frailty())
    return model.fit(_psor()), {"hieffusn": 1}


def stayers():
    return pm.Model(dict.fromkeys(CHAIN, "1"), subjects=pm.Stayers()).fit(_psor()), None


def recovery():
    pairs = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    model = pm.Model(dict.fromkeys(pairs, "1") | {(1, 2): SMALL})
    return model.fit(_panel(pm.datasets.load("cav"), 4), preset="accurate"), None


def visits():
    rates = {(1, 2): 0.15, (1, 3): 0.03, (2, 1): 0.3, (2, 3): 0.2, (2, 2): 0.4}
    frame = pm.simulate(rates, 150, visits=[0, 8], exact_death=3, visit_rates={1: 0.5, 2: 2}, rng=0)
    data = pm.PanelData(frame, **COLUMNS, exact_death=3, initiated="initiated")
    model = pm.Model(dict.fromkeys(rates, "1"), visits=pm.Visits(shared="since_visit"))
    return model.fit(data), None


def background():
    table = pm.LifeTable(
        pd.DataFrame({"age": [20, 30, 40, 50, 60], "mx": [0.001, 0.002, 0.004, 0.008, 0.02]}),
        unit="years",
    )
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1"), background=pm.Background(table))
    return model.fit(_panel(_cav().assign(age=lambda d: d["dage"] + 20.0))), {"age": 55.5}


def strata():
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1") | {(1, 2): SMALL}, shared="dage + ihd")
    data = _panel(_cav().assign(region=lambda d: d["PTNUM"] % 4))
    return model.fit(data, preset="accurate", strata="region"), PATIENT


def pooled():
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1"), shared="dage + ihd")
    shifted = (_cav().assign(dage=lambda d, k=k: d["dage"] + d["PTNUM"] % k) for k in (2, 3, 5))
    return pm.pool([model.fit(_panel(x), preset="accurate") for x in shifted]), PATIENT


FITS = {x.__name__: x for x in (frailty, stayers, recovery, visits, background, strata, pooled)}


def tables(fit, at, draws):
    options = {"draws": draws, "rng": 1}
    return {
        "totals": pd.DataFrame({key: [getattr(fit, key)] for key in ("loglik", "edf", "aic")}),
        "coefficients": fit.coefficients()[["term", "estimate", "se"]],
        "random_effects": fit.random_effects(),
        "intensities": fit.intensities(np.array([1.0, 6.0]), at, **options),
        "time_in_states": fit.time_in_states(1, 6, at, **options),
    }


def write(folder):
    answers = {}
    for name, make in FITS.items():
        fit, at = make()
        fit.save(path := folder / f"{name}.json")
        path.with_suffix(".json.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        path.unlink()
        answers[name] = {title: pinned.plain(table) for title, table in tables(fit, at, 40).items()}
    (folder / "answers.json.gz").write_bytes(gzip.compress(json.dumps(answers).encode(), mtime=0))
    names = ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in pinned.interface().items())
    (folder / "interface.json").write_text("{\n" + names + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
