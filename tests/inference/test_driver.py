"""The driver: models that once climbed the error of their mesh, the budget, and refits."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from support import FOUR_STATES, ILLNESS_DEATH, SPLINE, first_subjects, model, panel, simulated

import pymsmgam as pm
from pymsmgam.inference import driver, refit
from pymsmgam.inference.budget import Budget, Stage
from pymsmgam.inference.estimate import Stop
from pymsmgam.inference.marginal_likelihood import MarginalSearch
from pymsmgam.likelihood import collapsed, continuous

SPIKY = pm.Model(dict.fromkeys(FOUR_STATES, "1") | {(1, 4): "s(years)", (1, 2): "sex + s(dage)"})


@cache
def spiky_fit():
    """The last death, at year 19.5, invites a spike in the hazard of 1-4."""
    return SPIKY.fit(panel(pm.datasets.load("cav")), preset="accurate")


def by_ode_solver(fit, frame, covariates=()):
    """log L of four-state data. All intervals are solved as one system, each on its own clock."""
    opening = frame[frame["PTNUM"] == frame["PTNUM"].shift(-1)]
    closing = frame[frame["PTNUM"] == frame["PTNUM"].shift(1)]
    start, length = opening["years"].to_numpy(), np.diff(frame["years"])[opening.index]
    source, target = np.transpose(FOUR_STATES) - 1
    design, theta, count = fit._record.design, fit.params.to_numpy()[:, None], len(start)
    held = {name: opening[name].to_numpy(float) for name in covariates}

    # mgcv's own columns on a fine grid of time, which no table or mesh of the fit has touched.
    def log_rates(columns, n):
        matrices = design.matrices(design.rates, columns, n)
        return design.predict(design.rates, matrices, theta, n)[:, :, 0]

    grid = np.linspace(0, frame["years"].max(), 2001)
    first = {name: np.full(len(grid), values[0]) for name, values in held.items()}
    in_time = CubicSpline(grid, log_rates(first | {"years": grid}, len(grid)), axis=1)
    at_zero = log_rates(held | {"years": 0 * start}, count) - in_time(0)[:, None]

    def flows(share, p):
        return np.exp(in_time(start + share * length) + at_zero) * p.reshape(4, count)[source]

    def slopes(share, p):
        return ((np.eye(4)[target] - np.eye(4)[source]).T @ flows(share, p) * length).ravel()

    initial = np.eye(4)[opening["state"] - 1].T.ravel()
    p = solve_ivp(slopes, (0, 1), initial, "DOP853", rtol=1e-10, atol=1e-13, t_eval=[1]).y[:, 0]
    end = closing["state"].to_numpy() - 1
    density = flows(1, p)[target == 3].sum(axis=0)
    return np.log(np.where(end == 3, density, p.reshape(4, count)[end, np.arange(count)])).sum()


@pytest.mark.filterwarnings("ignore::pymsmgam.OptimumWarning")
def test_a_smooth_on_a_sparse_hazard_converges_to_the_ode_solvers_likelihood(cav4):
    fit = spiky_fit()
    assert fit.converged
    assert fit.loglik == pytest.approx(-1921.1, abs=0.3)
    assert fit.edf == pytest.approx(16.4, abs=0.3)
    exact = by_ode_solver(fit, cav4, ["sex", "dage"])
    assert abs(fit.loglik - exact) < 2 * fit.loglik_error < 0.01


@pytest.mark.parametrize("formula", ["s(years)", "years"])
def test_time_on_all_seven_transitions(cav4, formula):
    fit = model(FOUR_STATES, formula).fit(panel(cav4), preset="accurate")
    assert fit.converged
    assert fit.loglik == pytest.approx(by_ode_solver(fit, cav4), abs=0.01)
    assert fit.evaluations < 1000


@pytest.mark.parametrize("budget", [1, 12, 40, 70])
def test_a_small_budget_gives_a_fit_and_a_warning_and_loses_nothing(cav4, budget, tmp_path):
    before = cav4.copy()
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = SPIKY.fit(panel(cav4), preset="accurate", budget=budget)
    (said,) = (str(x.message) for x in caught if x.category is pm.ConvergenceWarning)
    assert f"budget of {budget} evaluations ran out during the" in said
    assert any(f" on {label}." in said for label in fit.transitions.values())
    assert "larger budget=" in said
    assert not fit.converged
    assert fit.evaluations <= budget < spiky_fit().evaluations
    assert fit.loglik == pytest.approx(by_ode_solver(fit, cav4, ["sex", "dage"]), abs=0.01)
    assert fit.loglik > {1: -2100, 12: -1945, 40: -1925, 70: -1925}[budget]
    assert fit.occupancy(0, 5, {"sex": 0, "dage": 30}, draws=0)["estimate"].sum() == pytest.approx(
        1
    )
    fit.save(tmp_path / "fit.json")
    assert pm.load(tmp_path / "fit.json").evaluations == fit.evaluations
    assert "NOT CONVERGED" in fit.summary()
    pd.testing.assert_frame_equal(cav4, before)


def test_a_budget_that_is_just_enough_changes_nothing(cav):
    paper = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd")
    for preset in ("paper", "accurate"):
        fit = paper.fit(panel(cav), preset=preset)
        assert paper.fit(panel(cav), preset=preset, budget=fit.evaluations).params.equals(
            fit.params
        )
    with pytest.raises(pm.ModelError, match="budget must be a positive whole number"):
        paper.fit(panel(cav), budget=0)


@pytest.mark.usefixtures("few_draws")
def test_the_budget_covers_the_pilot_and_the_profile_of_a_frailty(cav):
    frail = model(ILLNESS_DEATH, "years", subjects=pm.Frailty([(1, 2)]))
    data = panel(first_subjects(cav, 150))
    with warnings.catch_warnings(action="ignore"):
        whole = frail.fit(data)
    for budget, stage in ((5, "the first climb"), (whole.evaluations - 1, "the profile limits")):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = frail.fit(data, budget=budget)
        assert any(f"ran out during {stage}" in str(x.message) for x in caught)
        assert fit.evaluations <= budget
        assert "Frailty" in fit.summary()
    assert fit.params.equals(whole.params)
    assert_allclose(fit.random_effects()["upper"], whole.random_effects()["upper"], rtol=0.3)


def test_progress_is_told_of_each_stage_and_of_all_the_work(cav):
    fit = model(ILLNESS_DEATH, SPLINE).fit(panel(cav), preset="accurate")
    heard, settings = [], fit._record.settings
    budget = Budget(report=lambda stage, amount: heard.append((stage, amount)))
    likelihood = fit._context(None).first_likelihood()
    driver.estimate(likelihood, settings.sp, "marginal", budget=budget, starts=None)
    assert list(dict.fromkeys(stage for stage, _ in heard)) == list(Stage)[:4]
    assert sum(amount for _, amount in heard) == budget.used


def test_a_likelihood_without_bound_stops_and_names_its_transition():
    """The one death comes after all other follow-up, so an ever steeper hazard explains it."""
    rows = [(k, time, 1) for k in range(20) for time in (0, 1 + k / 20)] + [(20, 0, 1), (20, 3, 2)]
    data = panel(pd.DataFrame(rows, columns=["PTNUM", "years", "state"]), exact_death=2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = model([(1, 2)], "years").fit(data, preset="accurate")
    assert any("years on 1-2: the estimate has run towards inf" in str(x.message) for x in caught)
    intercept, slope = fit.params
    ends = np.r_[1 + np.arange(20) / 20, 3]
    exposure = (np.exp(intercept + slope * ends) - np.exp(intercept)).sum() / slope
    assert fit.loglik == pytest.approx(intercept + 3 * slope - exposure, abs=0.01)


def test_steps_that_no_mesh_can_follow_are_taken_back(cav4, monkeypatch):
    monkeypatch.setattr(continuous, "_MOST_ROUNDS", 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = SPIKY.fit(panel(cav4), preset="accurate", sp=[1, 1e-4], starts=1)
    assert any("s(years) on 1-4 runs towards a spike" in str(x.message) for x in caught)
    assert not fit.converged
    assert abs(fit.loglik - by_ode_solver(fit, cav4, ["sex", "dage"])) < max(
        2 * fit.loglik_error, 1
    )


def test_no_smoothing_step_is_taken_from_a_failed_climb(cav, monkeypatch):
    gradients, step = [], MarginalSearch.step

    def watched(search, optimiser):
        gradients.append(optimiser.gradient / search.tolerance)
        step(search, optimiser)

    monkeypatch.setattr(MarginalSearch, "step", watched)
    paper = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd")
    with pytest.warns(pm.ConvergenceWarning, match=r"s\(years\) on"):
        assert not paper.fit(panel(cav), preset="accurate", max_iter=1).converged
    paper.fit(panel(cav), preset="accurate")
    assert 0 < max(gradients) < 1


@pytest.mark.filterwarnings("ignore::pymsmgam.OptimumWarning")
def test_refits_begin_on_the_fits_mesh_and_check_their_error():
    fit = spiky_fit()
    context, settings = fit._context(None), fit._record.settings
    likelihood, point = context.at_optimum()
    assert len(likelihood.quadrature.mesh) > len(context.first_likelihood().quadrature.mesh)
    assert point.loglik == pytest.approx(fit.loglik, abs=1e-7)

    again = settings.refit(fit.params.to_numpy(), fit._record.all_sp, refit.RESAMPLE_SLACK)
    kept = replace(again, detached=True).attempt(likelihood.detached)
    assert kept.stop is Stop.AT_MAXIMUM
    assert 0 < kept.error < 0.05

    # On the first mesh a worker finds that it cannot be accurate, so the work comes back.
    def loglik(how, first, _):
        refitted = how.attempt(lambda: first)
        return refitted if isinstance(refitted, str) else (how.detached, refitted.point.loglik)

    ((detached, value),) = again.each(loglik, context.first_likelihood(), [0], None, False, "")
    assert not detached
    assert value == pytest.approx(fit.loglik, abs=0.05)


def test_intervals_that_are_alike_are_computed_once_with_the_same_results(monkeypatch):
    rates = {(1, 2): lambda t, x: 0.2 * np.exp(np.sin(t) + x["x"]), (2, 1): 0.3, (2, 3): 0.2}
    people = pd.DataFrame({"x": np.arange(900) % 2})
    frame = simulated(rates, None, np.arange(9), 0, covariates=people, exact_death=3)
    frame["weight"] = 1 + frame["PTNUM"] % 3 / 2
    frame.loc[(frame.index % 97 == 5) & (frame["years"] > 0) & (frame["state"] < 3), "state"] = 99
    data = panel(frame, weights="weight", censored={99: [1, 2]})
    relapsing = pm.Model({(1, 2): "s(years, bs='cr', k=6) + x", (2, 1): "1", (2, 3): "1"})

    def results():
        fit = relapsing.fit(data, preset="accurate", cluster=True)
        kind = type(fit._context(None).likelihood)
        return kind, fit.params, fit.cov, fit.bootstrap(2, rng=0).replicates, fit.decode()["p_2"]

    kind, *once = results()
    monkeypatch.setattr(collapsed, "_FEWEST_INTERVALS", 10**9)
    other, *each = results()
    assert kind is collapsed.Collapsed is not other
    for ours, theirs in zip(once, each, strict=True):
        assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3)
