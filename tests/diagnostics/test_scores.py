"""Forecasts for single subjects, and their scores."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, stats
from support import (
    AT,
    ILLNESS_DEATH,
    accurate_fit,
    fev,
    fev_panel,
    from_survival,
    generator,
    in_r,
    model,
    panel,
    simulated,
    timed,
    with_coefficients,
)

import pymsmgam as pm
from pymsmgam.cli.main import main
from pymsmgam.diagnostics.scores import measures
from pymsmgam.inference.refit import Refit


@cache
def cohort(n, seed):
    """About 40% are censored."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"x": rng.normal(size=n), "centre": rng.integers(12, size=n)})
    rates = {
        pair: lambda t, x, rate=rate: rate * np.exp(0.7 * x["x"])
        for pair, rate in zip(ILLNESS_DEATH, [0.2, 0.08, 0.3], strict=True)
    }
    visits = [np.r_[np.arange(0, end, 1.5), end] for end in rng.uniform(2, 12, n)]
    return simulated(rates, None, visits, rng, covariates=people, exact_death=3)


@cache
def linear():
    return model(ILLNESS_DEATH, shared="x").fit(panel(cohort(300, 0)), preset="accurate")


def test_the_log_score_on_the_training_data_is_the_likelihood(fit):
    for own in (fit, accurate_fit(), linear()):
        (row,) = own.score(rng=0).itertuples()
        assert row.estimate * row.subjects == pytest.approx(own.loglik, abs=0.005)
        assert row.lower < row.estimate < row.upper


def test_risks_that_differ_only_by_numerical_error_are_tied():
    """Of the four pairs of a case and a control, one is in order, one is not, and two are tied."""
    case = np.array([True, False, True, False])
    for low, high in ((0.2, 0.6), (2e-7, 3e-7)):
        risk = np.array([low, low, high, high]) * (1 + 1e-6 * case)
        assert measures(risk, case, np.ones(4))[1] == 0.5


def test_brier_and_auc_agree_with_survival():
    lung = (
        from_survival("lung")
        .assign(dead=lambda d: d["status"] - 1)
        .rename(columns={"time": "days"})
    )
    fit = pm.Model({(1, 2): "age + sex"}).fit(
        timed(pm.from_event_times(lung, {2: ("days", "dead")}))
    )
    lung = lung[lung["days"] > 100.5].assign(left=lambda d: d["days"] - 100.5)
    risk = 1 - fit.survival(0, 300, lung[["age", "sex"]], draws=0)["estimate"].to_numpy()
    theirs = in_r(
        """w <- survival::rttright(survival::Surv(left, dead) ~ 1, d, times = 300)
        d$case <- as.numeric(d$dead & d$left <= 300)
        d$w <- as.numeric(w)
        auc <- survival::concordance(case ~ risk, d[d$w > 0, ], weights = w)$concordance
        slope <- coef(glm(case ~ qlogis(risk), quasibinomial, d, weights = w))[2]
        unname(c(weighted.mean((d$case - d$risk)^2, d$w), auc, slope))""",
        d=lung[["left", "dead"]].assign(risk=risk.round(9)),
    )
    assert_allclose(fit.score(landmarks=100.5, horizons=300)["estimate"][1:], theirs, rtol=1e-5)


def test_a_landmark_uses_survival_until_then_and_nothing_later():
    fit, frame = linear(), cohort(300, 0)
    later = frame["years"] > 4
    changed = frame.assign(
        x=frame["x"] + 3 * later, state=frame["state"].mask(later & (frame["state"] == 1), 2)
    )
    one, other = (fit._assessed(panel(x), 4, 2, None, None)[1][:, 1] for x in (frame, changed))
    assert_allclose(one, other, atol=1e-12)
    last = frame[~later].groupby("PTNUM").last()
    for row, risk in zip(last.itertuples(), one, strict=True):
        if not np.isnan(risk):
            q = generator(
                ILLNESS_DEATH, np.exp(fit.params.iloc[:3] + fit.params.iloc[3] * row.x), 3
            )
            now, then = (linalg.expm(q * (t - row.years))[row.state - 1, :2].sum() for t in (4, 6))
            assert risk == pytest.approx(1 - then / now, abs=1e-7)
    assert np.isfinite(one).sum() > 100


def test_the_true_model_scores_best():
    data, truth = panel(cohort(5000, 1)), np.r_[np.log([0.2, 0.08, 0.3]), 0.7]
    assert (data.frame.groupby("PTNUM")["state"].last() < 3).mean() == pytest.approx(0.4, abs=0.05)
    fits = [
        with_coefficients(linear(), b)
        for b in (truth, truth + np.log([2, 2, 2, 1]), truth * [1, 1, 1, 2])
    ]
    true, doubled, steep = (
        x.score(data, landmarks=2, horizons=3, replicates=50, rng=0).set_index("measure")
        for x in fits
    )
    assert true.loc["calibration_slope", "estimate"] == pytest.approx(1, abs=0.1)
    assert steep.loc["calibration_slope", "upper"] < 0.7
    for wrong in (doubled, steep):
        assert wrong.loc["log_score", "upper"] < true.loc["log_score", "lower"]
        assert wrong.loc["brier", "estimate"] > true.loc["brier", "estimate"]
    points = [
        x.get_xydata()[0]
        for x in pm.plot.calibration(fits[1], data, landmark=2, horizon=3).lines
        if x.get_marker() == "o"
    ]
    assert [observed < predicted - 0.05 for predicted, observed in points] == [True] * 5


def test_cross_validation_is_paired_and_equals_refits_by_hand():
    frame, models = (
        cohort(300, 0),
        {"none": model(ILLNESS_DEATH), "x": model(ILLNESS_DEATH, shared="x")},
    )
    table = pm.cross_validate(models, panel(frame), 12, cluster="centre", horizons=4, rng=0)
    total = sum(
        models["x"]
        .fit(panel(frame[frame["centre"] != k]))
        .score(panel(rows), replicates=0)
        .eval("estimate * subjects")[0]
        for k, rows in frame.groupby("centre")
    )
    ours = table.set_index(["model", "measure"]).loc["x"]
    assert ours.loc["log_score", "estimate"] == pytest.approx(total / 300, abs=1e-3)
    assert ours.loc["log_score", "difference_lower"] > 0 > ours.loc["brier", "difference_upper"]
    assert_frame_equal(
        table,
        pm.cross_validate(models, panel(frame), 12, cluster="centre", horizons=4, rng=0, n_jobs=2),
    )


def test_failed_folds_and_unseen_levels_are_reported(monkeypatch):
    frame = cohort(300, 0).assign(
        site=lambda d: np.where(d["PTNUM"] == 5, "rare", np.where(d["x"] > 0, "a", "b"))
    )
    with pytest.warns(pm.PymsmgamWarning) as caught:
        table = pm.cross_validate(
            {"site": model(ILLNESS_DEATH, shared="site")}, panel(frame), rng=0
        )
    assert any("cannot predict subject 5" in str(x.message) for x in caught)
    assert table["left_out"][0] == 1
    centres = {"centres": model(ILLNESS_DEATH, shared="s(factor(centre), bs='re')")}
    assert pm.cross_validate(centres, panel(frame), 2, cluster="centre", rng=0)["left_out"][0] == 0
    attempt, calls = Refit.attempt, iter(range(9))
    monkeypatch.setattr(
        Refit, "attempt", lambda *x: attempt(*x) if next(calls) else "did not converge"
    )
    with pytest.warns(pm.ConvergenceWarning, match="Fold 1 of 'x' failed"):
        assert (
            pm.cross_validate({"x": model(ILLNESS_DEATH)}, panel(frame), rng=0)["left_out"][0] == 60
        )


def test_what_cannot_be_scored_is_refused():
    with pytest.raises(pm.DataError, match="not dated"):
        model(ILLNESS_DEATH).fit(panel(cohort(300, 0), exact_death=None)).score(horizons=2)
    with pytest.warns(pm.DataWarning, match="No one at risk"):
        assert linear().score(horizons=50)["estimate"][1:].isna().all()


def test_a_forecast_from_one_row_is_the_prediction_with_its_limits():
    fit, one = accurate_fit(), panel(pd.DataFrame({"PTNUM": [1], "years": 2.0, "state": 1} | AT))
    table = fit.forecast(5, one, draws=60, rng=0, time_in_states=True)
    expected = [
        method(2, 7, AT, draws=60, rng=0)[:3]
        for method in (fit.transition_probabilities, fit.time_in_states)
    ]
    limits = ["estimate", "lower", "upper"]
    assert_allclose(table[limits], pd.concat(expected)[limits], atol=1e-3)
    draws = fit.forecast(5, one, draws=60, rng=0, samples=True, time_in_states=True)
    draws = draws.query("state == 3 and quantity == 'probability'")["value"]
    assert_allclose(
        draws.quantile([0.025, 0.975]), table.loc[2, limits[1:]].astype(float), atol=1e-10
    )


def test_quantiles_of_an_outcome_and_the_plot():
    frame = fev().query("ptnum < 40")
    fit = model(ILLNESS_DEATH, outcomes={"fev": pm.Outcome("normal")}).fit(fev_panel(frame))
    data = fev_panel(frame.query("ptnum == 1").head(12))
    (row,) = fit.forecast(900, data, quantiles=[0.2]).to_dict("records")
    mean, sd = fit.fitted_outcomes(draws=0)["estimate"].to_numpy().reshape(2, 2).T
    assert np.average(
        stats.norm.cdf(row["q0.2_fev"], mean, sd), weights=[row["p_1"], row["p_2"]]
    ) == pytest.approx(0.2, abs=1e-4)
    axes = pm.plot.forecast(fit, 1, 900, data=data, draws=20)
    assert [len(ax.collections) for ax in axes] == [3, 1]


def test_the_command_line_uses_a_saved_fit(tmp_path, capsys):
    linear().save(saved := tmp_path / "model.json")
    (frame := cohort(40, 2)).to_csv(path := tmp_path / "new.csv", index=False)
    assert main(["forecast", str(saved), str(path), "--ahead", "2", "--draws", "30"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(
        printed["upper"], linear().forecast(2, panel(frame), draws=30, rng=0)["upper"], atol=1e-6
    )
    command = [
        "score",
        str(saved),
        str(path),
        "--horizons",
        "3",
        "--out",
        str(tmp_path / "score.csv"),
    ]
    assert [main(command), main(command)] == [0, 1]
    assert_allclose(
        pd.read_csv(tmp_path / "score.csv")["estimate"],
        linear().score(panel(frame), horizons=3)["estimate"],
        atol=1e-6,
    )


def test_a_value_first_given_after_the_landmark_is_not_borrowed():
    people = pd.DataFrame({"x": np.linspace(-1, 1, 80)})
    frame = pm.simulate(
        {(1, 2): 0.5, (2, 3): 0.3}, visits=[0, 30], covariates=people, exact_times=True, rng=0
    )
    fit = pm.Model({(1, 2): "1", (2, 3): "x"}).fit(
        timed(frame.assign(x=frame["x"].where(frame["state"] == 2)))
    )
    with pytest.raises(pm.DataError, match="forecast needs 'x'"):
        fit.score(landmarks=1, horizons=2)
