"""`compare_with_msm`, with msm fitting from its own starting values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import (
    FOUR_STATES,
    ILLNESS_DEATH,
    MISREAD,
    PROGRESSIVE,
    first_subjects,
    model,
    panel,
    simulated,
)

import pymsmgam as pm

RATES = {(1, 2): 0.25, (1, 3): 0.06, (2, 3): 0.2}


def check_agreement(fit):
    table = pm.r.compare_with_msm(fit)
    assert list(table.columns) == ["quantity", "pymsmgam", "msm", "difference"]
    table = table.set_index("quantity")
    assert abs(table["difference"]["-2 log L"]) < 1e-3
    assert abs(table["difference"]["-2 log L at our estimates"]) < 1e-7
    estimates, errors = (table[table.index.str.startswith(kind)] for kind in ("estimate ", "se "))
    assert len(estimates) == len(errors) == len(fit.params)
    assert_allclose(estimates["pymsmgam"], estimates["msm"], atol=1e-3)
    assert_allclose(errors["pymsmgam"], errors["msm"], rtol=0.01)


@pytest.mark.parametrize(
    "own",
    [
        model(ILLNESS_DEATH, "years", shared="dage + ihd"),
        pm.Model({(2, 3): "offset(dage / 50)", (1, 3): "1", (1, 2): "factor(ihd)"}),
        pm.Model(
            {(1, 2): "s(years, bs='cr', k=3, fx=TRUE)", (1, 3): "0", (2, 3): "0"},
            shared=pm.Shared("1", on=[(1, 3), (2, 3)]),
        ),
    ],
)
def test_estimates_and_standard_errors_agree(cav, own):
    check_agreement(own.fit(panel(first_subjects(cav, 300)), information="observed"))


def test_four_states_agree(cav4):
    check_agreement(
        model(FOUR_STATES).fit(panel(first_subjects(cav4, 200)), information="observed")
    )


def test_a_mixture_of_schemes_on_a_grid_agrees():
    rng = np.random.default_rng(0)
    watched = simulated(RATES, 40, [0, 6], rng, exact_times=True).assign(exact=True)
    visited = simulated(RATES, 80, np.arange(0, 7, 1.5), rng, exact_death=3).assign(exact=False)
    visited["state"] = visited["state"].mask((visited["years"] == 6) & (visited["state"] < 3), 99)
    frame = pd.concat([watched, visited.assign(PTNUM=visited["PTNUM"] + 40)])
    data = panel(
        frame.assign(w=1 + frame["PTNUM"] % 2),
        exact_times="exact",
        censored={99: [1, 2]},
        weights="w",
    )
    check_agreement(model(ILLNESS_DEATH, shared="years").fit(data, grid=2, information="observed"))


@pytest.mark.parametrize(
    ("errors", "initial"),
    [
        ([(1, 2), (2, 1)], None),
        ({(1, 2): 0.1, (2, 1): "x"}, "estimate"),
        ({(2, 1): 0.1, (1, 2): "1"}, {1: 0.7, 2: 0.3}),
    ],
)
def test_misclassification_agrees(errors, initial):
    rng = np.random.default_rng(1)
    frame = simulated(
        RATES, 200, np.arange(6), rng, exact_death=3, initial=initial and {1: 7, 2: 3}
    )
    frame["x"], frame["known"] = rng.normal(size=len(frame)), rng.random(len(frame)) < 0.1
    wrong = (rng.random(len(frame)) < 0.1) & (frame["state"] < 3) & ~frame["known"]
    frame["state"] = frame["state"].mask(wrong, 3 - frame["state"])
    own = model(ILLNESS_DEATH, misclassification=errors, initial=initial)
    check_agreement(own.fit(panel(frame, known_state="known"), information="observed"))


@pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning", "ignore:Every first row")
def test_hidden_states_on_a_grid_have_the_same_likelihood(cav4):
    own = model(PROGRESSIVE, shared="years", misclassification=MISREAD)
    table = pm.r.compare_with_msm(own.fit(panel(first_subjects(cav4, 150)), grid=3), refit=False)
    assert abs(table["difference"].item()) < 1e-7


def test_what_msm_cannot_express_is_refused(cav, fit):
    with pytest.raises(pm.ModelError, match=r"msm cannot express penalised smooths.*fx=TRUE"):
        pm.r.compare_with_msm(fit)
    with pytest.raises(pm.ModelError, match="msm cannot express 1-2 without an intercept"):
        pm.r.compare_with_msm(model(ILLNESS_DEATH, "0 + factor(ihd)").fit(panel(cav)))
