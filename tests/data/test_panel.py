"""Users' data frames: what gives the same fit, and what is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import AT, ILLNESS_DEATH, MISREAD, PROGRESSIVE, SPLINE, model, panel, with_rows

import pymsmgam as pm

PAPER = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd")
SIMPLE = model(ILLNESS_DEATH, shared="dage + ihd")


def last(frame):
    return ~frame["PTNUM"].duplicated(keep="last")


def subject(*rows):
    return [{"PTNUM": 7, "years": time, "state": state} | AT for time, state in rows]


SAME = {
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "by time": lambda f: f.sort_values("years"),
    "repeated index": lambda f: f.set_axis(f["PTNUM"] % 5),
    "named subjects": lambda f: f.assign(PTNUM="p" + (f["PTNUM"] * 7 % 1009).astype(str)),
    "float states": lambda f: f.astype({"state": float}),
    "categoricals": lambda f: f.astype(
        {"state": pd.CategoricalDtype([5, 3, 2, 1]), "PTNUM": "category", "years": "category"}
    ),
    "unused level": lambda f: f.assign(ihd=pd.Categorical(f["ihd"], [9, 0, 1])),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda f: f.astype(object),
    "boolean": lambda f: f.astype({"ihd": bool}),
    "nullable boolean": lambda f: f.assign(ihd=f["ihd"].astype("boolean").mask(last(f))),
    "polars": pl.from_pandas,
    "missing on last rows": lambda f: f.assign(dage=f["dage"].mask(last(f))),
    "missing in an unused column": lambda f: f.assign(other=np.nan),
}


@pytest.mark.parametrize("change", SAME)
def test_same_fit(cav, fit, change):
    other = PAPER.fit(panel(SAME[change](cav), exact_death=3))
    assert_allclose(other.params, fit.params, atol=1e-6)
    assert_allclose(other.transition_matrix(0, 5, AT), fit.transition_matrix(0, 5, AT), atol=1e-7)
    assert len(pm.compare_fits(fit, other)) == 2


@pytest.mark.parametrize(
    "labels", [(0, 1, 2), (1, 3, 4), ("well", "ill", "dead"), (3, 2, 1), (-1, 0.5, 2)]
)
def test_states_keep_the_users_labels(cav, fit, labels):
    names = dict(zip((1, 2, 3), labels, strict=True))
    own = model([(names[i], names[j]) for i, j in ILLNESS_DEATH], SPLINE, shared="dage + ihd")
    other = own.fit(panel(cav.assign(state=cav["state"].map(names)), exact_death=names[3]))
    matrix = other.transition_matrix(0, 5, AT).loc[list(labels), list(labels)]
    assert_allclose(matrix, fit.transition_matrix(0, 5, AT), atol=1e-7)


def test_the_callers_frame_is_neither_changed_nor_shared(cav, fit):
    frame = cav.sample(frac=1, random_state=1)
    before, data = frame.copy(), panel(frame)
    PAPER.fit(data)
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[:, "dage"] = 0
    assert PAPER.fit(data).loglik == fit.loglik


def test_useless_rows_are_dropped_and_counted(cav, fit):
    dead = cav[cav["state"] == 3].head(4)
    frame = pd.concat(
        [cav, cav.iloc[:5], dead.assign(years=40.0, dage=np.nan), pd.DataFrame(subject((30, 1)))]
    )
    other = PAPER.fit(panel(frame))
    assert_allclose(other.params, fit.params, atol=1e-9)
    assert panel(frame).state_table().equals(panel(cav).state_table())
    text = " ".join(other.summary().split())
    for count in (
        "5 rows repeated exactly",
        "4 rows repeating an absorbing",
        "1 row of subjects with a single",
    ):
        assert count in text


@pytest.mark.parametrize("column", ["dage", "state", "years", "PTNUM"])
@pytest.mark.parametrize("dtype", ["float64", "Float64", "double[pyarrow]"])
def test_a_missing_value_drops_its_row(cav, column, dtype):
    rows = [2, 3, 11]
    frame = cav.astype({column: dtype})
    frame.loc[rows, column] = None
    with pytest.warns(pm.DataWarning, match=f"3 rows.*'{column}': 3"):
        fit = SIMPLE.fit(panel(frame))
    assert fit.loglik == pytest.approx(SIMPLE.fit(panel(cav.drop(rows))).loglik, abs=1e-9)
    assert len(fit.decode()) == len(cav) - 3  # without the same warning again


@pytest.mark.parametrize("order", [1, -1])
def test_an_exact_death_may_share_the_time_of_a_visit(cav, order):
    frame = with_rows(cav, *subject((0, 1), (2, 2), (2, 3))[::order])
    with pytest.warns(pm.PymsmgamWarning, match="R warned"):
        table = pm.r.compare_with_msm(SIMPLE.fit(panel(frame)), refit=False)
    nearly = with_rows(cav, *subject((0, 1), (2, 2), (2 + 1e-9, 3)))
    assert SIMPLE.fit(panel(frame)).loglik == pytest.approx(
        SIMPLE.fit(panel(nearly)).loglik, abs=1e-7
    )
    assert abs(table["difference"][0]) < 1e-8


def test_a_censored_row_adds_nothing_to_a_known_state_at_its_time(cav):
    known = with_rows(cav, *subject((0, 1), (2, 2)))
    both = with_rows(known, *subject((2, 99)))
    assert SIMPLE.fit(panel(both, censored={99: [1, 2]})).loglik == SIMPLE.fit(panel(known)).loglik


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([(0, 1), (1, 1), (1, 2)], {}, "same time.*subject 7"),
        ([(0, 1), (1, 1), (1, 2)], {"exact_times": "exact"}, "same time.*subject 7"),
        ([(0, 1), (1, 3), (2, 2)], {}, r"absorbing one \(2 after 3\) for subject 7"),
        ([(0, 1), (1, 3), (2, 99)], {"censored": {99: [1, 2]}}, "absorbing one.*subject 7"),
        ([(0, 1), (np.inf, 2)], {}, "'years' has infinite values for subject 7"),
        (
            [(0, 2), (1, 1), (2, 2), (3, 1)],
            {},
            "(?s)2 to 1, 2 times, for subject 7.*add the transition",
        ),
        ([(0, 2), (1, 99), (2, 1)], {"censored": {99: [1, 2]}}, "(?s)impossible.*subject 7"),
        ([(0, 1), (1, 5)], {}, "state 5, which the model does not have, for subject 7"),
        ([(0, 1), (1, 2)], {"exact_death": 2}, "must be an absorbing state"),
        ([(0, 1), (1, 2)], {"censored": {2: [1, 3]}}, "also a state"),
        ([(0, 1), (1, 2)], {"censored": {99: [1, 8]}}, "lists 8"),
        ([(0, 1), (1, 2)], {"weights": "years", "weight_type": "frequency"}, "same on all rows"),
        ([(0, 1), (1, 2)], {"exact_times": "dage"}, "True and False"),
        ([(0, 1), (1, 2)], {"known_state": "nope"}, "not the name of one"),
    ],
)
def test_contradictions_name_the_subject(cav, rows, options, message):
    frame = with_rows(cav, *subject(*rows))
    with pytest.raises(pm.DataError, match=message):
        SIMPLE.fit(panel(frame.assign(exact=frame["PTNUM"] == 7), **options))


def test_an_exact_jump_over_a_state_is_refused():
    frame = pd.DataFrame(subject((0, 1), (1, 3)))
    with pytest.raises(pm.DataError, match="exactly timed jump from 1 to 3, 1 time, for subject 7"):
        model([(1, 2), (2, 3)]).fit(panel(frame, exact_times=True))


@pytest.mark.parametrize("rows", [[(0, 3), (1, 3)], [(0, 1), (1, 3), (2, 1)]])
def test_impossible_hidden_histories_name_the_subject(cav4, rows):
    frame = with_rows(cav4.assign(known=False), *subject(*rows))
    with pytest.raises(pm.DataError, match=r"(?s)impossible.*subject 7"):
        model(PROGRESSIVE, misclassification=MISREAD).fit(
            panel(frame.assign(known=frame["known"].isna()), known_state="known")
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop_duplicates("PTNUM"), "no intervals"),
        (lambda f: f.iloc[:0], "no intervals"),
        (
            lambda f: f.assign(dage=f["dage"].mask(f.index == 1, np.inf)),
            "'dage' has infinite values for subject 100002",
        ),
        (
            lambda f: f.assign(dage=f["dage"].astype(str).mask(f.index == 1, "old")),
            "'dage' has numbers and the text 'old'",
        ),
        (lambda f: f.astype({"state": str}), "numbers where the other has text"),
        (
            lambda f: pd.concat([f, f.iloc[[1]].assign(dage=1)]),
            "disagree on 'dage' for subject 100002",
        ),
        (lambda f: pd.concat([f, f[["dage"]]], axis=1), "several columns named 'dage'"),
        (lambda f: f.to_numpy(), "must be a pandas"),
    ],
)
def test_bad_frames_are_explained(cav, change, message):
    with pytest.raises(pm.DataError, match=message):
        SIMPLE.fit(panel(change(cav), exact_death=3))


@pytest.mark.parametrize("kind", ["datetime", "date", "zoned", "arrow"])
def test_dates_need_an_origin_and_a_unit(cav, kind):
    days = (cav["years"] * 365.25).round()
    born = pd.Timestamp("1990-01-01") + pd.to_timedelta(cav["PTNUM"] % 900, "D")
    dates = born + pd.to_timedelta(days + 100, "D")
    dates = {
        "datetime": dates, "date": dates.dt.date, "zoned": dates.dt.tz_localize("UTC"),
        "arrow": dates.astype("timestamp[us][pyarrow]"),
    }[kind]  # fmt: skip
    frame = cav.assign(years=dates, born=born)
    assert_allclose(
        panel(frame, origin="first", unit="years").frame["years"], days / 365.25, atol=1e-12
    )
    assert_allclose(panel(frame, origin="born", unit="days").frame["years"], days + 100)
    with pytest.raises(pm.DataError, match="origin='first', unit='years'"):
        panel(frame)


def test_durations_need_a_unit(cav):
    frame = cav.assign(years=pd.to_timedelta(cav["years"] * 7, "D"))
    assert_allclose(panel(frame, unit="weeks").frame["years"], cav["years"], atol=1e-9)


WIDE = pd.DataFrame(
    [
        ("a", 0, 2, np.nan, 2, 0),
        ("b", 0, 2, np.nan, 3, 0),
        ("c", 0, 0, np.nan, 3, 1),
        ("d", 1, 2, 3, 5, 1),
        ("e", 0, 2, 2, 4, 0),
        ("f", 1, np.nan, 1, 4, 1),
        ("g", 0, 1, 2, 2, 1),
    ],
    columns=["id", "in", "well", "ill", "out", "died"],
)
ROLES = {
    "subject": "id",
    "entry": "in",
    "last_healthy": "well",
    "first_ill": "ill",
    "exit": "out",
    "dead": "died",
}


def test_illness_death_layout():
    rows = pm.from_illness_death(WIDE.assign(age=50), **ROLES)
    histories = {
        n: list(zip(own["time"], own["state"], strict=True)) for n, own in rows.groupby("id")
    }
    assert histories == {
        "a": [(0, 1), (2, 1)], "b": [(0, 1), (2, 1), (3, 99)], "c": [(0, 1), (3, 3)],
        "d": [(1, 1), (2, 1), (3, 2), (5, 3)], "e": [(0, 1), (2, 2), (4, 2)], "f": [(1, 2), (4, 3)],
        "g": [(0, 1), (1, 1), (2, 2), (2, 3)],
    }  # fmt: skip
    assert rows.loc[rows["exact"], ["id", "time"]].to_numpy().tolist() == [["e", 2]]
    assert (rows["age"] == 50).all()


@pytest.mark.parametrize(
    ("column", "value"), [("out", 2), ("well", np.nan), ("died", np.nan), ("in", 9)]
)
def test_illness_death_faults_name_the_subject(column, value):
    frame = WIDE.assign(**{column: WIDE[column].mask(WIDE["id"] == "d", value)})
    with pytest.raises(pm.DataError, match="subject 'd'"):
        pm.from_illness_death(frame, **ROLES)
