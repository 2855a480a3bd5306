"""Fits that defeat other packages, and the honesty of `converged`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import (
    AT,
    FOUR_STATES,
    ILLNESS_DEATH,
    SPLINE,
    first_subjects,
    model,
    panel,
    simulated,
    timed,
    with_rows,
)

import pymsmgam as pm
from pymsmgam.inference import smoothing

PAPER = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd")
VARYING = {
    (1, 2): lambda t: 0.3 * t / (1 + t),
    (1, 3): 0.08,
    (2, 3): lambda t: 0.08 * np.exp(0.1 * t),
}


@pytest.mark.parametrize(("scale", "shift"), [(365.25, 0), (1, 2000), (1e-3, 0)])
@pytest.mark.parametrize("grid", [None, 1.0])
def test_units_of_time_do_not_matter(cav, scale, shift, grid):
    fit = PAPER.fit(panel(cav), grid=grid)
    other = PAPER.fit(
        panel(cav.assign(years=cav["years"] * scale + shift)), grid=grid and grid * scale
    )
    assert other.edf == pytest.approx(fit.edf, abs=1e-4)
    assert_allclose(
        other.transition_matrix(shift, shift + 5 * scale, AT),
        fit.transition_matrix(0, 5, AT),
        atol=1e-6,
    )


@pytest.mark.parametrize(("scale", "shift"), [(1000, 0), (0.1, 2000), (1e-9, 0), (1, 1e7)])
def test_units_of_covariates_do_not_matter(cav, fit, scale, shift):
    other = PAPER.fit(panel(cav.assign(dage=cav["dage"] * scale + shift)))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-5)
    assert other.edf == pytest.approx(fit.edf, abs=1e-4)
    assert other.cov.loc["shared:dage", "shared:dage"] * scale**2 == pytest.approx(
        fit.cov.loc["shared:dage", "shared:dage"], rel=1e-4
    )


@pytest.mark.monte_carlo
def test_every_sample_converges_and_cycles_follow_the_rule():
    own, outcomes = model(ILLNESS_DEATH, SPLINE), []
    for seed in range(25):
        frame = simulated(VARYING, 200, np.arange(16), seed, exact_death=3)
        fit = own.fit(panel(frame))
        assert fit.converged
        assert fit.gradient < 1e-3
        history = fit.history
        chosen = history["score"].idxmin() if fit.smoothing == "cycle" else history.index[-1]
        assert_allclose(history.filter(like="sp ").loc[chosen], fit.smooths()["sp"])
        if fit.smoothing == "cycle":
            assert fit.aic == pytest.approx(history["score"].min(), abs=0.02)
            days = own.fit(panel(frame.assign(years=frame["years"] * 365.25)))
            assert days.edf == pytest.approx(fit.edf, abs=1e-3)
        else:
            assert history["movement"].iloc[-1] < 1e-5
        outcomes.append(fit.smoothing)
    assert set(outcomes) == {"cycle", "fixed point"}


def test_stopping_early_is_reported(cav, monkeypatch):
    with pytest.warns(pm.ConvergenceWarning, match="max_iter"):
        fit = model(ILLNESS_DEATH, "years").fit(panel(cav), max_iter=1)
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()
    monkeypatch.setattr(smoothing, "_MOST_ROUNDS", 2)
    with pytest.warns(pm.ConvergenceWarning, match="did not settle"):
        assert not PAPER.fit(panel(cav)).converged


def test_little_smoothing_still_converges(cav):
    assert PAPER.fit(panel(cav), sp=[0.01] * 3).gradient < 1e-5


def test_some_sp_can_be_fixed(cav):
    own = pm.Model({(1, 2): SPLINE, (1, 3): "s(years, bs='cr', sp=7)", (2, 3): SPLINE})
    sp = own.fit(panel(cav), sp=[5, None, None]).smooths()["sp"]
    assert sp[:2].tolist() == [5, 7]
    assert sp[2] == pytest.approx(own.fit(panel(cav), sp=[5, 7, None]).smooths()["sp"][2])


@pytest.mark.parametrize("information", ["outer", "observed"])
def test_an_infinite_effect_is_named_and_the_fit_is_usable(cav4, information):
    with pytest.warns(pm.IdentifiabilityWarning, match="determine sex on 2-4:"):
        fit = model(FOUR_STATES, "sex").fit(panel(cav4), information=information)
    assert fit.converged
    assert fit.edf == pytest.approx(14)
    table = fit.transition_probabilities(0, 5, {"sex": [0, 1]}, rng=0)
    assert (table["upper"] - table["lower"]).max() < 0.6


@pytest.mark.parametrize("formula", ["1", SPLINE])
def test_a_transition_without_support_is_named(cav, formula):
    own = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1") | {(2, 1): formula})
    with pytest.warns(pm.IdentifiabilityWarning, match=r"\(Intercept\).* on 2-1:"):
        fit = own.fit(panel(cav))
    assert fit.converged
    # The optimum without 2-1. A smooth can do a little better, by a rate at time zero alone.
    assert -2 * fit.loglik < 2979.543765 + 1e-3
    assert fit.intensities(5, draws=0)["estimate"].iloc[-1] < 1e-6
    table = fit.transition_probabilities(0, 5, rng=0)
    assert (table["upper"] - table["lower"]).max() < 0.3


def test_a_state_that_nobody_visits_is_named(cav):
    with pytest.warns(pm.IdentifiabilityWarning, match="on 0-1"):
        assert model([(0, 1), *ILLNESS_DEATH]).fit(panel(cav)).converged


@pytest.mark.parametrize(
    ("formula", "shared", "named"),
    [
        ("dage + twice", None, "dage, twice on 1-2"),
        ("one", None, r"\(Intercept\), one on 1-2"),
        ("I(0 * one)", None, r"I\(0 \* one\) on 1-2"),
        ("dage", "dage", "dage on 2-3; dage in shared"),
        (SPLINE, "years", r"s\(years\) on 2-3; years in shared"),
        (f"years + {SPLINE}", None, r"years, s\(years\) on 1-2"),
        ("1", "1", r"\(Intercept\) in shared"),
        ("label", None, "label is constant"),
    ],
)
def test_redundant_terms_are_named(cav, formula, shared, named):
    frame = cav.assign(twice=2 * cav["dage"], one=1, label="a")
    with pytest.raises(pm.ModelError, match=named):
        model(ILLNESS_DEATH, formula, shared=shared).fit(panel(frame))


@pytest.mark.parametrize("formula", [SPLINE, "s(years, k=6) + ns(dage, 2)"])
def test_integer_weights_equal_repeated_subjects(cav, formula):
    frame = cav.assign(weight=cav["PTNUM"] % 3)
    copies = pd.concat(
        frame[frame["weight"] > i].assign(PTNUM=lambda f, i=i: 10 * f["PTNUM"] + i) for i in (0, 1)
    )
    own = model(ILLNESS_DEATH, formula)
    weighted, repeated = (
        own.fit(panel(frame, weights="weight"), criterion="reml"),
        own.fit(panel(copies), criterion="reml"),
    )
    assert_allclose(
        [weighted.loglik, weighted.edf, weighted.bic],
        [repeated.loglik, repeated.edf, repeated.bic],
        atol=1e-3,
    )
    assert_allclose(weighted.params, repeated.params, atol=1e-3)
    assert_allclose(weighted.coefficients()["se"], repeated.coefficients()["se"], rtol=1e-3)


def test_an_impossible_subject_of_weight_zero_is_ignored(cav, fit):
    rows = [
        {"PTNUM": 1, "years": t, "state": s, "weight": 0} | AT
        for t, s in ((0, 2), (40, 1), (41, 7))
    ]
    other = PAPER.fit(panel(with_rows(cav.assign(weight=1), *rows), weights="weight"))
    assert_allclose(other.params, fit.params, atol=1e-9)


def test_sandwich_sees_through_copied_subjects(cav):
    own = model(ILLNESS_DEATH, shared="ihd")
    once = own.fit(panel(cav), cluster=True)
    twice = pd.concat(
        [cav.assign(family=cav["PTNUM"]), cav.assign(family=cav["PTNUM"], PTNUM=-cav["PTNUM"])]
    )
    families = cav["PTNUM"].nunique()  # whose sandwich has a survey's factor of n / (n - 1)
    expected = once.cov * families / (families - 1)
    assert_allclose(own.fit(panel(twice), cluster="family").cov, expected, rtol=1e-3, atol=1e-7)
    assert_allclose(
        own.fit(panel(cav.assign(w=7.5), weights="w"), cluster=True).cov,
        once.cov,
        rtol=1e-3,
        atol=1e-7,
    )
    with pytest.raises(pm.DataError, match="'years' must put each subject in one cluster"):
        own.fit(panel(cav), cluster="years")


def test_sandwich_has_its_closed_form_for_one_rate():
    frame = simulated({(1, 2): lambda t: 0.1 * t}, 300, [0, 6], 0, exact_death=2)
    end = frame.groupby("PTNUM").last()
    died, fit = end["state"] == 2, model([(1, 2)]).fit(panel(frame, exact_death=2), cluster=True)
    residuals = died - end["years"] * died.sum() / end["years"].sum()
    assert fit.cov.iloc[0, 0] == pytest.approx((residuals**2).sum() / died.sum() ** 2, rel=1e-4)


def test_a_shared_smooth_makes_hazards_proportional(cav):
    own = pm.Model(
        {(1, 2): SPLINE, (1, 3): "1", (2, 3): "1"}, shared=pm.Shared(SPLINE, on=[(1, 3), (2, 3)])
    )
    fit = own.fit(panel(cav))
    rates = fit.intensities([1, 4, 9], draws=0)["estimate"].to_numpy().reshape(3, 3)
    assert np.ptp(rates[:, 2] / rates[:, 1]) < 1e-12 < np.ptp(rates[:, 1])
    assert fit.smooths()["transition"].tolist() == ["1-2", "shared(1-3, 2-3)"]


def test_causes_of_death_known_and_unknown():
    rates = {(1, 2): 0.2, (1, 3): 0.05, (1, 4): 0.1, (2, 3): 0.3, (2, 4): 0.1}
    frame = simulated(rates, 3000, np.arange(8), 4, exact_death=[3, 4])
    frame["state"] = frame["state"].mask((frame["state"] > 2) & (frame["PTNUM"] % 3 == 0), 9)
    table = (
        model(rates).fit(panel(frame, exact_death=[3, 4, 9], censored={9: [3, 4]})).coefficients()
    )
    assert (np.abs(table["estimate"] - np.log(list(rates.values()))) < 3.5 * table["se"]).all()


def test_nine_states_converge():
    graph = (
        [(i, i + 1) for i in range(1, 8)]
        + [(i + 1, i) for i in range(1, 6)]
        + [(i, 9) for i in range(1, 9)]
    )
    rates = {pair: 0.05 if pair[1] == 9 else 0.3 for pair in graph}
    frame = simulated(
        rates, 600, np.arange(8), 5, exact_death=9, initial=dict.fromkeys(range(1, 9), 1)
    )
    fit = model(graph, "s(years, bs='cr', k=4)").fit(panel(frame, exact_death=9), criterion="reml")
    assert fit.converged
    assert (
        np.median(np.abs(np.log(fit.intensities(3, draws=0)["estimate"] / list(rates.values()))))
        < 0.25
    )


@pytest.mark.monte_carlo
def test_a_hundred_thousand_intervals_recover_the_truth():
    frame = simulated(VARYING, 17_000, np.arange(16), 6, exact_death=3)
    fit = model(ILLNESS_DEATH, SPLINE).fit(panel(frame), grid=0.5)
    assert fit.state_table().to_numpy().sum() > 100_000
    assert fit.converged
    assert_allclose(
        fit.intensities(5, draws=0)["estimate"], [0.25, 0.08, 0.08 * np.exp(0.5)], rtol=0.12
    )
    assert "grid=" not in fit.summary()


def test_short_intervals_bring_no_note_about_frozen_rates():
    frame = simulated(VARYING, 150, np.arange(0, 8, 0.05), 7, exact_death=3)
    assert "grid=" not in model(ILLNESS_DEATH, "years").fit(panel(frame)).summary()


def test_a_row_that_may_be_a_stay_or_a_jump_is_flagged():
    frame = simulated(dict.fromkeys(ILLNESS_DEATH, 0.2), 50, [0, 3], 8, exact_times=True)
    frame["state"] = frame["state"].mask((frame["years"] == 3) & (frame["state"] == 1), 99)
    with pytest.warns(pm.DataWarning, match="unit of time"):
        model(ILLNESS_DEATH).fit(panel(frame, exact_times=True, censored={99: [1, 2]}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sp": [1, 2]}, "needs 3"),
        ({"sp": [1, 2, -1]}, "zero or more"),
        ({"sp": [1, 2, np.nan]}, "finite"),
        ({"criterion": "gcv"}, "'ubre', 'reml'"),
        ({"information": "x"}, "'outer'"),
        ({"method": "x"}, "'auto'"),
        ({"grid": 0}, "positive step"),
        ({"grid": [3, 1]}, "increasing"),
        ({"grid": [99]}, "No cut point"),
        ({"grid": 1e-9}, "limit"),
        ({"grid": 2e-5}, "pieces, and the limit"),
        ({"threads": 0}, "positive"),
    ],
)
def test_bad_options_and_sizes_are_refused(cav, options, message):
    with pytest.raises(pm.ModelError, match=message):
        PAPER.fit(panel(first_subjects(cav, 300)), **options)


def test_too_many_states_or_coefficients_are_refused(cav):
    with pytest.raises(pm.ModelError, match="limit is 50"):
        model([(i, i + 1) for i in range(60)])
    with pytest.raises(pm.ModelError, match="limits are 3000"):
        model(ILLNESS_DEATH, "te(years, dage, k=c(300, 40))").fit(panel(cav))


def test_an_error_that_never_happens_is_named_with_its_own_remedy(cav):
    with pytest.warns(pm.IdentifiabilityWarning, match="1 read as 2.*Leave an error"):
        model(ILLNESS_DEATH, misclassification=[(1, 2)]).fit(
            panel(cav.assign(first=cav["years"] == 0), known_state="first")
        )


@pytest.mark.parametrize("deaths", [[5.0], [5.0, 5.001]])
def test_a_rate_that_few_subjects_carry_has_its_standard_error(deaths):
    """Their scores are zero at the estimate, or nearly."""
    rows = [(i, t, s) for i, end in enumerate(deaths) for t, s in ((0, 1), (2, 2), (end, 3))]
    frame = pd.DataFrame([*rows, (9, 0, 1), (9, 9, 1)], columns=["subject", "time", "state"])
    fit = model([(1, 2), (2, 3)]).fit(timed(frame))
    assert fit.coefficients()["se"][1] == pytest.approx(len(deaths) ** -0.5, rel=1e-3)
