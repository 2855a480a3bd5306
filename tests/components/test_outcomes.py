"""Measured outcomes, against scipy.stats, live msm and the same models written otherwise."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import (
    ILLNESS_DEATH,
    assert_derivatives,
    fev,
    fev_panel,
    generator,
    likelihood_for,
    model,
    panel,
    simulated,
)

import pymsmgam as pm

# Each family in scipy's own terms, and its parameters in two states.
FAMILIES = {
    "normal": (stats.norm, [(50, 8), (70, 10)]),
    "lognormal": (lambda m, s: stats.lognorm(s, scale=m), [(2, 0.3), (6, 0.5)]),
    "t": (lambda m, s, df: stats.t(df, m, s), [(0, 1, 3), (4, 1.5, 3)]),
    "gamma": (lambda m, k: stats.gamma(k, scale=m / k), [(2, 4), (7, 6)]),
    "weibull": (lambda s, k: stats.weibull_min(k, scale=s), [(2, 2), (7, 3)]),
    "exponential": (lambda m: stats.expon(scale=m), [(1,), (9,)]),
    "beta": (lambda m, k: stats.beta(m * k, (1 - m) * k), [(0.2, 10), (0.6, 8)]),
    "poisson": (stats.poisson, [(2,), (8,)]),
    "negative_binomial": (lambda m, k: stats.nbinom(k, k / (k + m)), [(3, 2), (15, 3)]),
    "bernoulli": (stats.bernoulli, [(0.15,), (0.8,)]),
    "binomial": (lambda p: stats.binom(12, p), [(0.2,), (0.6,)]),
    "beta_binomial": (lambda p, k: stats.betabinom(12, p * k, (1 - p) * k), [(0.2, 6), (0.7, 5)]),
    "categorical": (
        lambda *p: stats.rv_discrete(values=(range(3), p)),
        [(0.7, 0.2, 0.1), (0.1, 0.3, 0.6)],
    ),
}


@cache
def cohort():
    people = pd.DataFrame({"x": np.linspace(-1, 1, 150)})
    frame = simulated(
        {(1, 2): 0.25, (1, 3): 0.04, (2, 3): 0.15},
        150,
        np.arange(7),
        0,
        exact_death=3,
        covariates=people,
    )
    rng, true = np.random.default_rng(0), frame["state"]
    for name, (family, states) in FAMILIES.items():
        draws = [family(*own).rvs(size=len(frame), random_state=rng) for own in states]
        frame[name] = np.select([true == 1, true == 2], draws, np.nan)
    return frame.assign(true=true, state=np.where(true == 3, 3, 99))


def hidden(frame, **options):
    return panel(frame, censored={99: [1, 2]}, **options)


def outcome(family, *arguments, **options):
    return pm.Outcome(
        family,
        *arguments,
        **({"trials": 12} if family in ("binomial", "beta_binomial") else {}) | options,
    )


def measured(outcomes, formula="1", **options):
    return model(ILLNESS_DEATH, formula, outcomes=outcomes, **options)


def by_hand(fit, frame, chances):
    """The forward algorithm; ``chances`` has the outcomes' for each row and living state."""
    q, total = generator(ILLNESS_DEATH, np.exp(fit.params.iloc[:3]), 3), 0.0
    for _, own in frame.reset_index(drop=True).groupby("PTNUM"):
        vector = np.r_[chances[own.index[0], 0], 0, 0]
        for (_, a), (row, b) in pairwise(own[["years", "state"]].iterrows()):
            vector = vector @ linalg.expm(q * (b["years"] - a["years"]))
            vector = vector @ q * [0, 0, 1] if b["state"] == 3 else vector * np.r_[chances[row], 0]
        total += np.log(vector.sum())
    return total


def fitted(fit, name):
    table = fit.fitted_outcomes(draws=0).query("outcome == @name")
    return [FAMILIES[name][0](*own["estimate"]) for _, own in table.groupby("state")]


def density(distribution, values):
    return np.nan_to_num(
        getattr(
            distribution,
            "pmf" if hasattr(getattr(distribution, "dist", distribution), "pmf") else "pdf",
        )(values),
        nan=1,
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_equals_scipy_and_msm(name):
    frame = cohort()
    fit = measured({name: outcome(name)}).fit(hidden(frame))
    chances = np.transpose([density(own, frame[name]) for own in fitted(fit, name)])
    assert fit.loglik == pytest.approx(by_hand(fit, frame, chances), rel=1e-9)
    table = fit.fitted_outcomes(level=0.9999, rng=0)
    truth = np.ravel(FAMILIES[name][1])
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
    assert stats.kstest(fit.pseudo_residuals(rng=0)["residual"], "norm").pvalue > 0.001

    terms = {} if name in ("beta", "categorical") else {"shared": "x"}
    sloped = measured({name: outcome(name, **terms)}, shared="x")
    compared = pm.r.compare_with_msm(sloped.fit(hidden(frame), starts=1), refit=False)
    assert_allclose(compared["pymsmgam"], compared["msm"], rtol=1e-6)

    again = fit.simulate(1500, visits=[0, 4], rng=0)
    for state, own in enumerate(fitted(fit, name), 1):
        values = again.loc[again["true_state"] == state, name]
        assert abs((values <= own.median()).mean() - own.cdf(own.median())) < 2 / len(values) ** 0.5


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("clock", [False, True])
def test_scores_match_finite_differences(name, clock):
    outcomes = {
        name: outcome(name, "x", shared="s(years, k=4)"),
        "other": outcome("normal", shared_scale=True),
    }
    frame = cohort().assign(other=cohort()["normal"].mask(cohort().index % 3 == 0))
    shared = pm.Shared("log1p(stay)" if clock else "years", on=[(2, 3)])
    own = measured(outcomes, shared=shared, duration="stay", initial=pm.Initial("x"))
    assert_derivatives(likelihood_for(own, hidden(frame)))


@pytest.mark.parametrize(
    ("name", "truncated", "detection"),
    [("normal", (35, 90), (42, 80)), ("poisson", (1, None), (None, 9)), ("gamma", None, (1, None))],
)
def test_truncation_and_limits_of_detection(name, truncated, detection):
    (least, most), (low, high) = (
        [
            far if x is None else x
            for x, far in zip(own or (None, None), (-np.inf, np.inf), strict=True)
        ]
        for own in (truncated, detection)
    )
    frame = cohort().copy()
    frame[name] = y = frame[name].where(frame[name].between(least, most)).clip(low, high)
    own = measured({name: outcome(name, truncated=truncated, detection=detection)})
    fit, chances = own.fit(hidden(frame)), []
    for d in fitted(fit, name):
        below, above = d.cdf(low) - d.cdf(least - 1e-9), d.cdf(most) - d.cdf(high - 1e-9)
        value = np.select([y <= low, y >= high], [below, above], density(d, y))
        chances.append(np.where(y.isna(), 1, value / (d.cdf(most) - d.cdf(least - 1e-9))))
    assert fit.loglik == pytest.approx(by_hand(fit, frame, np.transpose(chances)), rel=1e-8)
    assert_derivatives(likelihood_for(own, hidden(frame)))
    assert (
        fit.simulate(300, visits=[0, 4], rng=0)[name]
        .dropna()
        .between(max(least, low), min(most, high))
        .all()
    )
    assert stats.kstest(fit.pseudo_residuals(rng=0)["residual"], "norm").pvalue > 0.001


@pytest.mark.parametrize(("shared", "deviance"), [(None, 51815.8125), ("acute", 51597.8909)])
def test_fev_reaches_the_optima_of_msm(shared, deviance):
    fit = measured({"fev": pm.Outcome("normal", "1", shared=shared)}).fit(fev_panel(fev()))
    assert -2 * fit.loglik == pytest.approx(deviance, abs=0.01)
    assert "preset 'accurate'" in fit.summary()


@pytest.mark.parametrize(
    "options",
    [
        {
            "outcomes": {"normal": outcome("normal", "x", shared="years", shared_scale=True)},
            "initial": "estimate",
        },
        {"outcomes": {"normal": outcome("normal", truncated=(0, 120), fixed={"sd": {1: 8}})}},
        {"outcomes": {"categorical": outcome("categorical")}},
        {"outcomes": {"poisson": outcome("poisson"), "gamma": outcome("gamma")}},
    ],
)
def test_msm_finds_the_same_fit(options):
    frame = cohort().copy()
    frame["poisson"] = frame["poisson"].mask(frame.index % 3 == 1)
    frame = frame[
        frame["PTNUM"].duplicated() | (frame["PTNUM"] % 2 == 0) | ("initial" not in options)
    ]
    frame = frame[frame["PTNUM"].duplicated(keep=False)]
    table = pm.r.compare_with_msm(model(ILLNESS_DEATH, **options).fit(hidden(frame)))
    assert_allclose(table["pymsmgam"], table["msm"], rtol=2e-3, atol=1e-3)
    assert table["difference"][:2].abs().max() < 1e-4


def test_rows_without_any_outcome_count_as_in_msm():
    frame = cohort().assign(gamma=lambda d: d["gamma"].mask(d.index % 4 == 1))
    table = pm.r.compare_with_msm(
        measured({"gamma": outcome("gamma")}).fit(hidden(frame)), refit=False
    )
    assert_allclose(table["pymsmgam"], table["msm"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning")
def test_a_categorical_outcome_is_misclassification():
    frame = cohort().assign(reading=lambda d: (d["bernoulli"] + 1).fillna(3).astype(int))
    misread = model(
        ILLNESS_DEATH, misclassification={(1, 2): "x", (2, 1): 0.2}, initial=pm.Initial("x")
    ).fit(panel(frame.assign(state=frame["reading"])))
    frame["reading"] = frame["reading"].map({1: "clear", 2: "shadow"})
    reading = pm.Outcome("categorical", "x", fixed={"clear": {2: 0.2}})
    fit = measured({"reading": reading}, initial=pm.Initial("x")).fit(hidden(frame))
    assert fit.loglik == pytest.approx(misread.loglik, abs=1e-4)
    assert_allclose(fit.decode().filter(like="p_"), misread.decode().filter(like="p_"), atol=1e-3)


def test_outcomes_combine_with_a_stay_and_with_misread_states():
    frame = cohort().assign(state=lambda d: (d["bernoulli"] + 1).fillna(3).astype(int))
    options = {"misclassification": [(1, 2), (2, 1)], "duration": "stay"}
    fits = [
        measured({"normal": outcome("normal")}, term, **options).fit(panel(frame))
        for term in ("1", "offset(0 * stay)")
    ]
    assert fits[1].loglik == pytest.approx(fits[0].loglik, abs=0.005)
    assert_allclose(*(own.forecast([0, 1]).iloc[:, 3:] for own in fits), atol=0.01)
    assert_allclose(*(own.pseudo_residuals()["residual"] for own in fits), atol=0.01)
    assert (fits[0].decode()["decoded"] == frame["true"]).mean() > 0.93


@cache
def exchangeable():
    people = pd.DataFrame({"x": np.linspace(-2, 2, 200)})
    rng = np.random.default_rng(3)
    start = np.where(rng.logistic(size=200) < people["x"], "b", "a")
    frame = simulated(
        {("a", "b"): 0.3, ("b", "a"): 0.1}, 200, np.arange(6), rng, covariates=people, initial=start
    )
    frame["y"] = rng.normal(np.where(frame["state"] == "a", 5.0, 1.0))
    data = pm.PanelData(frame.drop(columns="state"), subject="PTNUM", time="years", state=None)
    return (
        frame,
        data,
        model(
            [("a", "b"), ("b", "a")], outcomes={"y": pm.Outcome("normal")}, initial=pm.Initial("x")
        ),
    )


def test_states_that_cannot_be_told_apart_are_ordered_by_their_outcome(tmp_path):
    _, data, own = exchangeable()
    fit = own.fit(data, starts=12)
    assert_allclose(fit.params.filter(regex="^y in"), [1, 5], atol=0.2)
    assert_allclose(fit.params, own.fit(data, starts=1).params, atol=1e-4)
    assert (fit.optima["loglik"][1:] < fit.loglik - 1).all()
    assert fit.params["initial b:x"] == pytest.approx(-1, abs=0.4)
    replicates = fit.bootstrap(8, rng=0).replicates
    assert (replicates["y in a:(Intercept)"] < replicates["y in b:(Intercept)"]).all()

    likelihood = fit._context(None).likelihood
    coordinates, (swap,) = likelihood.coordinates, likelihood.coordinates.relabellings
    mirrored = coordinates.phi_of(swap.applied(fit.params.to_numpy()))
    assert likelihood.at(mirrored).loglik == pytest.approx(fit.loglik)
    assert_allclose(coordinates.to_theta @ likelihood.in_order(mirrored), fit.params)

    start = fit.initial_distribution({"x": 1}, draws=0)["estimate"]
    assert start[1] == pytest.approx(stats.logistic.cdf(fit.params.iloc[-2:].sum()))
    assert_allclose(fit.occupancy(0, 0, {"x": 1}, draws=0)["estimate"], start)
    assert list(fit.simulate(2, visits=[0, 1], covariates={"x": 0})) == [
        "PTNUM",
        "years",
        "true_state",
        "y",
        "x",
    ]
    fit.save(tmp_path / "fit.json")
    assert pm.load(tmp_path / "fit.json").forecast(1, data).equals(fit.forecast(1))


def test_a_forecast_carries_the_last_state_forward():
    fit = measured({"normal": outcome("normal")}).fit(hidden(cohort()))
    now = fit.decode().groupby("subject").last().filter(like="p_").to_numpy()
    ahead = fit.forecast([0, 2])
    expected = now @ fit.transition_matrix(0, 2).to_numpy()
    assert_allclose(ahead.filter(like="p_")[::2], now, atol=1e-9)
    assert_allclose(ahead.filter(like="p_")[1::2], expected, atol=1e-9)
    alive, means = now[:, 2] == 0, fit.params.filter(regex="^normal in").to_numpy()
    assert_allclose(
        ahead["mean_normal"][1::2][alive],
        expected[alive, :2] @ means / expected[alive, :2].sum(axis=1),
    )
    assert len(pm.plot.subject(fit, 1)) == len(pm.plot.pseudo_residuals(fit)) == 2


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_an_outcome_does_not_matter(unit):
    own = measured({"normal": outcome("normal", shared="s(years, k=5)")})
    plain, scaled = (
        own.fit(hidden(cohort().assign(normal=cohort()["normal"] * x))) for x in (1, unit)
    )
    assert scaled.loglik + cohort()["normal"].count() * np.log(unit) == pytest.approx(
        plain.loglik, abs=1e-3
    )
    assert_allclose(np.diag(scaled.cov)[:3], np.diag(plain.cov)[:3], rtol=1e-2)


def test_neither_an_outlier_nor_a_long_history_underflows():
    frame = simulated({(1, 2): 0.1, (2, 1): 0.2}, 2, np.arange(1000), 0)
    frame["y"] = np.random.default_rng(0).normal(4.0 * frame["state"])
    own = model(
        [(1, 2), (2, 1)],
        outcomes={"y": pm.Outcome("normal", fixed={"sd": 1, "mean": {1: 4, 2: 8}})},
    )
    fits = [
        own.fit(
            pm.PanelData(
                frame.assign(y=np.r_[first, frame["y"][1:]]),
                subject="PTNUM",
                time="years",
                state=None,
            )
        )
        for first in (4, 2004)
    ]
    assert fits[0].loglik - fits[1].loglik == pytest.approx(2000**2 / 2)
    assert_allclose(np.exp(fits[1].params), [0.1, 0.2], rtol=0.3)


@pytest.mark.filterwarnings("ignore::pymsmgam.PymsmgamWarning")
def test_collapsed_and_empty_states_are_named():
    frame = cohort().assign(normal=lambda d: d["normal"].mask(d["true"] == 2, 60.0))
    with pytest.warns(
        pm.IdentifiabilityWarning, match="State 2 has collapsed onto one value of 'normal', 60"
    ):
        measured({"normal": outcome("normal")}).fit(hidden(frame))
    with pytest.warns(pm.IdentifiabilityWarning, match="Hardly anyone is seen in state 2"):
        measured({"normal": outcome("normal", fixed={"mean": {2: 500}, "sd": {2: 1}})}).fit(
            hidden(cohort())
        )


def test_values_that_cannot_be_measurements_are_refused():
    raw, own = pm.datasets.load("fev"), measured({"fev": pm.Outcome("normal")})
    with pytest.raises(pm.DataError, match="'fev' holds 999.*subjects: 1, 2.*exact_death="):
        own.fit(pm.PanelData(raw, subject="ptnum", time="days", state=None))
    with pytest.raises(
        pm.DataError, match="'fev' holds 999.* in state 3.*make those values missing"
    ):
        own.fit(fev_panel(raw.assign(state=fev()["state"])))
    for family, value in (
        ("gamma", 0),
        ("poisson", 1.5),
        ("beta", 1),
        ("binomial", 13),
        ("normal", np.inf),
        ("bernoulli", 2),
    ):
        frame = cohort().copy()
        frame.loc[0, family] = value
        with pytest.raises(
            pm.DataError, match=f"'{family}' has values such as {value} for subject 1.*Correct"
        ):
            measured({family: outcome(family)}).fit(hidden(frame))
    with pytest.raises(pm.DataError, match="nothing is observed"):
        model(ILLNESS_DEATH).fit(exchangeable()[1])
    for options, message in (
        ({"family": "nrmal"}, "mean 'normal'"),
        ({"family": "binomial"}, "trials="),
        ({"family": "normal", "fixed": {"rate": 1}}, "has 'mean', 'sd'"),
        ({"family": "normal", "fixed": {"sd": -1}}, "fixed sd"),
        ({"family": "normal", "truncated": (3, 1)}, "low, high"),
        ({"family": "normal", "formula": {7: "1"}}, "names the state 7"),
        ({"family": "normal", "formula": "y"}, "is an outcome"),
    ):
        with pytest.raises(pm.ModelError, match=message):
            measured({"y": pm.Outcome(**options)})


@pytest.mark.usefixtures("few_draws")
def test_the_model_file_takes_outcomes_and_a_stay(tmp_path):
    from pymsmgam.cli import main

    cohort().to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "model.toml").write_text("""
        data = { subject = "PTNUM", time = "years", state = "state", exact_death = 3, censored = { 99 = [1, 2] } }
        transitions = { "1 -> 2" = "1", "1 -> 3" = "1", "2 -> 3" = "stay" }
        model = { duration = "stay" }
        predict = { draws = 10, end = 3 }
        [outcomes]
        normal = { family = "normal", formula = { 2 = "x" }, fixed = { sd = { 1 = 8 } }, truncated = [0, inf] }
        categorical = { family = "categorical", fixed = { 0 = { 1 = 0.7 } } }
    """)  # noqa: E501
    assert (
        main(
            [
                "fit",
                *(str(tmp_path / n) for n in ("data.csv", "model.toml")),
                "--out",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    table = pm.load(tmp_path / "out" / "model.json").fitted_outcomes({"x": 0}, draws=0)
    assert table["estimate"][[1, 4]].tolist() == [8, 0.7]
    assert {"fitted_outcomes.csv", "pseudo_residuals.png", "intensities_by_stay.png"} <= {
        p.name for p in (tmp_path / "out").iterdir()
    }
