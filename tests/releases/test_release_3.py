"""What commit ef4e210 gave its users: its numbers, its saved files and its names."""

import gzip
import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from releases import pinned, pinned_3

import pymsmgam as pm

FOLDER = Path(__file__).with_name("release-3")
ANSWERS = json.loads(gzip.decompress((FOLDER / "answers.json.gz").read_bytes()))
# Release 3 gives these on a lattice three times as fine as the one that it chose.
FRAILTY_SE = [0.22074, 0.01648, 0.32881, 0.01921, 0.41234, 0.01908, 0.28099]
ADDED = ["start", "initial", "df"]  # columns that some tables have gained since

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_as_released(name, tables, rtol, atol):
    for title, table in tables.items():
        for column in table.columns.difference(set(ADDED) - set(ANSWERS[name][title])):
            wanted = ANSWERS[name][title][column]
            if table[column].dtype.kind != "f":
                assert table[column].tolist() == wanted, (title, column)
            elif table[column].notna().any():  # limits are missing where nothing was drawn
                assert_allclose(table[column], wanted, rtol, atol, err_msg=f"{title}: {column}")


@pytest.mark.parametrize("name", pinned_3.FITS)
def test_a_refit_and_a_saved_file_give_the_released_numbers(name, tmp_path):
    """A refit's draws are left out, as the root of a covariance depends on the machine's LAPACK."""
    fit, at = pinned_3.FITS[name]()
    assert fit.converged
    tables = pinned_3.tables(fit, at, 0)
    if name == "frailty":  # the released errors were wrong in the third digit
        upper = ANSWERS[name]["random_effects"]["upper"]  # its profile steps by those errors
        assert_allclose(tables["random_effects"].pop("upper"), upper, 2e-3)
        assert_allclose(tables["coefficients"].pop("se"), FRAILTY_SE, 2e-3)
    assert_as_released(name, tables, 5e-4, 5e-5)
    (path := tmp_path / "fit.json").write_bytes(
        gzip.decompress((FOLDER / f"{name}.json.gz").read_bytes())
    )
    saved = pm.load(path)
    assert saved.evaluations is None
    assert_as_released(name, pinned_3.tables(saved, at, 40), 1e-5, 2e-6)


def test_every_public_name_and_parameter_remains():
    now = pinned.interface()
    for name, then in json.loads((FOLDER / "interface.json").read_text()).items():
        assert name in now
        if then is not None:
            positional = now[name]["positional"]
            assert positional[: len(then["positional"])] == then["positional"], name
            assert set(then["keyword"]) <= {*positional, *now[name]["keyword"]}, name
            assert set(now[name]["required"]) <= set(then["required"]), name
