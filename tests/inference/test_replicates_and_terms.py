"""Replicate weights against R's survey package, weights by wave, and tests of whole terms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ILLNESS_DEATH, assert_derivatives, from_survival, in_r, model, panel

import pymsmgam as pm

KINDS = {
    "fay": ('type = "Fay", fay.rho = 0.3', {"rho": 0.3}),
    "brr": ('type = "BRR"', {}),
    "jackknife": ('type = "JKn"', {}),
    "bootstrap": ('type = "subbootstrap", replicates = 30', {}),
}
DEATH = pm.Model({(1, 2): "age + male + band"})


@cache
def people():
    frame = from_survival("mgus2").assign(male=lambda d: 1.0 * (d["sex"] == "M"))
    return frame.assign(
        w=2 - frame["male"],
        stratum=frame["id"] % 8,
        psu=frame["id"] // 8 % 2,
        band=pd.cut(frame["dxyr"], [0, 1980, 1988, 2000], labels=list("abc"), ordered=False),
        years=frame["futime"] / 12,
    )[["id", "age", "male", "band", "w", "stratum", "psu", "years", "death"]]


@cache
def by_survey(kind):
    """A death under a constant rate has the likelihood of a Poisson count."""
    return in_r(
        f"""set.seed(1)
        design <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
        design <- survey::as.svrepdesign(design, {KINDS[kind][0]})
        g <- survey::svyglm(death ~ age + male + band + offset(log(years)), design,
                            family = quasipoisson(), control = list(epsilon = 1e-12))
        list(weights = unname(weights(design, "analysis")), estimate = unname(coef(g)),
             se = unname(survey::SE(g)), df = survey::degf(design) + 0,
             wald = c(survey::regTermTest(g, ~band, df = Inf)$chisq))""",
        d=people(),
    )


def deaths(replicates, **options):
    frame = pd.concat([people(), pd.DataFrame(replicates).add_prefix("rep")], axis=1)
    rows = pd.concat(
        [
            frame.assign(time=0.0, state=1),
            frame.assign(time=frame["years"], state=1 + frame["death"]),
        ]
    )
    options = {"weights": "w", "exact_death": 2} | options
    return pm.PanelData(rows, subject="id", time="time", state="state", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_replicate_weights_agree_with_the_survey_package(kind, tmp_path):
    theirs = by_survey(kind)
    design = pm.Replicates("rep{}", kind, **KINDS[kind][1])
    fit = DEATH.fit(deaths(theirs["weights"]), replicates=design, preset="accurate")
    table = fit.coefficients()
    assert_allclose(table["estimate"], theirs["estimate"], rtol=1e-5)
    assert_allclose(table["se"], theirs["se"], rtol=1e-3)
    assert (table["df"] == theirs["df"].item()).all()
    test, df = fit.test("band").iloc[0], theirs["df"].item()
    assert test["statistic"] == pytest.approx(theirs["wald"].item(), rel=3e-3)
    assert test["p_value"] == pytest.approx(
        stats.f.sf(test["statistic"] * (df - 1) / (2 * df), 2, df - 1)
    )
    fit.save(tmp_path / "fit.json")
    assert pm.load(tmp_path / "fit.json").summary() == fit.summary()
    assert "replicate weights; limits from t on 8 df" in " ".join(fit.summary().split())


def test_a_quantitys_limits_follow_the_replicates():
    weights = by_survey("fay")["weights"]
    fit = DEATH.fit(deaths(weights), replicates=pm.Replicates("rep{}", "fay", rho=0.3))
    at = {"age": 70, "male": 1, "band": "b"}
    refits = [DEATH.fit(deaths(weights, weights=f"rep{r}")) for r in range(weights.shape[1])]
    logs = np.log([x.life_expectancy(0, at=at, draws=0)["estimate"].item() for x in refits])
    half = stats.t.ppf(0.975, 8) * logs.std() / 0.7
    found = np.log(fit.life_expectancy(0, at=at, draws=20_000, rng=0)[["lower", "upper"]].iloc[0])
    assert np.ptp(found) / 2 == pytest.approx(half, rel=0.03)


def test_weights_that_do_not_suit_their_description_are_caught():
    weights = by_survey("fay")["weights"]
    factors, fay = weights / people()[["w"]].to_numpy(), pm.Replicates("rep{}", "fay", rho=0.3)
    with pytest.raises(pm.DataError, match="combined=False"):
        DEATH.fit(deaths(factors), replicates=fay)
    with pytest.raises(pm.DataError, match=r"PanelData\(weights=\)"):
        DEATH.fit(deaths(weights, weights=None), replicates=fay)
    with pytest.warns(pm.DataWarning, match="vary 0.49 times as much"):
        DEATH.fit(deaths(weights), replicates=pm.Replicates("rep{}", "brr"))
    with pytest.raises(pm.DataError, match="'rep0' is missing, negative or infinite for subject 1"):
        DEATH.fit(
            deaths(np.where(np.arange(len(weights))[:, None], weights, np.nan)), replicates=fay
        )
    with pytest.raises(pm.DataError, match="scale="):
        DEATH.fit(deaths(weights), replicates=pm.Replicates("rep{}", "jackknife"))
    whole = DEATH.fit(deaths(weights), replicates=fay)
    as_factors = pm.Replicates("rep{}", "fay", rho=0.3, combined=False)
    assert_allclose(DEATH.fit(deaths(factors), replicates=as_factors).cov, whole.cov, rtol=1e-6)
    with pytest.raises(pm.ModelError, match="would ignore the design"):
        whole.bootstrap()


def test_the_scale_of_a_surveys_weights_does_not_bear_on_its_smooths(cav):
    signs = np.random.default_rng(0).choice([-1, 1], (cav["PTNUM"].max() + 1, 6))[cav["PTNUM"]]

    def fitted(scale):
        columns = {f"r{k}": scale * (1 + x / 2) for k, x in enumerate(signs.T)}
        data = panel(cav.assign(w=scale, **columns), weights="w")
        design = pm.Replicates("r{}", "fay", rho=0.5)
        return model(ILLNESS_DEATH, "s(years, k=5)").fit(data, replicates=design)

    assert_allclose(fitted(4000.0).smooths()["edf"], fitted(1.0).smooths()["edf"], rtol=1e-4)


@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_weights_by_wave_are_those_of_each_run_between_known_states(cav, preset):
    rng, later = np.random.default_rng(0), cav["PTNUM"].duplicated()
    frame = cav.assign(
        w=rng.choice([0, 0.5, 1, 2.5], len(cav)),
        state=cav["state"].mask(later & (cav["state"] < 3) & (rng.random(len(cav)) < 0.15), 99),
    )
    known = frame["state"] != 99
    frame["run"] = known.cumsum()
    ends = frame[known & later].assign(run=lambda d: d["run"] - 1)
    runs = pd.concat([frame, ends]).assign(
        w=lambda d: d["run"].map(frame[known].set_index("run")["w"])
    )
    own, censored = model(ILLNESS_DEATH, "years + dage"), {99: [1, 2]}
    fit = own.fit(panel(frame, weights="w", censored=censored), preset=preset, cluster=True)
    apart = pm.PanelData(
        runs,
        subject="run",
        time="years",
        state="state",
        exact_death=3,
        censored=censored,
        weights="w",
    )
    reference = own.fit(apart, preset=preset, cluster="PTNUM")
    assert fit.loglik == pytest.approx(reference.loglik, abs=5e-3)
    assert_allclose(fit.params, reference.params, atol=2e-3)
    assert_allclose(fit.coefficients()["se"], reference.coefficients()["se"], rtol=5e-3)
    assert_derivatives(fit._context(None).likelihood)
    with pytest.raises(pm.DataError, match="'w' changes for .* hidden states"):
        model(ILLNESS_DEATH, misclassification=[(1, 2), (2, 1)]).fit(
            panel(frame, weights="w", censored=censored)
        )


def wald(fit, weights):
    values = weights @ fit.params
    return values @ np.linalg.solve(weights @ fit.cov.to_numpy() @ weights.T, values)


def test_whole_terms_and_their_equality_are_wald_tests(cav):
    frame = cav.assign(donor=pd.cut(cav["dage"], [-1, 20, 35, 99], labels=list("abc")))
    fit = model(ILLNESS_DEATH, "donor + ihd + s(years, k=5)").fit(panel(frame))
    rows = np.eye(len(fit.params))[fit.params.index.str.contains("donor")]
    every = fit.test("donor").iloc[0]
    assert (every["statistic"], every["df"]) == (pytest.approx(wald(fit, rows)), 6)
    assert every["p_value"] == pytest.approx(stats.chi2.sf(wald(fit, rows), 6))
    equal = fit.test("donor", on=[(1, 2), "2-3"], equal=True).iloc[0]
    assert (equal["statistic"], equal["df"]) == (pytest.approx(wald(fit, rows[:2] - rows[4:])), 2)
    table = fit.test_terms().set_index(["transition", "term"])
    assert table["statistic"]["1-3", "donor"] == pytest.approx(wald(fit, rows[2:4]))
    assert table["statistic"]["all", "donor"] == every["statistic"]
    assert_allclose(table["p_value"].xs("s(years)", level=1)[:3], fit.smooths()["p_value"])
    assert fit.test("years")["statistic"].item() == table["statistic"]["all", "s(years)"]
    with pytest.raises(pm.ModelError, match="no term 'donnor'.*Did you mean 'donor'"):
        fit.test("donnor")
    with pytest.raises(pm.ModelError, match="only one set of coefficients"):
        model(ILLNESS_DEATH, shared="ihd").fit(panel(frame)).test("ihd", equal=True)


def test_pooled_tests_follow_li_raghunathan_and_rubin(cav):
    rng, fits = np.random.default_rng(0), []
    for _ in range(5):
        noise = rng.normal(scale=6, size=cav["PTNUM"].max() + 1)[cav["PTNUM"]]
        frame = cav.assign(dage=cav["dage"] + noise)
        fits.append(
            pm.Model({(1, 2): "s(dage, k=4)", (1, 3): "dage", (2, 3): "dage"}).fit(panel(frame))
        )
    pooled, names = pm.pool(fits, df_complete=1e9), ["1-3:dage", "2-3:dage"]
    each = np.array([x.params[names] for x in fits])
    within = np.linalg.inv(np.mean([x.cov.loc[names, names] for x in fits], axis=0))
    increase = 1.2 * np.trace(np.cov(each.T) @ within) / 2
    d1 = each.mean(axis=0) @ within @ each.mean(axis=0) / (2 * (1 + increase))
    df = 4 + (8 - 4) * (1 + (1 - 2 / 8) / increase) ** 2
    ours = pooled.test("dage", on=[(1, 3), (2, 3)]).iloc[0]
    assert_allclose([ours["statistic"] / 2, ours["df_residual"]], [d1, df], rtol=1e-4)
    assert ours["p_value"] == pytest.approx(stats.f.sf(d1, 2, df))
    one = pooled.test("dage", on=(1, 3))["p_value"].item()
    assert one == pytest.approx(pooled.coefficients().query("term == 'dage'")["p_value"].iloc[0])
    # Each imputation's smooth has a basis of its own, and their mean effect is what is tested.
    smooth = pooled.test("dage", on=(1, 2))["statistic"].item()
    each = [x.test("dage", on=(1, 2))["statistic"].item() for x in fits]
    assert 0.4 * np.mean(each) < smooth < max(each)
