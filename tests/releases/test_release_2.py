"""What commit ddb5525 gave its users: its numbers, its saved files and its names."""

import gzip
import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from releases import pinned, pinned_2
from scipy import stats

import pymsmgam as pm

FOLDER = Path(__file__).with_name("release-2")
ANSWERS = json.loads(gzip.decompress((FOLDER / "answers.json.gz").read_bytes()))

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def fitted(name):
    return pinned_2.FITS[name]()


def saved(name, folder):
    path = folder / "fit.json"
    path.write_bytes(gzip.decompress((FOLDER / f"{name}.json.gz").read_bytes()))
    return pm.load(path)


def assert_as_released(name, tables, rtol, atol, drawn=()):
    for title, table in tables.items():
        for column, wanted in ANSWERS[name][title].items():
            if column in drawn and title not in ("coefficients", "random_effects"):
                continue
            if table[column].dtype.kind == "f":
                np.testing.assert_allclose(
                    table[column], wanted, rtol=rtol, atol=atol, err_msg=f"{title}: {column}"
                )
            else:
                assert table[column].tolist() == wanted, (title, column)


@pytest.mark.parametrize("name", pinned_2.FITS)
def test_a_refit_gives_the_released_numbers(name):
    """The draws are left out, as the root of a covariance depends on the machine's LAPACK.

    A weak coefficient's limits now follow the likelihood, so the normal ones are formed here.
    """
    fit, _, at = fitted(name)
    assert fit.converged
    tables = pinned_2.tables(name, fit, at, 0)
    if "follow the likelihood" in " ".join(fit.summary().split()):
        table = tables["coefficients"]
        reach = stats.norm.ppf(0.975) * table["se"]
        table["lower"], table["upper"] = table["estimate"] - reach, table["estimate"] + reach
        for limit in ("lower", "upper"):
            table[f"hazard_ratio_{limit}"] = np.exp(table[limit]) + 0 * table["hazard_ratio"]
    assert_as_released(name, tables, 5e-4, 5e-5, ("lower", "upper"))


@pytest.mark.parametrize("name", pinned_2.FITS)
def test_a_saved_file_gives_the_released_numbers(name, tmp_path):
    fit, (_, data, at) = saved(name, tmp_path), fitted(name)
    assert "converged" in fit.summary()
    assert_as_released(name, pinned_2.tables(name, fit, at, 40), 1e-5, 2e-6)
    # These rest on the mesh of a likelihood, which promises log L to 0.002 and no more.
    assert_as_released(name, pinned_2.tables_of_data(name, fit, data), 1e-3, 2e-4)


def test_every_public_name_and_parameter_remains():
    now = pinned.interface()
    for name, then in json.loads((FOLDER / "interface.json").read_text()).items():
        assert name in now
        if then is not None:
            positional = now[name]["positional"]
            assert positional[: len(then["positional"])] == then["positional"], name
            assert set(then["keyword"]) <= {*positional, *now[name]["keyword"]}, name
            assert set(now[name]["required"]) <= set(then["required"]), name
