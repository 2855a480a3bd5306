"""Rewards, next states and samples, against closed forms, msm, an ODE solver and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import (
    AT,
    FOUR_STATES,
    ILLNESS_DEATH,
    generator,
    in_r,
    model,
    panel,
    rate_function,
    square,
    with_coefficients,
)

import pymsmgam as pm

pytestmark = pytest.mark.filterwarnings("ignore::pymsmgam.ExtrapolationWarning")


def test_constant_rates_agree_with_msm(cav4):
    fit = model(FOUR_STATES).fit(panel(cav4))
    q = generator(FOUR_STATES, np.exp(fit.params), 4)
    theirs = in_r(
        """m <- do.call(msm::msm, envir = asNamespace("msm"), list(state ~ years, msm::cav$PTNUM,
            data = msm::cav, qmatrix = matrix(q$q, 4), fixedpars = TRUE))
        list(time = c(msm::totlos.msm(m, tot = 10, discount = 0.03)),
             visits = c(msm::envisits.msm(m, tot = 10, discount = 0.03)),
             following = unclass(msm::pnext.msm(m, ci = "none")$estimates)[1:3, ])""",
        q=pd.DataFrame({"q": q.T.ravel()}),
    )
    options = {"discount": 0.03, "draws": 0}
    for state in (1, 2, 3):
        spent = fit.rewards(0, 10, per_time={state: 1}, **options)["estimate"][0]
        entries = fit.rewards(
            0, 10, per_move={p: 1 for p in FOUR_STATES if p[1] == state}, **options
        )
        assert spent == pytest.approx(theirs["time"][state - 1], rel=1e-4)
        assert entries["estimate"][0] == pytest.approx(theirs["visits"][state - 1], rel=1e-4)
    assert_allclose(
        np.nan_to_num(square(fit.next_state_probabilities(0, draws=0))), theirs["following"]
    )


def test_closed_forms(cav):
    fit = with_coefficients(model(ILLNESS_DEATH).fit(panel(cav)), np.log([0.1, 0.05, 0.2]))
    ill = (0.6 - 0.2 * 3) / 0.23
    found = fit.rewards(
        0, per_time={1: 0.9, 2: 0.6}, per_move={(1, 2): 5, (2, 3): -3}, discount=0.03, draws=0
    )
    assert_allclose(found["estimate"], [(0.9 + 0.1 * (5 + ill)) / 0.18, ill], atol=1e-12)
    until_two = fit.rewards(0, per_time={2: pm.Steps({0: 1, 2: 0})}, draws=0)["estimate"][1]
    assert until_two == pytest.approx(-np.expm1(-0.4) / 0.2)
    assert fit.rewards(0, per_time={3: -1}, draws=0)["estimate"].tolist() == [-np.inf] * 2
    ends = fit.next_state_probabilities(1, 4, draws=0)["estimate"]
    assert_allclose(ends, -np.expm1([-0.45, -0.45, -0.6]) * [2 / 3, 1 / 3, 1])


def test_smooth_rates_and_values_agree_with_an_ode_solver_and_a_simulation(fit):
    rates, values = (
        rate_function(fit, AT, 0, 10),
        {"per_time": {1: lambda t: 1 - t / 20, 2: 0.5}, "per_move": {(1, 2): np.cos}},
    )

    def slopes(t, y):
        earning = y[0] * (1 - t / 20 + rates(t)[0] * np.cos(t)) + 0.5 * y[1]
        return np.r_[
            y[:3] @ generator(ILLNESS_DEATH, rates(t), 3), earning * np.exp(-0.05 * (t - 1))
        ]

    exact = solve_ivp(slopes, (1, 9), [1, 0, 0, 0], rtol=1e-10, atol=1e-12).y[3, -1]
    assert fit.rewards(1, 9, AT, **values, discount=0.05, draws=0)["estimate"][0] == pytest.approx(
        exact, abs=2e-6
    )

    paths = fit.simulate(4000, visits=[1, 9], covariates=AT, exact_times=True, rng=0)
    second = paths.groupby("PTNUM")["state"].nth(1).value_counts(normalize=True)
    assert_allclose(
        fit.next_state_probabilities(1, 9, AT, draws=0)["estimate"][:2], second[[2, 3]], atol=0.025
    )


def test_samples_match_across_quantities(fit):
    options = {"at": AT, "versus": AT | {"ihd": 0}, "samples": True, "rng": 1, "draws": 200}
    life, spent = (
        fit.life_expectancy(0, 12, **options),
        fit.rewards(0, 12, per_time={1: 2, 2: 2}, **options),
    )
    assert_allclose(spent["value"], 2 * life["value"], atol=1e-4)
    table = fit.life_expectancy(0, 12, **(options | {"samples": False}))
    assert_allclose(life.groupby("from_state")["value"].quantile(0.025), table["lower"])


@pytest.mark.filterwarnings("ignore:The rates vary too fast")
@pytest.mark.parametrize("end", [5, 40])
@pytest.mark.monte_carlo
def test_draws_are_as_accurate_as_stated(fit, end):
    """Each draw in turn is made the estimate, which is solved to 1e-6 on a mesh of its own."""
    thetas = fit._record.draws(30, np.random.default_rng(2))[:, 1:].T
    drawn = fit.transition_probabilities(0, end, AT, samples=True, rng=2, draws=30)["value"]
    exact = [
        with_coefficients(fit, own).transition_matrix(0, end, AT).to_numpy().ravel()
        for own in thetas
    ]
    errors = np.abs(drawn.to_numpy().reshape(9, -1).T - exact).max(axis=1)
    assert np.median(errors) < 1e-5
    assert errors.max() < 1e-3


def test_bad_values_are_refused(fit):
    for values, message in (
        ({}, "Give per_time"),
        ({"per_time": [1, 2]}, "Give per_time"),
        ({"per_time": {7: 1}}, "names the state 7"),
        ({"per_move": {(2, 1): 1}}, r"names \(2, 1\)"),
        ({"per_time": {1: "1"}}, "value of 1 must be one finite number"),
        ({"per_time": {1: lambda t: t * np.nan}}, "function must be one finite number"),
    ):
        with pytest.raises(pm.ModelError, match=message):
            fit.rewards(0, 5, AT, **values)
