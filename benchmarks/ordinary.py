"""The models that an analyst tries first, and the slowest kinds of model, with preset="accurate".

python benchmarks/ordinary.py [drawn cav copies frailty visits checks level]
python benchmarks/ordinary.py drawn --models 6 7 8 --paquid paq1000.csv

A *fit* is the time of the paper's CAV fit. It is measured again beside each row, as the speed of a
shared machine drifts. The cohort steno2 needs the R package Epi.
"""

import argparse
import warnings
from functools import partial

import cohorts
import numpy as np
import pandas as pd
import visits
from speed import paper_fit, report, timed
from workloads import (
    FOUR_STATES,
    ILLNESS_DEATH,
    PAPER,
    cav_like,
    frail_cohort,
    frail_model,
    panel,
)

import pymsmgam as pm


def accurate(model, data, repeats=3):
    """The median seconds, and the fit."""
    return timed(lambda: model.fit(data, preset="accurate", progress=False), repeats)


def in_fits(seconds):
    frame = pm.datasets.cav_illness_death()
    return seconds / timed(lambda: paper_fit(frame), 5)[0]


def report_fits(work, seconds, target):
    fits = in_fits(seconds)
    report(work, f"{seconds:.2f} s; {fits:.1f} fits", f"{target} fits", fits <= target)


def report_ratio(work, seconds, base, target):
    figure = f"{seconds:.2f} s; {seconds / base:.1f} times"
    report(work, figure, f"{target} times", seconds <= target * base)


def drawn(options):
    makers = {x.__name__: x for x in (cohorts.cav, cohorts.psor, cohorts.pbcseq, cohorts.steno2)}
    if options.paquid:
        makers["paquid"] = partial(cohorts.paquid, options.paquid)
    costs, converged = [], 0
    for name, make in makers.items():
        cohort = make()
        for number in options.models:
            with warnings.catch_warnings(record=True, action="always") as caught:
                seconds, fit = accurate(cohort.model(number), cohort.data(), 1)
            costs.append(in_fits(seconds))
            converged += fit.converged
            said = [str(x.message) for x in caught if x.category is pm.ConvergenceWarning]
            print(f"{name} {number}: {costs[-1]:.0f} fits, {fit.evaluations} evaluations", *said)
    median, slowest = np.median(costs), max(costs)
    figure = f"{converged} converge; median {median:.1f} fits, slowest {slowest:.0f}"
    report(f"{len(costs)} ordinary models", figure, "8; 100", median <= 8 and slowest <= 100)


def cav(_options):
    data = panel(pm.datasets.load("cav"), 4)
    for formula, target in (("s(years)", 50), ("years", 10), ("years + dage + sex", 10)):
        seconds = accurate(pm.Model(dict.fromkeys(FOUR_STATES, formula)), data)[0]
        report_fits(f"four-state cav, `{formula}` on all seven transitions", seconds, target)


def copies(_options):
    frame = pm.datasets.cav_illness_death()
    copied = pd.concat(frame.assign(PTNUM=frame["PTNUM"] + k * 10**6) for k in range(20))
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, "s(years)"))
    seconds = accurate(model, panel(copied, 3))[0]
    for intervals in (50_000, 1_000_000):
        simulated = cav_like(intervals)
        per_row = accurate(pm.Model(**PAPER), panel(simulated, 3), 1)[0] / len(simulated)
        work = f"cav copied 20 times, per row against {intervals:,} simulated intervals"
        report_ratio(work, seconds, per_row * len(copied), 2)


def frailty(_options):
    data = panel(frail_cohort(500), 3)
    everywhere = dict.fromkeys(frail_model().transitions, "s(years)")
    for work, formulas, effect in (
        ("on all four transitions", everywhere, pm.Frailty()),
        ("on onset", dict.fromkeys(everywhere, "1") | {(1, 2): "s(years)"}, pm.Frailty([(1, 2)])),
    ):
        plain, frail = (accurate(pm.Model(formulas, subjects=x), data)[0] for x in (None, effect))
        report_ratio(f"a frailty and `s(years)` {work}, with recovery", frail, plain, 12)


def since_visit(_options):
    data = visits.cohort(0)
    smooth, constant, none = (
        accurate(pm.Model(visits.CONSTANT, visits=x), data)[0] for x in (visits.BOOKING, "1", None)
    )
    report_ratio("a smooth of `since_visit`, against constant visit rates", smooth, constant, 10)
    report_ratio("the same, against no model of visits", smooth, none, 10)


def checks(_options):
    model = pm.Model(visits.CONSTANT, visits=pm.Visits(shared="log(since_visit + 0.05)"))
    fit = model.fit(visits.cohort(0, n=60), progress=False)
    report_fits("`check_markov` with `since_visit`, 60 subjects", timed(fit.check_markov, 1)[0], 30)

    rates = {pair: 0.05 if pair[1] == 4 else 0.2 for pair in FOUR_STATES}
    sought = {1: 0.6, 2: 1, 3: 1.5}
    frame = pm.simulate(rates, 600, visits=[0, 10], exact_death=4, visit_rates=sought, rng=0)
    frame["state"] = frame["state"].mask(frame["time"] == 10, cohorts.ALIVE)
    cohort = cohorts.Cohort(frame, FOUR_STATES, "", "", cohorts.DATED_DEATH)
    fit = accurate(pm.Model(dict.fromkeys(FOUR_STATES, "1")), cohort.data(), 1)[1]
    seconds, check = timed(fit.check_visits, 1)
    assert np.isfinite(check.p_value), check.note
    report_fits("`check_visits`, 600 subjects in four states", seconds, 30)


def level(_options):
    frame = pm.datasets.load("fev")
    dead = frame["fev"] == 999
    frame = frame.assign(state=np.where(dead, 3, 99), fev=frame["fev"].mask(dead))
    data = pm.PanelData(
        frame, subject="ptnum", time="days", state="state", exact_death=3, censored={99: [1, 2]}
    )

    def seconds(level):
        outcomes = {"fev": pm.Outcome("normal", shared="acute", level=level)}
        return accurate(pm.Model(dict.fromkeys(ILLNESS_DEATH, "1"), outcomes=outcomes), data)[0]

    report_ratio("`fev` with a level for each subject", seconds(True), seconds(False), 8)


PARTS = {
    "drawn": drawn,
    "cav": cav,
    "copies": copies,
    "frailty": frailty,
    "visits": since_visit,
    "checks": checks,
    "level": level,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--models", nargs="+", type=int, default=range(6))
    parser.add_argument("--paquid", help="a CSV copy of Paq1000, from the R package SmoothHazard")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    in_fits(0)  # starts R
    for part in arguments.parts:
        PARTS[part](arguments)
