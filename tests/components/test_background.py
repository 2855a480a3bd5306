"""Life tables, and excess and relative mortality."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from support import (
    ILLNESS_DEATH,
    from_survival,
    generator,
    in_r,
    kolmogorov,
    model,
    timed,
    with_coefficients,
)

import pymsmgam as pm

AGES = np.arange(111)
GOMPERTZ = pd.DataFrame({"age": AGES, "mx": 0.008 * np.exp(0.09 * (AGES - 60))})


def mx(age):
    return GOMPERTZ["mx"].to_numpy()[np.minimum(age, 110).astype(int)]


@cache
def us():
    return pm.LifeTable.from_r("survival::survexp.us", year="dxyr")


@cache
def mgus(kind):
    frame = from_survival("mgus2").assign(years=lambda d: (d["futime"] - 0.3) / 12)
    data = timed(pm.from_event_times(frame, {2: ("years", "death")}, subject="id"))
    return frame, pm.Model({(1, 2): "sex"}, background=pm.Background(us(), 2, kind)).fit(data)


@cache
def population():
    """Each patient's cumulative rate, and the rate at their exit, by survival itself."""
    return in_r(
        """d$date <- as.Date(paste0(d$dxyr, "-01-01"))
        d$sex <- ifelse(d$sex == "F", "female", "male")
        total <- function(less) survival::survexp(
          I(years * 365.25 - less) ~ 1, d, method = "individual.h",
          rmap = list(age = age * 365.25, year = date), ratetable = survival::survexp.us)
        unname(cbind(total(0), (total(0) - total(0.01)) * 36525))""",
        d=mgus("ratio")[0][["dxyr", "sex", "age", "years"]],
    ).T


@pytest.mark.parametrize(
    ("age", "year", "date"),
    [(60, 2000, "2000-01-01"), (71.3, 1985.5, "1985-07-02"), (61, 2000, "2000-01-01")],
)
def test_with_no_excess_survival_is_survexp(age, year, date):
    fit, times = with_coefficients(mgus("excess")[1], [-80, 0]), np.array([0.4, 1.2, 7.7, 30])
    theirs = in_r(
        f"""survival::survexp(~ 1, data.frame(age = {age} * 365.25, sex = "male",
        year = as.Date("{date}")),
        times = 365.25 * d$t, ratetable = survival::survexp.us)$surv""",
        d=pd.DataFrame({"t": times}),
    )
    at = {"age": age, "dxyr": year, "sex": "M"}
    assert_allclose(fit.survival(0, times, at, draws=0)["estimate"], theirs, atol=1e-4)
    assert_allclose(fit.survival(3, 3 + times, at, draws=0)["estimate"], theirs, atol=1e-4)


def test_mgus2_against_a_poisson_regression_and_a_direct_likelihood():
    (frame, ratio), excess, (total, last) = mgus("ratio"), mgus("excess")[1], population()
    theirs = in_r(
        "unname(coef(summary(glm(death ~ sex + offset(log(total)), poisson, d)))[, 1:2])",
        d=frame[["death", "sex"]].assign(total=total),
    )
    assert_allclose(ratio.coefficients()[["estimate", "se"]], theirs, atol=2e-4)

    def direct(b, combine):
        own = np.exp(b[0] + b[1] * (frame["sex"] == "M"))
        exposure = own * total if combine is np.multiply else total + own * frame["years"]
        return (frame["death"] * np.log(combine(last, own)) - exposure).sum()

    for fit, combine in ((ratio, np.multiply), (excess, np.add)):
        b = fit.params.to_numpy()
        assert fit.loglik == pytest.approx(direct(b, combine), abs=0.03)
        assert all(
            direct(b + step, combine) < direct(b, combine)
            for step in np.vstack([np.eye(2), -np.eye(2)]) * 0.003
        )
    assert "past the table's last" in " ".join(excess.summary().split())


@cache
def cohort(excess, n):
    people = pd.DataFrame({"age": np.random.default_rng(0).uniform(60, 85, n)})
    rates = {
        (1, 2): 0.15,
        (1, 3): lambda t, x: mx(x["age"] + t) * (1 if excess else 0.7) + excess,
        (2, 3): lambda t, x: mx(x["age"] + t) + 0.1,
    }
    frame = pm.simulate(
        rates, visits=[0, 2.5, 5], covariates=people, exact_death=3, tolerance=1e-5, rng=0
    )
    return frame, pm.PanelData(frame, subject="subject", time="time", state="state", exact_death=3)


def test_panel_data_against_an_ode_solver():
    frame, data = cohort(0.08, 60)
    background = pm.Background(pm.LifeTable(GOMPERTZ))
    fit = model(ILLNESS_DEATH, shared="time", background=background).fit(data)
    b, total = fit.params.to_numpy(), 0.0
    for first, then in zip(frame.itertuples(), frame.iloc[1:].itertuples(), strict=False):
        if first.subject != then.subject:
            continue
        cuts = np.unique(np.clip(np.arange(7) - first.age % 1, first.time, then.time))
        p = np.eye(3)[first.state - 1]
        for left, right in pairwise(cuts):
            known = mx(np.array(first.age + (left + right) / 2)) * np.array([0, 1, 1])
            p = (
                p
                @ kolmogorov(
                    ILLNESS_DEATH,
                    lambda t, known=known: np.exp(b[:3] + b[3] * t) + known,
                    left,
                    right,
                )[0]
            )
        total += np.log(
            p[:2] @ (np.exp(b[:3] + b[3] * then.time) + known)[1:]
            if then.state == 3
            else p[then.state - 1]
        )
    assert fit.loglik == pytest.approx(total, abs=0.003)

    # For ever: the fitted part is held from the end of the data, and the table goes on.
    with pytest.warns(pm.ExtrapolationWarning, match="apart from the life table's"):
        ours = fit.life_expectancy(0, at={"age": [60, 70.5]}, draws=20)["estimate"]
    for age, expected in zip((60, 70.5), ours[::2], strict=True):
        p, years = np.eye(3)[0], 0.0
        for t in np.arange(0.025, 70, 0.05):
            rates = np.exp(b[:3] + b[3] * min(t, 5)) + mx(np.array(age + t)) * np.array([0, 1, 1])
            half = linalg.expm(0.025 * generator(ILLNESS_DEATH, rates, 3))
            p, years = p @ half @ half, years + 0.05 * (p @ half)[:2].sum()
        assert expected == pytest.approx(years, abs=2e-3)


def test_deaths_and_years_are_split():
    flat = pm.LifeTable(pd.DataFrame({"age": [0, 60], "mx": 0.02}))
    fit = pm.Model({(1, 2): "1"}, background=pm.Background(flat)).fit(mgus("ratio")[1]._data)
    excess = np.exp(fit.params.iloc[0])
    assert excess + 0.02 == pytest.approx(mgus("ratio")[0].eval("death.sum() / years.sum()"))
    table = fit.excess_mortality(0, at={"age": 50}, draws=10)
    assert_allclose(
        table["estimate"],
        [0.02 / (excess + 0.02), excess / (excess + 0.02), 50, 50 - 1 / (excess + 0.02)],
        rtol=1e-6,
    )
    column = pm.Model({(1, 2): "1"}, background=pm.Background("rate")).fit(
        timed(fit._data.frame.assign(rate=0.02))
    )
    assert column.loglik == pytest.approx(fit.loglik)


def test_an_excess_near_zero_converges_with_a_note():
    fit = model(ILLNESS_DEATH, background=pm.Background(pm.LifeTable(GOMPERTZ))).fit(
        cohort(0, 1500)[1]
    )
    assert fit.converged
    assert "excess on 1-3 is near zero" in " ".join(fit.summary().split())
    (row, _) = fit.life_expectancy(0, at={"age": 60}, rng=0).itertuples()
    assert 8 < row.lower < row.estimate < row.upper < 16


def test_stayers_still_die_at_the_population_rate():
    data = mgus("ratio")[1]._data
    fit = pm.Model(
        {(1, 2): "1"},
        background=pm.Background(pm.LifeTable(GOMPERTZ)),
        subjects=pm.Stayers(share=0.5),
    ).fit(data)
    cured = fit.survival(0, 3, {"age": 70, "stayer": True}, draws=0)["estimate"]
    assert_allclose(cured, np.exp(-mx(np.arange(70, 73)).sum()))


def test_tables_as_users_have_them(tmp_path):
    lines = [
        "Utopia, Death rates (period 1x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6 "
        "(2017)",
        "",
    ]
    lines.append("  Year          Age             Female            Male           Total")
    for year in (2000, 2001):
        lines += [
            f"  {year}    {a:>6}    {m:.8f}    {2 * m:.8f}    {m:.8f}"
            for a, m in zip(AGES[:110], GOMPERTZ["mx"] / 2, strict=False)
        ]
        lines.append(f"  {year}      110+       .       .       .")
    (tmp_path / "Mx_1x1.txt").write_text("\r\n".join(lines))
    table = pm.LifeTable(pm.read_table(tmp_path / "Mx_1x1.txt"), year="year", by=["sex"])._table
    assert table.levels == (("Female", "Male"),)
    assert_allclose(table.rates[:, 1, 1], mx(np.minimum(AGES, 109)), atol=1e-8)
    bands = pd.DataFrame({"age": ["<1", "1-4", *(f"{a}-{a + 4}" for a in range(5, 85, 5)), "85+"]})
    bands["qx"] = 1 - np.exp(-0.02 * np.array([1, 4, *[5] * 16, np.inf]))
    assert_allclose(pm.LifeTable(bands, probability="qx")._table.rates, 0.02)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (GOMPERTZ.drop(index=[50, 51]), "gap in 'age', between 49 and 52"),
        (GOMPERTZ.assign(mx=GOMPERTZ["mx"] / 365.25), "by the day"),
        (GOMPERTZ.assign(mx=GOMPERTZ["mx"] * 1000), "for each 1,000"),
        (pd.concat([GOMPERTZ] * 2), "several rows"),
        (GOMPERTZ.assign(mx=GOMPERTZ["mx"].mask(AGES == 40)), "age 40"),
    ],
)
def test_faulty_tables_are_named(table, message):
    with pytest.raises(pm.DataError, match=message):
        pm.LifeTable(table)


def test_data_that_do_not_suit_the_table_are_named():
    frame = mgus("ratio")[1]._data.frame
    own = pm.Model({(1, 2): "1"}, background=pm.Background(us()))
    with pytest.raises(pm.DataError, match="no 'sex' of 1"):
        own.fit(timed(frame.assign(sex=1 + (frame["sex"] == "F"))))
    with pytest.raises(pm.DataError, match="unit= of 'time'"):
        own.fit(timed(frame.assign(time=frame["time"] * 12)))
    monthly = pm.LifeTable.from_r("survival::survexp.us", year="dxyr", unit="months")
    dated = frame.assign(
        time=frame["time"] * 12, dxyr=pd.to_datetime(frame["dxyr"].astype(int).astype(str))
    )
    fit = pm.Model({(1, 2): "sex"}, background=pm.Background(monthly, kind="ratio")).fit(
        timed(dated)
    )
    assert_allclose(fit.params, mgus("ratio")[1].params, atol=1e-5)


@cache
def ageing_cohort():
    formulas = {(1, 2): "s(time, bs='cr', k=4) + age", (1, 3): "1", (2, 3): "time"}
    background = pm.Background(pm.LifeTable(GOMPERTZ))
    return pm.Model(formulas, background=background).fit(cohort(0.02, 300)[1])


PEOPLE = pd.DataFrame({"age": [61.0, 61.37, 70.999999, 84.5, 108.2, 115.3]})
QUESTIONS = {
    "occupancy": lambda fit, at: fit.occupancy(0.3, [0.3, 1, 4.63, 20], at, draws=0),
    "no time": lambda fit, at: fit.occupancy(1, 1, at, draws=0),
    "whole life": lambda fit, at: fit.life_expectancy([0, 2], at=at, discount=0.03, draws=0),
    "a far end": lambda fit, at: fit.time_in_states(0, 500, at, draws=0),
    "entries": lambda fit, at: fit.expected_entries(0, 9, at, discount=0.1, draws=0),
    "rewards": lambda fit, at: fit.rewards(
        0,
        at=at,
        per_time={1: lambda time: 1 / (1 + time)},
        per_move={(1, 2): pm.Steps({0: 5, 2.2: 1})},
        draws=0,
    ),
    "excess": lambda fit, at: fit.excess_mortality(0, at=at, draws=0),
    "contrast": lambda fit, at: fit.occupancy(0, 7, at, versus={"age": 65.25}, draws=0),
    "limits": lambda fit, at: fit.occupancy(0, 5, at, draws=50, rng=0),
}


def assert_as_one_by_one(ask, people, within=2e-6):
    together = ask(people)[["estimate", "lower", "upper"]]
    apart = pd.concat([ask(people.iloc[[k]]) for k in range(len(people))])
    assert_allclose(together, apart[list(together)], atol=within, rtol=within)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("question", QUESTIONS)
def test_profiles_with_different_birthdays_are_solved_together(question, monkeypatch):
    """Extreme draws are not promised six digits, so here they get a mesh that gives them."""
    monkeypatch.setattr("pymsmgam.prediction.markov._WORTH_A_MESH", 0)
    monkeypatch.setattr("pymsmgam.numerics.kolmogorov._DRAWS_TOLERANCE", 1e-8)
    assert_as_one_by_one(lambda at: QUESTIONS[question](ageing_cohort(), at), PEOPLE)


@cache
def ageing_with_a_stay():
    formulas = {(1, 2): "time + age", (1, 3): "1", (2, 3): "stay"}
    background = pm.Background(pm.LifeTable(GOMPERTZ))
    return pm.Model(formulas, duration="stay", background=background).fit(cohort(0.02, 300)[1])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("question", ["occupancy", "entries", "rewards", "excess"])
def test_so_are_those_of_a_model_with_a_stay(question):
    """Its solver promises five digits."""
    people = pd.DataFrame({"age": [84.5, 91.37, 100.999999], "stay": 1.5})
    assert_as_one_by_one(lambda at: QUESTIONS[question](ageing_with_a_stay(), at), people, 1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_so_are_those_whose_rates_are_frozen():
    ask = ageing_cohort().transition_probabilities
    assert_as_one_by_one(lambda at: ask(0, [7, np.inf], at, step=0.3, draws=0), PEOPLE)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_birthdays_and_new_years_together():
    people = PEOPLE.assign(dxyr=[1960, 1975.5, 1999.2, 2010.9, 1985.3, 2030], sex=["F", "M"] * 3)
    assert_as_one_by_one(lambda at: mgus("ratio")[1].life_expectancy(0, at=at, draws=0), people)
