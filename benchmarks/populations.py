"""Life tables and imputed data: bias, coverage and speed.

python benchmarks/populations.py [lifetime imputed speed] [--samples 200]
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, special
from speed import report, timed
from studies import covers, is_nominal, main, percent, run
from workloads import ILLNESS_DEATH, SPLINE, panel

import pymsmgam as pm

MX = 0.008 * np.exp(0.09 * (np.arange(111) - 60))
BACKGROUND = pm.Background(pm.LifeTable(pd.DataFrame({"age": np.arange(111), "mx": MX})))
CONSTANT = dict.fromkeys(ILLNESS_DEATH, "1")


def cohort(seed):
    def dying(excess):
        return lambda t, x: excess + MX[(x["age"] + t).astype(int)]

    people = pd.DataFrame({"age": np.random.default_rng(seed).integers(55, 66, 1000)})
    rates = {(1, 2): 0.05, (1, 3): dying(0.01), (2, 3): dying(0.06)}
    frame = pm.simulate(
        rates, visits=np.arange(6), covariates=people, exact_death=3, tolerance=1e-6, rng=seed
    )
    return panel(frame.rename(columns={"subject": "PTNUM", "time": "years"}), 3)


def true_expectancy():
    p, total = np.array([1.0, 0]), 0.0
    for rate in MX[60:]:
        q = np.array([[-0.06 - rate, 0.05], [0, -0.06 - rate]])
        later = p @ linalg.expm(q)
        p, total = later, total + np.linalg.solve(q.T, later - p).sum()
    return total


def one_lifetime(seed):
    warnings.simplefilter("ignore")
    data, truth, found = cohort(seed), true_expectancy(), []
    for background, at in ((BACKGROUND, {"age": 60}), (None, None)):
        fit = pm.Model(CONSTANT, background=background).fit(data, preset="accurate", progress=False)
        table = fit.life_expectancy(0, at=at, draws=400, rng=seed)[:1]
        found.append([table["estimate"][0] / truth - 1, covers(table, truth)[0]])
    return found


def lifetime(samples):
    (bias, covered), without = np.moveaxis(run(one_lifetime, [(n,) for n in range(samples)]), 0, -1)
    figure = f"bias {percent(bias)}, covered {percent(covered)}; "
    figure += f"without the table {percent(without[0])} and {percent(without[1])}"
    met = abs(bias.mean()) < 0.03 and is_nominal(covered)
    report("life expectancy from 60", figure, "3%; 92% to 98%", met)


def one_imputed(seed):
    """x is missing more often for the dead, and is drawn from its posterior."""
    warnings.simplefilter("ignore")
    rng, model, fits = np.random.default_rng([seed, 30]), pm.Model({(1, 2): "x"}), []
    x = rng.integers(2, size=400)
    time = np.minimum(rng.exponential(1 / (0.15 * np.exp(0.7 * x))), 5)
    dead = time < 5
    missing = rng.random(400) < np.where(dead, 0.38, 0.15)
    for _ in range(10):
        filled = x.copy()
        for _ in range(15):  # data augmentation, with conjugate priors
            rates = rng.gamma(np.bincount(filled, dead) + 0.5, 1 / np.bincount(filled, time))
            odds = special.logit(rng.beta(*np.bincount(filled)[::-1] + 1))
            odds = odds + dead * np.log(rates[1] / rates[0]) - time * (rates[1] - rates[0])
            filled = np.where(missing, rng.logistic(size=400) < odds, x)
        rows = pm.from_event_times(
            pd.DataFrame({"t": time, "dead": dead, "x": filled}), {2: ("t", "dead")}
        )
        fits.append(
            model.fit(
                pm.PanelData(rows, subject="subject", time="time", state="state", exact_times=True)
            )
        )
    pooled = pm.pool(fits)
    survival = pooled.survival(0, 3, {"x": 1}, rng=rng)
    return covers(pooled.coefficients()[1:], 0.7)[0], covers(survival, np.exp(-0.45 * np.exp(0.7)))[
        0
    ]


def imputed(samples):
    covered = run(one_imputed, [(n,) for n in range(samples)])
    figure = ", ".join(map(percent, np.transpose(covered)))
    report("coverage of the effect, and of survival", figure, "92% to 98%", is_nominal(covered))


def speed(_samples):
    data, seconds = cohort(0), []
    for background, at in ((BACKGROUND, {"age": 60}), (None, None)):
        model = pm.Model(
            dict.fromkeys(ILLNESS_DEATH, SPLINE.replace("10", "5")), background=background
        )
        taken, fit = timed(
            lambda model=model: model.fit(data, preset="accurate", progress=False), 3
        )
        seconds.append(
            [taken, timed(lambda fit=fit, at=at: fit.life_expectancy(0, at=at, rng=0), 3)[0]]
        )
    for name, ours, plain in zip(("a fit", "a life expectancy"), *seconds, strict=True):
        report(
            f"{name} with a table", f"{ours:.2f} s; {ours / plain:.1f} times", 3, ours <= 3 * plain
        )
    many_birthdays(data)


def many_birthdays(data):
    model = pm.Model(dict.fromkeys(ILLNESS_DEATH, SPLINE.replace("10", "5")), background=BACKGROUND)
    fit = model.fit(data, preset="accurate", progress=False)
    people = pd.DataFrame({"age": np.random.default_rng(0).uniform(55, 66, 200)})
    for draws in (0, 1000):
        ask = partial(fit.occupancy, 0, [1, 3, 5], draws=draws, rng=0)
        together = timed(partial(ask, people), 1)[0]
        apart = timed(lambda ask=ask: [ask(people.iloc[[k]]) for k in people.index], 1)[0]
        figure = f"{together:.2f} s; {apart / together:.1f} times as fast as one by one"
        report(f"200 birthdays, {draws} draws", figure, 1, together < apart)


if __name__ == "__main__":
    main(__doc__, {"lifetime": lifetime, "imputed": imputed, "speed": speed})
