"""Coverage of one patient's true risk, and the speed of forecasts and of cross-validation.

python benchmarks/forecasts.py [coverage speed] [--samples 200]
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from speed import report, timed
from studies import covers, is_nominal, main, percent, run
from workloads import ILLNESS_DEATH, PAPER, cav_like, panel, peak_memory

import pymsmgam as pm

LOG_RATES = list(np.log([0.2, 0.05, 0.25]))
DESIGNS = {
    "Markov": ({}, []),
    "hidden": ({"misclassification": [(1, 2), (2, 1)]}, [-2.5, -2.0]),
    "frailty": ({"subjects": pm.Frailty()}, [0.8]),
}
KNOWN = {}  # by design; the workers get a copy
PATIENT = pd.DataFrame({"PTNUM": 1, "years": [0, 1, 2, 3], "state": [1, 1, 1, 2]})


def known(name):
    """A model, a fit with the true coefficients, and the patient's true risk."""
    options, others = DESIGNS[name]
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1"), **options)
    record = model.fit(panel(cav_like(700), 3), preset="accurate")._record
    truth = pm.Fit(replace(record, theta=np.array(LOG_RATES + others)), None)
    return model, truth, truth.forecast(4, panel(PATIENT, 3))["p_3"][0]


def one_forecast(name, seed):
    model, truth, risk = KNOWN[name]
    data = panel(truth.simulate(500, visits=np.arange(9), rng=seed), 3)
    fit = model.fit(data, preset="accurate", progress=False)
    return covers(fit.forecast(4, panel(PATIENT, 3), draws=200, rng=seed)[2:], risk)[0]


def coverage(samples):
    for name in DESIGNS:
        KNOWN[name] = known(name)
        covered = run(one_forecast, [(name, n) for n in range(samples)])
        work = f"{name}: coverage of a risk of {KNOWN[name][2]:.2f}"
        report(work, percent(covered), "92% to 98%", is_nominal(covered))


def speed(_samples):
    model, data = pm.Model(**PAPER), panel(pm.datasets.cav_illness_death(), 3)
    one = timed(lambda: model.fit(data, preset="accurate", progress=False), 3)[0]
    five = timed(lambda: pm.cross_validate({"paper": model}, data, rng=0, progress=False), 3)[0]
    report("five folds of CAV", f"{five:.1f} s; {five / one:.1f} fits", 7, five <= 7 * one)
    frame = cav_like(70_000)
    one, fit = timed(lambda: model.fit(panel(frame, 3), preset="accurate", progress=False), 1)
    taken, memory = (
        timed(lambda: fit.forecast(5, draws=200, rng=0), 1)[0],
        peak_memory("forecast", frame),
    )
    figure = f"{taken:.0f} s and {memory:.1f} GB; {taken / one:.1f} fits"
    report("10,000 subjects with 200 draws", figure, "10; 2 GB", taken <= 10 * one and memory < 2)


if __name__ == "__main__":
    main(__doc__, {"coverage": coverage, "speed": speed})
