"""Simulated cohorts against closed forms and the Kolmogorov equations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ILLNESS_DEATH, kolmogorov, model, panel, simulated

import pymsmgam as pm

INVERSES = {
    "constant": (0.3, lambda e: e / 0.3),
    "weibull, singular at zero": (lambda t: 0.5 * t**-0.5, lambda e: e**2),
    "gompertz": (lambda t: 0.1 * np.exp(0.5 * t), lambda e: 2 * np.log1p(5 * e)),
    "zero, then a jump": (lambda t: np.where(t > 1.7, 2.0, 0.0), lambda e: 1.7 + e / 2),
}


@pytest.mark.parametrize("name", INVERSES)
def test_event_times_invert_the_cumulative_intensity(name):
    rate, inverse = INVERSES[name]

    def deaths(own):
        frame = pm.simulate({(1, 2): own}, 300, visits=[0, 80], exact_death=2, rng=0)
        return frame.query("state == 2")["time"].to_numpy()

    draws = deaths(1.0)  # one seed gives the same exponential draws under any rate
    assert stats.kstest(draws, "expon").pvalue > 0.001
    assert_allclose(deaths(rate), inverse(draws), atol=1e-6, rtol=1e-6)


def test_states_at_visits_follow_the_kolmogorov_equations():
    rates = {
        (1, 2): lambda t, x: 0.5 * x["risk"] * (1 + np.sin(t)),
        (2, 3): 0.6, (3, 1): lambda t: 0.1 * t, (2, 4): 0.1,
    }  # fmt: skip
    people = pd.DataFrame({"risk": np.repeat([1.0, 2.0], 5000)})
    frame = pm.simulate(rates, visits=[1, 2, 5], covariates=people, initial={1: 1, 2: 1}, rng=0)
    for risk, own in frame.groupby("risk"):
        exact = kolmogorov(
            rates, lambda t, r=risk: [0.5 * r * (1 + np.sin(t)), 0.6, 0.1 * t, 0.1], 1, 5
        )[0]
        counts = own.groupby("subject")["state"].last().value_counts().sort_index()
        assert stats.chisquare(counts, 5000 * exact[:2].mean(axis=0)).pvalue > 0.001


def test_rows_follow_the_schedule():
    rates, visits = {("well", "ill"): 1, ("ill", "dead"): 1}, [[0, 1, 50], [2, 60, 70]]
    seen = pm.simulate(rates, visits=visits, rng=0)
    assert seen.query("subject == 2")[["time", "state"]].to_numpy().tolist() == [
        [2, "well"],
        [60, "dead"],
    ]
    dated = pm.simulate(rates, visits=visits, exact_death="dead", rng=0).query("subject == 2")
    watched = pm.simulate(rates, visits=visits, exact_times=True, rng=0).query("subject == 2")
    assert watched["state"].tolist() == ["well", "ill", "dead"]
    assert dated["time"].iloc[-1] == watched["time"].iloc[-1] < 60


def test_a_fit_simulates_data_that_give_it_back(cav):
    own = model(ILLNESS_DEATH, "years", shared="ihd")
    fit = own.fit(panel(cav))
    frame = fit.simulate(
        visits=np.arange(11), covariates=pd.DataFrame({"ihd": np.arange(4000) % 2}), rng=0
    )
    again = own.fit(panel(frame), grid=0.25)
    assert (abs(again.params - fit.params) < 3.5 * np.sqrt(np.diag(again.cov))).all()


def test_a_hidden_fit_simulates_its_errors():
    errors = {(1, 2): 0.2}
    data = panel(simulated(dict.fromkeys(ILLNESS_DEATH, 0.2), 200, np.arange(5), 0, exact_death=3))
    frame = (
        model(ILLNESS_DEATH, misclassification=errors)
        .fit(data)
        .simulate(3000, visits=[0, 1, 2], rng=0)
    )
    wrong = (frame["state"] != frame["true_state"]).groupby(frame["true_state"]).mean()
    assert_allclose(wrong, [0.2, 0, 0], atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intensities": {(1, 2): lambda t: -t}}, "not a log rate"),
        ({"intensities": {(1, 2): "1"}}, "number or a function"),
        ({"intensities": {(1, 2): lambda t, x: x["age"]}}, "uses 'age'"),
        ({"visits": [1, 0]}, "increasing"),
        ({"n": None}, "Give n"),
        ({"initial": 7}, "state 7"),
        ({"exact_times": "exact"}, "exact_times must be True or False"),
        ({"exact_death": 1}, "absorbing states are 2"),
        ({"covariates": pd.DataFrame({"x": [1]})}, "row for each subject"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(pm.PymsmgamError, match=message):
        pm.simulate(**({"intensities": {(1, 2): 1}, "n": 5, "visits": [0, 1]} | options))
