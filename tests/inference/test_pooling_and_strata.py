"""Imputed data and survey designs."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import from_survival, in_r, timed

import pymsmgam as pm
from pymsmgam.inference.pooling import barnard_rubin


def lung(**columns):
    frame = from_survival("lung").assign(
        dead=lambda d: d["status"] - 1, years=lambda d: d["time"] / 365.25, **columns
    )
    frame = frame.drop(columns="time").rename(columns={"meal.cal": "calories"})
    return frame, pm.from_event_times(frame, {2: ("years", "dead")})


@cache
def imputed(formula):
    frame, fits = lung()[0], []
    for seed in range(5):
        filled = frame["calories"].fillna(
            frame["calories"]
            .dropna()
            .sample(len(frame), replace=True, random_state=seed)
            .reset_index(drop=True)
        )
        rows = pm.from_event_times(frame.assign(calories=filled), {2: ("years", "dead")})
        fits.append(pm.Model({(1, 2): formula}).fit(timed(rows), preset="accurate"))
    return fits


def test_the_degrees_of_freedom_of_barnard_and_rubin():
    df, _ = barnard_rubin(5, np.array([17.50901 + 1.2 * 4.9135453]), np.array([4.9135453]), 22)
    assert df[0] == pytest.approx(12.20835, abs=1e-5)


def test_pool_against_mice():
    fits = imputed("sex + calories")
    each = pd.DataFrame([fit.coefficients().iloc[2] for fit in fits])[["estimate", "se"]]
    theirs = in_r(
        "with(mice::pool.scalar(d$estimate, d$se^2, n = 228, k = 3), c(qbar, sqrt(t), df, fmi))",
        d=each,
    )
    table = pm.pool(fits).coefficients()
    assert_allclose(table.loc[2, ["estimate", "se", "df", "fmi"]].astype(float), theirs, rtol=1e-6)


def test_predictions_come_from_the_mixture_when_bases_differ(tmp_path):
    fits, at = imputed("s(time, bs='cr', k=5) + s(calories, bs='cr', k=5)"), {"calories": 1500}
    pooled = pm.pool(fits)
    logs = np.log([fit.intensities(1, at, draws=0)["estimate"][0] for fit in fits])
    assert pooled.intensities(1, at, draws=0)["estimate"][0] == pytest.approx(np.exp(logs.mean()))
    draws = np.concatenate(
        [
            fit.survival(0, 1, at, draws=2000, samples=True, rng=k)["value"]
            for k, fit in enumerate(fits)
        ]
    )
    limits = pooled.survival(0, 1, at, draws=10_000, rng=0)[["lower", "upper"]].iloc[0]
    assert_allclose(limits, np.quantile(draws, [0.025, 0.975]), atol=0.01)
    assert len(pooled.smooths()) == len(pm.plot.smooths(pooled)) == 2
    pooled.save(tmp_path / "fit.json")
    again = pm.load(tmp_path / "fit.json")
    assert "Rubin's rules, over 5" in again.summary() == pooled.summary()
    assert_frame_equal(*(x.survival(0, 1, at, rng=0) for x in (pooled, again)))


def test_unlike_fits_are_refused():
    fits, rows = imputed("sex + calories"), lung()[1]
    with pytest.raises(pm.ModelError, match="another model"):
        pm.pool([fits[0], imputed("sex")[0]])
    with pytest.warns(pm.DataWarning, match="pm.pool"):
        partial = pm.Model({(1, 2): "sex + calories"}).fit(timed(rows), preset="accurate")
    with pytest.raises(pm.DataError, match="other subjects"):
        pm.pool([fits[0], partial])


def test_the_stratified_sandwich_against_svyglm():
    rng = np.random.default_rng(0)
    frame, rows = lung(
        w=rng.uniform(1, 9, 228), psu=rng.integers(3, size=228), stratum=np.arange(228) % 12
    )
    model, data = pm.Model({(1, 2): "sex + age"}), timed(rows, weights="w")
    for cluster, ids in (("psu", "~psu"), (None, "~1")):
        fit = model.fit(data, cluster=cluster, strata="stratum")
        theirs = in_r(
            f"""design <- survey::svydesign({ids}, strata = ~stratum, weights = ~w,
              data = d, nest = TRUE)
            unname(coef(summary(survey::svyglm(dead ~ sex + age + offset(log(years)), design,
              family = stats::quasipoisson(), epsilon = 1e-12)))[, 1:2])""",
            d=frame[["dead", "sex", "age", "years", "w", "psu", "stratum"]],
        )
        assert_allclose(fit.coefficients()[["estimate", "se"]], theirs, rtol=1e-4)
    fit = model.fit(data, cluster="psu", strata="stratum")
    assert "within strata of stratum" in fit.summary()
    assert_allclose(
        fit.bootstrap(300, rng=0).coefficients()["se"], fit.coefficients()["se"], rtol=0.2
    )
    with pytest.raises(pm.DataError, match="only one cluster.*label that no other.*merge"):
        model.fit(data, cluster="stratum", strata="stratum")
