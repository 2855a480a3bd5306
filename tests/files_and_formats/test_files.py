"""Files as people really save them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ILLNESS_DEATH, in_r, model, panel

import pymsmgam as pm

CLEAN = """id,date,state,weight,town
007,2020-01-31,1,70.5,Zürich
007,2021-02-03,2,,Zürich
7,2020-03-04,1,1081.25,Bern
7,2022-12-25,3,64,
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "7", "7"],
        "date": pd.to_datetime(["2020-01-31", "2021-02-03", "2020-03-04", "2022-12-25"]),
        "state": [1, 2, 1, 3],
        "weight": [70.5, np.nan, 1081.25, 64],
        "town": ["Zürich", "Zürich", "Bern", None],
    }
)


def cells(frame):
    return {name: [None if pd.isna(cell) else cell for cell in own] for name, own in frame.items()}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return pm.read_table(tmp_path / "data.csv", **options)

    return read


def with_dates(form):
    text = CLEAN
    for date in EXPECTED["date"]:
        text = text.replace(f"{date:%Y-%m-%d}", f'"{date:{form}}"')
    return text


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1081.25", '"1,081.25"'),
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Cohort export, 2024\n\n" + CLEAN,
    "padded title": "Cohort export,,,,\n,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("70.5", "70.5\xa0"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", ".", "NULL", "-", "#N/A", "NaN")
    },
    **{
        form: with_dates(form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%d%b%Y",
            "%Y/%m/%d",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    },
}


@pytest.mark.parametrize("name", SAME)
def test_saved_variants_read_alike(read, name):
    assert cells(read(SAME[name])) == cells(EXPECTED)


def test_code_pages(read):
    with pytest.warns(pm.DataWarning, match="Windows-1252, giving 'Zürich'"):
        assert cells(read(CLEAN.encode("cp1252"))) == cells(EXPECTED)
    russian = CLEAN.replace("Zürich", "Москва").encode("cp1251")
    with pytest.raises(pm.DataError, match="encoding="):
        read(russian)
    assert read(russian, encoding="cp1251")["town"][0] == "Москва"


@pytest.mark.parametrize(
    ("content", "message", "option", "first"),
    [
        (
            "id,d\n1,01/02/2024\n2,03/04/2024",
            "'d', '01/02/2024' could have the day or the month",
            {"dayfirst": True},
            pd.Timestamp("2024-02-01"),
        ),
        (
            "id,d\n1,31/01/68\n2,03/04/24",
            "'d'.*two-digit year",
            {"years_from": 1950},
            pd.Timestamp("1968-01-31"),
        ),
        (
            "id,d\n1,2.5\n2,3\n3,unknown",
            r"'d' holds numbers, but also 'unknown' \(first on line 4",
            {"missing": ["unknown"]},
            2.5,
        ),
        ("id,d\n1,2.5\n2,3\n3,<5", "'d' holds numbers, but also '<5'", {"text": ["d"]}, "2.5"),
        ("id;d\n1;1,234\n2;5", "'d', '1,234' could have a decimal mark", {"decimal": ","}, 1.234),
        (
            "id,d\n1,2024-01-01\n2,2024-01-02\n3,soon",
            "'d' holds dates, but also 'soon'",
            {"missing": "soon"},
            pd.Timestamp("2024-01-01"),
        ),
    ],
)
def test_what_is_ambiguous_is_refused_until_an_option_settles_it(
    read, content, message, option, first
):
    with pytest.raises(pm.DataError, match=message):
        read(content)
    assert read(content, **option)["d"][0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"), ("a,b\n", "no data"), ("1,2\n3,4", "No header"), ("a,a\n1,2", "'a' twice"),
        ("a,b\n1,2\n1,2,3\n4,5", "Line 3 has 3 cells"), ("a,b\n1,2024-02-30", "not a real date"),
        ("a;b\n1;1,5\n2;2.5", "mixes decimal"), ("a,b\n1,13/01/2020\n2,01/13/2020", "day first"),
        ('a,b,c\n1,"x,2\n1,y,2\n1,z,2\n', "never closed"), (bytes(range(256)), "Cannot read"),
        (CLEAN.encode().replace(b"Bern", b"B\xe9rn"), "looks like UTF-8, but line 4"),
    ],
)  # fmt: skip
def test_damaged_files_are_explained(read, content, message):
    with pytest.raises(pm.DataError, match=message):
        read(content)


def test_identifiers_stay_distinct(read):
    assert read("id,x\n007,1\n7,1\n07,1")["id"].nunique() == 3
    assert read("id,x\n12345678901234567890,1\n12345678901234567891,1\n,1")["id"].nunique() == 2


@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
)
def test_numbers_are_read_exactly_or_refused(tmp_path_factory, values, marks):
    path = tmp_path_factory.mktemp("numbers") / "x.csv"
    pd.DataFrame({"id": 1, "x": [*values, 0.5]}).to_csv(
        path, sep=marks[0], decimal=marks[1], index=False
    )
    assert pm.read_table(path)["x"].tolist() == [*values, 0.5]


WRITERS = {
    "tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "rds": lambda frame, path: in_r(f"saveRDS(d, '{path}')", d=frame),
    "RData": lambda frame, path: in_r(
        f"other <- 1; save(other, d, file = '{path}'); NULL", d=frame
    ),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_fit(cav, tmp_path, suffix):
    frame = cav.assign(ihd=cav["ihd"].map({0: "no", 1: "yes"}))
    WRITERS[suffix](frame, path := tmp_path / f"cav.{suffix}")
    own = model(ILLNESS_DEATH, shared="dage + ihd")
    assert_allclose(
        own.fit(panel(pm.read_table(path))).params, own.fit(panel(cav)).params, atol=1e-9
    )
    path.write_bytes(path.read_bytes()[:25])
    with pytest.raises(pm.DataError, match=f"Cannot read.*cav.{suffix}"):
        pm.read_table(path)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt"])
def test_typed_formats_keep_dates_text_and_missing_values(tmp_path, suffix):
    WRITERS[suffix](EXPECTED, path := tmp_path / f"data.{suffix}")
    assert cells(pm.read_table(path)) == cells(EXPECTED)


def test_r_files_keep_dates_text_and_missing_values(tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN, "utf-8")
    in_r(
        f"""
        d <- utils::read.csv("{tmp_path}/clean.csv", na.strings = "", encoding = "UTF-8",
            colClasses = c("character", "Date", "integer", "numeric", "factor"))
        d$count <- c(1L, NA, 3L, 4L); d$flag <- c(TRUE, NA, FALSE, TRUE)
        d$name <- c("NA", NA, "b", "c")
        e <- d[1:2, ]
        save(d, e, file = "{tmp_path}/data.rda")
        saveRDS(d, "{tmp_path}/data.rds")
        """
    )
    more = {
        "count": [1, None, 3, 4],
        "flag": [True, None, False, True],
        "name": ["NA", None, "b", "c"],
    }
    assert cells(pm.read_table(tmp_path / "data.rds")) == cells(EXPECTED) | more
    with pytest.raises(pm.DataError, match=r"'d', 'e'\. Choose one with table="):
        pm.read_table(tmp_path / "data.rda")
    assert len(pm.read_table(tmp_path / "data.rda", table="e")) == 2


def test_value_labels_become_categories(tmp_path):
    labels = {"state": {1: "well", 2: "ill", 3: "dead"}}
    pyreadstat.write_sav(EXPECTED, str(tmp_path / "data.sav"), variable_value_labels=labels)
    assert pm.read_table(tmp_path / "data.sav")["state"].tolist() == ["well", "ill", "well", "dead"]
