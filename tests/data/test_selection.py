"""A row is dropped only for a value that the likelihood uses on it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import model, panel, simulated

import pymsmgam as pm

ALIVE = {"exact_death": 3, "censored": {9: [1, 2]}}
RATES = {(1, 2): 0.15, (1, 3): 0.04, (2, 3): 0.2}


def followed(hidden=False):
    """Survivors end with a row that says only that they are alive."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(size=300)})
    frame = simulated(
        RATES, None, [0, 1, 2, 3, 10], rng, covariates=people, exact_death=3, initial={1: 4, 2: 1}
    )
    examined = (frame["years"] < 10) & (frame["state"] < 3)
    frame["y"] = (3 * frame["state"] + rng.normal(size=len(frame))).where(examined)
    wrong = examined & (rng.random(len(frame)) < 0.06)
    frame["state"] = frame["state"].mask(wrong, 3 - frame["state"])
    frame["state"] = frame["state"].mask((frame["state"] < 3) & (hidden | ~examined), 9)
    return frame, examined


@pytest.mark.parametrize("user", ["outcome", "initial", "misclassification"])
def test_a_blank_that_is_not_used_changes_nothing(user):
    frame, examined = followed(hidden=user != "misclassification")
    outcome = {"y": pm.Outcome("normal", shared="x" if user == "outcome" else None)}
    options = {
        "outcome": {"outcomes": outcome, "initial": "estimate"},
        "initial": {"outcomes": outcome, "initial": pm.Initial("x")},
        "misclassification": {
            "misclassification": {(1, 2): "x", (2, 1): "1"},
            "initial": "estimate",
        },
    }[user]
    blank = frame.assign(x=frame["x"].where(frame["years"] == 0 if user == "initial" else examined))
    whole, other = (model(RATES, **options).fit(panel(x, **ALIVE)) for x in (frame, blank))
    assert_allclose(other.params, whole.params, atol=1e-6)
    assert "nothing" in other.summary()


def test_a_covariate_of_one_transition_is_needed_only_by_those_at_risk():
    people = pd.DataFrame({"x": np.arange(200) % 3})
    frame = simulated(RATES, None, [0, 10], 1, covariates=people, exact_times=True)
    own = pm.Model(dict.fromkeys(RATES, "1") | {(2, 3): "x"})
    blank = panel(frame.assign(x=frame["x"].where(frame["state"] == 2)), exact_times=True)
    fit = own.fit(blank)
    assert_allclose(fit.params, own.fit(panel(frame, exact_times=True)).params, atol=1e-6)
    with pytest.raises(pm.DataError, match="forecast needs 'x', which is not given for"):
        fit.forecast(1)
    with pytest.warns(pm.DataWarning, match="another subject's value stands in"):
        fit.prevalence([5])


def test_a_dated_move_is_not_joined_over():
    frame = simulated(
        RATES,
        None,
        [0, 10],
        1,
        covariates=pd.DataFrame({"x": np.arange(200) % 3}),
        exact_times=True,
    )
    lacking = (frame["PTNUM"] % 2 == 0) & (frame["state"] == 2)
    own = pm.Model(dict.fromkeys(RATES, "1") | {(2, 3): "x"})
    with pytest.warns(pm.DataWarning, match="follow-up ends there"):
        fit = own.fit(panel(frame.assign(x=frame["x"].mask(lacking)), exact_times=True))
    assert_allclose(fit.params[:2], own.fit(panel(frame, exact_times=True)).params[:2], atol=1e-6)


def test_shortening_only_the_survivors_is_said():
    frame, examined = followed(hidden=True)
    with pytest.warns(pm.DataWarning, match="shortens the follow-up of survivors"):
        panel(frame.assign(state=frame["state"].mask(frame["years"] == 10)), **ALIVE)
    last = frame["years"] == 10
    frame = frame.assign(y=frame["y"].mask(last, 4.0 + frame["x"]), x=frame["x"].where(examined))
    own = model(RATES, outcomes={"y": pm.Outcome("normal", shared="x")}, initial="estimate")
    with pytest.warns(pm.DataWarning, match="shortens the follow-up of survivors"):
        own.fit(panel(frame, **ALIVE))


@pytest.mark.parametrize("hidden", [True, False])
def test_first_rows_that_contradict_the_default_start_are_named(hidden):
    frame = followed(hidden)[0]
    options = (
        {"outcomes": {"y": pm.Outcome("normal")}}
        if hidden
        else {"misclassification": {(1, 2): 0.06, (2, 1): 0.06}}
    )
    with pytest.warns(pm.DataWarning, match="start in state 1.*initial='estimate'"):
        model(RATES, **options).fit(panel(frame, **ALIVE))


def test_a_dated_move_to_a_misread_state_is_refused():
    frame = simulated(RATES, 100, [0, 3, 6], 0, exact_times=True)
    with pytest.raises(pm.DataError, match="no clear meaning.*known_state"):
        model(RATES, misclassification=[(1, 2)]).fit(panel(frame, exact_times=True))


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("state", ["well", "WELL"]),
        ("state", ["well", "\uff57ell"]),
        ("state", ["r\u00e9mission", "re\u0301mission"]),
        ("PTNUM", ["007", "7"]),
        ("PTNUM", ["P007", "P7"]),
        ("PTNUM", [7, "7"]),
    ],
)
def test_labels_that_are_nearly_alike_get_a_warning(column, labels):
    frame = pd.DataFrame({"PTNUM": 1, "years": [0, 1], "state": "ill"}).assign(**{column: labels})
    with pytest.warns(pm.DataWarning, match="spellings"):
        panel(frame, exact_death=None)
