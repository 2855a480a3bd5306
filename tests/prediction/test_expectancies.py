"""Expectancies for a population, episodes and decompositions, against closed forms and lives."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import integrate, linalg
from support import ILLNESS_DEATH, RECOVERY, generator, in_r, kolmogorov, model, rate_function

import pymsmgam as pm

ONSET, DEATH, BACK, LATE = 0.12, 0.03, 0.2, 0.25
CONSTANT = dict(zip(RECOVERY, (ONSET, DEATH, BACK, LATE), strict=True))
Q = generator(RECOVERY, CONSTANT.values(), 3)
RATES = {
    (1, 2): lambda t, x: 0.05 * np.exp(0.08 * (t - 75) + 0.3 * x["x"] + 0.3 * np.sin(t / 4)),
    (1, 3): lambda t, x: 0.03 * np.exp(0.09 * (t - 75) - 0.5 * x["x"]),
    (2, 1): 0.15,
    (2, 3): lambda t: 0.14 * np.exp(0.06 * (t - 75)),
}


def ageing(frame, **options):
    columns = {name: name for name in ("subject", "time", "state")}
    return pm.PanelData(frame, **columns, exact_death=3, **options)


@cache
def survey():
    rng = np.random.default_rng(3)
    entry, x = rng.uniform(60, 90, 1500), rng.integers(2, size=1500)
    ill = rng.random(1500) < 1 / (1 + np.exp(1.5 - 0.1 * (entry - 75) - 0.7 * x))
    visits = list(entry[:, None] + np.arange(0, 9, 2))
    frame = pm.simulate(
        RATES, visits=visits, covariates={"x": x}, initial=1 + ill, exact_death=3, rng=rng
    )
    formulas = dict.fromkeys(RECOVERY, "s(time, k=6) + x")
    return frame, pm.Model(formulas).fit(ageing(frame), preset="accurate")


def values(table):
    return table["estimate"].to_numpy()


def by_measure(table):
    return table.set_index(["measure", "state"])["estimate"]


def test_many_starts_agree_with_an_ode_solver_and_with_one_at_a_time():
    fit, starts = survey()[1], [85, 62, 70.5]
    table = fit.time_in_states(starts, [90, 95], {"x": [0, 1]}, discount=0.03, rng=1, draws=200)
    assert list(table["start"].unique()) == starts
    assert (table["estimate"] > 0).all()
    rates = rate_function(fit, {"x": 1}, 62, 95)
    for start in starts:
        own = table.query("start == @start and x == 1 and time == 95")
        expected = kolmogorov(RECOVERY, rates, start, 95, 0.03)[1][:2]
        assert_allclose(values(own), expected.ravel(), rtol=1e-6)
        alone = fit.time_in_states(start, 95, {"x": 1}, discount=0.03, rng=1, draws=200)[:6]
        assert_allclose(own[["lower", "upper"]], alone[["lower", "upper"]], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::pymsmgam.ExtrapolationWarning")
def test_starts_on_either_side_of_the_hold_are_each_held_from_their_own():
    fit = survey()[1]
    for starts in ([65, 80], [65, 80, 93]):
        together = fit.life_expectancy(starts, np.inf, {"x": 0}, hold_from=90, draws=0)
        apart = [fit.life_expectancy(x, np.inf, {"x": 0}, hold_from=90, draws=0) for x in starts]
        assert_allclose(values(together), values(pd.concat(apart)), rtol=1e-6)


def test_a_given_mix_weights_the_starting_states():
    fit, time = model(RECOVERY).with_values(CONSTANT), -np.linalg.inv(Q[:2, :2])
    table = fit.time_in_states([0, 5], np.inf, initial={1: 9, 2: 1}).query("to_state < 3")
    assert_allclose(values(table), np.tile([0.9, 0.1] @ time, 2))
    assert "from_state" not in table
    assert_allclose(values(fit.life_expectancy(0, initial=2)), time[1].sum())
    shares = fit.time_in_states(0, np.inf, initial={1: 9, 2: 1}, share=True)
    assert_allclose(values(shares), [0.9, 0.1] @ time / ([0.9, 0.1] @ time).sum())
    by_state = fit.time_in_states(0, np.inf, share=True)
    assert_allclose(values(by_state), (time / time.sum(axis=1, keepdims=True)).ravel())


def test_a_table_gives_each_age_and_group_its_own_mix():
    fit = survey()[1]
    mix = pd.DataFrame(
        {"start": [70, 80, 70, 80], "x": [0, 0, 1, 1], 1: [9, 7, 8, 5], 2: [1, 3, 2, 5]}
    )
    table = fit.life_expectancy([70, 80], 95, {"x": [0, 1]}, initial=mix, draws=0)
    each = values(fit.life_expectancy([70, 80], 95, {"x": [0, 1]}, draws=0)).reshape(4, 2)
    assert_allclose(values(table), (each * mix[[1, 2]]).sum(axis=1) / 10)
    with pytest.raises(pm.DataError, match="0 rows for time = 75.0, x = 0"):
        fit.life_expectancy(75, 95, {"x": 0}, initial=mix)


def mix_of(fit, starts, at, **options):
    """The share ill at the start: that of the time in an instant."""
    tables = [fit.time_in_states(x, x + 1e-7, at, share=True, **options) for x in starts]
    return pd.concat(tables).query("to_state == 2")


@pytest.mark.parametrize(("initial", "terms"), [("observed", ""), ("observed by x", "+ x")])
def test_the_observed_mix_and_its_limits_are_those_of_mgcv(initial, terms):
    frame, fit = survey()
    theirs = in_r(
        f"""knots <- list(time = seq(min(d$time), max(d$time), length.out = 6))
        g <- mgcv::gam(state == 2 ~ s(time, bs = "cr", k = 6) {terms}, binomial, d, knots = knots,
                       method = "REML")
        p <- predict(g, data.frame(time = c(62, 75, 88), x = 1), se.fit = TRUE)
        c(plogis(c(p$fit) + outer(c(p$se.fit), c(0, -1.96, 1.96))))""",
        d=frame.groupby("subject").first(),
    ).reshape(3, 3)
    ours = mix_of(fit, [62, 75, 88], {"x": 1}, initial=initial, draws=4000, rng=0)
    assert_allclose(ours["estimate"], theirs[0], rtol=5e-3)
    assert_allclose(ours[["lower", "upper"]].T, theirs[1:], rtol=0.03)


def test_the_mix_counts_those_seen_once_and_their_weights():
    frame = survey()[0].assign(w=1.0)
    once = pd.DataFrame({"subject": 9000 + np.arange(500), "state": 2, "x": 0, "w": 3.0})
    both = pd.concat([frame, once.assign(time=np.linspace(60, 90, 500))])
    fit = model(RECOVERY).fit(ageing(both, weights="w"))
    first = both.groupby("subject").first().query("72 < time < 78")
    share = np.average(first["state"] == 2, weights=first["w"])
    assert mix_of(fit, [75], None, initial="observed", draws=0)["estimate"].item() == pytest.approx(
        share, abs=0.03
    )


def test_a_saved_or_pooled_fit_keeps_the_observed_mix(tmp_path):
    (frame, fit), asked = survey(), ([65, 80], 95, {"x": 1})
    fit.save(tmp_path / "fit.json")
    loaded, options = pm.load(tmp_path / "fit.json"), {"draws": 50, "rng": 0}
    wanted = fit.life_expectancy(*asked, initial="observed", **options)
    assert_frame_equal(loaded.life_expectancy(*asked, initial="observed", **options), wanted)
    pooled = pm.pool([fit, fit]).life_expectancy(*asked, initial="observed", draws=0)
    assert_allclose(values(pooled), values(wanted))
    with pytest.raises(pm.DataError, match="data=pm.PanelData"):
        loaded.life_expectancy(*asked, initial="observed by x")
    assert_frame_equal(
        loaded.life_expectancy(*asked, initial="observed by x", data=ageing(frame), **options),
        fit.life_expectancy(*asked, initial="observed by x", **options),
    )


def test_period_prevalence_is_that_of_a_cohort_from_long_before():
    growth, vectors = linalg.eig(Q[:2, :2].T)
    stable = np.abs(vectors[:, growth.real.argmax()])
    constant = mix_of(model(RECOVERY).with_values(CONSTANT), [3], None, initial="period")
    assert_allclose(values(constant), stable[1] / stable.sum(), rtol=1e-6)

    fit = model(RECOVERY, "time + x").fit(ageing(survey()[0]), preset="accurate")
    rates = rate_function(fit, {"x": 1}, -20, 90)
    reached = np.array([kolmogorov(RECOVERY, rates, -20, age)[0][0, :2] for age in (61, 85)])
    ours = mix_of(fit, [61, 85], {"x": 1}, initial="period", draws=0)
    assert_allclose(values(ours), reached[:, 1] / reached.sum(axis=1), atol=2e-4)


def test_episodes_have_their_closed_forms_under_constant_rates():
    found = by_measure(model(RECOVERY).with_values(CONSTANT).episodes(50))
    risk, back = ONSET / (ONSET + DEATH), BACK / (BACK + LATE)
    assert_allclose(found["risk"], [1, risk, 1])
    assert_allclose(found["number"], np.array([1, risk]) / (1 - risk * back))
    assert_allclose(found["length"], [1 / (ONSET + DEATH), 1 / (BACK + LATE)])
    life = -np.linalg.inv(Q[:2, :2])[0].sum()
    assert_allclose(found["age_at_first_entry"] - 50, [1 / (ONSET + DEATH), life], rtol=3e-4)

    found = by_measure(model(RECOVERY).with_values(CONSTANT).episodes(50, 60))
    leaving = ONSET + DEATH
    assert found["risk", 2] == pytest.approx(risk * -np.expm1(-10 * leaving))
    wait = 1 / leaving - 10 / np.expm1(10 * leaving)
    assert found["age_at_first_entry", 2] == pytest.approx(50 + wait)


def lives(fit, x, ill_share, seed):
    """Exact histories from 65 to 95, with the length of each spell."""
    initial = {1: 1 - ill_share, 2: ill_share}
    rates = rate_function(fit, {"x": x}, 65, 95)
    each = {pair: lambda t, k=k: rates(t)[..., k] for k, pair in enumerate(RECOVERY)}
    frame = pm.simulate(each, 20_000, visits=[65, 95], initial=initial, exact_times=True, rng=seed)
    person = frame.groupby("subject")
    frame["length"] = (person["time"].shift(-1) - frame["time"]).fillna(0)
    return frame.assign(first=person["state"].transform("first"), new=person["state"].diff() != 0)


def assert_near(value, sample):
    assert abs(value - np.mean(sample)) < 4 * np.std(sample) / np.sqrt(len(sample))


def test_episodes_agree_with_simulated_lives_under_smooth_rates():
    fit = survey()[1]
    found = by_measure(fit.episodes(65, 95, {"x": 1}, initial={1: 0.8, 2: 0.2}, draws=0))
    frame = lives(fit, 1, 0.2, 0)
    for state in (1, 2):
        spells = frame[frame["new"] & (frame["state"] == state)]
        number = spells.groupby("subject").size().reindex(frame["subject"].unique(), fill_value=0)
        assert_near(found["risk", state], number > 0)
        assert_near(found["number", state], number)
        assert_near(found["length", state], spells["length"])
        onset = spells[spells["first"] != state].groupby("subject")["time"].min()
        assert_near(found["age_at_first_entry", state], onset)


def test_the_parts_have_their_closed_forms_under_constant_rates():
    effects = {"1-2:x": 0.5, "1-3:x": 0.0, "2-3:x": -0.4}
    fit = model(ILLNESS_DEATH, "x").with_values(
        {(1, 2): ONSET, (1, 3): DEATH, (2, 3): LATE} | effects
    )

    def ill(on_onset, on_late):
        onset = ONSET * np.exp(0.5 * on_onset)
        return onset / (onset + DEATH) / (LATE * np.exp(-0.4 * on_late))

    parts = fit.decompose(0, np.inf, {"x": 1}, versus={"x": 0}).query("state == 2")
    assert list(parts["part"]) == ["1-2", "1-3", "2-3"]
    onset = (ill(1, 0) - ill(0, 0) + ill(1, 1) - ill(0, 1)) / 2
    assert_allclose(values(parts), [onset, 0, ill(1, 1) - ill(0, 0) - onset], atol=1e-9)

    def healthy(first, then):
        early, late = (ONSET * np.exp(0.5 * x) + DEATH for x in (first, then))
        return -np.expm1(-4 * early) / early + np.exp(-4 * early) / late

    bands = fit.decompose(0, np.inf, {"x": 1}, versus={"x": 0}, by="age", bands=[4])[:2]
    assert list(bands["part"]) == ["0 to 4", "4 on"]
    young = (healthy(1, 0) - healthy(0, 0) + healthy(1, 1) - healthy(0, 1)) / 2
    assert_allclose(values(bands), [young, healthy(1, 1) - healthy(0, 0) - young], rtol=1e-7)


def test_the_parts_add_up_draw_by_draw_and_to_the_difference_in_simulated_lives():
    fit, asked = survey()[1], (65, 95, {"x": 1})
    options = {
        "versus": {"x": 0},
        "initial": "observed by x",
        "samples": True,
        "draws": 20,
        "rng": 0,
    }
    whole = fit.time_in_states(*asked, **options).query("to_state < 3")["value"]
    for by in ("transition", "age"):
        parts = fit.decompose(*asked, by=by, **options)
        assert parts["part"].iloc[0] == "starting mix"
        assert_allclose(parts.groupby(["state", "draw"])["value"].sum(), whole, atol=1e-4)

    mix = pd.DataFrame({"x": [0, 1], 1: [0.9, 0.7], 2: [0.1, 0.3]})
    parts = fit.decompose(*asked, versus={"x": 0}, initial=mix, draws=0).query("state == 1")

    def healthy(x, ill_share, seed):
        frame = lives(fit, x, ill_share, seed)
        return (frame["length"] * (frame["state"] == 1)).groupby(frame["subject"]).sum().to_numpy()

    ours, theirs = healthy(1, 0.3, 1), healthy(0, 0.1, 2)
    assert_near(parts["estimate"].sum(), ours - theirs)
    swapped = (healthy(0, 0.3, 3) - theirs + ours - healthy(1, 0.1, 4)) / 2
    assert_near(parts["estimate"].iloc[0], swapped)


@settings(max_examples=10)
@given(st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_exchanging_the_groups_changes_the_sign_of_every_part(effects):
    names = [f"{i}-{j}:x" for i, j in RECOVERY]
    fit = model(RECOVERY, "x").with_values(CONSTANT | dict(zip(names, effects, strict=True)))
    one, other = (fit.decompose(0, 30, {"x": x}, versus={"x": 1 - x}, draws=0) for x in (0, 1))
    assert_allclose(values(one), -values(other), atol=1e-12)
    whole = fit.time_in_states(0, 30, {"x": 0}, versus={"x": 1}, initial=1, draws=0)[:2]
    assert_allclose(one.groupby("state")["estimate"].sum(), values(whole), atol=1e-7)


def test_ratios_for_a_population_are_formed_after_averaging():
    fit = model([(1, 2), (2, 3)], "x").with_values(
        {(1, 2): 0.1, (2, 3): 0.5, "1-2:x": 2, "2-3:x": 0}
    )
    everyone = pm.Population(pd.DataFrame({"x": [0, 1]}))
    well = (10 + 10 * np.exp(-2)) / 2
    share = fit.time_in_states(0, np.inf, everyone, initial=1, share=True)
    assert values(share)[0] == pytest.approx(well / (well + 2))


def test_a_populations_hazard_is_that_of_those_still_at_risk():
    fit = model([(1, 2)], "x").with_values({(1, 2): 0.1, "1-2:x": 1.2})
    everyone = pm.Population(pd.DataFrame({"x": [0, 1], "w": [1, 3]}), weights="w")
    rates, times = 0.1 * np.exp([0, 1.2]), np.array([0.0, 5, 20])
    left = np.exp(-np.outer(times, rates)) * [1, 3]
    assert_allclose(
        values(fit.intensities(times, everyone)), left @ rates / left.sum(axis=1), rtol=1e-5
    )


def test_net_survival_leaves_out_the_other_causes():
    fit = model([(1, 2), (1, 3)]).with_values({(1, 2): 0.1, (1, 3): 0.3})
    assert_allclose(values(fit.net_survival(0, [1, 5], cause=2)), np.exp([-0.1, -0.5]))
    with pytest.raises(pm.ModelError, match="background=, or else cause="):
        fit.net_survival(0, 5)

    frame = survey()[0].query("state != 2").assign(rate=0.02)
    excess = model([(1, 3)], "time", background=pm.Background("rate")).fit(ageing(frame))
    intercept, slope = excess.params
    exposure = integrate.quad(lambda t: np.exp(intercept + slope * t), 70, 80)[0]
    assert_allclose(
        values(excess.net_survival(70, 80, {"rate": 0.02})), np.exp(-exposure), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("time_in_states", {"initial": "observd"}, "'observed by sex"),
        ("time_in_states", {"initial": "observed by sex"}, "'sex', which the model does not use"),
        ("life_expectancy", {"initial": 3}, "Give shares of the living"),
        ("decompose", {}, "Give versus="),
        ("decompose", {"versus": {"x": 0}, "bands": [70]}, "by='age'"),
        ("decompose", {"versus": pm.Population(pd.DataFrame({"x": [0]}))}, "no partners"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(method, options, message):
    with pytest.raises(pm.ModelError, match=message):
        getattr(survey()[1], method)(65, 90, {"x": 1}, **options)
