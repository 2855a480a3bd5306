"""The fits that release 2 is held to: one for each kind of model, through public names alone.

Run as a script on commit ddb5525, this wrote that release's folder:

    PYTHONPATH=tests python tests/releases/pinned_2.py tests/releases/release-2
"""

import gzip
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from releases import pinned
from releases.pinned import ILLNESS_DEATH, PATIENT, PROGRESSIVE, SMALL, _cav, _panel

import pymsmgam as pm

EFFECT = "s(id, bs='re')"
COLUMNS = {"subject": "subject", "time": "time", "state": "state"}


def accurate():
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, SMALL), shared="dage + ihd")
    return model.fit(data := _panel(_cav()), preset="accurate"), data, PATIENT


def rising():
    frame = pm.datasets.load("cav")
    frame["state"] = frame["statemax"].map({1: 1, 2: 2, 3: 2, 4: 3})
    data = _panel(frame, rising="age")
    fit = pm.Model(dict.fromkeys(ILLNESS_DEATH, "age")).fit(data, preset="accurate")
    return fit, data, {"age": pm.Rising(50)}


def stay():
    formulas = {(1, 2): "years", (1, 3): "1", (2, 3): "log(stay + 0.5)"}
    model = pm.Model(formulas, shared="dage + ihd", duration="stay")
    return model.fit(data := _panel(_cav())), data, PATIENT | {"stay": 1}


def misclassified():
    frame = pm.datasets.load("cav")
    errors = [(1, 2), (2, 1), (2, 3), (3, 2)]
    model = pm.Model(dict.fromkeys(PROGRESSIVE, "1") | {(1, 2): "years"}, misclassification=errors)
    data = _panel(frame, 4, known_state="firstobs")
    return model.fit(data, preset="accurate"), data, None


def outcomes():
    frame = pm.datasets.load("fev")
    dead = frame["fev"] == 999
    frame = frame.assign(
        state=np.where(dead, 3, 99), fev=frame["fev"].mask(dead), years=frame["days"] / 365.25
    )
    frame = frame.rename(columns={"ptnum": "PTNUM"}).query("PTNUM < 80")
    outcome = {"fev": pm.Outcome("normal", shared="acute")}
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1"), outcomes=outcome, initial="estimate")
    return model.fit(data := _panel(frame, censored={99: [1, 2]})), data, None


def first_state():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.integers(2, size=300)})
    start = 1 + (rng.random(300) < 0.2 + 0.4 * people["x"])
    rates = {(1, 2): 0.2, (1, 3): 0.05, (2, 3): 0.2}
    frame = pm.simulate(
        rates, visits=np.arange(7), covariates=people, initial=start, exact_death=3, rng=rng
    )
    alive = frame["state"] < 3
    frame["count"] = pd.Series(rng.poisson(frame["state"] ** 2 * 2)).where(alive)
    high = rng.random(len(frame)) < 0.6 * frame["state"] - 0.4
    frame["test"] = pd.Series(np.where(high, "high", "low")).where(alive)
    data = pm.PanelData(
        frame.assign(state=np.where(alive, 9, 3)), **COLUMNS, exact_death=3, censored={9: [1, 2]}
    )
    measured = {"count": pm.Outcome("poisson"), "test": pm.Outcome("categorical")}
    model = pm.Model(dict.fromkeys(rates, "1"), outcomes=measured, initial=pm.Initial("x"))
    return model.fit(data), data, {"x": 1}


def timed():
    frame = pm.datasets.load("survival::mgus2")
    frame = frame.assign(ptime=frame["ptime"] / 12, futime=frame["futime"] / 12)
    events = {2: ("ptime", "pstat"), 3: ("futime", "death")}
    rows = pm.from_event_times(frame, events, subject="id", absorbing=[2, 3])
    data = pm.PanelData(rows, **COLUMNS, exact_times=True)
    model = pm.Model({(1, 2): "age", (1, 3): "s(time, bs='cr', k=5) + age"})
    return model.fit(data, preset="accurate"), data, {"age": 70}


def _levels(subjects, end):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"id": pd.Categorical(range(subjects)), "u": rng.normal(size=subjects)})
    rates = {(1, 2): lambda t, x: 0.4 * np.exp(0.8 * x["u"]), (2, 1): 0.6, (1, 3): 0.03}
    frame = pm.simulate(
        rates, visits=np.arange(0, end, 0.5), covariates=people, exact_death=3, rng=rng
    )
    data = pm.PanelData(frame, **COLUMNS, exact_death=3)
    model = pm.Model(dict.fromkeys(rates, "1") | {(1, 2): EFFECT})
    return model.fit(data, preset="accurate"), data, {"id": 7}


def levels():
    return _levels(110, 12)


def many_levels():
    return _levels(3100, 7)


FITS = {
    make.__name__: make
    for make in (
        accurate, rising, stay, misclassified, outcomes, first_state, timed, levels, many_levels,
    )
}  # fmt: skip


def tables(name, fit, at, draws):
    """Everything that needs no data."""
    options = {"draws": draws, "rng": 1}
    results = {
        "totals": pd.DataFrame({key: [getattr(fit, key)] for key in ("loglik", "edf", "aic")}),
        "params": pd.DataFrame({"estimate": fit.params}).head(40),
        "coefficients": fit.coefficients().drop(columns="p_value"),
        "smooths": fit.smooths().drop(columns=["sp", "lambda"]),  # a huge sp is not determined
        "random_effects": fit.random_effects(),
        "intensities": fit.intensities([1, 6], at, **options),
        "life_expectancy": fit.life_expectancy(0, np.inf, at, hold_from=8, **options),
        "rewards": fit.rewards(0, 5, at, per_time={1: 0.9}, per_move={(1, 2): 3}, **options),
    }
    for method in ("transition_probabilities", "occupancy", "time_in_states", "expected_visits"):
        results[method] = getattr(fit, method)(1, 6, at, **options)
    if name == "misclassified":
        results["misclassification"] = fit.misclassification(**options)
    if name in ("outcomes", "first_state"):
        results["fitted_outcomes"] = fit.fitted_outcomes(at or {"acute": 0}, **options)
        results["initial_distribution"] = fit.initial_distribution(at, **options)
    if "levels" in name:
        results["marginal"] = fit.survival(0, 5, marginal="s(id)", **options)
    return results


def tables_of_data(name, fit, data):
    """What needs the data, cut short."""
    covariates = {"accurate": PATIENT, "stay": PATIENT, "outcomes": {"acute": 0}}
    results = {
        "decode": fit.decode(data).head(30),
        "forecast": fit.forecast([0, 2], data).head(30),
        "prevalence": fit.prevalence([1, 4], data=data),
    }
    if name != "many_levels":
        results["influence"] = fit.influence(data).head(10)
        results["kaplan_meier"] = fit.kaplan_meier(data=data).iloc[::25]
    if name in covariates or name == "misclassified":
        results["simulate"] = fit.simulate(
            6, visits=[0, 2, 4], covariates=covariates.get(name), rng=1
        )
    if name == "outcomes":
        results["pseudo_residuals"] = fit.pseudo_residuals(rng=1, data=data).head(30)
    if name == "timed":
        results["aalen_johansen"] = fit.aalen_johansen(data=data).iloc[::40]
    return results


def write(folder):
    answers = {}
    for name, make in FITS.items():
        fit, data, at = make()
        fit.save(path := folder / f"{name}.json")
        path.with_suffix(".json.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        path.unlink()
        results = tables(name, fit, at, 40) | tables_of_data(name, fit, data)
        answers[name] = {title: pinned.plain(table) for title, table in results.items()}
    (folder / "answers.json.gz").write_bytes(gzip.compress(json.dumps(answers).encode(), mtime=0))
    names = ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in pinned.interface().items())
    (folder / "interface.json").write_text("{\n" + names + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
