"""Checks of exactly timed data, of exact fits, and of rows that are not plain visits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import (
    ILLNESS_DEATH,
    RECOVERY,
    accurate_fit,
    in_r,
    mgus2,
    model,
    panel,
    simulated,
    timed,
)

import pymsmgam as pm

GRAPH = [(1, 2), (1, 3), (2, 1), (2, 3)]


@pytest.mark.parametrize(("delay", "start"), [(0, None), (3, None), (3, 1.5)])
@pytest.mark.parametrize("initial", [1, {1: 2, 2: 1}])
def test_aalen_johansen_is_survfits(delay, start, initial):
    rng = np.random.default_rng(3)
    visits = [[entry, entry + 4] for entry in rng.uniform(0, delay, 300)]
    rows = pm.simulate(
        dict.fromkeys(GRAPH, 0.3), visits=visits, initial=initial, exact_times=True, rng=rng
    )
    rows["time"] = rows["time"].round(2)
    rows = rows.groupby("subject").filter(lambda own: own["time"].is_unique)
    rows["w"] = 1.0 + rows["subject"] % 2
    ours = model(GRAPH).fit(timed(rows, weights="w")).aalen_johansen(start)
    after = rows.groupby("subject").shift(-1)
    spells = rows.assign(
        stop=after["time"], event=after["state"] * (after["state"] != rows["state"])
    )
    theirs = in_r(
        f"""f <- survival::survfit(survival::Surv(time, stop, factor(event, 0:3)) ~ 1, d,
            id = subject, istate = factor(state, 1:3),
            weights = w{f", start.time = {start + 1e-6}" if start else ""})
        cbind(f$time, f$pstate[, match(1:3, f$states)])[rowSums(f$n.event) > 0, ]""",
        d=spells.dropna(),
    )
    wide = ours.pivot(index="time", columns="state", values="aalen_johansen")
    assert_allclose(wide.loc[theirs[:, 0]], theirs[:, 1:], atol=1e-8)
    assert (ours["fitted"] - ours["aalen_johansen"]).abs().mean() < 0.03


def test_the_fitted_curve_is_the_prediction_without_covariates():
    fit = model([(1, 2), (1, 3)], "time").fit(timed(mgus2()), preset="accurate")
    table = fit.aalen_johansen().query("time < 25")
    predicted = fit.occupancy(0, table["time"].unique(), draws=0)["estimate"]
    assert_allclose(table["fitted"], predicted, atol=1e-4)
    assert len(pm.plot.aalen_johansen(fit).lines) == 7


def test_aalen_johansen_refuses_visits(fit):
    with pytest.raises(pm.DataError, match="time of every move.*prevalence"):
        fit.aalen_johansen()


def test_counts_of_timed_moves_are_set_against_exposure():
    fit, ends = model([(1, 2), (1, 3)]).fit(timed(mgus2())), mgus2().groupby("subject").last()
    check = fit.check_counts([1, 5], replicates=39, rng=0)
    first = check.table.query("period_end == 1")
    assert_allclose(first["expected"], np.exp(fit.params) * ends["time"].clip(upper=1).sum())
    assert first["observed"].tolist() == [
        ((ends["time"] <= 1) & (ends["state"] == s)).sum() for s in (2, 3)
    ]
    assert check.p_value < 0.05
    assert fit.check_counts(replicates=0).table["period_end"].nunique() == 4


def test_counts_refuse_rows_kept_for_their_outcome():
    frame = simulated(dict.fromkeys(ILLNESS_DEATH, 0.1), 300, np.arange(9), 1, exact_death=3)
    seen = frame.pivot_table("years", "PTNUM", "state", ["min", "max"])
    people = pd.DataFrame({"e": 0, "l": seen["max", 1], "r": seen["min", 2], "t": seen.max(axis=1)})
    rows = pm.from_illness_death(
        people.assign(d=seen["max", 3].notna()),
        entry="e",
        last_healthy="l",
        first_ill="r",
        exit="t",
        dead="d",
    )
    data = pm.PanelData(rows, subject="subject", time="time", state="state", exact_death=3)
    with pytest.raises(pm.DataError, match="from_illness_death.*kaplan_meier"):
        model(ILLNESS_DEATH).fit(data).check_counts()


def test_prevalence_with_half_the_visits_censored():
    rates = {(1, 2): 0.3, (2, 1): 0.5}
    frame = simulated(rates, 1500, np.arange(0, 12, 3), 1)
    true = ((frame["years"] == 6) & (frame["state"] == 2)).sum()
    frame.loc[
        (np.random.default_rng(1).random(len(frame)) < 0.5) & (frame["years"] > 0), "state"
    ] = 9
    fit = model(rates).fit(panel(frame, exact_death=None, censored={9: [1, 2]}))
    assert_allclose(
        fit.prevalence([6]).loc[1, ["observed", "expected"]].astype(float), true, rtol=0.07
    )


def test_an_exact_fit_is_checked_under_its_own_hazards():
    fit = accurate_fit()
    check = fit.check_counts(replicates=3, rng=0)
    assert check.replicates == 3
    totals = check.table.groupby(["from_state", "to_state"])[["observed", "expected"]].sum()
    assert_allclose(totals["expected"], totals["observed"], rtol=0.1)
    survival = fit.kaplan_meier().query("time < 12")
    assert survival.query("time > 0.5").eval("lower < fitted < upper").all()
    assert fit.influence()["loglik"].sum() == pytest.approx(fit.loglik, abs=0.005)


@pytest.mark.parametrize("kind", ["competing", "recovery"])
def test_limits_by_group_at_chosen_times_equal_survfit(kind):
    frame, graph, times = mgus2(), [(1, 2), (1, 3)], [0.3, 2, 5, 9.1]
    if kind == "recovery":
        people, graph = pd.DataFrame({"sex": ["F", "M"] * 100}), RECOVERY
        rates = dict(zip(RECOVERY, [0.3, 0.05, 0.4, 0.2], strict=True))
        frame = pm.simulate(
            rates, visits=[0, 10], covariates=people, initial={1: 3, 2: 1}, exact_times=True, rng=0
        )
    table = model(graph).fit(timed(frame)).aalen_johansen(times=times, by="sex", level=0.9)
    spells = frame.assign(stop=frame["time"].shift(-1), to=frame["state"].shift(-1))
    spells = spells[frame["subject"] == frame["subject"].shift(-1)].assign(
        to=lambda d: d["to"] * (d["to"] != d["state"])
    )
    for sex in "FM":
        theirs = in_r(
            f"""
            d$to <- factor(d$to, c(0, sort(setdiff(unique(d$to), 0))))
            f <- survival::survfit(survival::Surv(time, stop, to) ~ 1, d, id = subject,
                istate = factor(state), conf.int = 0.9, timefix = FALSE, influence = TRUE)
            i <- findInterval(c({str(times)[1:-1]}), f$time); j <- order(f$states)
            list(p = c(t(f$pstate[i, j])), low = c(t(f$lower[i, j])), high = c(t(f$upper[i, j])))
            """,
            d=spells[spells["sex"] == sex][["subject", "time", "stop", "state", "to"]],
        )
        ours = table[table["sex"] == sex]
        assert_allclose(ours["aalen_johansen"], theirs["p"], atol=1e-10)
        assert_allclose(
            ours[["lower", "upper"]].T, np.nan_to_num([theirs["low"], theirs["high"]]), atol=1e-8
        )


def test_a_move_at_the_start_has_already_happened():
    rows = pd.DataFrame(
        {"subject": np.repeat(range(4), 2), "time": [0, 3, 0, 4, 0, 5, 0, 6], "state": [1, 2] * 4}
    )
    table = model([(1, 2)]).fit(timed(rows)).aalen_johansen(3, times=[4, 7]).query("state == 2")
    assert_allclose(table["aalen_johansen"], [1 / 3, np.nan])
