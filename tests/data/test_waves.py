"""Wide survey files."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import RECOVERY, model

import pymsmgam as pm

COLUMNS = {name: name for name in ("subject", "time", "state")}
AGES = {"states": "r{wave}adl", "times": "r{wave}age", "death": "died", "last_contact": "traced"}


@cache
def survey():
    """Twelve waves, so that they sort wrongly as text. Ages are whole days."""
    rng = np.random.default_rng(0)
    entry, x = rng.uniform(65, 80, 200), rng.integers(2, size=200)
    rates = dict(zip(RECOVERY, (0.15, 0.03, 0.2, 0.15), strict=True))
    visits = list(entry[:, None] + np.arange(12.0))
    long = pm.simulate(rates, visits=visits, covariates={"x": x}, exact_death=3, rng=rng)
    long["time"] = np.ceil(long["time"] * 365.25) / 365.25
    long["wave"] = long.groupby("subject").cumcount() + 1
    long = long[(long["wave"] == 1) | (long["state"] == 3) | (rng.random(len(long)) > 0.25)]
    wide = long[long["state"] < 3].pivot(index="subject", columns="wave", values=["state", "time"])
    wide.columns = [f"r{wave}{'adl' if name == 'state' else 'age'}" for name, wave in wide.columns]
    wide["died"] = long[long["state"] == 3].set_index("subject")["time"]
    wide = wide.assign(traced=np.ceil((entry + 11.5) * 365.25) / 365.25, x=x).reset_index()
    alive = wide[wide["died"].isna()].assign(time=lambda d: d["traced"], state=99)
    long = pd.concat([long, alive[["subject", "time", "state", "x"]]])
    return wide, long.sort_values(["subject", "time"], ignore_index=True)


def assert_long(converted):
    assert_allclose(
        converted[["time", "state", "x"]].astype(float),
        survey()[1][["time", "state", "x"]],
        atol=1e-9,
    )


def test_a_wide_file_and_its_long_form_have_one_likelihood():
    wide, long = survey()
    before, own = wide.copy(), model(RECOVERY, "time + x")
    assert_long(converted := pm.from_waves(wide, **AGES))
    theirs = own.fit(pm.PanelData(long, **COLUMNS, exact_death=3, censored={99: [1, 2]}))
    assert own.fit(pm.PanelData(converted, **COLUMNS)).loglik == pytest.approx(
        theirs.loglik, abs=1e-9
    )
    assert_frame_equal(wide, before)


def dated(wide):
    born = pd.Timestamp("1925-01-01") + pd.to_timedelta(wide.index * 17, "D")
    ages = [*wide.filter(like="age"), "died", "traced"]
    return wide.assign(
        born=born, **{x: born + pd.to_timedelta((wide[x] * 365.25).round(), "D") for x in ages}
    )


def as_text(frame, **options):
    return pd.read_csv(
        io.StringIO(frame.to_csv(index=False, **options)), dtype=str, keep_default_na=False
    ).astype({"x": int, "subject": int})


def in_states(wide, change):
    return wide.assign(**{name: change(wide[name]) for name in wide.filter(like="adl")})


@pytest.mark.parametrize(
    ("variant", "options"),
    [
        (dated, {"birth": "born"}),
        (lambda w: as_text(dated(w)), {"birth": "born"}),
        (lambda w: w.fillna(-9), {}),
        (lambda w: w.fillna(9999), {"missing": 9999}),
        (lambda w: in_states(w, lambda x: x.fillna(8)), {"missing": [8, 9]}),
        (lambda w: as_text(w, na_rep=".m"), {}),
        (lambda w: as_text(w, na_rep="gone"), {"missing": "gone"}),
        (lambda w: w.convert_dtypes(), {}),
        (lambda w: in_states(w, lambda x: x.astype("category")), {}),
        (lambda w: w[w.columns[::-1]].set_axis(w.index[::-1]), {}),
        (
            lambda w: w.assign(dead=w["died"].notna(), died=w["died"].fillna(w["traced"])),
            {"dead": "dead", "last_contact": None},
        ),
        (
            lambda w: w,
            {
                "states": [f"r{k}adl" for k in range(1, 13)],
                "times": [f"r{k}age" for k in range(1, 13)],
                "dead": 3,
            },
        ),
    ],
)
def test_the_ordinary_variants_give_the_same_rows(variant, options):
    assert_long(pm.from_waves(variant(survey()[0]), **AGES | options))


def test_words_stay_the_states():
    wide = in_states(survey()[0], lambda x: x.map({1: "well ", 2: "ill"}))
    long = pm.from_waves(wide, **AGES)
    assert_long(long.assign(state=long["state"].map({"well": 1, "ill": 2, "dead": 3, 99: 99})))
    graph = [("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "dead")]
    numbered = model(RECOVERY).fit(pm.PanelData(pm.from_waves(survey()[0], **AGES), **COLUMNS))
    assert model(graph).fit(pm.PanelData(long, **COLUMNS)).loglik == pytest.approx(numbered.loglik)


@pytest.mark.parametrize(
    ("variant", "options", "message"),
    [
        (lambda w: w.rename(columns={"r3adl": "R3ADL"}), {}, "'r3age' has no column of states"),
        (lambda w: w.drop(columns="r2age"), {}, "for wave 2"),
        (lambda w: w, {"states": "r{wave}iadl"}, "Did you mean 'r1adl'"),
        (lambda w: pd.concat([w, w[:1]]), {}, "more than one row for subject 1"),
        (lambda w: dated(w).assign(died=w["died"]), {"birth": "born"}, "'died' holds numbers"),
        (lambda w: as_text(dated(w), date_format="%d/%m/%Y"), {}, "pd.to_datetime"),
        (lambda w: w.assign(time=0), {}, "Rename the column 'time'"),
    ],
)
def test_the_other_variants_get_a_message_that_names_the_cause(variant, options, message):
    with pytest.raises(pm.DataError, match=message):
        pm.from_waves(variant(survey()[0]), **AGES | options)


def rows(text, **options):
    frame = pd.read_csv(io.StringIO(text), sep=r"\s+", dtype=str)
    long = pm.from_waves(frame, **{"states": "s{wave}", "times": "t{wave}"} | options)
    return long, {
        k: list(zip(x["time"].round(2), x["state"], strict=True))
        for k, x in long.groupby("subject")
    }


def test_months_and_years_are_put_in_their_middles_and_a_death_after_the_last_visit():
    long, found = rows(
        """born  t1      s1 t2      s2 died
        01/1930  01/2000 1  07/2002 2  99/2002
        99/1930  01/2000 2  99/9999 -2 03/2001
        01/1930  01/2000 1  01/2002 -1 99/9999
        01/1930  01/2000 1  01/2002 3  99/9999""",
        birth="born", death="died", alive=-1, dead=3,
    )  # fmt: skip
    assert found == {
        1: [(70, 1), (72.5, 2), (72.73, 3)],
        2: [(69.54, 2), (70.7, 3)],
        3: [(70, 1), (72, 99)],
        4: [(70, 1), (72, 98)],
    }
    data = pm.PanelData(long, **COLUMNS)
    assert (data._exact_death, data._censored) == ((3,), {99: (1, 2), 98: (3,)})


def test_a_year_and_a_month_may_have_a_column_each():
    _, found = rows(
        """y1 m1 s1 y2 m2 s2 dy dm
        2000 1 1 2002 1 2 2003 7
        2000 1 1 2002 99 1 . .""",
        times={"year": "y{wave}", "month": "m{wave}"}, death=("dy", "dm"),
    )  # fmt: skip
    assert found == {1: [(0, 1), (2, 2), (3.5, 3)], 2: [(0, 1), (2.46, 1)]}


def test_a_time_without_a_state_shows_life_unless_the_dead_have_one_too():
    text = "t1 s1 t2 s2 died\n70 1 72 . .\n71 2 {} . 72.5"
    assert rows(text.format("."), death="died")[1][1] == [(70, 1), (72, 99)]
    assert rows(text.format(73), death="died")[1][1] == [(70, 1)]
    assert rows("s1 s2\n1 .\n1 2", times=[0, 2])[1] == {1: [(0, 1)], 2: [(0, 1), (2, 2)]}


def test_what_is_left_out_is_counted_and_reaches_the_fit(tmp_path):
    wide = survey()[0].copy()
    wide.loc[0, wide.filter(like="adl").columns] = np.nan
    wide.loc[1, "died"] = wide.loc[1, "r1age"] - 1
    wide.loc[[2, 3], ["r2adl", "r2age"]] = 1, 20
    with pytest.warns(
        pm.DataWarning, match=r"Left out 4 of 200 people.*after their death \(subject 2\)"
    ):
        long = pm.from_waves(wide, **AGES)
    model(RECOVERY).fit(pm.PanelData(long, **COLUMNS)).save(tmp_path / "fit.json")
    for source in (long, pm.load(tmp_path / "fit.json")):
        people = pm.tables.flow(source).query("unit == 'people'")
        assert people.query("dropped")["count"].tolist() == [1, 2, 1]
        assert people["count"].iloc[[0, -1]].tolist() == [200, 196]


def test_deaths_that_were_followed_for_longer_than_survival_are_noticed():
    wide = survey()[0].filter(regex="^r[123]a|died")
    with pytest.warns(pm.DataWarning, match="last_contact="):
        pm.from_waves(wide, **AGES | {"last_contact": None})


def test_columns_that_vary_follow_their_waves():
    long, _ = rows(
        "t1 s1 w1 t2 s2 w2 died\n70 1 1.5 72 2 2.5 73\n70 1 3 72 1 -9 .",
        death="died",
        varying={"w": "w{wave}"},
    )
    assert long["w"].tolist() == [1.5, 2.5, 2.5, 3, 3]
    assert list(long) == ["subject", "time", "state", "wave", "w"]
