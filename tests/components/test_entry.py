"""Late entry, conditional on survival from an origin."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from components.conformance import Case
from numpy.testing import assert_allclose
from scipy import linalg, special
from support import ILLNESS_DEATH, assert_derivatives, generator, timed

import pymsmgam as pm

NODES, WEIGHTS = special.roots_hermitenorm(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@cache
def survivors():
    """Those who lived to an entry between 0 and 4, of whom the frail are fewer."""
    rng = np.random.default_rng(0)
    x, entry = rng.integers(2, size=1500), rng.uniform(0, 4, 1500)
    death = rng.exponential(1 / np.exp(-1.2 + 0.5 * x + rng.normal(size=1500)))
    people = {"x": x, "entry": entry, "end": np.minimum(death, 8), "dead": 1 * (death < 8)}
    return pd.DataFrame(people)[death > entry]


@cache
def late_fit(effect, entry):
    rows = pm.from_event_times(survivors(), {2: ("end", "dead")}, entry="entry")
    return pm.Model({(1, 2): "x"}, subjects=effect, entry=entry).fit(timed(rows))


def surviving(rate, time):
    return np.exp(-rate * np.asarray(time)[..., None])


def test_a_frailty_has_the_likelihood_and_the_predictions_of_its_closed_form():
    fit, people = late_fit(pm.Frailty(), pm.Entry(0)), survivors()
    base, effect, sd = fit.params
    rate = np.exp(base + effect * people[["x"]].to_numpy() + sd * NODES)
    whole = (rate ** people[["dead"]].to_numpy() * surviving(rate, people["end"])) @ WEIGHTS
    expected = np.log(whole / (surviving(rate, people["entry"]) @ WEIGHTS)).sum()
    assert fit.loglik == pytest.approx(expected, abs=2e-3)
    rate = np.exp(base + effect + sd * NODES)
    at_3, at_6 = surviving(rate, [3, 6]) @ WEIGHTS
    assert fit.survival(3, 6, {"x": 1}, draws=0)["estimate"][0] == pytest.approx(at_6 / at_3, 1e-4)
    hazard = fit.intensities(3, {"x": 1}, draws=0)["estimate"][0]
    assert hazard == pytest.approx((rate * surviving(rate, 3)) @ WEIGHTS / at_3, 1e-3)
    assert len(fit.subject_effects()) == len(people)


def test_the_checks_follow_the_survivors():
    fit = late_fit(pm.Frailty(), pm.Entry(0))
    curve = fit.aalen_johansen(1, times=[3, 6]).query("state == 1")
    assert curve["fitted"].between(curve["lower"], curve["upper"]).all()
    curve = fit.kaplan_meier().query("time > 1")
    assert curve["fitted"].between(curve["lower"], curve["upper"]).all()


def test_stayers_are_commoner_among_those_who_enter_late():
    fit, people = late_fit(pm.Stayers(), pm.Entry(0)), survivors()
    base, effect, odds = fit.params
    rate, share = np.exp(base + effect * people["x"]), special.expit(odds)
    whole = (1 - share) * rate ** people["dead"] * np.exp(-rate * people["end"])
    whole += share * (1 - people["dead"])
    entering = share + (1 - share) * np.exp(-rate * people["entry"])
    assert fit.loglik == pytest.approx(np.log(whole / entering).sum(), abs=1e-6)


def test_the_summary_says_which_is_used():
    assert "conditional on survival from time = 0" in late_fit(pm.Frailty(), pm.Entry(0)).summary()
    usual = " ".join(late_fit(pm.Frailty(sd=0), None).summary().split())
    assert "the distribution of frailty is that on first rows" in usual


def test_without_a_frailty_it_changes_nothing():
    fits = (late_fit(pm.Frailty(sd=0), entry) for entry in (None, pm.Entry(0)))
    assert_allclose(*(np.r_[fit.loglik, fit.params, fit.cov.iloc[0]] for fit in fits), atol=1e-4)


def test_hidden_first_states_are_carried_from_the_origin():
    rng, rates = np.random.default_rng(0), dict(zip(ILLNESS_DEATH, [0.2, 0.05, 0.3], strict=True))
    frame = pm.simulate(rates, 200, visits=np.arange(8.0), rng=rng)
    frame = frame[frame["time"] >= frame["subject"] % 4]
    frame = frame[frame.groupby("subject")["state"].transform("first") < 3]
    wrong = (frame["state"] < 3) & (rng.random(len(frame)) < 0.1)
    frame = frame.assign(state=frame["state"].mask(wrong, 3 - frame["state"]))
    model = pm.Model(
        dict.fromkeys(rates, "1"), misclassification={(1, 2): 0.1, (2, 1): 0.1}, entry=pm.Entry()
    )
    fit = model.fit(pm.PanelData(frame, subject="subject", time="time", state="state"))
    step = linalg.expm(generator(ILLNESS_DEATH, np.exp(fit.params), 3))
    reading, expected = np.array([[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]]), 0

    def alive_at(time):
        shares = np.linalg.matrix_power(step, int(time))[0] * [1, 1, 0]
        return shares / shares.sum()

    for _, rows in frame.groupby("subject"):
        shares = alive_at(rows["time"].min())
        for state in rows["state"]:
            shares = shares * reading[:, state - 1] @ step
        expected += np.log(shares.sum())
    assert fit.loglik == pytest.approx(expected, abs=1e-6)
    assert_allclose(fit.occupancy(3, 4, draws=0)["estimate"], alive_at(3) @ step, atol=1e-6)
    first = fit.prevalence(3, follow_up=0)["expected_share"]
    assert first[1] == pytest.approx(alive_at(3)[1], abs=0.06)


def with_entry(names):
    case = Case(names)
    model = case.model(entry=pm.Entry(0))
    frame = case.cohort(80)
    frame = frame[frame["time"] >= frame["subject"] % 2]
    frame = frame[frame.groupby("subject")["true"].transform("first") < 3]
    return case, model.fit(case.data(frame))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize(
    "names",
    ["misclassification", "outcomes", "initial", "level"]
    + [f"subjects+{x}" for x in ("background", "recurrence", "levels", "recovery", "smooth")],
)
def test_it_works_with_each_other_component(names, tmp_path):
    case, fit = with_entry(names.split("+"))
    assert fit.converged
    assert_derivatives(fit._context(None).likelihood)
    assert fit.influence()["loglik"].sum() == pytest.approx(fit.loglik, abs=0.02)
    assert_allclose(fit.forecast([0, 1])[["p_1", "p_2", "p_3"]].sum(axis=1), 1, atol=1e-4)
    assert fit.bootstrap(2, rng=0).replicates.shape == (2, len(fit.params))
    fit.save(tmp_path / "fit.json", subject_labels=True)
    ours, loaded = (
        x.occupancy(1, 4, case.at, draws=0) for x in (fit, pm.load(tmp_path / "fit.json"))
    )
    assert ours.equals(loaded)
    assert ours["estimate"].sum() == pytest.approx(1)
    if names == "outcomes":
        assert fit.pseudo_residuals(rng=0)["residual"].std() == pytest.approx(1, abs=0.1)


def test_what_cannot_work_is_refused_by_name():
    for other in ("duration", "visits"):
        with pytest.raises(pm.ModelError, match=f"entry= cannot be combined with {other}="):
            Case(["subjects", other]).model(entry=pm.Entry())
    with pytest.raises(pm.ModelError, match="allows for late entry already"):
        pm.Model({(1, 2): "1"}, entry=pm.Entry())
    with pytest.raises(pm.DataError, match="rows before the origin"):
        late_fit(pm.Frailty(), pm.Entry(1))
    fit = late_fit(pm.Frailty(), pm.Entry(0))
    for refused in (fit.check_counts, lambda: fit.simulate(5, visits=[1, 2], covariates={"x": 0})):
        with pytest.raises(pm.ModelError, match="enter after the origin"):
            refused()
