"""The fits and the interface that a release is held to, through public names alone.

Run as a script on the commit of a release, this writes that release's folder:

    python tests/releases/pinned.py tests/releases/release-1
"""

import gzip
import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymsmgam as pm

ILLNESS_DEATH = [(1, 2), (1, 3), (2, 3)]
FOUR_STATES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
PROGRESSIVE = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
SMALL = "s(years, bs='cr', k=5)"
PATIENT = {"dage": 26, "ihd": 1}


def _panel(frame, death=3, **options):
    return pm.PanelData(
        frame, subject="PTNUM", time="years", state="state", exact_death=death, **options
    )


def _cav():
    return pm.datasets.cav_illness_death()


def paper():
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, "s(years, bs='cr', k=10)"), shared="dage + ihd")
    return model.fit(data := _panel(_cav())), data, PATIENT


def gridded():
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, SMALL), shared="dage + ihd")
    data = _panel(_cav())
    return model.fit(data, grid=1, criterion="reml", information="observed"), data, PATIENT


def tensor():
    model = pm.Model({(1, 2): "te(years, dage, k=c(4, 3))", (1, 3): "ihd", (2, 3): "years"})
    return model.fit(data := _panel(_cav()), criterion="reml"), data, PATIENT


def shared():
    terms = [pm.Shared(SMALL, on=[(1, 2), (2, 3)]), pm.Shared("factor(sex)", on=[(1, 2), (1, 4)])]
    model = pm.Model(dict.fromkeys(FOUR_STATES, "1"), shared=terms)
    return model.fit(data := _panel(pm.datasets.load("cav"), 4)), data, {"sex": 1}


def censored():
    frame = _cav()
    frame.loc[(frame.index % 7 == 3) & (frame["state"] < 3) & (frame["years"] > 0), "state"] = 99
    model = pm.Model({(1, 2): SMALL, (1, 3): "1", (2, 3): "years"}, shared="dage + ihd")
    return model.fit(data := _panel(frame, censored={99: [1, 2]})), data, PATIENT


def misclassified():
    frame = pm.datasets.load("cav")
    frame = frame[frame["PTNUM"].duplicated()]  # so that the first states differ
    errors = {(1, 2): "sex", (2, 1): "1", (2, 3): "1", (3, 2): 0.1}
    model = pm.Model(dict.fromkeys(PROGRESSIVE, "1"), misclassification=errors, initial=[1, 2, 3])
    data = _panel(frame[frame.groupby("PTNUM")["years"].transform("size") > 1], 4)
    return model.fit(data, information="observed"), data, None


def weighted():
    frame = _cav()
    frame["weight"], frame["centre"] = 0.5 + frame["PTNUM"] % 3 / 2, frame["PTNUM"] % 100
    model = pm.Model({(1, 2): SMALL, (1, 3): "1", (2, 3): "1"}, shared="dage + ihd")
    return model.fit(data := _panel(frame, weights="weight"), cluster="centre"), data, PATIENT


def bootstrapped():
    model = pm.Model({(1, 2): SMALL, (1, 3): "1", (2, 3): "years"}, shared="dage + ihd")
    return model.fit(data := _panel(_cav()), sp=[20]).bootstrap(12, rng=1), data, PATIENT


FITS = {
    make.__name__: make
    for make in (paper, gridded, tensor, shared, censored, misclassified, weighted, bootstrapped)
}


def tables(fit, at, draws):
    """Everything that needs no data."""
    options, last = {"draws": draws, "rng": 1}, fit.states[-1]
    found = {
        "totals": pd.DataFrame({name: [getattr(fit, name)] for name in ("loglik", "edf", "aic")}),
        "params": pd.DataFrame({"estimate": fit.params, "se": np.sqrt(np.diag(fit.cov))}),
        "coefficients": fit.coefficients(),
        "smooths": fit.smooths().drop(columns=["sp", "lambda"]),  # a huge sp is not determined
        "state_table": fit.state_table().rename(columns=str),
        "intensities": fit.intensities([1, 6], at, **options),
        "transition_matrix": fit.transition_matrix(0, 5, at, step=0.5).rename(columns=str),
        "first_passage_times": fit.first_passage_times(0, 8, at, to=last, **options),
        "life_expectancy": fit.life_expectancy(0, np.inf, at, hold_from=8, **options),
        "time_in_states": fit.time_in_states(0, 5, at, discount=0.03, **options),
    }
    for name in (
        "transition_probabilities", "survival", "occupancy", "passage_probabilities",
        "expected_visits", "sojourn_times",
    ):  # fmt: skip
        found[name] = getattr(fit, name)(1, 6, at, **options)
    if at is None:
        found["misclassification"] = fit.misclassification({"sex": 1}, **options)
        found["initial_distribution"] = fit.initial_distribution(**options)
    else:
        other = dict.fromkeys(at, 0) | ({"dage": 40} if "dage" in at else {})
        found["hazard_ratios"] = fit.hazard_ratios(3, at, versus=other, **options)
        everyone = pm.Population(pd.DataFrame([at, other]))
        found["standardised"] = fit.survival(0, 5, everyone, versus=at, **options)
    return found


def plain(table):
    """Numbers to nine digits, by column."""
    return {
        name: [float(f"{x:.9g}") for x in column] if column.dtype.kind == "f" else column.tolist()
        for name, column in table.items()
    }


def result_columns(fit, data):
    """The columns of the results whose numbers are not pinned."""
    smooth = fit.smooths().iloc[0]
    ids = pd.DataFrame({"a": [0.0], "b": [1.0], "c": [2.0], "d": [3.0], "e": [1]})
    results = {
        "smooths": fit.smooths(),
        "smooth_curve": fit.smooth_curve(smooth["transition"], smooth["term"]),
        "history": fit.history,
        "decode": fit.decode(),
        "prevalence": fit.prevalence([2]),
        "check_counts": fit.check_counts(replicates=0, rng=1).table,
        "kaplan_meier": fit.kaplan_meier(),
        "influence": fit.influence(),
        "check_k": fit.check_k(),
        "compare_fits": pm.compare_fits(fit, pm.Model(dict.fromkeys(ILLNESS_DEATH, "1")).fit(data)),
        "Fit.simulate": fit.simulate(3, visits=[0, 1], covariates=PATIENT, rng=1),
        "simulate": pm.simulate({(1, 2): 0.5}, 3, visits=[0, 1], rng=1),
        "from_illness_death": pm.from_illness_death(
            ids, entry="a", last_healthy="b", first_ill="c", exit="d", dead="e"
        ),
        "cav_illness_death": pm.datasets.cav_illness_death(),
    }
    return {name: list(map(str, table.columns)) for name, table in results.items()}


def interface():
    """Each public name, with its positional and its keyword parameters if it has any."""
    found = {}
    for prefix, module in {"": pm, "datasets.": pm.datasets, "plot.": pm.plot, "r.": pm.r}.items():
        for name in module.__all__:
            found[prefix + name] = _parameters(item := getattr(module, name))
            if inspect.isclass(item) and not issubclass(item, str | Exception):
                for own in sorted({*dir(item), *getattr(item, "__dataclass_fields__", ())}):
                    if not own.startswith("_"):
                        found[f"{prefix}{name}.{own}"] = _parameters(getattr(item, own, None))
    return found


def _parameters(item):
    plain_class = inspect.isclass(item) and not issubclass(item, str | Exception)
    if not (inspect.isfunction(item) or plain_class) or item is pm.Fit:
        return None
    own = inspect.signature(item).parameters.values()
    return {
        "positional": [p.name for p in own if p.kind <= p.POSITIONAL_OR_KEYWORD],
        "keyword": [p.name for p in own if p.kind == p.KEYWORD_ONLY],
        "optional": [p.name for p in own if p.default is not p.empty],
        "required": [
            p.name
            for p in own
            if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ],
    }


def write(folder):
    answers = {}
    for name, make in FITS.items():
        fit, data, at = make()
        fit.save(path := folder / f"{name}.json")
        path.with_suffix(".json.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        path.unlink()
        answers[name] = {"at": at} | {k: plain(t) for k, t in tables(fit, at, 40).items()}
        if name == "paper":
            promised = {"names": interface(), "columns": result_columns(fit, data)}
    (folder / "answers.json.gz").write_bytes(gzip.compress(json.dumps(answers).encode(), mtime=0))
    lines = [
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in own.items()) + "\n}"
        for part, own in promised.items()
    ]
    (folder / "interface.json").write_text("{" + ",\n".join(lines) + "}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
