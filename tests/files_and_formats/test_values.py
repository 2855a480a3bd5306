"""Files as people save them: no silent change of a subject or a value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import model, simulated

import pymsmgam as pm


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_text(content, "utf-8")
    return pm.read_table(tmp_path / "data.csv", **options)


@pytest.mark.parametrize(
    ("name", "cells"),
    [("x", ["1.1", "1.10", "2.3"]), ("x", ["1E2", "10E1", "3"]), ("patient", ["1.0", "1", "2.05"])],
)
def test_spellings_of_one_number_stay_apart(tmp_path, name, cells):
    frame = read(tmp_path, f"{name},y\n" + "".join(f"{cell},1\n" for cell in cells))
    assert frame[name].tolist() == cells


def test_measurements_typed_unevenly_are_still_numbers(tmp_path):
    assert read(tmp_path, "id,t\n1,0\n2,1.0\n3,1\n4,1.5\n5,1.50\n")["t"].tolist() == [
        0,
        1,
        1,
        1.5,
        1.5,
    ]


def test_a_sheet_keeps_and_quotes_its_numbers_as_shown(tmp_path):
    pd.DataFrame({"id": [1, 2, 3, 4], "y": [1.14, 1.234, "lost", 2.5]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert pm.read_table(tmp_path / "a.xlsx", text=["y"])["y"].tolist() == [
        "1.14",
        "1.234",
        "lost",
        "2.5",
    ]
    assert_allclose(
        pm.read_table(tmp_path / "a.xlsx", missing=["lost"])["y"], [1.14, 1.234, np.nan, 2.5]
    )
    with pytest.warns(pm.DataWarning, match="delimiter= cannot apply"):
        pm.read_table(tmp_path / "a.xlsx", text=["y"], delimiter=";")


def test_values_beyond_a_limit_of_detection(tmp_path):
    frame = simulated({(1, 2): 0.2}, 300, np.arange(5), 0)
    y = np.random.default_rng(0).lognormal(np.log(0.61) + 1.5 * (frame["state"] - 1), 0.5).round(3)
    text = frame.assign(y=np.select([y < 0.5, y > 6], ["<0.5", "> 6"], y.astype(str))).to_csv(
        index=False
    )
    with pytest.raises(pm.DataError, match=r"detection=\['y'\].*Outcome\(detection=\)"):
        read(tmp_path, text)
    limited = model(
        [(1, 2)], outcomes={"y": pm.Outcome("lognormal", detection=(0.5, 6), states=[1, 2])}
    )
    columns = {"subject": "PTNUM", "time": "years", "state": None}
    as_numbers, as_text = (
        pm.PanelData(read(tmp_path, text, **{how: ["y"]}), **columns)
        for how in ("detection", "text")
    )
    fit = limited.fit(as_numbers)
    assert fit.fitted_outcomes(draws=0)["estimate"][0] == pytest.approx(0.61, abs=0.04)
    assert_allclose(limited.fit(as_text).params, fit.params)
    with pytest.raises(pm.DataError, match=r"Outcome\(detection=\)"):
        model([(1, 2)], outcomes={"y": pm.Outcome("lognormal")}).fit(as_text)
    with pytest.raises(pm.DataError, match="'<0.5', which is neither"):
        model([(1, 2)], outcomes={"y": pm.Outcome("lognormal", detection=(0.2, 6))}).fit(as_text)
