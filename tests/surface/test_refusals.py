"""Requests that are too large or cannot be answered, and messages that say why."""

import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import AT, ILLNESS_DEATH, in_new_python, model, panel, simulated

import pymsmgam as pm
from pymsmgam.cli import fit as fit_command
from pymsmgam.cli.main import main
from pymsmgam.cli.outputs import save_table

HUGE = {
    "draws": lambda fit: fit.intensities(1, AT, draws=10**9),
    "draws by times": lambda fit: fit.survival(0, np.linspace(0, 5, 2000), AT, draws=10**6),
    "forecast": lambda fit: fit.forecast(1, draws=10**6),
    "check_counts": lambda fit: fit.check_counts(10**9),
    "replicates": lambda fit: fit.check_counts(replicates=10**9),
    "bootstrap": lambda fit: fit.bootstrap(10**9),
    "score": lambda fit: fit.score(replicates=10**9),
    "simulate": lambda fit: fit.simulate(10**10, visits=[0, 1], covariates=AT),
    "cohort": lambda fit: pm.simulate({(1, 2): 1}, 10**10, visits=[0, 1]),
    "points": lambda fit: fit.smooth_curve("1-2", "s(years)", points=10**10),
    "starts": lambda fit: model(ILLNESS_DEATH).fit(fit._data, starts=10**9),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_huge_request_is_refused_at_a_stated_limit(fit, name):
    with pytest.raises(pm.ModelError, match="the limit is"):
        HUGE[name](fit)


@pytest.mark.parametrize(
    "formula",
    [
        "cut(dage, 1e8)",
        "bs(dage, df=1e6)",
        "ns(dage, 1e6)",
        "poly(dage, 1e7)",
        "I(dage %in% 1:1e10)",
        "s(years, bs='ad', k=200, m=150)",
        " * ".join(f"v{k}" for k in range(24)),
        f"({' + '.join(f'v{k}' for k in range(40))})^9",
        "factor(PTNUM):factor(dage)",
    ],
)
def test_a_huge_formula_is_refused(cav, formula):
    with pytest.raises(pm.ModelError, match=r"limit|at most"):
        model(ILLNESS_DEATH, formula).fit(panel(cav))


def test_a_long_formula_is_a_model_and_a_deep_one_an_error():
    code = """
        import numpy as np, pandas as pd, pymsmgam as pm
        names = [f"v{k}" for k in range(2900)]
        pm.Model({(1, 2): " + ".join(names)})
        values = np.random.default_rng(0).normal(size=(1500, 200))
        people = pd.DataFrame(values, columns=names[:200])
        rows = pm.simulate({(1, 2): 1}, visits=[0, 2], covariates=people, exact_death=2, rng=0)
        data = pm.PanelData(rows, subject="subject", time="time", state="state", exact_death=2)
        for text in (" + ".join(names[:200]), f"I({' + '.join(names[:60])})"):
            print(len(pm.Model({(1, 2): text}).fit(data).params))
        for text in (
            f"I({' + '.join(names)})", "-" * 500 + "x", "log(" * 500 + "x" + ")" * 500,
            ":".join(names), " + ".join(["x"] * 100_000),
        ):
            try:
                pm.Model({(1, 2): text})
            except pm.ModelError:
                print("refused")
    """
    assert in_new_python(code).split() == ["201", "2", *["refused"] * 5]


def test_an_interrupted_table_leaves_the_old_file(tmp_path, monkeypatch):
    def partly(self, path, **_):
        Path(path).write_text("a\n")
        raise KeyboardInterrupt

    (path := tmp_path / "table.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", partly)
    with pytest.raises(KeyboardInterrupt):
        save_table(pd.DataFrame({"a": [1, 2]}), path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("moving", [False, True])
def test_an_interrupted_fit_leaves_the_old_results_or_the_new(
    cav, tmp_path, monkeypatch, sent, moving
):
    cav.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nsubject = "PTNUM"\ntime = "years"\nstate = "state"\n'
        '[transitions]\n"1-2" = "1"\n"2-3" = "1"\n'
    )
    (out := tmp_path / "out").mkdir()
    for name in ("model.json", "summary.txt", "smooths.png"):
        (out / name).write_text("old")
    replace = Path.replace

    def write(fit, predict, folder):
        for name in ("model.json", "summary.txt"):
            (folder / name).write_text("new")
        if not moving:
            os.kill(os.getpid(), sent)

    monkeypatch.setattr(fit_command, "_write", write)
    monkeypatch.setattr(Path, "replace", lambda *x: (os.kill(os.getpid(), sent), replace(*x))[1])
    monkeypatch.chdir(tmp_path)
    try:
        status = main(
            ["fit", "rows.csv", "model.toml", "--out", "out", "--overwrite", "--no-report"]
        )
    except SystemExit as stop:
        status = stop.code
    assert status == 128 + sent
    assert [x.read_text() for x in out.iterdir()] == (["new"] * 2 if moving else ["old"] * 3)


def test_an_empty_cell_is_named(cav):
    cav["arm"] = np.where((cav["PTNUM"] % 2 == 0) & (cav["ihd"] == 0), "b", "a")
    with pytest.raises(pm.ModelError, match="No interval has arm = 'b' with ihd = 1"):
        model(ILLNESS_DEATH, shared="arm * ihd").fit(panel(cav))


def test_an_unused_column_is_named_and_dropped_rows_are_listed(cav):
    cav.loc[cav.index[3], "dage"] = np.nan
    with pytest.warns(pm.DataWarning, match="Dropped 1 row"):
        fit = model(ILLNESS_DEATH, "dage").fit(panel(cav.assign(asked=False), initiated="asked"))
    assert "initiated='asked', as the model has no visits=" in fit.summary()
    assert fit.dropped_rows()["row"].tolist() == [3]


def test_deaths_that_can_pass_through_another_state():
    frame = simulated({(1, 2): 0.3, (2, 3): 1.0}, 300, np.arange(6), 0, exact_death=3)
    straight = frame["PTNUM"][(frame["state"] == 3) & (frame["state"].shift() == 1)]
    frame = frame[~frame["PTNUM"].isin(straight[::2])]  # fewer than state 2 alone would give
    with pytest.warns(pm.IdentifiabilityWarning, match="from 1 to 3 can all pass through other"):
        model(ILLNESS_DEATH).fit(panel(frame), preset="accurate")


def test_assigning_to_a_fits_coefficients_is_an_error(fit):
    with pytest.raises(AttributeError, match="immutable"):
        fit.params["shared:ihd"] = 0
    with pytest.raises(AttributeError, match="immutable"):
        fit.cov.iloc[0, 0] *= 2
    kept = {}
    kept[fit.params.name] = fit.params
    kept["estimate"]["shared:ihd"] = 0
    assert fit.params["shared:ihd"] != 0


def test_checks_that_the_data_cannot_support():
    rng = np.random.default_rng(0)
    entry = rng.uniform(60, 80, 300)
    rates = dict(zip(ILLNESS_DEATH, [0.1, 0.05, 0.2], strict=True))
    rows = pm.simulate(rates, visits=list(entry[:, None] + np.arange(8)), exact_death=3, rng=rng)
    columns = {name: name for name in ("subject", "time", "state")}
    table = model(ILLNESS_DEATH).fit(pm.PanelData(rows, **columns, exact_death=3)).check_markov()
    assert table["p_value"].isna().tolist() == [True, True, False]
    assert "no one enters this state" in table["note"][0]

    when = rows.pivot_table("time", "subject", "state", ["min", "max"])
    people = pd.DataFrame(
        {"age_in": when["min", 1], "well": when["max", 1], "ill": when["min", 2]}
    ).assign(age_out=when["max"].max(axis=1), dead=when["max", 3].notna())
    rows = pm.from_illness_death(
        people, entry="age_in", last_healthy="well", first_ill="ill", exit="age_out", dead="dead"
    )
    data = pm.PanelData(rows, **columns, exact_death=3, censored={99: [1, 2]})
    fit = model(ILLNESS_DEATH).fit(data)
    with pytest.raises(pm.DataError, match="only the visits around each change"):
        fit.check_visits()
    ax = pm.plot.intensities(fit, draws=0)[0]
    assert (ax.get_title(), ax.get_xlabel()) == ("healthy → ill", "age")


def test_profiles_are_overlaid_and_long_terms_leave_room(fit, cav4):
    axes = pm.plot.transition_probabilities(fit, at={"dage": 26, "ihd": [0, 1]}, draws=0)
    assert [x.get_label() for x in axes[1].lines][:2] == ["2, ihd = 0", "2, ihd = 1"]
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    shared = pm.Shared("I((dage - 30) / 10) + factor(sex, labels=c('male', 'female'))", moves[:6])
    ax = pm.plot.forest(model(moves, shared=shared).fit(panel(cav4)))
    ax.figure.canvas.draw()
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [x.get_window_extent() for x in labels]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_simulate_takes_a_dict_and_arguments_named_after_covariates():
    options = {"visits": [0, 1], "rng": 0}
    people = {"arm": [0, 1] * 20, "site": "a"}
    expected = pm.simulate(
        {(1, 2): lambda t, x: 9 * x["arm"]}, covariates=pd.DataFrame(people), **options
    )
    assert pm.simulate({(1, 2): lambda t, arm: 9 * arm}, covariates=people, **options).equals(
        expected
    )
    assert len(pm.simulate({(1, 2): lambda t, x: x}, 7, covariates={"x": 0}, **options)) == 14
    with pytest.raises(pm.ModelError, match="argument 'dose' as a number"):
        pm.simulate({(1, 2): lambda t, dose: 2 * dose}, covariates=people, **options)
