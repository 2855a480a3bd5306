"""Accuracy, tests and cost of models with duration=. Both sides of a ratio are timed in this run.

python benchmarks/duration.py                       # everything, with 200 samples
python benchmarks/duration.py study --samples 40    # chosen parts: study, tests, speed
"""

import warnings

import numpy as np
import pandas as pd
from speed import report, timed
from studies import covers, main, run
from workloads import PAPER, panel, peak_memory, stay_cohort, stay_log_hazards, stay_model

import pymsmgam as pm

JUDGED = np.array([(4, 1), (6, 0.5), (6, 3), (8, 1), (8, 5), (10, 4)])  # time and stay


def one_sample(number):
    warnings.simplefilter("ignore")
    fit = stay_model().fit(panel(stay_cohort(600, number), 3), progress=False)
    bands = pd.concat(
        fit.intensities(time, {"x": 0, "stay": stay}, rng=number).tail(1) for time, stay in JUDGED
    )
    truth = stay_log_hazards(1.2)[2, 3](*JUDGED.T)
    return np.log(bands["estimate"]) - truth, covers(bands, np.exp(truth)), fit.converged


def study(samples):
    errors, covered, converged = zip(*run(one_sample, [(n,) for n in range(samples)]), strict=True)
    error, coverage = np.sqrt(np.mean(np.square(errors))), np.mean(covered)
    report("error of log q23", f"{error:.3f}", "at most 0.20", error <= 0.2)
    report("its coverage", f"{coverage:.1%}", "91% to 99%", 0.91 <= coverage <= 0.99)
    report("fits that converge", f"{np.mean(converged):.1%}", "all", all(converged))


def one_test(excess, number):
    warnings.simplefilter("ignore")
    data = panel(stay_cohort(600, number, excess), 3)
    fit = stay_model(term=None).fit(data, preset="accurate", progress=False)
    return fit.check_markov()["p_value"].iloc[-1] < 0.05


def tests(samples):
    size, power = (np.mean(run(one_test, [(e, n) for n in range(samples)])) for e in (0, 1.2))
    report("size of check_markov", f"{size:.1%}", "2% to 8%", 0.02 <= size <= 0.08)
    report("its power", f"{power:.1%}", "at least 75%", power >= 0.75)


def fitting(model, frame, repeats=1):
    return timed(lambda: model.fit(panel(frame, 3), preset="accurate", progress=False), repeats)[0]


def against_markov(name, markov, clocked, frame, repeats, target):
    plain, ours = (fitting(model, frame, repeats) for model in (markov, clocked))
    figure = f"{ours:.1f} s: {ours / plain:.1f} times the Markov fit"
    report(name, figure, f"at most {target}", ours <= target * plain)


def speed(_samples):
    cav, splines = pm.datasets.cav_illness_death(), PAPER["transitions"]
    clocked = pm.Model(
        splines | {(2, 3): splines[2, 3] + " + s(stay)"}, shared="dage + ihd", duration="stay"
    )
    against_markov("CAV", pm.Model(**PAPER), clocked, cav, 3, 5)
    models = stay_model(None, recovery=True), stay_model(recovery=True)
    against_markov(
        "1,500 subjects with recovery", *models, stay_cohort(1500, 0, recovery=True), 1, 50
    )

    small, large = stay_cohort(5000, 0), stay_cohort(50_000, 0)
    short, long = fitting(stay_model(), small, 3), fitting(stay_model(), large)
    figure = f"{long:.0f} s: {long / short:.1f} times 5,000"
    report("50,000 subjects", figure, "at most 12", long <= 12 * short)
    peak = peak_memory("duration", large)
    report("its peak memory, R included", f"{peak:.2f} GB", "below 2 GB", peak < 2)
    for gap in (3, 1.5, 0.75, 0.375):
        seconds = fitting(stay_model(), stay_cohort(2000, 0, gap=gap))
        report(f"2,000 subjects, up to {12 / gap:.0f} visits", f"{seconds:.1f} s", "", True)


if __name__ == "__main__":
    main(__doc__, {"study": study, "tests": tests, "speed": speed})
