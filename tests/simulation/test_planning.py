"""Models with given values, and the power of planned studies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import AT, ILLNESS_DEATH, accurate_fit, generator, model, panel

import pymsmgam as pm

RATES = {(1, 2): 0.2, (1, 3): 0.05, (2, 3): 0.3}
TRIAL = pm.Model({(1, 2): "arm", (1, 3): "1", (2, 3): "1"})


def test_a_model_with_values_predicts_and_is_saved_with_no_uncertainty(tmp_path):
    TRIAL.with_values(RATES | {"1-2:arm": np.log(0.5)}).save(tmp_path / "truth.json")
    truth = pm.load(tmp_path / "truth.json")
    table = truth.transition_probabilities(0, 4, {"arm": 1})
    expected = linalg.expm(4 * generator(ILLNESS_DEATH, [0.1, 0.05, 0.3], 3)).ravel()
    assert_allclose(table[["estimate", "lower", "upper"]].T, [expected] * 3, atol=1e-9)
    assert "given, and not estimated" in truth.summary()
    for values, message in ((RATES, "lacks '1-2:arm'"), (RATES | {"1-2:arn": 1}, "Did you mean")):
        with pytest.raises(pm.ModelError, match=message):
            TRIAL.with_values(values)
    with pytest.raises(pm.ModelError, match="data="):
        model(ILLNESS_DEATH, "s(time)").with_values([0] * 30)


def test_with_data_it_has_their_likelihood(cav):
    own = model(ILLNESS_DEATH, "years")
    fit = own.fit(panel(cav), preset="accurate")
    assert own.with_values(fit.params, panel(cav)).loglik == pytest.approx(fit.loglik, abs=0.005)


@pytest.mark.parametrize(("name", "ratios"), [("1-2:arm", [0.7, 1, 1]), ("shared:arm", [0.7] * 3)])
def test_a_pilot_fit_gains_a_term(name, ratios, tmp_path):
    pilot = accurate_fit()
    pilot.with_values({name: np.log(0.7)}).save(tmp_path / "truth.json")
    rates = pm.load(tmp_path / "truth.json").intensities(3, AT | {"arm": 1}, draws=0)["estimate"]
    assert_allclose(rates, pilot.intensities(3, AT, draws=0)["estimate"] * ratios)


def test_power_for_deaths_alone_is_that_of_the_expected_deaths():
    truth = pm.Model({(1, 2): "arm"}).with_values({(1, 2): 0.2, "1-2:arm": np.log(0.6)})
    deaths = 1 - np.exp(-4 * np.array([0.2, 0.12]))
    table = pm.power(truth, pm.Design([0, 4]), n=[100, 400], effect="arm")
    se = np.sqrt((2 / deaths).sum() / table["n"])
    assert_allclose(table["se"], se, rtol=0.02)
    assert_allclose(table["power"], stats.norm.cdf(-np.log(0.6) / se - 1.96), atol=0.015)
    needed = pm.power(truth, pm.Design([0, 4], arms={"arm": [0, 1, 1]}), power=0.9, effect="arm")
    n = (stats.norm.ppf([0.975, 0.9]).sum() / np.log(0.6)) ** 2 * ([3, 1.5] / deaths).sum()
    assert needed["n"][0] == pytest.approx(n, rel=0.04)
    assert needed["n"][0] % 3 == 0
    assert needed["power"][0] >= 0.9


def test_a_design_keeps_its_windows_and_loses_its_share_of_visits():
    design = pm.Design([0, 1, 2], window=0.2, missed=0.25, dropout=0.1)
    times = np.concatenate(design._schedules(20_000, np.random.default_rng(0)))
    assert np.abs(times - times.round()).max() == pytest.approx(0.2, abs=0.001)
    assert_allclose(np.bincount(times.round().astype(int)) / 20_000, [1, 0.675, 0.6075], atol=0.01)


@pytest.mark.monte_carlo
def test_the_power_for_a_time_in_a_state_agrees_with_simulated_studies():
    truth = TRIAL.with_values(RATES | {"1-2:arm": np.log(0.55)})
    designs = {"yearly": pm.Design(np.arange(5), missed=0.2), "twice": pm.Design([0, 4])}
    table = pm.power(truth, designs, n=200, effect=pm.TimeIn(1), simulations=60)
    arms = truth.time_in_states(0, 4, {"arm": 1}, versus={"arm": 0}, draws=0)
    assert_allclose(table["effect"], arms["estimate"][0])
    assert table["power"].is_monotonic_decreasing
    assert (np.abs(table["power"] - table["simulated_power"]) < 3 * table["simulated_se"]).all()
    assert len(pm.plot.power(table).get_legend().texts) == 2


def test_too_few_moves_and_no_effect_are_named():
    with pytest.warns(pm.DataWarning, match="expects only"):
        pm.power(TRIAL.with_values(RATES | {"1-2:arm": -1}), pm.Design([0, 1]), n=20, effect="arm")
    with pytest.raises(pm.ModelError, match="No study of this design"):
        pm.power(
            TRIAL.with_values(RATES | {"1-2:arm": 0}), pm.Design([0, 1]), power=0.8, effect="arm"
        )


def test_a_contrast_has_an_error_and_a_p_value(fit):
    options = {"at": AT, "versus": AT | {"ihd": 0}, "rng": 0}
    expected = fit.coefficients().query("term == 'ihd'")[["se", "p_value"]].to_numpy()
    assert_allclose(fit.hazard_ratios(2, **options)[["se", "p_value"]][:1], expected, rtol=1e-6)
    table = fit.survival(0, 5, draws=20_000, **options)
    assert_allclose(table["se"], (table["upper"] - table["lower"]) / 3.92, rtol=0.05)
    assert_allclose(table["p_value"], expected[0, 1], atol=0.005)


def test_a_visit_sought_at_the_very_end_is_the_planned_one():
    rows = pm.simulate(
        {(1, 2): 1e-9}, 20, visits=[0, 1], visit_rates={1: lambda t: 1e9 * (t >= 1 - 1e-12)}, rng=0
    )
    assert not rows.duplicated(["subject", "time"]).any()
