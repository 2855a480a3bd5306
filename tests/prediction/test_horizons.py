"""Where a prediction starts, how far it runs, and who ages on the way."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import AT, ILLNESS_DEATH, RECOVERY, kolmogorov, model, panel, paper_fit, simulated

import pymsmgam as pm

quiet = pytest.mark.filterwarnings("ignore::pymsmgam.ExtrapolationWarning")


@quiet
def test_an_end_beyond_everyones_death_changes_nothing(cav):
    gridded = pm.Model({(1, 2): "years", (1, 3): "1", (2, 3): "1"}).fit(panel(cav), grid=1)
    of_moves = ["passage_probabilities", "expected_entries"]
    # The paper's death rate from state 2 falls for ever, so a few live on.
    for fit, at, methods in (
        (paper_fit(), AT, of_moves[:1]),
        (gridded, None, [*of_moves, "life_expectancy"]),
    ):
        for method in methods:
            first, *others = (
                getattr(fit, method)(0, end, at, draws=0)["estimate"][:2]
                for end in (500, 1000, 9999, 20000, 99999, 1e9)
            )
            assert_allclose(others, [first] * 5, atol=5e-6, err_msg=method)


@cache
def ageing():
    """Ten years of follow-up from ages 60 to 90."""
    people = pd.DataFrame({"first": np.linspace(60, 90, 800)})
    rates = {
        pair: lambda t, first: 0.01 * np.exp(0.09 * (first + t - 60)) for pair in ILLNESS_DEATH
    }
    frame = simulated(rates, None, np.arange(0, 11, 2), 0, covariates=people, exact_death=3)
    data = panel(frame.assign(age=frame["first"] + frame["years"]), rising="age")
    return model(ILLNESS_DEATH, "age").fit(data, preset="accurate")


def test_age_rises_past_the_end_of_follow_up():
    fit = ageing()
    base, slope = fit.params.to_numpy().reshape(3, 2).T
    expected = kolmogorov(ILLNESS_DEATH, lambda t: np.exp(base + slope * (65 + t)), 0, 60)[1]
    oldest = fit._data.frame["age"].max()
    held = kolmogorov(ILLNESS_DEATH, lambda t: np.exp(base + slope * min(65 + t, oldest)), 0, 120)[
        1
    ]
    until_oldest = held[0, :2].sum()
    for at in ({"age": 65}, {"age": pm.Rising(65)}, pm.Population(pd.DataFrame({"age": [65]}))):
        table = fit.life_expectancy(0, [np.inf, 60], at, draws=0).query("from_state == 1")
        for_ever, finite = table["estimate"]
        assert finite == pytest.approx(expected[0, :2].sum(), abs=1e-5)
        assert for_ever == pytest.approx(until_oldest, abs=1e-5)


def test_each_member_of_a_population_ages_and_so_do_simulated_subjects():
    fit, ages = ageing(), pd.DataFrame({"age": [62, 75, 88]})
    each = fit.survival(0, 8, {"age": list(map(pm.Rising, ages["age"]))}, draws=0)
    mean = fit.survival(0, 8, pm.Population(ages), draws=0)["estimate"][0]
    assert mean == pytest.approx(each.query("from_state == 1")["estimate"].mean())
    rows = fit.simulate(visits=[0, 8], covariates=pd.concat([ages] * 3000), rng=0)
    assert (rows["state"] == 3).sum() / 9000 == pytest.approx(1 - mean, abs=0.015)
    assert rows["age"].max() == 96


def test_the_tail_is_measured_and_named_only_where_it_matters(fit):
    with pytest.warns(pm.ExtrapolationWarning, match="As much as") as caught:
        whole = fit.life_expectancy(0, at=AT, draws=0)["estimate"][0]
    last = fit._record.design.ranges["years"][1]
    tail = whole - fit.life_expectancy(0, last, AT, draws=0)["estimate"][0]
    assert f"As much as {tail:.2g}, or {tail / whole:.1%}" in str(caught[0].message)
    fit = ageing()
    fit.life_expectancy(0, at={"age": 65}, hold_from=33, draws=0)


def test_a_cohort_starts_where_the_data_do():
    rates = dict(zip(RECOVERY, [0.3, 0.15, 0.5, 0.1], strict=True))
    frame = simulated(rates, 300, np.arange(5), 0, initial=2, exact_death=3)
    fit = model(RECOVERY).fit(panel(frame))
    with pytest.warns(pm.DataWarning, match="starts in state 2.*0% start in the model's first"):
        table = fit.occupancy(0, 2, draws=0)
    assert table.equals(fit.occupancy(0, 2, initial=2, draws=0))
    assert table[["start", "initial"]].iloc[0].tolist() == [0, 2]
    with pytest.warns(pm.DataWarning, match="starts in state 2"):
        assert (fit.simulate(5, visits=[0, 1], rng=0).query("years == 0")["state"] == 2).all()
    frame = simulated(rates, 300, np.arange(5), 0, initial={1: 1, 2: 30}, exact_death=3)
    with pytest.warns(pm.DataWarning, match="starts in state 1"):
        model(RECOVERY).fit(panel(frame)).occupancy(0, 2, draws=0)


@pytest.mark.parametrize(("at", "cause"), [({"ihd": 2}, "coding"), ({"dage": 9500}, "unit")])
def test_a_value_that_the_data_make_implausible_is_named(fit, at, cause):
    with pytest.warns(pm.ExtrapolationWarning, match=f"{next(iter(at))} = .*Check its {cause}"):
        fit.intensities(1, AT | at, draws=0)
