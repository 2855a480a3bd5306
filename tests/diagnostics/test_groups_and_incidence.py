"""Checks by group, incidence from "last seen well, first seen ill", and scores for one cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import ILLNESS_DEATH, in_r, mgus2, model, panel, timed

import pymsmgam as pm


@pytest.mark.parametrize("check", ["kaplan_meier", "prevalence"])
def test_a_group_is_checked_as_its_own_rows_would_be(fit, cav, check):
    options = {"times": [1, 5]} if check == "prevalence" else {}
    table = getattr(fit, check)(by="ihd", **options)
    for ihd in (0, 1):
        alone = getattr(fit, check)(data=panel(cav[cav["ihd"] == ihd]), **options)
        assert_frame_equal(
            table[table["ihd"] == ihd].drop(columns="ihd").reset_index(drop=True), alone
        )
    with pytest.raises(pm.DataError, match="'state' must put each subject in one group"):
        getattr(fit, check)(by=["ihd", "state"])


def test_counts_by_group_add_up_and_find_a_covariate_that_is_missing():
    rates = {(1, 2): lambda t, x: 0.1 * np.exp(1.2 * x["x"]), (2, 1): 0.3}
    frame = pm.simulate(rates, visits=[0, 2], covariates={"x": np.arange(500) % 2}, rng=0)
    fit = model([(1, 2)]).fit(pm.PanelData(frame, subject="subject", time="time", state="state"))
    whole, apart = (fit.check_counts(1, by=by, replicates=19, rng=0) for by in (None, "x"))
    totals = apart.table.groupby("to_state")[["observed", "expected"]].sum()
    assert_allclose(totals, whole.table[["observed", "expected"]])
    assert apart.p_value == 0.05 < whole.p_value


def test_incidence_from_exact_times_is_events_over_person_years():
    frame = mgus2()
    fit = model([(1, 2), (1, 3)]).fit(timed(frame))
    table = fit.check_incidence([5, 12], on=[(1, 2)])
    ends = frame.groupby("subject").last()
    for row in table.itertuples():
        years = (ends["time"].clip(row.period_start, row.period_end) - row.period_start).sum()
        within = ends["time"].between(row.period_start, row.period_end, inclusive="left")
        events = (within & (ends["state"] == 2)).sum()
        assert row.time_at_risk == pytest.approx(years)
        assert row.observed == pytest.approx(events / years, rel=1e-3)
        assert np.log(row.upper / row.observed) == pytest.approx(1.96 / np.sqrt(events), rel=0.01)


def test_incidence_counts_a_random_effect_of_many_levels_once():
    frame = mgus2().assign(centre=lambda d: d["subject"].rank(method="dense") % 120)
    formulas = {(1, 2): "s(factor(centre), bs='re', sp=2)", (1, 3): "1"}
    fit = pm.Model(formulas).fit(timed(frame), preset="accurate")
    (row,) = fit.check_incidence(1, on=[(1, 2)]).itertuples()
    ends = frame.groupby("subject").last()
    crude = (ends["state"] == 2).sum() / ends["time"].sum()
    assert_allclose([row.fitted, row.observed], crude, rtol=1e-3)


def test_incidence_holds_a_correct_model_and_finds_a_wrong_one_from_four_times_a_person():
    rng = np.random.default_rng(0)
    rates = {(1, 2): lambda t: 0.02 * np.exp(0.25 * t), (1, 3): 0.03, (2, 3): 0.2}
    visits = np.pad(rng.uniform(1.5, 2.5, (3000, 5)).cumsum(axis=1), ((0, 0), (1, 0)))
    frame = pm.simulate(rates, visits=list(visits), exact_death=3, rng=rng)
    well, ill = (frame[frame["state"] == x].groupby("subject")["time"] for x in (1, 2))
    last = frame.groupby("subject").last()
    people = pd.DataFrame(
        {"e": 0.0, "l": well.max(), "r": ill.min(), "t": last["time"], "d": last["state"] == 3}
    )
    rows = pm.from_illness_death(
        people, entry="e", last_healthy="l", first_ill="r", exit="t", dead="d"
    )
    data = pm.PanelData(rows, subject="subject", time="time", state="state", exact_death=3)
    right = pm.Model({(1, 2): "time", (1, 3): "1", (2, 3): "1"}).fit(data, preset="accurate")
    wrong = model(ILLNESS_DEATH).fit(data, preset="accurate")
    held, missed = (x.check_incidence([3, 6], on=[(1, 2)]) for x in (right, wrong))
    assert held["fitted"].between(held["lower"], held["upper"]).all()
    assert missed["upper"][0] < missed["fitted"][0] < missed["lower"][2]
    assert held["lower"][1] < 0.02 * np.exp(0.25 * 4.4) < held["upper"][1]
    with pytest.warns(pm.DataWarning, match="Use check_incidence"):
        right.prevalence([5])


def test_the_score_for_one_cause_counts_the_others_as_controls():
    frame = mgus2()
    fit = model([(1, 2), (1, 3)], "age").fit(timed(frame))
    table = fit.score(horizons=10.01, cause=2, replicates=0).set_index("measure")
    people = frame.groupby("subject").last()
    risks = fit.transition_probabilities(0, 10.01, people[["age"]], draws=0)
    people["risk"] = risks.query("from_state == 1 and to_state == 2")["estimate"].to_numpy()
    brier, events = in_r(
        """lost <- survival::survfit(survival::Surv(time - 1e-4 * (state > 1), state == 1) ~ 1, d)
        followed <- stepfun(lost$time, c(1, lost$surv))(pmin(d$time - 1e-5, 10.01))
        case <- d$state == 2 & d$time <= 10.01
        c(weighted.mean((case - d$risk)^2, (d$state > 1 | d$time > 10.01) / followed),
        sum(case))""",
        d=people[["time", "state", "risk"]],
    )
    assert table["estimate"]["brier"] == pytest.approx(brier, rel=1e-6)
    assert table["events"]["brier"] == events
    with pytest.raises(pm.ModelError, match="absorbing states: 2, 3"):
        fit.score(horizons=10, cause=1)
