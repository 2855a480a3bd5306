"""Bias, coverage and speed of models of visits, with 500 subjects (1,000 for speed).

python benchmarks/visits.py [sought smooth booked checks speed] [--samples 200]
"""

import warnings

import numpy as np
import pandas as pd
from scipy import integrate, linalg
from speed import report, timed
from studies import covers, is_nominal, main, percent, run

import pymsmgam as pm

RATES = {(1, 2): 0.15, (1, 3): 0.03, (2, 1): 0.3, (2, 3): 0.2}
Q = np.array([[-0.18, 0.15, 0.03], [0.3, -0.5, 0.2], [0, 0, 0]])
ILL = integrate.quad(lambda t: linalg.expm(Q * t)[0, 1], 0, 10)[0]
SOUGHT, CONSTANT = {1: 0.5, 2: 3}, dict.fromkeys(RATES, "1")
BOOKING = pm.Visits(shared="last_seen + s(log(since_visit + 0.05), by=last_seen, bs='cr', k=6)")


def records(frame, initiated="initiated"):
    frame = frame.assign(state=frame["state"].mask(frame["time"] == 10, 99))
    columns = {name: name for name in ("subject", "time", "state")}
    return pm.PanelData(frame, **columns, exact_death=3, censored={99: [1, 2]}, initiated=initiated)


def cohort(seed, visits=(0, 10), rates=RATES, visit_rates=SOUGHT, n=500):
    warnings.simplefilter("ignore")
    return records(
        pm.simulate(rates, n, visits=visits, exact_death=3, visit_rates=visit_rates, rng=seed)
    )


def booked_cohort(seed, n=500):
    """Gamma gaps of shape 6, whose mean is 2 after being seen well and 0.5 after being seen ill."""
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng([seed, 6]), []
    paths = pm.simulate(RATES, n, visits=[0, 10], exact_times=True, rng=rng)
    for subject, path in paths.groupby("subject"):
        times, states, now = path["time"].to_numpy(), path["state"].to_numpy(), 0.0
        while now < times[-1]:
            rows.append(
                (subject, now, state := states[np.searchsorted(times, now, side="right") - 1])
            )
            now += rng.gamma(6, (2 if state == 1 else 0.5) / 6)
        rows.append((subject, times[-1], states[-1]))
    return records(pd.DataFrame(rows, columns=paths.columns), True)


def time_ill(data, visits):
    table = (
        pm.Model(CONSTANT, visits=visits)
        .fit(data, progress=False)
        .time_in_states(0, 10, rng=0)[1:2]
    )
    return table["estimate"].iloc[0] / ILL - 1, covers(table, ILL)[0]


def one_time_ill(design, seed):
    if design == "booked":
        return time_ill(booked_cohort(seed), BOOKING)
    return time_ill(cohort(seed, (0, 10) if design == "sought" else np.arange(11)), "1")


def report_time_ill(design, samples):
    bias, covered = np.transpose(run(one_time_ill, [(design, n) for n in range(samples)]))
    figure = f"bias {percent(bias)}; covered {percent(covered)}"
    report(f"{design} visits: time ill", figure, "92% to 98%", is_nominal(covered))


def sought(samples):
    report_time_ill("sought", samples)
    report_time_ill("sought and yearly", samples)


def booked(samples):
    report_time_ill("booked", samples)


def one_smooth(seed):
    rates = {
        pair: lambda t, x=None, r=r, k=k: r * np.exp(0.4 * np.sin(t / 3 + k))
        for k, (pair, r) in enumerate(RATES.items())
    }
    rising = {state: lambda t, r=r: r * np.exp(0.06 * (t - 5)) for state, r in SOUGHT.items()}
    spline, times = "s(time, bs='cr', k=6)", np.linspace(1, 9, 9)
    model = pm.Model(dict.fromkeys(RATES, spline), visits=pm.Visits(shared=spline))
    fit = model.fit(cohort(seed, rates=rates, visit_rates=rising), progress=False)
    pairs = (fit.intensities(times, rng=0), rates), (fit.visit_rates(times, rng=0), rising)
    return np.concatenate(
        [
            covers(table, np.transpose([f(times) for f in truth.values()]).ravel())
            .reshape(len(times), -1)
            .mean(axis=0)
            for table, truth in pairs
        ]
    )


def smooth(samples):
    covered = run(one_smooth, [(n,) for n in range(samples)])
    figure = ", ".join(map(percent, np.transpose(covered)))
    report("smooth hazards, then visit rates: coverage", figure, "92% to 98%", is_nominal(covered))


def one_check(design, seed):
    data = (
        booked_cohort(seed)
        if design == "booked"
        else cohort(seed, visit_rates=SOUGHT if design == "sought" else {1: 0.7, 2: 0.7})
    )
    return pm.Model(CONSTANT).fit(data, progress=False).check_visits().p_value


def checks(samples):
    for design in ("booked", "random", "sought"):
        p = np.array(run(one_check, [(design, n) for n in range(samples)]))
        share, figure = np.mean(p < 0.05), f"{percent(p < 0.05)}; {np.isnan(p).sum()} untold"
        target, met = (
            ("80%", share >= 0.8) if design == "sought" else ("3% to 7%", 0.03 <= share <= 0.07)
        )
        report(f"check_visits rejects {design} visits", figure, target, met)


def speed(_samples):
    def seconds(visits, n):
        model, data = pm.Model(CONSTANT, visits=visits), cohort(0, n=n)
        return timed(
            lambda: model.fit(data, preset="accurate", progress=False),
            1 if visits is BOOKING else 3,
        )[0]

    plain, joint = seconds(None, 1000), seconds("1", 1000)
    for name, taken, base, target in (
        ("visits", joint, plain, 3),
        ("a smooth of since_visit", seconds(BOOKING, 1000), plain, 10),
        ("ten times the subjects", seconds("1", 10_000), joint, 12),
    ):
        report(name, f"{taken:.2f} s; {taken / base:.1f} times", target, taken <= target * base)


if __name__ == "__main__":
    main(
        __doc__,
        {"sought": sought, "smooth": smooth, "booked": booked, "checks": checks, "speed": speed},
    )
