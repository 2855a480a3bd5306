"""How subjects are matched to a life table, and the mistakes that are caught."""

import datetime
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import in_r

import pymsmgam as pm

RATES = pd.DataFrame({"age": np.arange(50, 110), "mx": 0.004 * np.exp(0.09 * np.arange(60))})


@cache
def patients():
    """Time runs from diagnosis, and the age is that at diagnosis."""
    people = pd.DataFrame({"age": 60.0 + np.arange(600) % 20, "region": 1 + np.arange(600) % 3})
    rates = {(1, 2): lambda t, age: 0.03 + 0.004 * np.exp(0.09 * np.floor(age + t - 50))}
    return pm.simulate(rates, visits=[0, 5, 8, 12], covariates=people, exact_death=2, rng=0)


def fitted(frame, table=RATES, **options):
    model = pm.Model({(1, 2): "1"}, background=pm.Background(pm.LifeTable(table, **options)))
    return model.fit(
        pm.PanelData(frame, subject="subject", time="time", state="state", exact_death=2)
    )


@cache
def late():
    frame = patients().query("time >= 5")
    return frame[frame.groupby("subject")["state"].transform("first") == 1]


def test_an_age_can_belong_to_time_zero():
    right = fitted(late().assign(age=lambda d: d["age"] + d["time"]))
    fit = fitted(late(), measured_at=0)
    assert_allclose(fit.params, right.params, atol=1e-6)
    curves = (x.survival(5, 9, {"age": age}, draws=0) for x, age in ((fit, 70), (right, 75)))
    assert_allclose(*(curve["estimate"] for curve in curves))
    with pytest.warns(pm.DataWarning, match="measured_at=0"):
        assert fitted(late()).params.iloc[0] > fit.params.iloc[0] + 0.3
    with pytest.raises(pm.DataError, match="changes from row to row"):
        fitted(late().assign(age=lambda d: d["age"] + d["time"]), measured_at=0)


@pytest.mark.parametrize("column", ["state", "age"])
def test_a_dropped_first_row_does_not_move_the_age(column):
    frame = patients()[patients()["subject"].isin(late()["subject"])]
    with pytest.warns(pm.DataWarning, match="Dropped"):
        fit = fitted(frame.assign(**{column: frame[column].mask(frame["time"] == 0)}))
    assert_allclose(fit.params, fitted(late(), measured_at=0).params, atol=1e-6)


@pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning")
def test_a_wrong_unit_is_seen_in_the_deaths():
    young = patients().query("time <= 5")
    with pytest.warns(pm.DataWarning, match=r"expect [\d,.]+ deaths, and \d+ were seen.*unit="):
        fitted(young.assign(time=young["time"] * 6))
    with pytest.warns(pm.DataWarning, match="time to be in days"):
        fitted(patients(), unit="days")
    assert "expected from the background" in fitted(patients()).summary()


def test_probabilities_of_surviving():
    table = RATES.assign(prob=np.exp(-RATES["mx"]))
    assert_allclose(fitted(patients(), table, survival="prob").params, fitted(patients()).params)
    for wrong in ("rate", "probability"):
        with pytest.raises(pm.DataError, match="survival='prob'"):
            pm.LifeTable(table, **{wrong: "prob"})
    with pytest.raises(pm.DataError, match="surviving one year"):
        pm.LifeTable(table, survival="mx")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ([1, 2, 3], [12, 25, 31]),
        (["r1", "r2", "r3"], ["r12", "r25", "r31"]),
        (["north", "south", "west"], ["northeast", "south", "west"]),
        (["M", "S", "V"], ["Madrid", "Malaga", "Valencia"]),
    ],
)
def test_a_group_is_not_matched_by_its_first_characters(theirs, ours):
    table = RATES.merge(pd.DataFrame({"region": theirs}), how="cross")
    with pytest.raises(pm.DataError, match="Recode the column"):
        fitted(
            patients().assign(region=lambda d: np.array(ours)[d["region"] - 1]), table, by="region"
        )


def test_a_date_may_stand_for_the_year_in_a_prediction():
    table = RATES.merge(pd.DataFrame({"year": range(1990, 2020)}), how="cross")
    table["mx"] *= 1 - 0.01 * (table["year"] - 1990)
    fit = fitted(patients().assign(year=1995.0), table, year="year")
    curves = [
        fit.survival(0, 9, {"age": 70, "year": year}, draws=0)["estimate"][0]
        for year in (2001.0, pd.Timestamp("2001-01-01"), datetime.date(2001, 1, 1))
    ]
    assert curves[1:] == pytest.approx([curves[0]] * 2)


def test_missing_years_and_stray_spellings_are_named():
    with pytest.warns(pm.DataWarning, match="no year between 1991 and 2015"):
        pm.LifeTable(RATES.merge(pd.DataFrame({"year": [1990, 1991, 2015]}), "cross"), year="year")
    table = RATES.merge(pd.DataFrame({"sex": ["female", "male"]}), "cross")
    table.loc[10, "sex"] = "FEMALE"
    with pytest.raises(pm.DataError, match="'FEMALE' and 'female'"):
        pm.LifeTable(table, by="sex")


def test_a_ratetable_may_count_its_dates_as_chron_does(tmp_path):
    in_r(f"""table <- survival::survexp.us
        cuts <- attr(table, "cutpoints")
        cuts[[3]] <- structure(as.numeric(cuts[[3]]), class = c("chron", "dates", "times"),
                               origin = c(month = 1, day = 1, year = 1970))
        attr(table, "cutpoints") <- cuts
        saveRDS(table, "{tmp_path}/table.rds")
        1""")
    assert pm.LifeTable.from_r(tmp_path / "table.rds") == pm.LifeTable.from_r(
        "survival::survexp.us"
    )
