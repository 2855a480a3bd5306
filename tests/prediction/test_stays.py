"""Predictions from hazards that depend on the stay."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special
from support import (
    AT,
    ILLNESS_DEATH,
    RECOVERY,
    first_subjects,
    generator,
    panel,
    simulated,
    square,
    with_coefficients,
)

import pymsmgam as pm

pytestmark = pytest.mark.filterwarnings("ignore::pymsmgam.ExtrapolationWarning")

# Two phases at rate 1.5 give the hazard 1.5^2 s / (1 + 1.5 s). Death competes in both.
ERLANG = {
    (1, 2): 0.6,
    (1, 3): 0.05,
    (2, 1): lambda t, stay: 2.25 * stay / (1 + 1.5 * stay),
    (2, 3): 0.2,
}
PHASES = generator(
    [(1, 2), (1, 4), (2, 3), (2, 4), (3, 1), (3, 4)], [0.6, 0.05, 1.5, 0.2, 1.5, 0.2], 4
)
MERGE = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]])


@cache
def erlang():
    formulas = dict.fromkeys(RECOVERY, "1") | {(2, 1): "offset(log(stay / (1 + 1.5 * stay)))"}
    data = panel(simulated(ERLANG, 150, np.arange(8), 0, exact_death=3))
    return with_coefficients(
        pm.Model(formulas, duration="stay").fit(data), np.log([0.6, 0.05, 2.25, 0.2])
    )


def phases_at(stay):
    second = 1.5 * stay / (1 + 1.5 * stay)
    return np.array([[1, 0, 0, 0], [0, 1 - second, second, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize("stay", [0, 1.3])
def test_an_erlang_stay_is_a_chain_of_phases(stay):
    fit, at, start = erlang(), {"stay": stay}, phases_at(stay)
    p = square(fit.transition_probabilities(1, 6, at, draws=0))
    assert_allclose(p, start @ linalg.expm(5 * PHASES) @ MERGE, atol=2e-5)

    decayed = PHASES - 0.03 * np.eye(4)
    for end, reached in ((6, linalg.expm(5 * decayed)), (np.inf, 0)):
        spent = start @ np.linalg.solve(decayed, reached - np.eye(4))
        options = {"discount": 0.03, "hold_from": 60 if end == np.inf else None, "draws": 0}
        assert_allclose(square(fit.time_in_states(1, end, at, **options)), spent @ MERGE, atol=2e-4)
        moves = (PHASES * (1 - MERGE @ MERGE.T)) @ MERGE
        assert_allclose(
            square(fit.expected_visits(1, end, at, **options)), spent @ moves, atol=1e-4
        )
        worth = fit.rewards(1, end, at, per_time={1: 1, 2: 0.5}, per_move={(2, 1): -2}, **options)
        assert_allclose(worth["estimate"], (spent @ [1, 0.5, 0.5 - 2 * 1.5, 0])[:2], atol=2e-4)

    options = {"at": at, "hold_from": 60, "draws": 0}
    life = start[:2, :3] @ np.linalg.solve(-PHASES[:3, :3], np.ones(3))
    assert_allclose(fit.life_expectancy(1, **options)["estimate"], life, rtol=1e-5)
    ill = start[1, 1:3] @ np.linalg.inv(-PHASES[1:3, 1:3])
    assert_allclose(fit.sojourn_times(1, **options)["estimate"], [1 / 0.65, ill.sum()], rtol=1e-5)
    ends = fit.next_state_probabilities(1, **options)["estimate"]
    assert_allclose(ends, [0.6 / 0.65, 0.05 / 0.65, 1.5 * ill[1], 0.2 * ill.sum()], rtol=1e-5)
    assert square(fit.passage_probabilities(1, np.inf, **options))[1, 0] == pytest.approx(ends[2])


@pytest.mark.monte_carlo
def test_probabilities_agree_with_a_large_simulation():
    rates = {
        (1, 2): lambda t, stay: 0.5 * stay**-0.3 * np.exp(0.1 * t),
        (1, 3): 0.05,
        (2, 1): lambda t, stay: np.exp(0.3 - 0.6 * stay),
        (2, 3): lambda t: 0.1 * np.exp(0.1 * t),
    }
    formulas = {(1, 2): "log(stay) + years", (1, 3): "1", (2, 1): "stay", (2, 3): "years"}
    fit = pm.Model(formulas, duration="stay").fit(
        panel(simulated(rates, 60, np.arange(6), 0, exact_death=3)), starts=1
    )
    fit = with_coefficients(
        fit, [np.log(0.5), -0.3, 0.1, np.log(0.05), 0.3, -0.6, np.log(0.1), 0.1]
    )
    expected = fit.occupancy(0, 4, draws=0)["estimate"]
    for frame in (simulated(rates, 10_000, [0, 4], 1), fit.simulate(2000, visits=[0, 4], rng=1)):
        last = frame.groupby("PTNUM")["state"].last()
        assert_allclose(
            last.value_counts(normalize=True).sort_index(), expected, atol=2 / len(last) ** 0.5
        )


def test_a_weibull_sojourn_has_its_closed_form(cav):
    fit = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1") | {(2, 3): "log(stay)"}, duration="stay").fit(
        panel(cav)
    )
    fit = with_coefficients(fit, [-2, -3, np.log(0.5), -0.5])
    assert_allclose(
        fit.survival(2, [2.01, 3, 9], draws=0)["estimate"][1::2],
        np.exp(-np.sqrt([0.01, 1, 7])),
        rtol=2e-5,
    )
    mean = fit.sojourn_times(0, hold_from=500, draws=0)["estimate"][1]
    assert mean == pytest.approx(special.gamma(3), rel=1e-4)
    with pytest.warns(pm.ExtrapolationWarning, match="after stay = 1"):
        fit.sojourn_times(0, draws=0)


def test_a_sharp_peak_after_entry_is_followed(cav):
    peak = "offset(4 * exp(-stay / 0.03))"
    own = pm.Model(dict.fromkeys(ILLNESS_DEATH, "1") | {(2, 3): peak}, duration="stay")
    fit = with_coefficients(own.fit(panel(first_subjects(cav, 60))), [-2, -3, -2])

    def ill(stay):
        return np.exp(-integrate.quad(lambda s: np.exp(-2 + 4 * np.exp(-s / 0.03)), 0, stay)[0])

    def entering(stay):
        return np.exp(-2 - (np.exp(-2) + np.exp(-3)) * (6 - stay)) * ill(stay)

    p = square(fit.transition_probabilities(0, 6, draws=0))
    assert_allclose(p[:2, 1], [integrate.quad(entering, 0, 6)[0], ill(6)], atol=1e-4)


@cache
def on_cav(term):
    formulas = {(1, 2): "years", (1, 3): "1", (2, 3): f"years + {term}"}
    return pm.Model(formulas, shared="dage + ihd", duration="stay").fit(
        panel(pm.datasets.cav_illness_death())
    )


@pytest.mark.monte_carlo
def test_without_an_effect_every_draw_is_the_markov_one(cav):
    clocked = on_cav("offset(0 * stay)")
    markov = pm.Model({(1, 2): "years", (1, 3): "1", (2, 3): "years"}, shared="dage + ihd").fit(
        panel(cav), preset="accurate"
    )
    at, worth = (
        {"dage": pm.Rising(26), "ihd": pm.Steps({0: 0, 3: 1})},
        {1: pm.Steps({0: 1, 2.5: 0.7}), 2: np.cos},
    )
    for method, options in (
        ("transition_probabilities", {}),
        ("life_expectancy", {}),
        ("expected_visits", {"discount": 0.05}),
        ("first_passage_times", {"to": [2, 3]}),
        ("rewards", {"per_time": worth, "per_move": {(1, 2): np.exp}, "discount": 1}),
    ):
        ours, theirs = (
            getattr(own, method)(1, [4, 9, np.inf], at, draws=50, rng=0, **options)
            for own in (clocked, markov)
        )
        columns = ["estimate", "lower", "upper"]
        assert_allclose(ours[columns], theirs[columns], rtol=0.003, atol=3e-4, err_msg=method)


def test_contrasts_populations_saving_and_plots(tmp_path):
    fit = on_cav("s(stay, k=5)")
    people = pd.DataFrame(AT | {"stay": [0, 2, 2]})
    each = fit.survival(4, 7, people, draws=0)["estimate"].to_numpy().reshape(3, 2)
    assert each[0, 0] == pytest.approx(each[1, 0])
    assert each[0, 1] != pytest.approx(each[1, 1])
    assert_allclose(
        fit.survival(4, 7, pm.Population(people), draws=0)["estimate"], each.mean(axis=0)
    )
    contrast = fit.survival(4, 7, AT | {"stay": 2}, versus=AT, rng=0)
    assert_allclose(contrast["estimate"], each[1] - each[0], atol=1e-9)

    fit.save(tmp_path / "fit.json")
    assert (
        pm.load(tmp_path / "fit.json")
        .survival(4, 7, AT | {"stay": 2}, versus=AT, rng=0)
        .equals(contrast)
    )
    (ax,) = pm.plot.intensities_by_stay(fit, AT, times=[5, 9], draws=0)
    stays, curve = ax.lines[1].get_data()
    assert_allclose(curve, fit.intensities(9, AT | {"stay": stays}, draws=0)["estimate"][2::3])
    assert pm.plot.intensities(on_cav("log(stay)"), AT, draws=0)[2].get_title() == "2 → 3, stay = 1"
    assert len(pm.plot.smooths(fit)) == 1

    with pytest.raises(pm.DataError, match="time already spent"):
        fit.survival(0, 5, AT | {"stay": -1})
    with pytest.raises(pm.ModelError, match="step="):
        fit.transition_probabilities(0, 5, AT, step=1)
