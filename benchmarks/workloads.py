"""The models and data of the benchmarks. Run as a script, it measures one workload's memory."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymsmgam as pm

SPLINE = "s(years, bs='cr', k=10)"
ILLNESS_DEATH = [(1, 2), (1, 3), (2, 3)]
FOUR_STATES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
PROGRESSIVE = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
MISREAD = [(1, 2), (2, 1), (2, 3), (3, 2)]
PAPER = {"transitions": dict.fromkeys(ILLNESS_DEATH, SPLINE), "shared": "dage + ihd"}
CAV_PROFILE = {"dage": 26, "ihd": 1}


def panel(frame, death):
    return pm.PanelData(frame, subject="PTNUM", time="years", state="state", exact_death=death)


def _cohort(rates, subjects, visits, death, rng, gap=1, **options):
    """Visits are irregular, so that nearly every interval starts at a time of its own."""
    gaps = gap * rng.uniform(0.5, 1.5, (subjects, visits))
    times = np.column_stack([np.zeros(subjects), gaps.cumsum(axis=1)])
    frame = pm.simulate(rates, visits=times, exact_death=death, rng=rng, **options)
    return frame.rename(columns={"subject": "PTNUM", "time": "years"})


def cav_like(intervals):
    rng, subjects = np.random.default_rng(intervals), intervals // 7
    people = pd.DataFrame(
        {"dage": rng.integers(10, 60, subjects), "ihd": rng.integers(2, size=subjects)}
    )

    def risk(x):
        return np.exp(0.018 * (x["dage"] - 30) + 0.27 * x["ihd"])

    rates = {
        (1, 2): lambda t, x: 0.1 * np.exp(0.6 * np.sin(t / 2.5 - 1)) * risk(x),
        (1, 3): lambda t, x: 0.03 * np.exp(0.02 * (t - 4) ** 2) * risk(x),
        (2, 3): lambda t, x: 0.08 * np.exp(0.1 * t) * risk(x),
    }
    frame = _cohort(rates, subjects, 14, 3, rng, covariates=people)
    return frame[frame["PTNUM"].duplicated().cumsum() <= intervals]


def nine_states(subjects):
    """A chain of eight living states with some recovery, and death from each."""
    graph = (
        [(i, i + 1) for i in range(1, 8)]
        + [(i + 1, i) for i in range(1, 6)]
        + [(i, 9) for i in range(1, 9)]
    )
    rng = np.random.default_rng(9)
    rates = {
        pair: lambda t, level=0.04 if pair[1] == 9 else 0.25, phase=phase: (
            level * np.exp(0.4 * np.sin(t / 2 + phase))
        )
        for pair, phase in zip(graph, rng.uniform(0, 6, len(graph)), strict=True)
    }
    return graph, _cohort(rates, subjects, 10, 9, rng, initial=dict.fromkeys(range(1, 9), 1))


def stay_log_hazards(excess, recovery=False):
    """Death is likelier soon after illness begins; or else, with recovery, recovery is."""
    hazards = {
        (1, 2): lambda t, stay: -2.4 + 0.25 * t - 0.02 * t**2,
        (1, 3): lambda t, stay: -3.6 + 0.06 * t,
        (2, 3): lambda t, stay: -2.6 + 0.08 * t + excess * np.exp(-stay / 1.5) * (not recovery),
    }
    return (
        hazards | {(2, 1): lambda t, stay: -2 + excess * np.exp(-stay / 1.5)}
        if recovery
        else hazards
    )


def stay_cohort(subjects, seed, excess=1.2, recovery=False, gap=1.5):
    rng, gap = np.random.default_rng([subjects, seed]), 1 if recovery else gap
    rates = {
        pair: lambda t, x, f=f: np.exp(f(t, x["stay"]) + 0.4 * x["x"])
        for pair, f in stay_log_hazards(excess, recovery).items()
    }
    people = pd.DataFrame({"x": rng.integers(2, size=subjects)})
    return _cohort(rates, subjects, round(12 / gap), 3, rng, gap, covariates=people)


def stay_model(term="s(stay, bs='cr')", recovery=False):
    formulas = dict.fromkeys(stay_log_hazards(0, recovery), SPLINE)
    if term is None:
        return pm.Model(formulas, shared="x")
    formulas[(2, 1) if recovery else (2, 3)] += f" + {term}"
    return pm.Model(formulas, shared="x", duration="stay")


def frail_cohort(subjects, seed=0, sd=0.6, visits=8, onset=0.4):
    """Relapses whose rate differs from subject to subject."""
    rng = np.random.default_rng([subjects, seed])
    people = pd.DataFrame(
        {"id": pd.Categorical(range(subjects)), "frailty": sd * rng.normal(size=subjects)}
    )
    rates = {
        (1, 2): lambda t, x: onset * np.exp(x["frailty"]),
        (2, 1): 0.6,
        (1, 3): 0.03,
        (2, 3): 0.08,
    }
    return _cohort(rates, subjects, visits, 3, rng, covariates=people)


def frail_model(term=" + s(id, bs='re')", **options):
    return pm.Model({(1, 2): SPLINE + term, (2, 1): "1", (1, 3): "1", (2, 3): "1"}, **options)


def peak_memory(work, frame):
    """In GB, of a new process that holds the data and R. Needs Linux."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_pickle(path := Path(folder) / "frame.pickle")
        return float(subprocess.check_output([sys.executable, __file__, work, path], text=True))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    frame = pd.read_pickle(sys.argv[2])
    models = {
        "duration": stay_model(),
        "frailty": frail_model(),
        "integrated": frail_model("", subjects=pm.Frailty([(1, 2)])),
    }
    model = models.get(sys.argv[1], pm.Model(**PAPER))
    fit = model.fit(
        panel(frame, 3), preset="accurate" if sys.argv[1] == "accurate" else None, progress=False
    )
    if sys.argv[1] == "forecast":
        fit.forecast(5, draws=200)
    if sys.argv[1] == "standardise":
        fit.occupancy(0, np.linspace(0, 5, 51), pm.Population(frame.groupby("PTNUM").first()))
    status = Path("/proc/self/status").read_text()
    print(int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9)
