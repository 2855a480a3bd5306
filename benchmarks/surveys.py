"""Population-based expectancies from ageing surveys: their cover, and what they cost.

python benchmarks/surveys.py [speed cover tests] [--samples 300]
"""

import numpy as np
import pandas as pd
from ordinary import report_fits, report_ratio
from scipy import integrate, linalg
from speed import report, timed
from studies import covers, main, percent, run

import pymsmgam as pm

STRATA, RHO, LAST_AGE, AGES = 31, 0.3, 100, [65, 75, 85]
WAVES = np.arange(0.0, 9, 2)
# The rate at 75 for men, its slope in age, and the log hazard ratio of women.
RATES = {
    (1, 2): (0.045, 0.085, 0.25),
    (1, 3): (0.025, 0.095, -0.55),
    (2, 1): (0.16, -0.04, -0.1),
    (2, 3): (0.13, 0.06, -0.45),
}
MODEL = pm.Model(dict.fromkeys(RATES, "s(time) + sex"))


def rate(pair, age, woman):
    level, slope, effect = RATES[pair]
    return level * np.exp(slope * (age - 75) + effect * woman)


def among_living(age, woman):
    onset, death, recovery, late = (rate(pair, age, woman) for pair in RATES)
    return np.array([[-onset - death, onset], [recovery, -recovery - late]])


def cohort(woman):
    """From an age at which everyone is healthy: the shares in each state, and their integrals."""

    def slopes(age, y):
        return np.r_[y[:2] @ among_living(age, woman), y[:2]]

    return integrate.solve_ivp(
        slopes, (20, LAST_AGE), [1, 0, 0, 0], rtol=1e-10, atol=1e-13, dense_output=True
    ).sol


def true_expectancies():
    """By sex, age and living state."""
    return np.ravel(
        [(at(LAST_AGE) - at(a))[2:] / at(a)[:2].sum() for at in map(cohort, (0, 1)) for a in AGES]
    )


def survey(people, rng, strata=STRATA):
    """A wide file. Men and the old are oversampled, and the two clusters of a stratum differ."""
    woman, entry = (rng.random(people) < 0.4) * 1, rng.uniform(62, 90, people)
    stratum, half = np.arange(people) % strata, np.arange(people) // strata % 2
    local = np.exp(rng.normal(scale=0.12, size=(strata, 2)))[stratum, half]
    alive = np.where(woman, cohort(1)(entry)[:2], cohort(0)(entry)[:2])
    visits = entry[:, None] + WAVES + np.pad(rng.uniform(-0.3, 0.3, (people, 4)), ((0, 0), (1, 0)))
    rates = {
        pair: lambda t, x, pair=pair: rate(pair, t, x["woman"]) * x["local"] ** (pair == (1, 2))
        for pair in RATES
    }
    long = pm.simulate(
        rates,
        visits=list(visits),
        covariates={"woman": woman, "local": local},
        initial=1 + (rng.random(people) < alive[1] / alive.sum(axis=0)),
        exact_death=3,
        rng=rng,
    )
    living = long[long["state"] < 3].assign(wave=lambda d: d.groupby("subject").cumcount() + 1)
    living = living[(living["wave"] == 1) | (rng.random(len(living)) > 0.12)]
    wide = living.pivot(index="subject", columns="wave", values=["state", "time"])
    wide.columns = [f"{'adl' if name == 'state' else 'age'}{wave}" for name, wave in wide.columns]
    weight = (1 + 0.8 * woman) * np.exp(-0.03 * (entry - 75)) * 1000
    signs = linalg.hadamard(2 ** int(np.log2(strata) + 1))[:, 1 + stratum] * (2 * half - 1)
    described = {
        "died": long[long["state"] == 3].set_index("subject")["time"],
        "traced": visits[:, -1],
        "sex": np.where(woman, "women", "men"),
        "weight": weight,
    }
    replicates = {f"rep{r}": weight * (1 + (1 - RHO) * x) for r, x in enumerate(signs, 1)}
    return pd.concat(
        [wide.assign(**described), pd.DataFrame(replicates, wide.index)], axis=1
    ).reset_index()


def as_panel(wide):
    long = pm.from_waves(
        wide, states="adl{wave}", times="age{wave}", death="died", last_contact="traced"
    )
    return pm.PanelData(long, subject="subject", time="time", state="state", weights="weight")


def fitted(model, data):
    design = pm.Replicates("rep{}", "fay", rho=RHO)
    return model.fit(data, preset="accurate", replicates=design, progress=False)


def one_survey(seed):
    rng = np.random.default_rng([seed, 29])
    fit, at = fitted(MODEL, as_panel(survey(3000, rng))), {"sex": ["men", "women"]}
    found = {}
    for initial in ("observed by sex", "period"):
        table = fit.time_in_states(AGES, LAST_AGE, at, initial=initial, rng=rng).query(
            "to_state < 3"
        )
        found[initial] = covers(table, true_expectancies())
    return found


def cover(samples):
    results = run(one_survey, [(seed,) for seed in range(samples)])
    for initial in results[0]:
        covered = np.reshape([x[initial] for x in results], (samples, 2, len(AGES), 2))
        for sex, own in zip(("men", "women"), covered.swapaxes(0, 1), strict=True):
            for state, name in enumerate(("healthy", "disabled")):
                shares = own[:, :, state].mean(axis=0)
                report(
                    f"{initial}: {name} years of {sex} at {AGES}",
                    ", ".join(percent(x) for x in own[:, :, state].T),
                    "92% to 98%",
                    ((shares >= 0.92) & (shares <= 0.98)).all(),
                )


def one_null(seed):
    rng = np.random.default_rng([seed, 5])
    wide = survey(2000, rng).assign(region=rng.choice(list("abc"), 2000), z=rng.normal(size=2000))
    fit = fitted(pm.Model(dict.fromkeys(RATES, "time + sex + region + s(z, k=5)")), as_panel(wide))
    tests = {
        "a factor on every transition": fit.test("region"),
        "a factor on one": fit.test("region", on=[(1, 2)]),
        "a factor alike on all": fit.test("region", equal=True),
        "a smooth on every transition": fit.test("z"),
        "a smooth alike on two": fit.test("z", on=[(1, 3), (2, 3)], equal=True),
    }
    return {name: table["p_value"][0] for name, table in tests.items()}


def tests(samples):
    results = pd.DataFrame(run(one_null, [(seed,) for seed in range(samples)]))
    for name, p in results.items():
        report(
            f"size at 5%: {name}", percent(p < 0.05), "3% to 7%", 0.03 <= (p < 0.05).mean() <= 0.07
        )


def speed(_samples):
    rng = np.random.default_rng(0)
    wide = survey(3000, rng, strata=79).assign(degree=rng.integers(2, size=3000))
    wide["weight"] /= (mean := wide["weight"].mean())
    wide[wide.filter(like="rep").columns] /= mean
    data, model = as_panel(wide), pm.Model(dict.fromkeys(RATES, "s(time) + sex + degree"))
    design = pm.Replicates([f"rep{r}" for r in range(1, 81)], "fay", rho=RHO, scale=1 / (80 * 0.49))
    linear = pm.Model(dict.fromkeys(RATES, "time + sex + degree"))
    for name, own in (("smooths", model), ("straight lines", linear)):
        for preset in ("accurate", "paper"):
            options = {"preset": preset, "progress": False}
            alone = timed(lambda own=own, options=options: own.fit(data, **options), 3)[0]
            seconds = timed(
                lambda own=own, options=options: own.fit(data, replicates=design, **options), 3
            )[0]
            report_ratio(f"80 replicate weights: {name}, {preset}", seconds, alone, 20)

    fit = model.fit(data, preset="accurate", progress=False)
    at = {"sex": ["men", "women"] * 2, "degree": [0, 0, 1, 1]}
    for initial in (None, "observed", "period"):
        for end in (LAST_AGE, np.inf):
            seconds = timed(
                lambda i=initial, end=end: fit.time_in_states(
                    np.arange(60, 96), end, at, initial=i
                ),
                3,
            )[0]
            report_fits(
                f"36 ages and 4 groups with limits, initial={initial}, to {end}", seconds, 30
            )


if __name__ == "__main__":
    main(__doc__, {"speed": speed, "cover": cover, "tests": tests})
