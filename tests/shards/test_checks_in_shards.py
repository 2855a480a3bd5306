"""The checks and tables of a fit in shards, against those of the same fit in memory."""

import re

import numpy as np
import pytest
from components.conformance import Case
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from shards.dealing import both, cohort, in_files, in_memory, shuffled

import pymsmgam as pm

MODEL = pm.Model({(1, 2): "s(time, bs='cr', k=4) + x", (1, 3): "1", (2, 3): "1"})
pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("few_draws"),
]
CHECKS = {
    "prevalence": lambda fit: fit.prevalence(by="site", follow_up=5),
    "kaplan_meier": lambda fit: fit.kaplan_meier(by=["site", "x"]),
    "check_incidence": lambda fit: fit.check_incidence(2),
    "check_markov": lambda fit: fit.check_markov(),
    "check_k": lambda fit: fit.check_k(),
    "influence": lambda fit: fit.influence(),
    "decode": lambda fit: fit.decode(),
    "forecast": lambda fit: fit.forecast([1, 2], draws=5, rng=0),
    "score": lambda fit: fit.score(landmarks=[0, 2], horizons=3, replicates=5, rng=0),
    "cohort": lambda fit: pm.tables.cohort(fit, ["x", "z", "site"]),
    "population": lambda fit: fit.occupancy(0, 4, pm.Population(fit._data), draws=0),
}


def assert_alike(ask, fits):
    ours, theirs = map(ask, fits)
    assert len(theirs)
    assert_frame_equal(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    return both(MODEL, cohort(400), tmp_path_factory.mktemp("files"))


@pytest.mark.parametrize("name", CHECKS)
def test_a_check_gives_what_it_gives_in_memory(fits, name):
    assert_alike(CHECKS[name], fits)


@pytest.mark.parametrize("design", [{}, {"cluster": "clinic", "strata": "region"}])
def test_checks_and_the_observed_mix_under_a_survey_design(tmp_path, design):
    """The site c lies in one file, so the other files hold none of that group."""
    late = cohort(400).query("time >= subject % 4")
    late = late[late.groupby("subject")["state"].transform("first") < 3]
    fits = both(MODEL, late, tmp_path, {"weights": "w"}, **design)
    assert_alike(lambda x: x.check_incidence([3], on=(1, 2), by="site"), fits)
    asked = {"at": {"x": 1}, "initial": "observed by x", "draws": 0}
    assert_alike(lambda x: x.life_expectancy(2, 6, **asked), fits)
    assert_allclose(*(x._observed_mix(["x"], None).root for x in fits), atol=1e-5)


def test_exactly_timed_moves(tmp_path):
    fits = both(MODEL, shuffled(cohort(200, exact_times=True)), tmp_path, {"exact_times": True})
    assert_alike(lambda x: x.aalen_johansen(1, by="x"), fits)


def test_sought_visits(tmp_path):
    case = Case(["visits"])
    fits = both(Case([]).model(), case.cohort(), tmp_path, case.scheme)
    assert_alike(lambda x: x.check_visits().table, fits)


def test_outcomes(tmp_path):
    case = Case(["outcomes"])
    fits = both(case.model(), shuffled(case.cohort()), tmp_path)
    assert_alike(lambda x: x.pseudo_residuals(rng=0), fits)


def test_counts_reject_a_wrong_model_and_their_table_is_that_in_memory(tmp_path):
    """With no dated deaths to move to a visit, nothing in the table is drawn at random."""
    constant = pm.Model(dict.fromkeys([(1, 2), (1, 3), (2, 3)], "1"))
    fits = both(constant, cohort(400, exact_death=None), tmp_path, {"exact_death": None})
    assert_alike(lambda x: x.check_counts(3, by="site", replicates=0).table, fits)
    check = fits[0].check_counts(3, replicates=9, rng=0, progress=False)
    assert (check.replicates, check.p_value) == (9, 0.1)


def test_a_loaded_fit_is_checked_on_either_form_of_its_data_and_on_no_other(fits, tmp_path):
    fits[0].save(tmp_path / "fit.json")
    loaded, frame = pm.load(tmp_path / "fit.json"), cohort(400)
    for data in (in_memory(frame), in_files(shuffled(frame), tmp_path / "same")):
        assert_allclose(loaded.influence(data)["loglik"], fits[1].influence()["loglik"], atol=1e-3)
    other = frame.assign(x=1 - frame["x"])
    for data in (in_memory(other), in_files(other, tmp_path / "other")):
        with pytest.raises(pm.DataError, match="very data"):
            loaded.check_k(data)


def test_the_report_has_the_same_tables_and_figures(fits, tmp_path):
    fits[0].report(tmp_path / "report.html", by="x", draws=10)
    text = (tmp_path / "report.html").read_text()
    assert "lie in shards" not in text
    assert "The cohort, by state at entry" in text
    figures = " ".join(re.findall(r'alt="([^"]*)"', text))
    assert all(x in figures for x in ("Smooth", "Kaplan-Meier", "Prevalence", "Rates by period"))


def test_a_registry_is_checked_on_thinned_times(fits, monkeypatch):
    expected = fits[1].kaplan_meier()
    monkeypatch.setattr("pymsmgam.shards.tasks.MOST_ROWS", 100)
    monkeypatch.setattr("pymsmgam.shards.tasks.FEWEST_VALUES", 40)
    found = fits[0].kaplan_meier().query("kaplan_meier.diff() < 0")
    assert 30 < len(found) <= 40
    exact = np.interp(found["time"], expected["time"], expected["kaplan_meier"])
    assert_allclose(found["kaplan_meier"], exact, atol=1e-9)  # no one is lost before the end


def test_what_needs_every_row_is_refused(fits, tmp_path):
    with pytest.raises(pm.DataError, match="lie in shards"):
        fits[0].bootstrap(2)
    with pytest.raises(pm.DataError, match=r"use cohort\(fit\)"):
        pm.tables.cohort(in_files(cohort(400), tmp_path))
