"""What must not change an answer, for pairs of components and every quantity, check and score.

Each property compares two fits at the same coefficients, so it needs no second search. Hypothesis
draws the pair and the change. test_conformance.py has the invariants that need a refit.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from components.conformance import ENTRIES, Case, Scale
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import timed

import pymsmgam as pm

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A random effect of the subject column has no coefficient for a copy of a subject.
NAMES = [name for name in ENTRIES if name != "levels"]
pairs = st.sampled_from(list(combinations(NAMES, 2)))
seeds = st.integers(0, 1000)
few = settings(max_examples=5)

QUANTITIES = {
    "transition_probabilities": {},
    "occupancy": {},
    "survival": {},
    "passage_probabilities": {},
    "next_state_probabilities": {},
    "expected_entries": {},
    "time_in_states": {"discount": 0.2},
    "life_expectancy": {},
    "sojourn_times": {},
    "first_passage_times": {"to": 3},
    "rewards": {"per_time": {1: 1, 2: 0.5}, "per_move": {(1, 2): 2}},
}


@cache
def fitted(names):
    case = Case(names)
    frame = case.cohort(70)
    return case, frame, case.model().fit(case.data(frame), preset="accurate")


def checks(fit, data):
    """Every check and score that other data may be given to, and the log-likelihood."""
    likelihood, gamma = fit._context(data).likelihood.given(fit.params.to_numpy())
    return np.concatenate(
        [
            [likelihood.by_interval(gamma).sum() / 100],
            fit.prevalence([2, 4], data=data)["expected_share"],
            fit.kaplan_meier(data=data)[["kaplan_meier", "fitted"]].iloc[-1],
            fit.score(data, landmarks=1, horizons=2, replicates=0)["estimate"][:2],
        ]
    )


def quantities(fit, at, end):
    tables = (getattr(fit, name)(0, end, at, draws=0, **x) for name, x in QUANTITIES.items())
    return np.concatenate([table["estimate"] for table in tables])


@few
@given(pairs, seeds)
def test_a_weight_of_two_is_a_duplicate_and_the_order_of_rows_is_nothing(names, seed):
    case, frame, fit = fitted(names)
    weight = np.random.default_rng(seed).integers(3, size=71)[frame["subject"]]
    copies = frame[weight == 2].assign(subject=lambda d: d["subject"] + 100)
    repeated = pd.concat([frame[weight > 0], copies]).sample(frac=1, random_state=seed)
    weighted = case.data(frame.assign(w=weight), weights="w")
    assert_allclose(checks(fit, weighted), checks(fit, case.data(repeated)), atol=5e-4)


@few
@given(pairs, seeds)
def test_a_row_that_tells_nothing_changes_nothing(names, seed):
    """It says that a subject was alive, before a row that says so too."""
    case, frame, fit = fitted(names)
    later = frame.groupby("subject")[["time", "state"]].shift(-1)
    share = np.random.default_rng(seed).uniform(0.1, 0.9, len(frame))
    blank = frame.assign(time=frame["time"] + share * (later["time"] - frame["time"]), state=99)
    blank = blank[later["state"].notna()].sample(40, random_state=seed)
    blank = blank.assign(y=np.nan, initiated=False, state_recurred=False)
    longer = pd.concat([frame, blank[frame.columns]])
    found = (checks(fit, case.data(rows, censored={99: [1, 2]})) for rows in (frame, longer))
    assert_allclose(*found, atol=5e-4)


@settings(max_examples=3)
@given(pairs, st.sampled_from([1e3, 3e4, 1e7]))
@example(("subjects", "background"), 1e3)  # stayers close a move that has a reward
def test_a_horizon_beyond_everyones_death_changes_nothing(names, end):
    case, _, fit = fitted(names)
    theta = fit.params.mask(fit.params.index.str.endswith((":time", ":stay")), 0.02)
    theta[["1-3:(Intercept)", "2-3:(Intercept)"]] = -1
    mortal = pm.Fit(replace(fit._record, theta=theta.to_numpy()), None)
    at = case.at | ({"frailty": 0} if "subjects" in names else {})
    assert_allclose(quantities(mortal, at, end), quantities(mortal, at, 200), atol=5e-4)


@few
@given(st.sampled_from([name for name in NAMES if name != "subjects"]))
def test_a_frailty_with_no_spread_is_none(name):
    case, frame, fit = fitted((name,))
    other = case.model(subjects=pm.Frailty(sd=0)).fit(data := case.data(frame))
    assert_allclose(checks(other, data), checks(fit, data), atol=1e-3)
    assert_allclose(quantities(other, case.at, 4), quantities(fit, case.at, 4), atol=2e-3)


@few
@given(pairs, st.permutations("abc"))
def test_the_names_and_order_of_states_and_the_unit_of_time_are_nothing(names, labels):
    """The first living state is where hidden subjects start, so only death changes its place."""
    (case, frame, fit), order = fitted(names), {"a": -1, "b": 5.5, "c": 9}
    scale = Scale(2, 7, order[labels[0]], 12.0)
    other = case.model(scale).fit(case.data(frame, scale), preset="accurate")
    years = other.life_expectancy(0, 48, case.at, draws=0)["estimate"] / 12
    assert_allclose(years, fit.life_expectancy(0, 4, case.at, draws=0)["estimate"], atol=5e-3)
    for name, ours, theirs in (
        ("kaplan_meier", other.kaplan_meier(), fit.kaplan_meier()),
        (
            "score",
            other.score(landmarks=12, horizons=24)[1:2],
            fit.score(landmarks=1, horizons=2)[1:2],
        ),
    ):
        column = "fitted" if "fitted" in ours else "estimate"
        assert ours[column].iloc[-1] == pytest.approx(theirs[column].iloc[-1], abs=2e-3), name


@few
@given(pairs, seeds)
def test_what_a_check_calls_fitted_is_the_mean_of_simulations(names, seed):
    case, frame, fit = fitted(names)
    people = pd.concat([frame.groupby("subject")[["x", "z", "age"]].first()] * 60)
    rows = fit.simulate(visits=[0, 4], covariates=people.reset_index(drop=True), rng=seed)
    shares = np.bincount(rows.groupby("subject")["state"].last(), minlength=4)[1:] / len(people)
    error = 4 * np.sqrt(0.25 / len(people))
    assert_allclose(fit.prevalence(4)["expected_share"], shares, atol=error)
    curve = fit.kaplan_meier(data=case.data(rows.assign(entry=0.0)[rows["subject"] <= 700]))
    assert curve["fitted"].iloc[-1] == pytest.approx(1 - shares[2], abs=error)


@pytest.mark.parametrize("effect", [pm.Frailty(sd=2), pm.Stayers(share=0.4)])
def test_aalen_johansen_averages_over_unseen_effects(effect):
    rates = {(1, 2): 0.5, (1, 3): 0.3, (2, 3): 0.4}
    pilot = pm.simulate(rates, 50, visits=[0, 6], exact_times=True, rng=0)
    record = pm.Model(dict.fromkeys(rates, "1"), subjects=effect).fit(timed(pilot))._record
    truth = pm.Fit(replace(record, theta=np.log(list(rates.values()))), None)
    rows = truth.simulate(1500, visits=[0, 6], exact_times=True, rng=1)
    curve = truth.aalen_johansen(times=[1, 6], data=timed(rows))
    assert_allclose(curve["fitted"], truth.occupancy(0, [1, 6], draws=0)["estimate"], atol=0.015)
