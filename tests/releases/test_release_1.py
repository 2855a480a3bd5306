"""What commit 9d6052b gave its users: its numbers, its saved files and its names."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from releases import pinned

import pymsmgam as pm
from pymsmgam.inference.clusters import Clusters
from pymsmgam.likelihood import sampling_design

FOLDER = Path(__file__).with_name("release-1")
ANSWERS = json.loads(gzip.decompress((FOLDER / "answers.json.gz").read_bytes()))
PROMISED = json.loads((FOLDER / "interface.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class WithoutCorrection(Clusters):
    def __init__(self, codes, count, is_design=False):
        super().__init__(codes, count, is_design=False)


def assert_as_released(name, tables, rtol, atol, drawn=()):
    assert set(tables) == set(ANSWERS[name]) - {"at"}
    for title, table in tables.items():
        for column, wanted in ANSWERS[name][title].items():
            if column in drawn and title != "coefficients":
                continue
            if title == "hazard_ratios" and column in ("lower", "upper"):
                continue  # simulated then, and in closed form now; see test_closed_forms.py
            if table[column].dtype.kind == "f":
                np.testing.assert_allclose(
                    table[column], wanted, rtol=rtol, atol=atol, err_msg=f"{title}: {column}"
                )
            else:
                assert table[column].tolist() == wanted, (title, column)


@pytest.mark.parametrize("name", pinned.FITS)
def test_a_refit_gives_the_released_numbers(name, monkeypatch):
    """The draws are left out, as the root of a covariance depends on the machine's LAPACK."""
    # Clusters have since gained a survey's n / (n - 1) and t limits, which other tests check.
    monkeypatch.setattr(sampling_design, "Clusters", WithoutCorrection)
    fit, _, at = pinned.FITS[name]()
    assert fit.converged
    assert fit.loglik == pytest.approx(ANSWERS[name]["totals"]["loglik"][0], abs=1e-3)
    assert_as_released(name, pinned.tables(fit, at, 0), 5e-4, 5e-5, drawn=("lower", "upper"))


@pytest.mark.parametrize("name", pinned.FITS)
def test_a_saved_file_gives_the_released_numbers(name, tmp_path):
    path = tmp_path / "fit.json"
    path.write_bytes(gzip.decompress((FOLDER / f"{name}.json.gz").read_bytes()))
    fit = pm.load(path)
    assert "converged" in fit.summary()
    assert_as_released(name, pinned.tables(fit, ANSWERS[name]["at"], 40), 1e-5, 2e-6)


def test_every_public_name_and_parameter_remains():
    now = pinned.interface()
    for name, then in PROMISED["names"].items():
        assert name in now
        if then is not None:
            positional = now[name]["positional"]
            assert positional[: len(then["positional"])] == then["positional"], name
            assert set(then["keyword"]) <= {*positional, *now[name]["keyword"]}, name
            assert set(now[name]["required"]) <= set(then["required"]), name


def test_every_result_column_remains():
    fit, data, _ = pinned.paper()
    now = pinned.result_columns(fit, data)
    for name, columns in PROMISED["columns"].items():
        assert set(columns) <= set(now[name]), name
