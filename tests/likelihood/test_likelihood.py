"""The likelihood at fixed parameters, apart from the optimiser."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import (
    FOUR_STATES,
    ILLNESS_DEATH,
    MISREAD,
    PROGRESSIVE,
    SPLINE,
    first_subjects,
    in_r,
    kolmogorov,
    likelihood_for,
    model,
    panel,
    rate_function,
    simulated,
)

import pymsmgam as pm
from pymsmgam.inference.criteria import Criterion
from pymsmgam.likelihood import chunks
from pymsmgam.likelihood.features import assemble
from pymsmgam.likelihood.grid import cell_cuts
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.likelihood.timeline import Timeline


def likelihood_of(own_model, data, grid=None, method="auto"):
    return likelihood_for(own_model, data, grid, method)


def mixed(cav4):
    rng, frame = np.random.default_rng(0), first_subjects(cav4, 80)
    one_jump = frame.groupby("PTNUM")["state"].diff().abs() <= 1
    frame["exact"] = (rng.random(len(frame)) < 0.3) & one_jump
    frame["known"] = rng.random(len(frame)) < 0.15
    frame["weight"] = 0.5 + frame["PTNUM"] % 3
    hidden = (rng.random(len(frame)) < 0.2) & (frame["state"] < 4) & ~frame["known"]
    frame["coded"] = np.where(hidden, np.where(frame["state"] == 3, 98, 99), frame["state"])
    return frame


SCHEMES = {
    "visits": {"exact_death": None},
    "deaths": {},
    "exact": {"exact_times": "exact"},
    "censored": {"censored": {98: [1, 2, 3], 99: [1, 2]}},
    "misread": {"misread": True},
    "known": {"misread": True, "known_state": "known"},
    "everything": {
        "misread": True, "known_state": "known", "exact_times": "exact",
        "censored": {98: [1, 2, 3], 99: [1, 2]},
    },
}  # fmt: skip


def data_of(frame, scheme, **more):
    options = {key: value for key, value in SCHEMES[scheme].items() if key != "misread"}
    return panel(
        frame.assign(state=frame["coded"]) if "censored" in options else frame, **options, **more
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_equals_msm_at_fixed_parameters(cav4, scheme):
    """msm is called directly here, not through our translation."""
    frame, options = mixed(cav4), SCHEMES[scheme]
    hidden = (
        {"misclassification": MISREAD, "initial": {1: 0.7, 2: 0.3}} if "misread" in options else {}
    )
    likelihood = likelihood_of(model(FOUR_STATES, "years", **hidden), data_of(frame, scheme))
    rates = np.column_stack(
        [np.log([0.1, 0.04, 0.2, 0.3, 0.05, 0.15, 0.25]), np.linspace(-0.1, 0.1, 7)]
    )
    errors = np.log([0.1 / 0.9, 0.2 / 0.75, 0.05 / 0.75, 0.15 / 0.85]) if hidden else []
    ours = likelihood.at(likelihood.coordinates.phi_of(np.r_[rates.ravel(), errors])).loglik

    dead = (frame["state"] == 4) & (scheme != "visits")
    frame["kind"] = np.where(frame["exact"] & ("exact_times" in options), 2, 1 + 2 * dead)
    extra = ", censor = 98:99, censor.states = list(1:3, 1:2)" * ("censored" in options)
    extra += ", ematrix = e, initprobs = c(0.7, 0.3, 0, 0)" * bool(hidden)
    extra += ", obstrue = known" * ("known_state" in options)
    theirs = in_r(
        f"""
        q <- rbind(c(0, .1, 0, .04), c(.2, 0, .3, .05), c(0, .15, 0, .25), 0)
        e <- rbind(c(0, .1, 0, 0), c(.2, 0, .05, 0), c(0, .15, 0, 0), 0)
        msm::msm({"coded" if "censored" in options else "state"} ~ years, PTNUM, d, q,
          obstype = kind,
            covariates = ~years, covinits = list(years = seq(-.1, .1, length.out = 7)),
            center = FALSE, fixedpars = TRUE{extra})$minus2loglik
        """,
        d=frame.drop(columns="pdiag"),
    )
    assert -2 * ours == pytest.approx(theirs[0], rel=1e-8)


def check_score(likelihood, seed=0):
    rng, own = np.random.default_rng(seed), likelihood
    phi = likelihood.starting_values() + 0.2 * rng.normal(
        size=likelihood.coordinates.penalties.size
    )
    score, curvature = own.at(phi).score, own.information(phi)
    for way in rng.normal(size=(3, len(phi))):
        up, down = own.at(phi + 1e-5 * way), own.at(phi - 1e-5 * way)
        assert score @ way == pytest.approx((up.loglik - down.loglik) / 2e-5, rel=1e-6, abs=1e-6)
        change = (down.score - up.score) / 2e-5
        assert_allclose(curvature @ way, change, atol=1e-4 * np.abs(change).max())


@pytest.mark.parametrize("grid", [None, 0.7, "exact"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_score_equals_finite_differences(cav4, scheme, grid):
    errors = {(1, 2): "dage", (2, 1): "s(years, k=4)", (2, 3): 0.05, (3, 2): "1"}
    hidden = (
        {"misclassification": errors, "initial": "estimate"} if "misread" in SCHEMES[scheme] else {}
    )
    own = model(FOUR_STATES, "s(years, k=4) + offset(dage / 100)", shared="sex", **hidden)
    check_score(likelihood_of(own, data_of(mixed(cav4), scheme, weights="weight"), grid))


@settings(max_examples=15)
@given(st.integers(2, 5), st.integers(0, 1000), st.sampled_from(["eigen", "series"]))
def test_score_on_random_graphs(size, seed, method):
    rng = np.random.default_rng(seed)
    pairs = [
        (i, j)
        for i in range(size)
        for j in range(size)
        if j == i + 1 or (i != j and rng.random() < 0.3)
    ]
    frame = simulated(dict.fromkeys(pairs, 0.4), 30, np.cumsum(rng.uniform(0.1, 2, 6)), rng)
    frame["x"] = rng.normal(size=len(frame))
    check_score(
        likelihood_of(model(pairs, "x"), panel(frame, exact_death=None), method=method), seed
    )


def test_grid_converges_to_the_kolmogorov_equations(cav):
    frame = first_subjects(cav, 25)
    fit = model(ILLNESS_DEATH, "s(years, bs='cr', k=5)").fit(panel(cav), sp=[10.0] * 3)
    rates, exact = rate_function(fit, None, 0, frame["years"].max()), 0.0
    for (_, a), (_, b) in zip(frame.iloc[:-1].iterrows(), frame.iloc[1:].iterrows(), strict=True):
        if a["PTNUM"] == b["PTNUM"]:
            row = kolmogorov(ILLNESS_DEATH, rates, a["years"], b["years"])[0][int(a["state"]) - 1]
            exact += np.log(
                row[:2] @ rates(b["years"])[1:] if b["state"] == 3 else row[int(b["state"]) - 1]
            )
    design, errors = fit._record.design, []
    sample = sample_for(design.specification, panel(frame))
    for step in (0.4, 0.2, 0.1, 0.05, 0.025, 0.001):
        timeline = Timeline.of(design.specification, sample, cell_cuts(step, sample.rows.time))
        likelihood = assemble(design, timeline, "auto")
        gamma = likelihood.coordinates.theta_to_gamma @ fit.params.to_numpy()
        errors.append(likelihood.by_interval(gamma))
    assert errors[-1].sum() == pytest.approx(exact, abs=1e-3)
    # Errors of either sign cancel in the total, so they are judged interval by interval.
    sizes = [np.abs(terms - errors[-1]).sum() for terms in errors[:-1]]
    assert (np.diff(sizes) < 0).all()
    assert sizes[-1] < sizes[0] / 8


def test_long_hidden_histories_do_not_underflow():
    rng = np.random.default_rng(3)
    frame = simulated({(1, 2): 0.2, (2, 1): 0.3}, 2, np.arange(1200) / 2, rng)
    truth = frame["state"].copy()
    frame["state"] = np.where(rng.random(len(frame)) < 0.1, 3 - truth, truth)
    fit = model([(1, 2), (2, 1)], misclassification=[(1, 2), (2, 1)]).fit(
        panel(frame, exact_death=None)
    )
    assert fit.converged
    assert fit.loglik < -1000
    table, true = fit.coefficients(), np.log([0.2, 0.3, 1 / 9, 1 / 9])
    # Two subjects, four coefficients: M must come from rows, not from whole histories.
    assert (table["se"] < 0.3).all()
    assert (np.abs(table["estimate"] - true) < 3.5 * table["se"]).all()
    assert (fit.decode()["decoded"] == truth).mean() > (frame["state"] == truth).mean()


def test_threads_and_chunks_do_not_change_the_result(cav4, monkeypatch):
    own = model(FOUR_STATES, "years")
    likelihood = likelihood_of(own, data_of(mixed(cav4), "censored"), grid=0.5)
    phi = likelihood.starting_values()
    whole = likelihood.at(phi)
    monkeypatch.setattr(chunks, "PIECES_PER_CHUNK", 256)
    alone, together = (replace(likelihood, threads=threads).at(phi) for threads in (1, 3))
    assert alone.loglik == together.loglik == pytest.approx(whole.loglik, rel=1e-13)
    assert (alone.outer == together.outer).all()
    assert_allclose(alone.outer, whole.outer, atol=1e-10)


@pytest.mark.parametrize("criterion", ["ubre", "reml"])
def test_criteria_have_the_right_gradient(cav, criterion):
    own = pm.Model({(1, 2): "te(years, dage)", (1, 3): "1", (2, 3): SPLINE})
    likelihood = likelihood_of(own, panel(cav))
    working = Criterion(criterion, likelihood, likelihood.at(likelihood.starting_values()))
    sp = np.array([3.0, 40.0, 200.0])
    for slope, change in zip(working(sp)[1], np.exp(1e-5 * np.eye(3)), strict=True):
        assert slope == pytest.approx(
            (working(sp * change)[0] - working(sp / change)[0]) / 2e-5, rel=1e-5
        )


def test_exact_times_have_a_closed_form():
    frame = simulated({(1, 2): 0.3, (2, 1): 0.2, (2, 3): 0.1}, 200, [0, 8], 1, exact_times=True)
    data = panel(frame, exact_times=True)
    fit = model([(1, 2), (2, 1), (2, 3)]).fit(data, information="observed")
    at_risk = (-frame.groupby("PTNUM")["years"].diff(-1)).groupby(frame["state"]).sum()
    events = np.array([data.state_table().loc[pair] for pair in fit.transitions])
    assert_allclose(np.exp(fit.params), events / at_risk[[1, 2, 2]], rtol=1e-6)
    assert_allclose(fit.coefficients()["se"], events**-0.5, rtol=1e-5)


def test_reml_agrees_with_a_poisson_gam():
    """With exact times on a grid, the likelihood is that of a Poisson model for each cell."""
    frame = simulated({(1, 2): lambda t: 0.2 * np.exp(np.sin(t))}, 4000, [0, 8], 2, exact_death=2)
    end = frame.groupby("PTNUM").last()
    edges = np.linspace(0, 8, 41)
    cells = pd.DataFrame(
        {
            "years": edges[:-1] + 0.1,
            "events": np.histogram(end["years"][end["state"] == 2], edges)[0],
            "risk": np.clip(end["years"].to_numpy()[:, None] - edges[:-1], 0, 0.2).sum(axis=0),
        }
    )
    own = pm.Model({(1, 2): SPLINE}, knots={"years": np.linspace(0, 8, 10)})
    fit = own.fit(panel(frame, exact_death=2), grid=0.2, criterion="reml")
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
        fit.intensities(cells["years"], draws=0)["estimate"], theirs["rates"], rtol=0.01
    )


@pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning", "ignore:Every first row")
def test_splines_with_misclassification_converge_on_cav(cav4):
    fit = model(PROGRESSIVE, SPLINE, misclassification=MISREAD).fit(panel(cav4))
    assert fit.converged
    assert -2 * fit.loglik < 3951.83
