"""Limits from few events, the power of planned studies, and what both cost.

python benchmarks/thin.py [cover short_lived power speed] [--samples 400]
"""

from itertools import product

import accuracy
import numpy as np
import pandas as pd
from ordinary import report_fits
from speed import report, timed
from studies import covers, main, percent, run
from workloads import FOUR_STATES, ILLNESS_DEATH, panel

import pymsmgam as pm

VISITS, ONSET, LATE_DEATH, RATIO = np.arange(5.0), 0.15, 0.2, 0.6
THIN = pm.Model({(1, 2): "1", (1, 3): "x", (2, 3): "1"})
NAMES = "P(0, 4) of death", "P(0, 4) of being well", "time well", "hazard ratio"
COMPARED = 40  # samples that get a Metropolis run too


def moves(onset, death, late, t):
    """In the illness-death model: P11, P12, P22, and the time well."""
    well, ill = np.exp(-(onset + death) * t), np.exp(-late * t)
    return well, onset * (ill - well) / (onset + death - late), ill, (1 - well) / (onset + death)


def quantities(onset, death, ratio, late):
    """`NAMES`, from the well state at x = 0."""
    well, fallen, _, years = moves(onset, death, late, VISITS[-1])
    return np.array([1 - well - fallen, well, years, ratio])


def metropolis(frame, rng):
    """The limits of `quantities` from 60 chains on the same posterior, in closed form."""
    later = frame.groupby("subject")[["time", "state"]].shift(-1)
    rows = frame.assign(gap=later["time"] - frame["time"], end=later["state"]).dropna()
    cells = rows.groupby(["x", "state", "end", "gap"]).size().reset_index().to_numpy().T[:, :, None]
    x, start, end, gap, count = cells

    def height(logs):
        onset, *deaths, late = np.exp(logs)
        well, fallen, ill, _ = moves(onset, death := np.where(x == 1, *deaths[::-1]), late, gap)
        from_well = np.select([end == 1, end == 2], [well, fallen], well * death + fallen * late)
        chances = np.where(start == 1, from_well, ill * np.where(end == 2, 1, late))
        prior = -np.log(np.cosh((logs + np.log(rows["gap"].median())) / 2)).sum(axis=0)
        return (count * np.log(chances.clip(1e-300))).sum(axis=0) + prior

    chains, kept = np.log([[ONSET], [0.01], [0.01], [LATE_DEATH]]).repeat(60, axis=1), []
    heights = height(chains)
    for step in range(1500):
        trial = chains + rng.normal(size=chains.shape) * [[0.15], [1.8], [1.8], [0.3]]
        taken = np.log(rng.random(60)) < (new := height(trial)) - heights
        chains, heights = np.where(taken, trial, chains), np.where(taken, new, heights)
        kept += [chains] * (step >= 200)
    onset, control, treated, late = np.exp(np.hstack(kept))
    return np.quantile(quantities(onset, control, treated / control, late), [0.025, 0.975], axis=1)


def one_thin(subjects, expected, seed):
    rng = np.random.default_rng([seed, subjects, int(10 * expected)])
    death = expected / (subjects * moves(ONSET, 0, LATE_DEATH, VISITS[-1])[3] * (1 + RATIO) / 2)
    rates = {(1, 2): ONSET, (1, 3): lambda t, x: death * RATIO ** x["x"], (2, 3): LATE_DEATH}
    people = {"x": np.arange(subjects) % 2}
    frame = pm.simulate(rates, visits=VISITS, covariates=people, exact_death=3, rng=rng)
    data = pm.PanelData(frame, subject="subject", time="time", state="state", exact_death=3)
    fit, at = THIN.fit(data, preset="accurate", progress=False), {"x": 0}
    table = pd.concat(
        [
            fit.transition_probabilities(0, 4, at, rng=rng).iloc[[2, 0]],
            fit.time_in_states(0, 4, at, rng=rng)[:1],
            fit.hazard_ratios(0, {"x": 1}, versus=at, rng=rng)[1:2],
        ]
    )
    widths = np.full(len(NAMES), np.nan)
    if seed < COMPARED:
        both = np.array([table[["lower", "upper"]].to_numpy().T, metropolis(frame, rng)])
        both[:, :, -1] = np.log(both[:, :, -1])
        widths = np.divide(*(both[:, 1] - both[:, 0]))
    return covers(table, quantities(ONSET, death, RATIO, LATE_DEATH)), widths


def cover(samples):
    for subjects, expected in ((40, 0.1), (150, 1), (40, 3), (150, 5)):
        found = run(one_thin, [(subjects, expected, n) for n in range(samples)])
        covered, widths = np.moveaxis(found, 0, -1)
        for name, each, width in zip(NAMES, covered, np.nanmedian(widths, axis=1), strict=True):
            top = 0.98 if expected >= 3 else 1
            report(
                f"{subjects} subjects, {expected} moves expected: {name}",
                f"{percent(each)}; {width:.2f} times as wide",
                f"92% to {top:.0%}; 1.5",
                0.92 <= each.mean() <= top and width <= 1.5,
            )


def one_short_lived(name, seed):
    design, rng = accuracy.DESIGNS[name], np.random.default_rng([seed, *name.encode()])
    model = pm.Model(dict.fromkeys(design.log_hazards, accuracy.SPLINE), shared="x")
    fit = model.fit(design.sample(rng), preset="accurate", progress=False)
    spent = fit.time_in_states(*design.judged, {"x": 0}, rng=rng)[:3]
    return covers(spent, design.time_in_states())


def short_lived(samples):
    for name in ("small", "paper", "recovery"):
        covered = np.transpose(run(one_short_lived, [(name, n) for n in range(samples)]))
        figure = ", ".join(map(percent, covered))
        report(
            f"{name}: time in each state", figure, "93% to 97%", 0.93 <= covered[1].mean() <= 0.97
        )


SCHEDULES = {
    "half-yearly": pm.Design(np.arange(9) / 2, window=0.1, missed=0.1, dropout=0.05),
    "yearly": pm.Design(np.arange(5), window=0.2, missed=0.2, dropout=0.05),
    "once at the end": pm.Design([0, 4]),
}


def one_power(name, batch):
    """For a hundred simulated trials."""
    model = pm.Model({(1, 2): "arm", (1, 3): "1", (2, 3): "1"})
    truth = model.with_values({(1, 2): 0.2, (1, 3): 0.05, (2, 3): 0.3, "1-2:arm": np.log(0.6)})
    table = pm.power(
        truth, SCHEDULES[name], n=250, effect="arm", simulations=100, rng=batch, progress=False
    )
    return table[["power", "simulated_power"]].iloc[0].to_numpy()


def power(_samples):
    for name in SCHEDULES:
        found = np.array(run(one_power, list(product([name], range(10)))))
        expected, simulated = found[0, 0], found[:, 1].mean()
        error = 100 * np.sqrt(simulated * (1 - simulated) / 1000)
        figure = f"{expected:.1%}; simulated {simulated:.1%} ({error:.1f})"
        report(
            f"power with visits {name}", figure, "within 4 points", abs(expected - simulated) < 0.04
        )


def speed(_samples):
    models = {
        "the paper's model": (
            pm.Model(dict.fromkeys(ILLNESS_DEATH, "s(years, bs='cr', k=10)"), shared="dage + ihd"),
            panel(pm.datasets.cav_illness_death(), 3),
            {"dage": 26, "ihd": 1},
        ),
        "four states": (
            pm.Model(dict.fromkeys(FOUR_STATES, "sex")),
            panel(pm.datasets.load("cav"), 4),
            {"sex": 1},
        ),
    }
    for name, (model, data, at) in models.items():
        fit = model.fit(data, preset="accurate", progress=False)
        seconds = timed(
            lambda fit=fit, at=at: fit.occupancy(
                0, 5, at, samples=fit.draws(method="likelihood", rng=0)
            ),
            3,
        )[0]
        report_fits(f"limits that follow the likelihood, for occupancy on cav: {name}", seconds, 20)

    rng = np.random.default_rng(0)
    people = {"male": np.arange(100) % 2, "age": rng.normal(scale=0.2, size=100)}
    rates = {
        (1, 2): lambda t, x: 0.2 * np.exp(2 * x["male"] + x["age"]),
        (2, 1): lambda t, age: 3 * np.exp(-age),
    }
    frame = pm.simulate(rates, visits=np.arange(36) * 0.92, covariates=people, rng=rng)
    priors = [
        pm.Prior("rate", median=0.14, upper=7),
        *(pm.Prior(name, upper=50) for name in people),
    ]
    model = pm.Model(dict.fromkeys(rates, "male + age"), priors=priors)

    def analysis():
        fit = model.fit(pm.PanelData(frame, subject="subject", time="time", state="state"))
        return fit.occupancy(0, 5, {"male": 0, "age": 0}, samples=fit.draws(method="likelihood"))

    report_fits(
        "priors on 3,600 rows: the fit, and limits that follow it", timed(analysis, 3)[0], 20
    )


if __name__ == "__main__":
    main(__doc__, {"cover": cover, "short_lived": short_lived, "power": power, "speed": speed})
