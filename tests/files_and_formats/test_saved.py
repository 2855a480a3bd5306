"""Saved fits."""

import json
import pickle
import re
import runpy
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import AT, ILLNESS_DEATH, ROOT, first_subjects, in_new_python, model, panel

import pymsmgam as pm
from pymsmgam.design import learning
from pymsmgam.io import saved as storage

PROFILE = AT | {"gröup": "$b"}


@cache
def elaborate():
    frame = pm.datasets.cav_illness_death()
    frame["gröup"] = np.array(["a", "$b", "c"])[frame["PTNUM"] % 3]
    frame["PTNUM"] = "patient " + frame["PTNUM"].astype(str)
    frame["state"] = frame["state"].map({1: "well", 2: "ill", 3: "dead"})
    formulas = {
        ("well", "ill"): "gröup + s(years, by=gröup, k=4) + poly(dage, 2)",
        ("well", "dead"): "te(years, dage, k=3) + s(gröup, bs='re') + offset(ihd / 2)",
        ("ill", "dead"): "s(years, bs='ps', k=5) + s(dage, bs='cc', k=4)",
    }
    own = pm.Model(
        formulas,
        shared=pm.Shared("ihd", on=list(formulas)[1:]),
        misclassification={("well", "ill"): 0.01},
    )
    data = panel(frame, exact_death="dead")
    return own.fit(data, sp=[5.0] * 8, grid=2).bootstrap(3, rng=0), data


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    return path


def test_a_new_process_predicts_the_same_numbers(tmp_path):
    fit, _ = elaborate()
    fit.save(tmp_path / "fit.json")
    code = f"""
        import pickle, pymsmgam as pm
        fit = pm.load("fit.json")
        found = fit.time_in_states(0, 5, {PROFILE!r}), fit.coefficients(), fit.smooths()
        found += str(fit.summary()), fit.versions
        open("found", "wb").write(pickle.dumps(found))
    """
    in_new_python(code, tmp_path)
    times, coefficients, smooths, summary, versions = pickle.loads(
        (tmp_path / "found").read_bytes()
    )
    assert times.equals(fit.time_in_states(0, 5, PROFILE))
    assert coefficients.equals(fit.coefficients())
    assert smooths.equals(fit.smooths())
    assert summary == fit.summary()
    assert versions == fit.versions
    assert all(versions[name] for name in ("pymsmgam", "R", "mgcv"))


def test_a_version_1_file_opens_whole(tmp_path):
    """A fit to simulated data, and its answers when it was saved. Never write these again."""
    fit = pm.load(ROOT / "tests/fixtures/version-1.json")
    known = json.loads((ROOT / "tests/fixtures/version-1-answers.json").read_text())
    fit.save(tmp_path / "again.json")
    for own in (fit, pm.load(tmp_path / "again.json")):
        assert (own.loglik, own.params.to_dict()) == (known["loglik"], known["params"])
        assert own.state_table().to_numpy().tolist() == known["moves"]
        assert_allclose(own.edf, known["edf"])
        assert_allclose(own.smooths()["sp"], known["sp"])
        assert_allclose(own.coefficients()["se"], known["se"])
        for name, table, tolerance in (
            ("intensities", own.intensities([1, 4], known["at"]), 1e-10),
            ("misclassification", own.misclassification(), 1e-10),
            ("time_in_states", own.time_in_states(0, 5, known["at"]), 1e-6),
        ):
            assert_allclose(table[["estimate", "lower", "upper"]], known[name], atol=tolerance)


def test_the_file_holds_no_subjects_or_rows(saved, cav, tmp_path):
    elaborate()[0].save(tmp_path / "other.json")
    assert "patient" not in (tmp_path / "other.json").read_text()
    text = saved.read_text()
    assert not any(f"{subject}," in text for subject in (" " + cav["PTNUM"].astype(str)).unique())
    assert sum(repr(time) in text for time in cav["years"].unique() if time % 1) <= 10  # the knots


def test_methods_that_need_data_ask_for_them(saved, fit, cav):
    loaded = pm.load(saved)
    for each in (fit, loaded):  # a first call may tabulate a smooth, which moves the last digits
        each.prevalence(data=panel(cav))
    for method in ("prevalence", "decode", "influence", "kaplan_meier", "check_k"):
        with pytest.raises(pm.DataError, match="holds no data"):
            getattr(loaded, method)()
        assert getattr(loaded, method)(data=panel(cav)).equals(getattr(fit, method)())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["number", "text", "many"])
def test_subjects_labels_are_saved_only_if_asked(cav, tmp_path, monkeypatch, kind):
    frame, path, term = first_subjects(cav, 120), tmp_path / "fit.json", "s(factor(PTNUM))"
    if kind == "text":
        frame["PTNUM"], term = "P" + frame["PTNUM"].astype(str), "s(PTNUM)"
    if kind == "many":
        monkeypatch.setattr(learning, "MAX_COEFFICIENTS", 100)
    fit = model(ILLNESS_DEATH, shared=f"{term[:-1]}, bs='re', sp=3)").fit(panel(frame))
    one = {"PTNUM": frame["PTNUM"].iloc[0]}
    fit.save(path)
    assert not re.search(r"(?<![.\d])100\d\d\d(?!\d)", path.read_text())
    for group in ({"exclude": term}, {"marginal": term}):
        assert_frame_equal(
            *(x.survival(0, 5, rng=0, draws=9, **group) for x in (fit, pm.load(path)))
        )
    with pytest.raises(pm.DataError, match="subject_labels=True"):
        pm.load(path).survival(0, 5, one)
    fit.save(path, subject_labels=True)
    assert_frame_equal(*(x.survival(0, 5, one, rng=0, draws=9) for x in (fit, pm.load(path))))


def test_a_smooth_of_the_subjects_needs_their_labels(cav, tmp_path):
    fit = model(ILLNESS_DEATH, shared="s(PTNUM, k=3)").fit(panel(cav))
    with pytest.raises(pm.ModelError, match="identifiers.*subject_labels=True"):
        fit.save(tmp_path / "fit.json")


def test_a_thin_plate_surface_warns_that_its_knots_are_data(cav, tmp_path):
    fit = model(ILLNESS_DEATH, shared="s(years, dage, k=6)").fit(panel(cav.iloc[:800]))
    with pytest.warns(pm.DataWarning, match=r"s\(years,dage\).*te\(\)"):
        fit.save(tmp_path / "fit.json")


def test_a_failed_save_keeps_the_earlier_file(saved, fit, monkeypatch):
    before = saved.read_bytes()

    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        elaborate()[0].save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: raw[: len(raw) // 2], "truncated"),
        (lambda raw: b"", "not a saved"),
        (lambda raw: pickle.dumps({"format": 1}), "not a saved"),
        (lambda raw: b'{"format": "other"}', "not a saved"),
        (lambda raw: b"[" * 100_000, "not a saved"),
        (
            lambda raw: raw.replace(b'"version": 4', b'"version": 5'),
            "newer format version 5.*Upgrade",
        ),
        (lambda raw: raw.replace(b'"theta"', b'"thetas"'), "damaged"),
        (lambda raw: raw.replace(b'"shape": [32]', b'"shape": [2, 16]'), "damaged"),
        (lambda raw: raw.replace(b'"float64"', b'"object"'), "damaged"),
    ],
)
def test_bad_files_are_explained(saved, change, message):
    saved.write_bytes(change(saved.read_bytes()))
    with pytest.raises(pm.DataError, match=message):
        pm.load(saved)


def test_missing_and_oversized_files_are_explained(saved, monkeypatch):
    with pytest.raises(pm.DataError, match="no file"):
        pm.load(saved.with_name("other"))
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    with pytest.raises(pm.DataError, match="too large"):
        pm.load(saved)


def test_no_text_in_the_file_can_run_as_code(saved, tmp_path):
    text, made = saved.read_text(), tmp_path / "made"
    pieces, refused = text.split('"'), 0
    for place in range(1, len(pieces), 2):
        if any(name in pieces[place] for name in ("years", "dage", "smooth")):
            saved.write_text(
                '"'.join([*pieces[:place], f"file.create('{made}')", *pieces[place + 1 :]])
            )
            try:
                pm.load(saved).intensities(1, AT, draws=0)
            except pm.PymsmgamError:
                refused += 1
    assert refused > 10
    assert not made.exists()


@pytest.mark.parametrize("name", ["duration", "outcomes", "levels"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_later_file_opens_whole(version, name):
    folder = ROOT / "tests/fixtures"
    answers = runpy.run_path(folder / "make_version_2.py")["answers"]
    fit = pm.load(folder / f"version-{version}-{name}.json")
    stored = json.loads((folder / f"version-{version}-answers.json").read_text())[name]
    assert_allclose(answers(name, fit), stored, rtol=1e-3, atol=1e-6)
    assert "converged" in fit.summary()


def test_the_parts_that_version_3_added_open():
    fit = pm.load(ROOT / "tests/fixtures/version-3-parts.json")
    known = json.loads((ROOT / "tests/fixtures/version-3-parts-answers.json").read_text())
    entries = fit.expected_entries(0, 3, {"x": 0, "age": 64}, draws=0)
    assert entries["estimate"].tolist() == pytest.approx(known["entries"], abs=1e-6)
    assert fit.visit_rates(draws=0)["estimate"].tolist() == pytest.approx(known["visits"])
    assert fit.coefficients()["df"].tolist() == pytest.approx(known["df"])
    assert "within strata" in " ".join(fit.summary().split())


def test_the_parts_that_version_4_added_open():
    folder = ROOT / "tests/fixtures"
    fit = pm.load(folder / "version-4.json")
    answers = runpy.run_path(folder / "make_version_4.py")["answers"]
    assert_allclose(answers(fit), json.loads((folder / "version-4-answers.json").read_text()), 1e-5)
    assert pm.plot.intensities(fit, {"age": 64}, draws=0)[0].get_title() == "well → 2"
