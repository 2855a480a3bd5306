"""Codes, dates and layouts that other programs write."""

import pandas as pd
import pyreadstat
import pytest
from support import in_r

import pymsmgam as pm

TABLE = "id,time,state\n1,0,1\n1,2.5,2\n2,0,1\n2,3,1\n"


@pytest.mark.parametrize(("name", "write"), [("a.dta", "write_dta"), ("a.sav", "write_sav")])
@pytest.mark.parametrize("missing", [-99, "-99", "refused"])
def test_missing_codes_come_before_labels(tmp_path, name, write, missing):
    labels = {"x": {-99: "refused", 1: "no", 2: "yes"}}
    frame, path = pd.DataFrame({"x": [1, -99, 2]}), tmp_path / name
    getattr(pyreadstat, write)(frame, str(path), variable_value_labels=labels)
    read = pm.read_table(path, missing=[missing])["x"]
    assert (read.cat.categories.tolist(), read.isna().tolist()) == (["no", "yes"], [0, 1, 0])
    assert pm.read_table(path, missing=[missing], labels=False)["x"].dropna().tolist() == [1, 2]


def test_a_missing_code_matches_by_value(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1.5,1\n-99.0,2\n")
    assert pm.read_table(tmp_path / "a.csv", missing=[-99])["x"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("shown_as", "count"),
    [
        ("%tdDD/NN/CCYY", 21915),
        ("%tm", 720),
        ("%tq", 240),
        ("%tcDD/NN/CCYY_HH:MM", 21915 * 864e5),
        ("%tw", 3120),
    ],
)
def test_stata_dates(tmp_path, shown_as, count):
    frame = pd.DataFrame({"day": [count, None], "id": [1, 2]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_format={"day": shown_as})
    day = pm.read_table(tmp_path / "a.dta")["day"]
    assert day[0] == pd.Timestamp("2020-01-01")
    assert pd.isna(day[1])


def test_rs_rarer_columns(tmp_path):
    in_r(f"""
        d <- data.frame(id = 1:3, f = addNA(factor(c("a", NA, "b"))))
        d$z <- scale(c(1, 2, 3))
        d$day <- as.POSIXlt(c("2020-01-02 03:04:05", NA, "2021-01-01 00:00:00"), tz = "UTC")
        d$big <- structure(c(5e-324, -0, 1e-323), class = "integer64")
        d$h <- structure(c(1, -99, 2), labels = c(refused = -99, no = 1, yes = 2), na_values = -99,
                         class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
        saveRDS(d, "{tmp_path}/a.rds")
    """)
    frame = pm.read_table(tmp_path / "a.rds")
    assert frame.loc[1, ["f", "day", "big", "h"]].isna().all()
    assert frame.loc[0].tolist() == [1, "a", -1, pd.Timestamp("2020-01-02 03:04:05"), 1, "no"]


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    table = pd.DataFrame({"id": [1, 1, 2], "time": [0, 1.5, 0]})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["Exported in 2020", "time is in years"]}).to_excel(
            book, sheet_name="notes", index=False
        )
        table.to_excel(book, sheet_name="visits", index=False)
    with pytest.warns(pm.DataWarning, match="Read the sheet 'visits'"):
        pd.testing.assert_frame_equal(pm.read_table(tmp_path / "a.xlsx"), table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("\n", "\n,years,\n", 1), "Line 2.*units"),
        (TABLE.replace("\n", "\nnumber,(y),code\n", 1), "Line 2.*units"),
        (TABLE + "Total,5.5,5\n", "Line 6.*totals"),
        (TABLE + ",5.5,5\n", "Line 6.*totals"),
        (TABLE + "Mean:,1.4,\n", "Line 6.*totals"),
    ],
)
def test_rows_of_units_and_totals(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(TABLE)
    (tmp_path / "b.csv").write_text(text)
    with pytest.warns(pm.DataWarning, match=message):
        read = pm.read_table(tmp_path / "b.csv")
    pd.testing.assert_frame_equal(read, pm.read_table(tmp_path / "a.csv"))
