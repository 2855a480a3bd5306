"""The exact likelihood, against quadrature by other means."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import (
    FOUR_STATES,
    ILLNESS_DEATH,
    SPLINE,
    first_subjects,
    generator,
    kolmogorov,
    model,
    panel,
    simulated,
)  # fmt: skip

import pymsmgam as pm


def by_solve_ivp(frame, graph, rates, death):
    """``rates(t, row)`` gives the intensities after a row."""
    total, rows = 0.0, frame.to_dict("records")
    for a, b in pairwise(rows):
        if a["PTNUM"] == b["PTNUM"]:
            p = kolmogorov(graph, lambda t, a=a: rates(t, a), a["years"], b["years"])[0]
            if b["state"] == death:
                p = p @ generator(graph, rates(b["years"], a), death)
            total += np.log(p[a["state"] - 1, b["state"] - 1])
    return total


def test_the_reference_model_reaches_the_better_of_its_two_maxima(cav):
    own = model(ILLNESS_DEATH, "years", shared="dage + ihd")
    with pytest.warns(pm.OptimumWarning, match="second maximum.*years on 1-3"):
        fit = own.fit(panel(cav), preset="accurate")
    assert -2 * fit.loglik == pytest.approx(2870.0277, abs=0.01)
    assert abs(fit.loglik + 2870.0277 / 2) < 2 * fit.loglik_error < 0.004
    assert_allclose(-2 * fit.optima["loglik"], [2870.0277, 2871.4034], atol=0.01)
    assert "second maximum" in fit.summary()
    searched = own.fit(panel(cav), grid="exact", starts=6).optima
    assert_allclose(searched["loglik"][:2], fit.optima["loglik"], atol=0.005)
    assert searched["starts"].sum() == 6
    assert len(own.fit(panel(cav), grid="exact", starts=1).optima) == 1


@settings(max_examples=4)
@given(st.integers(3, 5), st.integers(0, 1000))
def test_equals_solve_ivp_on_random_graphs_with_cycles(size, seed):
    rng = np.random.default_rng(seed)
    graph = [
        (i, j)
        for i in range(1, size)
        for j in range(1, size + 1)
        if abs(j - i) == 1 or (i != j and rng.random() < 0.3)
    ]
    frame = simulated(
        dict.fromkeys(graph, 0.4), 12, np.cumsum(rng.uniform(0.5, 2, 4)), rng, exact_death=size
    )
    with warnings.catch_warnings(action="ignore"):
        fit = model(graph, "0 + offset(-sin(2 * years))", shared="1 + years").fit(
            panel(frame, exact_death=size), grid="exact"
        )

    def rates(t, _):
        return np.full(len(graph), np.exp(fit.params @ [1, t] - np.sin(2 * t)))

    assert fit.loglik == pytest.approx(by_solve_ivp(frame, graph, rates, size), abs=0.003)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(years >= 2.3)", lambda t, row: t >= 2.3),
        ("I(dage + years > 31.7)", lambda t, row: row["dage"] + t > 31.7),
        ("floor(years / 2.1)", lambda t, row: np.floor(t / 2.1)),
        ("age", lambda t, row: row["dage"] + t),
    ],
)
@pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning")  # of eight subjects
def test_jumps_and_rising_covariates(cav, term, value):
    frame = first_subjects(cav, 8).assign(age=lambda d: d["dage"] + d["years"])
    fit = model(ILLNESS_DEATH, shared=term).fit(panel(frame, rising="age"), grid="exact")

    def rates(t, row):
        return np.exp(fit.params.to_numpy()[:3] + fit.params.iloc[3] * value(t, row))

    assert fit.loglik == pytest.approx(by_solve_ivp(frame, ILLNESS_DEATH, rates, 3), abs=0.002)


@pytest.mark.parametrize("shape", [0.5, 2])
def test_a_weibull_hazard_has_its_closed_form(shape):
    rates = {(1, 2): lambda t: 0.3 * shape * t ** (shape - 1)}
    frame = simulated(rates, 300, [0, 3], 1, exact_times=True)
    fit = model([(1, 2)], "log(years)").fit(
        panel(frame, exact_death=None, exact_times=True), grid="exact"
    )
    (level, slope), end = fit.params, frame.groupby("PTNUM").last()
    events = (end["state"] == 2) * (level + slope * np.log(end["years"]))
    exposure = np.exp(level) * end["years"] ** (slope + 1) / (slope + 1)
    assert fit.loglik == pytest.approx((events - exposure).sum(), abs=0.004)


@pytest.mark.filterwarnings("ignore::pymsmgam.PymsmgamWarning")
def test_hidden_states_and_weights_agree_with_a_fine_grid(cav4):
    frame = first_subjects(cav4, 60).assign(weight=lambda d: 1 + d["PTNUM"] % 2)
    frame.loc[(frame.index % 5 == 2) & (frame["state"] < 3), "state"] = 99
    own = model(FOUR_STATES, shared="years", misclassification={(1, 2): 0.05, (2, 1): "1"})
    data = panel(frame, censored={99: [1, 2]}, weights="weight")
    exact, fine = own.fit(data, grid="exact"), own.fit(data, grid=0.02)
    assert exact.loglik == pytest.approx(fine.loglik, abs=0.02)
    assert_allclose(exact.decode()["p_2"], fine.decode()["p_2"], atol=0.003)


def test_constant_rates_need_no_mesh(cav):
    own = model(ILLNESS_DEATH, shared="dage")
    exact, frozen = own.fit(panel(cav), preset="accurate"), own.fit(panel(cav))
    assert exact.loglik == pytest.approx(frozen.loglik, abs=1e-8)
    assert exact.loglik_error == 0


def test_a_rising_covariate_must_rise(cav):
    with pytest.raises(pm.DataError, match=r"'dage' .* rises by 0"):
        panel(cav, rising="dage")


def test_frozen_rates_warn_only_where_they_matter(cav):
    spline = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd")
    with pytest.warns(pm.ApproximationWarning, match=r"moved by \d+%.*preset='accurate'"):
        spline.fit(panel(cav))
    assert not issubclass(pm.ApproximationWarning, pm.PymsmgamWarning)
    rates = dict.fromkeys(ILLNESS_DEATH, lambda t: 0.1 * np.exp(0.1 * t))
    short = simulated(rates, 200, np.arange(0, 8, 0.1), 1, exact_death=3)
    with warnings.catch_warnings(action="error"):
        assert "preset 'paper'" in spline.fit(panel(cav), preset="paper").summary()
        model(ILLNESS_DEATH, shared="dage").fit(panel(cav))
        model(ILLNESS_DEATH, "years").fit(panel(short))


def test_an_argument_overrides_its_preset(cav):
    own = model(ILLNESS_DEATH, "s(years, bs='cr', k=4)")
    changed = own.fit(panel(cav), preset="accurate", grid=None, criterion="reml")
    spelt = own.fit(panel(cav), criterion="reml", information="observed")
    pd.testing.assert_frame_equal(changed.cov, spelt.cov)
    with pytest.raises(pm.ModelError, match="preset must be one of"):
        own.fit(panel(cav), preset="exact")
    with pytest.raises(pm.ModelError, match="starts"):
        own.fit(panel(cav), starts=0)


def test_fits_on_different_grids_are_not_ranked(cav):
    own, constant = model(ILLNESS_DEATH, "years"), model(ILLNESS_DEATH).fit(panel(cav))
    frozen, gridded = own.fit(panel(cav)), own.fit(panel(cav), grid=2)
    with pytest.warns(pm.ApproximationWarning, match="differ in their grid"):
        assert pm.compare_fits(frozen, gridded)[["delta_aic", "p_value"]].isna().all(axis=None)
    with warnings.catch_warnings(action="error"):
        assert pm.compare_fits(constant, gridded)["p_value"].iloc[1] < 0.001
