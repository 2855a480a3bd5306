"""Coverage of one patient's true risk, and the speed of forecasts and of cross-validation.

python benchmarks/forecasts.py [coverage speed] [--samples 200]
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from accuracy import covers, main, run
from speed import report, timed
from workloads import ILLNESS_DEATH, PAPER, cav_like, panel, peak_memory

import pymsmgam as pm

LOG_RATES = list(np.log([0.2, 0.05, 0.25]))
DESIGNS = {
    "Markov": ({}, []),
    "hidden": ({"misclassification": [(1, 2), (2, 1)]}, [-2.5, -2.0]),
    "frailty": ({"subjects": pm.Frailty()}, [0.8]),
}
PATIENT = pd.DataFrame({"PTNUM": 1, "years": [0, 1, 2, 3], "state": [1, 1, 1, 2]})


def one_sample(model, truth, risk, seed):
    warnings.simplefilter("ignore")
    fit = model.fit(
        panel(truth.simulate(500, visits=np.arange(9), rng=seed), 3),
        preset="accurate",
        progress=False,
    )
    return covers(fit.forecast(4, panel(PATIENT, 3), draws=200, rng=seed)[2:], risk)[0]


def coverage(samples):
    for name, (options, others) in DESIGNS.items():
        model = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1"), **options)
        record = model.fit(panel(cav_like(700), 3), preset="accurate")._record
        truth = pm.Fit(replace(record, theta=np.array(LOG_RATES + others)), None)
        risk = truth.forecast(4, panel(PATIENT, 3))["p_3"][0]
        share = np.mean(run(one_sample, [(model, truth, risk, n) for n in range(samples)]))
        report(
            f"{name}: coverage of a risk of {risk:.2f}",
            f"{share:.1%}",
            "91% to 99%",
            0.91 <= share <= 0.99,
        )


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
