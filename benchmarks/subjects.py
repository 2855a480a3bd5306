"""Bias, coverage and speed of models whose subjects differ.

python benchmarks/subjects.py [frailty stayers size speed] [--samples 200]
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from speed import report, timed
from studies import covers, is_nominal, main, percent, run
from workloads import ILLNESS_DEATH, PAPER, SPLINE, frail_cohort, frail_model, panel, peak_memory

import pymsmgam as pm


def one_frailty(visits, onset, sd, number):
    data = panel(frail_cohort(500, number, sd, visits, onset), 3)
    fit = frail_model("", subjects=pm.Frailty([(1, 2)])).fit(data, progress=False)
    table, statistic = fit.random_effects(), fit._record.learnt["test of frailty"][0]
    return (
        fit.state_table().loc[1, 2] / 500,
        table["sd"][0],
        covers(table, sd)[0],
        statistic > 2.7055,
    )


def frailty(samples):
    for (visits, onset), sd in product(((4, 0.15), (8, 0.4)), (0.4, 0.8)):
        cases = [(visits, onset, sd, n) for n in range(samples)]
        moves, found, covered, _ = np.transpose(run(one_frailty, cases))
        figure = f"median {np.median(found):.2f}; covered {percent(covered)}"
        report(f"SD {sd}, {moves.mean():.1f} moves", figure, "92% to 98%", is_nominal(covered))


def size(samples):
    rejected = [x[3] for x in run(one_frailty, [(8, 0.4, 0, n) for n in range(samples)])]
    report(
        "the test of no frailty", percent(rejected), "3% to 7%", 0.03 <= np.mean(rejected) <= 0.07
    )


def one_with_stayers(number):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([number, 30])
    people = pd.DataFrame({"x": rng.uniform(-1, 1, 1000)})
    people["mover"] = rng.logistic(size=1000) > np.log(3 / 7) + 0.8 * people["x"]
    rates = {(1, 2): lambda t, x: 0.4 * x["mover"], (1, 3): 0.03, (2, 3): 0.15}
    frame = pm.simulate(rates, visits=np.arange(11), covariates=people, exact_death=3, rng=rng)
    data = pm.PanelData(frame, subject="subject", time="time", state="state", exact_death=3)
    fit = pm.Model(dict.fromkeys(rates, "1"), subjects=pm.Stayers("x", on=[(1, 2)])).fit(
        data, progress=False
    )
    hazards = fit.intensities(0, {"stayer": False}, rng=rng)
    return np.r_[
        covers(fit.stayers({"x": 0}, rng=rng), 0.3), covers(hazards, np.array([0.4, 0.03, 0.15]))
    ]


def stayers(samples):
    covered = run(one_with_stayers, [(n,) for n in range(samples)])
    figure = ", ".join(map(percent, np.transpose(covered)))
    report("coverage of the share, and of each hazard", figure, "92% to 98%", is_nominal(covered))


def speed(_samples):
    def seconds(model, data, repeats=3):
        return timed(lambda: model.fit(data, preset="accurate", progress=False), repeats)[0]

    psor = pm.PanelData(
        pm.datasets.load("psor").rename(columns={"months": "years"}),
        subject="ptnum",
        time="years",
        state="state",
    )
    chain = {"transitions": dict.fromkeys([(1, 2), (2, 3), (3, 4)], SPLINE)}
    for name, arguments, data in (
        ("CAV", PAPER, panel(pm.datasets.cav_illness_death(), 3)),
        ("psor", chain, psor),
    ):
        plain, frail = (
            seconds(pm.Model(**arguments, subjects=x), data) for x in (None, pm.Frailty())
        )
        report(
            f"{name}, smooths and a frailty",
            f"{frail:.1f} s; {frail / plain:.1f} times",
            "12",
            frail <= 12 * plain,
        )

    fev = pm.datasets.load("fev")
    frame = fev.assign(
        state=np.where(fev["fev"] == 999, 3, 99), fev=fev["fev"].mask(fev["fev"] == 999)
    )
    data = pm.PanelData(
        frame, subject="ptnum", time="days", state="state", exact_death=3, censored={99: [1, 2]}
    )
    plain, level = (
        seconds(
            pm.Model(
                dict.fromkeys(ILLNESS_DEATH, "1"),
                outcomes={"fev": pm.Outcome("normal", shared="acute", level=x)},
            ),
            data,
        )
        for x in (False, True)
    )
    report(
        "`fev` with a level", f"{level:.1f} s; {level / plain:.1f} times", "20", level <= 20 * plain
    )

    model, frames = (
        frail_model("", subjects=pm.Frailty([(1, 2)])),
        [frail_cohort(n, visits=4) for n in (5000, 50_000)],
    )
    small, large = (seconds(model, panel(frame, 3), 1) for frame in frames)
    memory = peak_memory("integrated", frames[1])
    figure = f"{large:.0f} s and {memory:.1f} GB; {large / small:.1f} times 5,000"
    report("50,000 subjects", figure, "12; 2 GB", large <= 12 * small and memory < 2)


if __name__ == "__main__":
    main(__doc__, {"frailty": frailty, "stayers": stayers, "size": size, "speed": speed})
