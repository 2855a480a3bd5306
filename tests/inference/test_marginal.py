"""Smoothing by the marginal likelihood, its intervals, and the tests of terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    AT,
    ILLNESS_DEATH,
    SPLINE,
    accurate_fit,
    in_r,
    model,
    panel,
    simulated,
    with_rows,
)

import pymsmgam as pm
from pymsmgam.inference.significance import weighted_chi_square


@pytest.mark.parametrize("seed", range(4))
def test_sp_equals_that_of_a_poisson_gam(seed):
    frame = simulated({(1, 2): lambda t: 0.2 * np.exp(np.sin(t))}, 600, [0, 8], seed, exact_death=2)
    end, edges = frame.groupby("PTNUM").last(), np.linspace(0, 8, 41)
    cells = pd.DataFrame(
        {
            "years": edges[:-1] + 0.1,
            "events": np.histogram(end["years"][end["state"] == 2], edges)[0],
            "risk": np.clip(end["years"].to_numpy()[:, None] - edges[:-1], 0, 0.2).sum(axis=0),
        }
    )
    own = pm.Model({(1, 2): SPLINE}, knots={"years": np.linspace(0, 8, 10)})
    fit = own.fit(panel(frame, exact_death=2), preset="accurate", grid=0.2)
    theirs = in_r(
        """
        g <- mgcv::gam(events ~ s(years, bs = "cr") + offset(log(risk)), stats::poisson, d,
            method = "REML", knots = list(years = seq(0, 8, length.out = 10)))
        list(rates = unname(stats::fitted(g)) / d$risk, edf = sum(g$edf))
        """,
        d=cells,
    )
    assert fit.edf == pytest.approx(theirs["edf"][0], abs=0.1)
    assert_allclose(
        fit.intensities(cells["years"], draws=0)["estimate"], theirs["rates"], rtol=0.02
    )


def test_intervals_and_aic_allow_for_sp_even_on_a_line(cav):
    fit = accurate_fit()
    assert (fit.converged, fit.smoothing) == (True, "fixed point")
    assert "preset 'accurate'" in fit.summary()
    assert fit.transition_matrix(0, 5, AT).loc[2, 2] == pytest.approx(0.69, abs=0.04)
    known = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd").fit(
        panel(cav), preset="accurate", sp=fit.smooths()["sp"], starts=1
    )
    assert_allclose(known.params, fit.params, atol=0.01)
    assert fit.smooths()["edf"][0] < 1.01
    wider = fit.smooth_curve("1-2", "s(years)")["se"] / known.smooth_curve("1-2", "s(years)")["se"]
    assert wider.min() > 0.99 and wider.median() > 1.1
    assert known.aic == pytest.approx(-2 * known.loglik + 2 * known.edf)
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * fit.aic_df)
    assert fit.edf + 1 < fit.aic_df < len(fit.params)


def test_a_saved_fit_keeps_its_intervals(cav, tmp_path):
    fit = accurate_fit()
    fit.save(tmp_path / "fit.json")
    loaded = pm.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary()
    assert loaded.optima.equals(fit.optima)
    assert loaded.survival(0, 5, AT, draws=50, rng=1).equals(
        fit.survival(0, 5, AT, draws=50, rng=1)
    )
    assert loaded.influence(panel(cav))["loglik"].sum() == pytest.approx(fit.loglik, abs=0.01)


def test_a_hazard_with_one_early_event_does_not_dive():
    frame = simulated({(1, 2): 0.1}, 60, [0, 10], 1, exact_times=True)
    frame = pd.concat([frame, pd.DataFrame({"PTNUM": 0, "years": [0, 0.3], "state": [1, 3]})])
    own = pm.Model({(1, 2): "1", (1, 3): "s(years, bs='cr', k=5)"})
    fit = own.fit(panel(frame, exact_times=True), preset="accurate")
    assert "a weak prior" in fit.summary()
    assert fit.intensities(8, draws=0)["estimate"][1] > 1e-5


@pytest.mark.parametrize("value", [0.5, 5.0, 12.0, 60.0])
def test_the_weighted_chi_square_tail(value):
    assert weighted_chi_square(np.full(5, 0.3), 0.3 * value) == pytest.approx(
        stats.chi2.sf(value, 5), rel=0.02
    )
    weights, squares = np.array([1, 0.4, 0.1]), np.random.default_rng(0).chisquare(1, (3, 200_000))
    assert weighted_chi_square(weights, value / 8) == pytest.approx(
        (weights @ squares > value / 8).mean(), rel=0.07
    )


def test_a_random_effect_is_tested_as_in_a_poisson_gam():
    rng, people = np.random.default_rng(4), pd.DataFrame({"centre": np.arange(500) % 20})
    effects = 0.2 * rng.normal(size=20)
    rates = {(1, 2): lambda t, x: 0.2 * np.exp(effects[x["centre"]])}
    frame = simulated(rates, None, [0, 8], rng, covariates=people, exact_times=True)
    fit = model([(1, 2)], "s(factor(centre), bs='re')").fit(
        panel(frame, exact_death=None, exact_times=True), preset="accurate"
    )
    theirs = in_r(
        """d$centre <- factor(d$centre)
        summary(mgcv::gam(state - 1 ~ s(centre, bs = "re") + offset(log(years)), stats::poisson, d,
            method = "REML"))$s.pv""",
        d=frame.groupby("PTNUM").last(),
    )
    assert stats.norm.isf(fit.smooths()["p_value"][0]) == pytest.approx(
        stats.norm.isf(theirs[0]), abs=0.15
    )


def test_few_clusters_are_warned_of(cav):
    with pytest.warns(pm.ApproximationWarning, match="only 5 clusters"):
        model(ILLNESS_DEATH).fit(panel(cav.assign(centre=cav["PTNUM"] % 5)), cluster="centre")


def test_knots_at_the_events_follow_an_early_peak():
    def peaked(t):
        return 0.01 + 3 * np.exp(-(((t - 0.3) / 0.1) ** 2))

    visits = [[0, end] for end in np.linspace(5, 30, 400)]
    frame = simulated({(1, 2): peaked, (1, 3): 0.05}, None, visits, 1, exact_times=True)
    data, formulas = (
        panel(frame, exact_times=True),
        {(1, 2): "s(years, k=8)", (1, 3): "s(years, k=4)"},
    )
    check = pm.Model(formulas).fit(data, preset="accurate").check_k()
    assert check["enough"].tolist() == [False, True]
    assert "knots={'years': 'events'}" in check["advice"][0]

    fit = pm.Model(
        {(1, 2): "s(years, bs='cr', k=8)", (1, 3): "s(years, bs='cr', k=4)"},
        knots={"years": "events"},
    ).fit(data, preset="accurate")
    assert fit.intensities(0.3, draws=0)["estimate"][0] == pytest.approx(3, rel=0.25)
    for slot, state, k in zip(fit._record.design.smooths, (2, 3), (8, 4), strict=True):
        knots = np.quantile(frame["years"][frame["state"] == state], np.linspace(0, 1, k))
        assert_allclose(slot.basis.recipe["smooth"][".value"]["xp"], knots)
    with pytest.raises(pm.ModelError, match="bs='cr'"):
        model([(1, 2), (1, 3)], "s(years, bs='ps')", knots={"years": "events"}).fit(data)


def test_extrapolation_beyond_a_transition_is_named():
    rates = {(1, 2): lambda t: 0.5 * (t > 5), (1, 3): 0.05, (2, 3): 0.3}
    data = panel(simulated(rates, 300, [0, 10], 1, exact_times=True), exact_times=True)
    fit = pm.Model({(1, 2): "1", (1, 3): "1", (2, 3): "s(years, k=4)"}).fit(data, preset="accurate")
    for predict in (lambda: fit.survival(0, 8, draws=0), lambda: fit.intensities(1, draws=0)):
        with pytest.warns(pm.ExtrapolationWarning, match="at risk of 2-3 only for years from 5"):
            predict()
    assert fit.survival(5, 8, draws=0)["estimate"].between(0, 1).all()


def test_a_wild_upper_limit_is_named():
    frame = simulated({(1, 2): 0.3}, 150, [0, 12], 3, exact_times=True)
    frame = with_rows(frame, *({"PTNUM": 0, "years": t, "state": 1} for t in (0, 20)))
    fit = model([(1, 2)], "s(years, k=6)").fit(panel(frame, exact_death=2), grid=0.5, sp=[1e-3])
    with pytest.warns(pm.ExtrapolationWarning) as found:
        table = fit.life_expectancy(0, rng=1, draws=200)
    assert table["upper"][0] > 10 * table["estimate"][0]
    assert any("upper limits rest on rates" in str(own.message) for own in found)


def test_a_slope_without_curvature_does_not_inflate_the_errors_of_other_terms(cav):
    own = pm.Model({(1, 2): "s(years) + ihd", (1, 3): "dage", (2, 3): "1"})
    fit = own.fit(panel(cav), preset="accurate")
    known = own.fit(panel(cav), preset="accurate", sp=list(fit.smooths()["sp"]))
    assert_allclose(fit.coefficients()["se"], known.coefficients()["se"], rtol=0.1)
    assert fit.aic_df < fit.edf + 2
