"""Rewards that depend on the stay, and what predictions assume of it."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg
from support import (
    AT,
    ILLNESS_DEATH,
    RECOVERY,
    generator,
    model,
    panel,
    simulated,
    with_coefficients,
)

import pymsmgam as pm

RATES = np.array([0.3, 0.05, 0.5, 0.2])
Q = generator(RECOVERY, RATES, 3)
pytestmark = pytest.mark.filterwarnings("ignore::pymsmgam.ExtrapolationWarning")


@cache
def known(clocked):
    data = panel(
        simulated(dict(zip(RECOVERY, RATES, strict=True)), 150, np.arange(11), 0, exact_death=3)
    )
    formulas = dict.fromkeys(RECOVERY, "1") | ({(2, 3): "stay"} if clocked else {})
    fit = pm.Model(formulas, duration="stay" if clocked else None).fit(data, starts=1)
    return with_coefficients(fit, np.r_[np.log(RATES), [0] * clocked])


def by_entries(spell, end, discount, kink):
    """From state 1: the discounted density of entries to state 2, times the value of a spell."""

    def density(u):
        return linalg.expm(Q * u)[0, 0] * RATES[0] * np.exp(-discount * u) * spell(end - u)

    return integrate.quad(
        density, 0, min(end, 400), points=[end - kink] if end < 400 else None, limit=200
    )[0]


@pytest.mark.parametrize("clocked", [False, True])
@pytest.mark.parametrize("discount", [0, 0.035])
@pytest.mark.parametrize(
    "cost",
    [
        pm.Steps({0: 10, 0.7: 2}, on="stay"),
        lambda stay: 2 + 8 * (stay < 0.7),
        lambda t, stay: 10 if stay < 0.7 else 2,
    ],
)
def test_a_cost_that_falls_after_entry(clocked, discount, cost):
    rate = 0.7 + discount

    def spell(left):
        return (2 * -np.expm1(-rate * left) + 8 * -np.expm1(-rate * min(left, 0.7))) / rate

    table = known(clocked).rewards(
        0, [3, 10, np.inf], per_time={2: cost}, discount=discount, draws=0
    )
    wanted = [by_entries(spell, end, discount, 0.7) for end in (3, 10, np.inf)]
    assert_allclose(table.query("from_state == 1")["estimate"], wanted, rtol=1e-4)
    assert (table["stay"] == 0).all()


@pytest.mark.parametrize("clocked", [False, True])
def test_a_move_valued_by_the_stay_that_it_ends_from_a_stay_under_way(clocked):
    def spell(left, spent=0.0):
        return RATES[3] * np.exp(-spent) * -np.expm1(-1.7 * left) / 1.7

    def later(u):
        return linalg.expm(Q * u)[1, 0] * RATES[0] * spell(6 - u)

    table = known(clocked).rewards(
        0, 6, {"stay": 2}, per_move={(2, 3): lambda stay: np.exp(-stay)}, draws=50, rng=0
    )
    assert table["estimate"][1] == pytest.approx(
        spell(6, 2.0) + integrate.quad(later, 0, 6)[0], rel=1e-4
    )
    assert (table["lower"] < table["upper"]).all()


def test_a_reward_in_an_absorbing_state_may_be_finite_or_not():
    fit = known(False)
    first_year = fit.rewards(0, per_time={3: pm.Steps({0: 1, 1: 0}, on="stay")}, draws=0)
    assert_allclose(first_year["estimate"], 1, rtol=1e-4)
    assert np.isinf(
        fit.rewards(0, per_time={3: lambda stay: 1 + 0 * stay}, draws=0)["estimate"]
    ).all()


@pytest.mark.parametrize("clocked", [False, True])
@pytest.mark.parametrize("cut", [0.5, 1 / 12])
def test_the_jumps_of_a_function_of_time_are_found(clocked, cut):
    table = known(clocked).rewards(
        0, 10, per_time=dict.fromkeys([1, 2, 3], lambda t: 1.0 * (t < cut)), draws=0
    )
    assert_allclose(table["estimate"], cut, rtol=1e-5)


def test_so_are_those_of_a_covariate(cav):
    fit = pm.Model({(1, 2): "ihd", (1, 3): "ihd", (2, 3): "stay"}, duration="stay").fit(panel(cav))
    paths = pm.Steps({0: 3, 0.37: 0}), lambda t: 3 if t < 0.37 else 0
    assert_allclose(
        *(fit.survival(0, 10, {"ihd": path}, draws=0)["estimate"] for path in paths), atol=1e-6
    )


def test_a_stay_that_is_assumed_is_shown_and_questioned():
    frame = simulated({(1, 2): lambda stay: 0.1 * stay}, 300, [0, 10], 0, exact_death=2)
    fit = pm.Model({(1, 2): "log(stay)"}, duration="stay").fit(panel(frame, exact_death=2))
    with pytest.warns(pm.ExtrapolationWarning, match="never occurs in the data.*'stay': 5"):
        assert fit.survival(5, 8, draws=0)["stay"].tolist() == [0]
    with warnings.catch_warnings(action="error"):
        meant = fit.survival(5, 8, {"stay": 5}, draws=0)["estimate"][0]
        whole = fit.survival(0, [5, 8], draws=0)["estimate"]
    assert meant == pytest.approx(whole[1] / whole[0], rel=1e-4)


def test_no_argument_is_ignored(cav, fit):
    with pytest.raises(pm.ModelError, match="method="):
        model(ILLNESS_DEATH, "stay", duration="stay").fit(panel(cav), method="series")
    with pytest.raises(pm.ModelError, match="gives ratios"):
        fit.hazard_ratios(1, AT, versus=AT, contrast="difference")
    with pytest.raises(pm.ModelError, match="simultaneous"):
        fit.survival(0, 1, AT, samples=True, simultaneous=True)
    with pytest.warns(UserWarning, match="hold_from applies only"):
        fit.survival(0, 1, AT, hold_from=3)
    with pytest.raises(pm.ModelError, match="is fixed, so it takes no formula"):
        model(ILLNESS_DEATH, outcomes={"y": pm.Outcome("normal", {1: "x"}, fixed={"mean": {1: 0}})})
    for term, select in (
        ("te(years, dage, k=3, sp=1)", False),
        ("s(dage, sp=c(1, 2))", False),
        ("s(dage, sp=1)", True),
        ("s(dage, fx=TRUE, sp=1)", False),
    ):
        with pytest.raises(pm.ModelError, match="but sp= gives"):
            model(ILLNESS_DEATH, shared=term, select=select).fit(panel(cav))
