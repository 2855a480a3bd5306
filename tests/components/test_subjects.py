"""Frailties, stayers and levels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from components.conformance import Case
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from support import (
    FOUR_STATES,
    ILLNESS_DEATH,
    assert_derivatives,
    fev,
    fev_panel,
    from_survival,
    in_r,
    model,
    panel,
    timed,
)

import pymsmgam as pm

CHAIN = [(1, 2), (2, 3), (3, 4)]


@cache
def psor(subjects=None):
    data = pm.PanelData(pm.datasets.load("psor"), subject="ptnum", time="months", state="state")
    return model(CHAIN, subjects=subjects).fit(data, preset="accurate")


@cache
def lung(level):
    outcomes = {"fev": pm.Outcome("normal", shared="acute", level=level)}
    return model(ILLNESS_DEATH, outcomes=outcomes).fit(
        fev_panel(fev().assign(days=lambda d: d["days"] / 365.25))
    )


def assert_near(actual, expected):
    assert np.all(
        np.abs(np.subtract(actual, expected)) <= np.maximum(0.005, 0.005 * np.abs(expected))
    ), actual


def test_a_frailty_on_psor():
    fit = psor(pm.Frailty())
    assert_allclose([-2 * psor().loglik, -2 * fit.loglik], [1246.015, 1224.8945], atol=0.02)
    assert_near(fit.coefficients()["estimate"], [-2.4997, -2.1421, -1.7577])
    (row,) = fit.random_effects().itertuples()
    assert row.term == "frailty"
    assert_near(row.sd, 0.958)
    assert 0 < fit.loglik_error < 0.002
    for limit in (row.lower, row.upper):
        assert 2 * (fit.loglik - psor(pm.Frailty(sd=limit)).loglik) == pytest.approx(3.84, abs=0.1)
    p_value = special.chdtrc(1, 2 * (fit.loglik - psor().loglik)) / 2
    assert pm.compare_fits(psor(), fit)["p_value"].iloc[1] == pytest.approx(p_value, rel=1e-3)
    assert f"p = {p_value:.2g}" in " ".join(fit.summary().split())


def test_forecasts_with_a_frailty_are_right_to_four_decimals():
    fit, z = psor(pm.Frailty()), np.linspace(-7, 7, 71)
    rates = np.exp(fit.coefficients()["estimate"].to_numpy())
    speeds = np.exp(fit.random_effects()["sd"][0] * z)[:, None, None]
    generators = speeds * (np.diag(rates, 1) - np.diag([*rates, 0]))
    found = fit.forecast([20], draws=0).set_index("subject").filter(like="p_")
    for subject, rows in list(fit._data.frame.groupby("ptnum"))[:60]:
        states, posterior = rows["state"].to_numpy() - 1, stats.norm.pdf(z)
        for gap, before, after in zip(np.diff(rows["months"]), states, states[1:], strict=False):
            posterior *= linalg.expm(generators * gap)[:, before, after]
        expected = posterior @ linalg.expm(generators * 20)[:, states[-1]] / posterior.sum()
        assert_allclose(found.loc[subject], expected, atol=1e-4)


def test_stayers_on_psor():
    fit = psor(pm.Stayers())
    assert -2 * fit.loglik == pytest.approx(1237.577, abs=0.02)
    assert_near(fit.stayers(rng=0)["estimate"], 0.197)
    stayer, moved = (
        fit.subject_effects()["stayer"],
        fit.decode().groupby("subject")["observed"].nunique() > 1,
    )
    assert stayer[moved.to_numpy()].max() < 1e-12
    assert stayer.mean() == pytest.approx(0.197, abs=0.002)
    assert fit.transition_matrix(0, 50, {"stayer": True}).loc[1, 1] == 1


def test_a_boundary_fit_converges_in_silence():
    fit = model(FOUR_STATES, subjects=pm.Frailty()).fit(panel(pm.datasets.load("cav")))
    assert fit.converged
    assert -2 * fit.loglik == pytest.approx(3968.798, abs=0.02)
    (row,) = fit.random_effects().itertuples()
    assert row.lower == 0
    assert row.sd < 0.005 < 0.1 < row.upper < 0.6


def test_kidney_against_glmer():
    kidney = from_survival("kidney").assign(female=lambda d: d["sex"] - 1)
    theirs = in_r(
        """fit <- lme4::glmer(status ~ female + I(age / 10) + offset(log(time)) + (1 | id), d,
        poisson, nAGQ = 25); unname(c(lme4::fixef(fit) / c(1, 1, 10), lme4::getME(fit,
        "theta")))""",
        d=kidney,
    )
    rows = []
    for subject, (one, two) in ((n, list(x.itertuples())) for n, x in kidney.groupby("id")):
        middle = 1 + one.status  # the spells lie end to end, and an event changes the state
        rows += [
            (subject, 0, 1, one.female, one.age),
            (subject, one.time, middle, one.female, two.age),
        ]
        rows += [(subject, one.time + two.time, middle + two.status, one.female, two.age)]
    frame = pd.DataFrame(rows, columns=["subject", "time", "state", "female", "age"])
    fit = model(CHAIN[:2], "0", shared="1 + female + age", subjects=pm.Frailty()).fit(timed(frame))
    ours = [*fit.coefficients()["estimate"], *fit.random_effects()["sd"]]
    assert -2 * fit.loglik == pytest.approx(667.490, abs=0.02)
    assert_near(ours[1:], [-1.35123, 0.00447, 0.57487])
    assert_allclose(ours, theirs, atol=2e-3)


@pytest.mark.monte_carlo
def test_a_level_on_fev():
    plain, fit = lung(False), lung(True)
    assert_allclose([-2 * plain.loglik, -2 * fit.loglik], [50464.979, 46751.315], atol=0.02)
    assert_near(fit.random_effects().set_index("term").loc["level(fev)", "sd"], 16.75)
    assert_near(
        fit.fitted_outcomes({"acute": 0, "level(fev)": 0}, draws=0)["estimate"],
        [97.18, 10.93, 53.65, 12.28],
    )
    assert_near(
        [x.coefficients().set_index("term").loc["acute", "estimate"] for x in (plain, fit)],
        [-8.79, -5.10],
    )
    assert_near(fit.intensities(1, draws=0)["estimate"], [0.1933, 0.0336, 0.3226])


@pytest.mark.parametrize("subjects", [pm.Frailty(sd=0), pm.Stayers(share=0)])
def test_an_effect_fixed_at_zero_gives_the_plain_model(subjects):
    fit, plain = psor(subjects), psor()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert_allclose(fit.cov, plain.cov, rtol=1e-3, atol=1e-6)
    assert_allclose(fit.transition_matrix(0, 9), plain.transition_matrix(0, 9), atol=1e-5)


def test_averaged_predictions_match_a_large_simulation():
    fit, rng, n = (
        psor((pm.Frailty(sd=0.8), pm.Stayers(share=0.15))),
        np.random.default_rng(0),
        400_000,
    )
    rates = np.exp(fit.params.to_numpy())[:, None] * np.exp(0.8 * rng.normal(size=n))
    moves = (rng.exponential(size=(3, n)) / rates).cumsum(axis=0)
    moves[:, rng.random(n) < 0.15] = np.inf
    state = (moves < 12).sum(axis=0)
    assert_allclose(fit.occupancy(0, 12, draws=0)["estimate"], np.bincount(state) / n, atol=0.003)
    assert fit.life_expectancy(0, 12, draws=0)["estimate"][0] == pytest.approx(
        np.minimum(moves[2], 12).mean(), abs=0.02
    )
    hazards = [(rates[k] * np.isfinite(moves[0]))[state == k].mean() for k in range(3)]
    assert_allclose(fit.intensities(12, draws=0)["estimate"], hazards, rtol=0.015)
    own = fit.simulate(40_000, visits=[0, 12], rng=1).query("months == 12")
    assert_allclose(np.bincount(own["state"] - 1) / 40_000, np.bincount(state) / n, atol=0.01)
    given = fit.transition_matrix(0, 12, {"frailty": 0.5, "stayer": False}).loc[1, 1]
    assert given == pytest.approx(np.exp(-12 * np.exp(fit.params.iloc[0] + 0.5)))


def test_a_forecast_uses_what_the_history_says_of_the_frailty():
    fit, z = psor(pm.Frailty()), np.linspace(-7, 7, 401)
    rate = np.exp(fit.params.iloc[0] + fit.random_effects()["sd"][0] * z)
    lasting = [np.exp(-(z**2) / 2 - rate * t).sum() for t in (0, 5, 20, 25)]
    frame = pd.DataFrame({"ptnum": [1, 2, 2], "months": [0, 0, 20], "state": 1})
    data = pm.PanelData(frame, subject="ptnum", time="months", state="state")
    assert_allclose(
        fit.forecast(5, data)["p_1"], [lasting[1] / lasting[0], lasting[3] / lasting[2]], atol=5e-4
    )


@pytest.mark.monte_carlo
def test_estimated_multipliers_and_two_normal_effects():
    rng, people = (
        np.random.default_rng(0),
        pd.DataFrame({"u": np.random.default_rng(1).normal(size=60)}),
    )
    rates = {(1, 2): lambda t, x: 0.4 * np.exp(x["u"]), (2, 1): lambda t, x: 0.5 * np.exp(-x["u"])}
    frame = pm.simulate(rates, visits=np.arange(8.0), covariates=people, rng=rng)
    frame["y"] = rng.normal(frame["state"] + rng.normal(size=61)[frame["subject"]])
    frailty = pm.Frailty({(1, 2): 1, (2, 1): "estimate"})
    both = model(rates, subjects=frailty, outcomes={"y": pm.Outcome("normal", level=True)})
    fit = both.fit(pm.PanelData(frame, subject="subject", time="time", state="state"))
    assert_derivatives(fit._context(None).likelihood)
    table = fit.random_effects()
    assert ((table["lower"] < 1) & (table["upper"] > 1)).all()
    multiplier = fit.params["frailty on 2-1:(Intercept)"] / table["sd"][0]
    held = model(rates, subjects=pm.Frailty({(1, 2): 1, (2, 1): multiplier})).fit(fit._data)
    assert held.random_effects()["sd"][0] == pytest.approx(table["sd"][0], abs=0.005)
    assert_allclose(fit.subject_effects()["frailty"], held.subject_effects()["frailty"], atol=0.01)


def test_what_cannot_be_estimated_is_said():
    level = pm.Outcome("normal", level=True)
    with pytest.raises(pm.ModelError, match="2 normal effects"):
        model(CHAIN, subjects=pm.Frailty(), outcomes={"a": level, "b": level})
    frame = pm.simulate({(1, 2): 0.3}, 200, visits=[0, 5], exact_times=True, rng=0)
    with pytest.warns(pm.PymsmgamWarning) as caught:
        pm.Model({(1, 2): "s(time, k=5)"}, subjects=pm.Frailty()).fit(timed(frame))
    assert any("can mimic" in str(x.message) for x in caught)


def test_checks_and_plots_run():
    frame = psor(pm.Frailty()).simulate(150, visits=np.arange(0, 16, 3), rng=0)
    data = pm.PanelData(frame, subject="ptnum", time="months", state="state")
    fit = model(CHAIN, subjects=pm.Frailty()).fit(data)
    table = fit.check_counts(1, replicates=3, rng=0).table
    assert table["expected"].sum() == pytest.approx(table["observed"].sum())
    assert pm.plot.subject_effects(fit)[0].get_ylabel() == "frailty"


def test_a_frailty_with_smooths_on_a_refined_mesh():
    data, formula = psor()._data, "s(months, bs='cr', k=6)"
    plain, fit = (
        model(CHAIN, formula, subjects=x).fit(data, preset="accurate", sp=[5] * 3)
        for x in (None, pm.Frailty())
    )
    assert fit.converged
    assert fit.loglik > plain.loglik
    assert_derivatives(fit._context(None).likelihood.finer())


def test_a_frailty_beside_collinear_columns_can_be_joined_to_its_data_again():
    case = Case(["subjects", "levels"])
    fit = case.model().fit(case.data(case.cohort(40)))
    assert fit.influence()["loglik"].sum() == pytest.approx(fit.loglik, abs=0.02)


def test_rounding_does_not_bring_back_the_nodes_from_before_a_scan():
    likelihood, point = psor(pm.Frailty())._context(None).at_optimum()
    integral, gamma = likelihood.integral, likelihood.coordinates.to_gamma @ point.phi
    before, scanned = integral.whole(2), integral.whole(9)
    integral.known = [(gamma, before), (np.nextafter(gamma, np.inf), scanned)]
    assert np.isin(scanned, integral.weighed(gamma, likelihood.offsets).nodes).all()
