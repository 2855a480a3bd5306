"""The command line."""

import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import AT, accurate_fit

import pymsmgam as pm
from pymsmgam.cli import main

FIT = ["fit", "data.csv", "model.toml", "--out", "out", "--no-report"]
SMALL = """
[data]
subject = "PTNUM"
time = "years"
state = "state"
exact_death = 3
[transitions]
"1 -> 2" = "1"
"1 -> 3" = "1"
"2 -> 3" = "1"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, cav):
    monkeypatch.chdir(tmp_path)
    cav.to_csv("data.csv", index=False)
    (tmp_path / "model.toml").write_text(SMALL)
    return tmp_path


def test_demo_sets_our_figures_beside_the_published_ones(folder, capsys):
    assert main(["demo"]) == 0
    said = capsys.readouterr().out
    assert "1314  223  136" in said
    for line in said.split("preset='accurate'\n")[-1].splitlines()[:5]:
        words = line.split()
        assert words[3] == words[6]
    assert (folder / "cav_hazards.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_file_fits_the_papers_model(folder, capsys):
    fit = accurate_fit()
    assert main(["example"]) == 0
    (folder / "model.toml").write_text(capsys.readouterr().out)
    assert main(FIT) == 0
    assert fit.summary() in capsys.readouterr().out
    assert_allclose(pm.load("out/model.json").params, fit.params, atol=1e-5)
    table = pd.read_csv("out/transition_probabilities.csv").query("time == 5")
    assert_allclose(table["estimate"], fit.transition_matrix(0, 5, AT).stack(), atol=1e-6)
    assert len(list(folder.glob("out/*.png"))) == 7


def test_earlier_results_are_replaced_only_when_asked(folder, capsys):
    (folder / "out").mkdir()
    for name in ("smooths.png", "notes.txt"):
        (folder / "out" / name).write_text("earlier")
    assert main(FIT) == 1
    assert "--overwrite" in capsys.readouterr().err
    (folder / "model.toml").write_text(SMALL + "[predict]\nend = -1")
    assert main([*FIT, "--overwrite"]) == 1
    assert sorted(path.name for path in (folder / "out").iterdir()) == ["notes.txt", "smooths.png"]
    (folder / "model.toml").write_text(SMALL)
    assert main([*FIT, "--overwrite"]) == 0
    assert not (folder / "out/smooths.png").exists()
    assert (folder / "out/notes.txt").read_text() == "earlier"


def test_users_text_stays_text(folder, cav):
    well, ill, dead = "=1+1", "<script>x</script>", r"$\nope$"
    frame = cav.assign(
        state=cav["state"].map({1: well, 2: ill, 3: dead}), ihd=cav["ihd"].map({0: "@a", 1: "+<b>"})
    )
    frame.to_csv("data.csv", index=False)
    text = SMALL.replace("exact_death = 3", f"exact_death = '{dead}'").split('"1 -> 2"')[0]
    text += "".join(f"'{a} -> {b}' = 'ihd'\n" for a, b in ((well, ill), (well, dead), (ill, dead)))
    (folder / "model.toml").write_text(
        text + "[predict]\nat = [{ ihd = '@a' }, { ihd = '+<b>' }]\ndraws = 10"
    )
    assert main(FIT) == 0
    for path in folder.glob("out/*.csv"):
        cells = pd.read_csv(path, header=None, dtype=str).stack().dropna()
        assert not cells.str.startswith(("=", "+", "@")).any()
    assert pd.read_csv("out/intensities.csv")["from_state"][0] == "'=1+1"
    page = (folder / "out/summary.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page


def test_every_scheme_can_be_written_in_the_file(folder, cav4):
    cav4.assign(state=cav4["state"].mask(cav4.index == 3, 99)).to_csv("data.csv", index=False)
    text = SMALL.replace("exact_death = 3", "exact_death = 4\ncensored = { 99 = [1, 2] }").replace(
        '"1 -> 3"', '"1-4"'
    )
    text += """
        "2 -> 4" = "1"
        "3 -> 4" = "1"
        [model]
        shared = ["sex", { formula = "dage", on = ["1 -> 2", "2 -> 3"] }]
        misclassification = { "1 -> 2" = 0.02, "2 -> 1" = "1", "2 -> 3" = "1", "3 -> 2" = "1" }
        initial = { 1 = 0.99, 2 = 0.01 }
        [predict]
        draws = 5
    """
    (folder / "model.toml").write_text(text)
    assert main(FIT) == 0
    errors = pd.read_csv("out/misclassification.csv").set_index(["true_state", "observed_state"])
    assert errors["estimate"][1, 2] == pytest.approx(0.02)
    assert "shared(1-2, 2-3):dage" in pm.load("out/model.json").params


@pytest.mark.filterwarnings("always::pymsmgam.PymsmgamWarning")
def test_a_fit_that_does_not_converge_says_so(folder, capsys):
    (folder / "model.toml").write_text(SMALL + "[fit]\nmax_iter = 1")
    assert main(FIT) == 3
    assert capsys.readouterr().err.startswith("warning: The fit did not converge")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[data", "not valid TOML"),
        ("", "needs 'subject'"),
        (SMALL + "[fit]\ngird = 1", "Did you mean 'grid'"),
        (SMALL.replace("PTNUM", "id"), "'id' is not the name"),
        (SMALL.replace('"1 -> 2"', '"1 to 2"'), 'as "1 -> 2"'),
        (SMALL + "[model]\nshared = \"system('ls')\"", "not allowed"),
        (SMALL + "[fit]\ngrid = 'fine'", "positive step"),
        (SMALL + "[predict]\nat = 3", "must be a table"),
        (SMALL + "[predict]\nseed = 'a'", "seed"),
        (SMALL + "[read]\ndayfirst = 'no'", "dayfirst"),
        (SMALL + "[model]\nshared = 3", "formula as text"),
    ],
)
def test_errors_are_one_message(folder, capsys, text, message):
    (folder / "model.toml").write_text(text)
    assert main(FIT) == 1
    said = capsys.readouterr().err
    assert said.startswith("error: ")
    assert said.count("\n") == 1
    assert message in said
    assert "unexpected" not in said


def test_check_reports_each_part_and_the_remedy(capsys):
    assert main(["check"]) == 0
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()[1:]] == [
        [name, "ok"] for name in ("R", "rpy2", "mgcv", "msm")
    ]
    done = subprocess.run(
        [sys.executable, "-m", "pymsmgam", "check"],
        env={"PATH": ""},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (1, "")
    assert "apt-get install r-base-core" in done.stdout
