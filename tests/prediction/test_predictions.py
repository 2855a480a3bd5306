"""Quantities under rates that vary with time, their intervals, and bad requests."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm
from support import (
    AT,
    FOUR_STATES,
    ILLNESS_DEATH,
    generator,
    kolmogorov,
    model,
    panel,
    paper_fit,
    rate_function,
    simulated,
    square,
)

import pymsmgam as pm

OTHER = {"dage": 50, "ihd": 0}


@cache
def recovering():
    own = model(FOUR_STATES, "s(years, bs='cr', k=5)", shared="dage")
    return own.fit(panel(pm.datasets.load("cav")), sp=[20.0] * 7)


def without(rates, closed):
    """The rates with no way out of some states."""
    return lambda t: rates(t) * [start not in closed for start, _ in FOUR_STATES]


@pytest.mark.parametrize("discount", [0.0, 0.05])
def test_smooth_rates_agree_with_an_ode_solver(discount):
    fit, at = recovering(), {"dage": 30}
    p, spent, entries = kolmogorov(FOUR_STATES, rate_function(fit, at, 1, 12), 1, 12, discount)
    options = {"discount": discount, "draws": 0}
    assert_allclose(fit.transition_matrix(1, 12, at), p, atol=1e-6, rtol=0)
    assert_allclose(square(fit.time_in_states(1, 12, at, **options)), spent, atol=1e-6, rtol=0)
    assert_allclose(square(fit.expected_visits(1, 12, at, **options)), entries, atol=1e-6, rtol=0)
    alive = spent[:3, :3].sum(axis=1)
    assert_allclose(fit.life_expectancy(1, 12, at, **options)["estimate"], alive, atol=1e-6, rtol=0)
    assert_allclose(fit.survival(1, 12, at, draws=0)["estimate"], 1 - p[:3, 3], atol=1e-6, rtol=0)
    shares = fit.occupancy(1, 12, at, initial={1: 3, 2: 1}, draws=0)["estimate"]
    assert_allclose(shares, [0.75, 0.25] @ p[:2], atol=1e-6, rtol=0)


def test_passage_and_sojourn_agree_with_an_ode_solver():
    fit, at = recovering(), {"dage": 30}
    rates = rate_function(fit, at, 1, 12)
    p, spent, _ = kolmogorov(FOUR_STATES, without(rates, {3}), 1, 12)
    assert_allclose(
        square(fit.passage_probabilities(1, 12, at, draws=0))[:, 2], p[:, 2], atol=1e-6, rtol=0
    )
    waits = fit.first_passage_times(1, 12, at, to=3, draws=0)["estimate"]
    assert_allclose(waits, 11 - spent[:, 2], atol=1e-6, rtol=0)
    stay = kolmogorov(FOUR_STATES, without(rates, {1, 3}), 1, 12)[1][1, 1]
    assert fit.sojourn_times(1, 12, at, draws=0)["estimate"][1] == pytest.approx(stay, abs=1e-6)


def test_quantities_agree_with_simulated_paths():
    fit, at, n = recovering(), {"dage": 30}, 4000
    paths = fit.simulate(n, visits=[0, 8], covariates=at, exact_times=True, rng=0)
    by_subject = paths.groupby("PTNUM")
    paths["spent"] = by_subject["years"].shift(-1).fillna(8) - paths["years"]
    paths["entered"] = by_subject["state"].diff().fillna(0) != 0
    paths["last"] = ~paths["PTNUM"].duplicated(keep="last")
    cases = {
        fit.transition_probabilities: ("last", "sum"),
        fit.time_in_states: ("spent", "sum"),
        fit.expected_visits: ("entered", "sum"),
        fit.passage_probabilities: ("spent", lambda own: len(own) > 0),
    }
    for method, (column, how) in cases.items():
        each = (
            paths.groupby(["PTNUM", "state"])[column].agg(how).astype(float).unstack(fill_value=0)
        )
        exact = square(method(0, 8, at, draws=0))[0]
        assert (abs(each.mean() - exact) <= 4 * each.sem() + 1e-9).all()


@settings(max_examples=15)
@given(st.lists(st.floats(0, 14), min_size=3, max_size=3), st.floats(0, 60))
def test_invariants(times, dage):
    fit, at, (a, b, c) = recovering(), {"dage": dage}, sorted(times)
    first, second, whole = (
        fit.transition_matrix(*span, at).to_numpy() for span in ((a, b), (b, c), (a, c))
    )
    assert (whole >= 0).all()
    assert_allclose(whole.sum(axis=1), 1, atol=1e-12)
    assert_allclose(first @ second, whole, atol=1e-6)
    assert_allclose(square(fit.time_in_states(a, c, at, draws=0)).sum(axis=1), c - a, atol=1e-9)


def test_tables_are_long_and_keep_their_order(fit):
    profiles = pd.DataFrame([AT, OTHER]).assign(name=["a", "b"])
    table = fit.transition_probabilities(0, [5, 0, 2], profiles, draws=50, rng=0)
    assert list(table.columns) == [
        "from_state",
        "to_state",
        "time",
        "estimate",
        "lower",
        "upper",
        "dage",
        "ihd",
        "name",
        "start",
    ]
    assert table["time"].unique().tolist() == [5, 0, 2]
    assert_allclose(
        square(table.query("name == 'b' and time == 2")),
        fit.transition_matrix(0, 2, OTHER),
        atol=1e-7,
    )
    assert_allclose(square(table.query("name == 'a' and time == 0")), np.eye(3))
    assert table.equals(fit.transition_probabilities(0, [5, 0, 2], profiles, draws=50, rng=0))
    assert fit.intensities(1, AT, draws=0)[["lower", "upper"]].isna().all(axis=None)


def test_intervals_of_intensities_are_normal_on_the_log_scale(fit):
    x = fit.design(pd.DataFrame([AT | {"years": 4}])).X["1-2"].iloc[0]
    se = np.sqrt(x @ fit.cov.loc[x.index, x.index] @ x)
    row = fit.intensities(4, AT, level=0.8, draws=40_000, rng=0).iloc[0]
    limits = np.log([row["lower"], row["upper"]]) - np.log(row["estimate"])
    assert_allclose(limits, [-1.2816 * se, 1.2816 * se], rtol=0.03)


def test_simultaneous_bands_hold_whole_curves(fit):
    times = np.linspace(0, 12, 25)
    x = fit.design(pd.DataFrame(AT | {"years": times})).X["1-2"]
    names = x.columns
    curves = np.random.default_rng(1).multivariate_normal(
        fit.params[names], fit.cov.loc[names, names], 4000
    )
    curves = np.exp(curves @ x.to_numpy().T)

    def covered(**options):
        band = fit.intensities(times, AT, draws=4000, rng=0, **options).query("to_state == 2")
        return (
            ((band["lower"].to_numpy() <= curves) & (curves <= band["upper"].to_numpy()))
            .all(axis=1)
            .mean()
        )

    assert covered() < 0.85
    assert covered(simultaneous=True) == pytest.approx(0.95, abs=0.02)


def test_contrasts_use_the_same_draws(fit):
    same = fit.survival(0, 5, AT, versus=AT, rng=0)
    assert_allclose(same[["estimate", "lower", "upper"]], 0, atol=1e-12)
    ours, theirs = (fit.survival(0, 5, at, draws=0)["estimate"] for at in (AT, OTHER))
    assert_allclose(fit.survival(0, 5, AT, versus=OTHER, draws=0)["estimate"], ours - theirs)
    ratio = fit.survival(0, 5, AT, versus=OTHER, contrast="ratio", draws=0)
    assert_allclose(ratio["estimate"], ours / theirs)
    assert ratio["versus_dage"].tolist() == [50, 50]
    hazard = fit.hazard_ratios(3, AT, versus=AT | {"ihd": 0}, draws=20_000, rng=0).iloc[0]
    direct = fit.coefficients().set_index("term").filter(like="hazard_ratio").loc["ihd"]
    assert_allclose(hazard[["estimate", "lower", "upper"]].astype(float), direct, rtol=0.01)


def test_a_population_gives_the_weighted_mean(fit, cav):
    people = cav.groupby("PTNUM").first().head(30).assign(w=np.arange(30.0))
    each = (
        fit.survival(0, 5, people[["dage", "ihd"]], draws=0)["estimate"].to_numpy().reshape(30, 2)
    )
    mean = fit.survival(0, 5, pm.Population(people, weights="w"), draws=0)["estimate"]
    assert_allclose(mean, np.average(each, axis=0, weights=people["w"]), atol=1e-7)
    treated, untreated = (pm.Population(people.assign(ihd=value)) for value in (1, 0))
    effect = fit.survival(0, 5, treated, versus=untreated, draws=200, rng=0)
    assert (effect["upper"] < 0).all()


def test_time_in_parametric_terms_moves(cav):
    fit = model(ILLNESS_DEATH, "years * dage").fit(panel(cav))
    beta = fit.params.to_numpy().reshape(3, 4)

    def rates(t, dage=40):
        return np.exp(beta @ [1, t, dage, t * dage])

    assert_allclose(
        fit.transition_matrix(0, 9, {"dage": 40}),
        kolmogorov(ILLNESS_DEATH, rates, 0, 9)[0],
        atol=1e-6,
    )
    ratios = fit.hazard_ratios([1, 9], {"dage": 41}, versus={"dage": 40}, draws=0)["estimate"]
    assert_allclose(ratios, np.r_[rates(1, 41) / rates(1), rates(9, 41) / rates(9)])
    ageing = kolmogorov(ILLNESS_DEATH, lambda t: rates(t, 30 + t), 2, 9)[0]
    for path in (pm.Rising(32, since=2), lambda t: 30 + t):
        assert_allclose(fit.transition_matrix(2, 9, {"dage": path}), ageing, atol=1e-6)


def test_jumps_in_covariates_and_in_time_are_exact(cav, fit):
    expected = (
        fit.transition_matrix(0, 2.3, AT | {"ihd": 0}).to_numpy()
        @ fit.transition_matrix(2.3, 6, AT).to_numpy()
    )
    for path in (pm.Steps({0: 0, 2.3: 1}), lambda t: 1.0 * (t >= 2.3)):
        assert_allclose(fit.transition_matrix(0, 6, AT | {"ihd": path}), expected, atol=1e-6)
    stepped = model(ILLNESS_DEATH, "I(years >= 5)").fit(panel(cav), grid=[5])
    early, late = (
        generator(ILLNESS_DEATH, q, 3)
        for q in np.exp(stepped.params.to_numpy().reshape(3, 2).cumsum(axis=1)).T
    )
    assert_allclose(stepped.transition_matrix(1, 8), expm(4 * early) @ expm(3 * late), atol=1e-10)


def test_a_weibull_rate_is_integrated_from_its_singularity():
    frame = simulated({(1, 2): lambda t: 0.2 * t**-0.3}, 500, [0, 5], 0, exact_death=2)
    fit = model([(1, 2)], "log(years)").fit(panel(frame, exact_death=2), grid=0.1)
    scale, power = np.exp(fit.params.iloc[0]), 1 + fit.params.iloc[1]
    assert fit.survival(0, 3, draws=0)["estimate"].item() == pytest.approx(
        np.exp(-scale * 3**power / power), abs=1e-6
    )


def test_an_infinite_horizon_holds_the_last_rates(fit):
    with pytest.warns(pm.ExtrapolationWarning, match="after years = 10"):
        whole = fit.life_expectancy(0, at=AT, hold_from=10, draws=0)["estimate"]
    q = generator(ILLNESS_DEATH, fit.intensities(10, AT, draws=0)["estimate"], 3)[:2, :2]
    tail = fit.transition_matrix(0, 10, AT).to_numpy()[:2, :2] @ np.linalg.solve(-q, np.ones(2))
    assert_allclose(whole, fit.life_expectancy(0, 10, AT, draws=0)["estimate"] + tail, atol=1e-6)
    # Everyone dies whatever the later rates are, so there is no warning here.
    assert_allclose(fit.transition_matrix(0, np.inf, AT)[3], 1)


def test_a_chain_without_death_reaches_equilibrium():
    fit = model([(1, 2), (2, 1)]).fit(
        panel(simulated({(1, 2): 0.3, (2, 1): 0.2}, 100, np.arange(6), 0), exact_death=None)
    )
    up, down = np.exp(fit.params)
    assert_allclose(fit.transition_matrix(0, np.inf), [[down, up] / (up + down + np.zeros(2))] * 2)
    assert np.isinf(fit.expected_visits(0, np.inf, rng=0)[["estimate", "lower"]]).all(axis=None)
    with pytest.raises(pm.ModelError, match="no absorbing state"):
        fit.survival(0, 1)


@pytest.fixture
def factor_fit(cav):
    frame = cav.assign(group=np.array(list("abc"))[cav["PTNUM"] % 3])
    return model(ILLNESS_DEATH, shared="group + factor(ihd) + s(dage, k=4)").fit(panel(frame))


GOOD = AT | {"group": "b"}


@pytest.mark.parametrize(
    ("at", "message"),
    [
        (GOOD | {"group": "z"}, "unseen level 'z'.*'a', 'b', 'c'"),
        (GOOD | {"ihd": 2}, "no level for ihd = 2.*'0', '1'"),
        (AT, "lacks 'group'.*needs"),
        (None, "lacks"),
        ({"dgae": 26, "ihd": 1, "group": "a"}, "Did you mean 'dage'"),
        (pd.DataFrame([GOOD]).rename(columns={"dage": "dgae"}), "lacks 'dage'.*'dgae'"),
        (GOOD | {"years": 1}, "time column 'years'.*covariates are"),
        (GOOD | {"dage": np.nan}, "missing or infinite 'dage'"),
        (GOOD | {"dage": "old"}, "'dage' must be numeric"),
        (GOOD | {"dage": [1, 2], "ihd": [0, 1, 1]}, "differ in length"),
    ],
)
def test_bad_profiles_list_what_is_valid(factor_fit, at, message):
    with pytest.raises(pm.DataError, match=message):
        factor_fit.transition_probabilities(0, 5, at)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": -1}, "before start.*0 or later"),
        ({"end": np.nan}, "a number"),
        ({"start": [0, 1]}, "one finite"),
        ({"step": 0}, "positive"),
        ({"step": 1e-9}, "limit"),
        ({"level": 95}, "0.95"),
        ({"draws": -1}, "whole"),
        ({"contrast": "ratio"}, "needs versus"),
        ({"versus": AT, "contrast": "odds"}, "'ratio'"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(pm.PymsmgamError, match=message):
        paper_fit().transition_probabilities(**({"start": 0, "end": 5, "at": AT} | options))


def test_extrapolation_gives_an_answer_and_a_warning(fit, factor_fit):
    with pytest.warns(pm.ExtrapolationWarning, match=r"years outside.*s\(years\)"):
        table = fit.transition_probabilities(0, 30, AT, draws=100, rng=0)
    assert table[["estimate", "lower", "upper"]].stack().between(0, 1 + 1e-12).all()
    with pytest.warns(pm.ExtrapolationWarning, match="dage outside"):
        assert np.isfinite(factor_fit.intensities(1, GOOD | {"dage": 90})["estimate"]).all()
