"""Model checks must flag a wrong model and pass a right one."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm
from support import (
    ILLNESS_DEATH,
    SPLINE,
    generator,
    in_r,
    model,
    panel,
    simulated,
)

import pymsmgam as pm

STEADY = {(1, 2): 0.2, (1, 3): 0.06, (2, 3): 0.2}
RISING = {
    (1, 2): lambda t: 0.04 * np.exp(0.35 * t),
    (1, 3): lambda t: 0.01 * np.exp(0.35 * t),
    (2, 3): lambda t: 0.04 * np.exp(0.3 * t),
}


def observed(rates, scheme, seed, n=500):
    """Data under an observation scheme, and the model's arguments for it."""
    rng = np.random.default_rng(seed)
    if scheme == "exact":
        return panel(
            simulated(rates, n, np.arange(0, 9, 2), rng, exact_times=True), exact_times=True
        ), {}
    visits = np.column_stack([np.zeros(n), rng.uniform(0.6, 1.4, (n, 8)).cumsum(axis=1)])
    frame = simulated(rates, n, visits, rng, exact_death=None if scheme == "visits" else 3)
    chosen = (rng.random(len(frame)) < 0.1) & (frame["state"] < 3)
    if scheme == "censored":
        chosen &= frame["years"] > 0
        return panel(frame.assign(state=frame["state"].mask(chosen, 99)), censored={99: [1, 2]}), {}
    if scheme == "misread":
        frame["state"] = frame["state"].mask(chosen, 3 - frame["state"])
        return panel(frame), {"misclassification": [(1, 2), (2, 1)]}
    return panel(frame, exact_death=None if scheme == "visits" else 3), {}


@pytest.mark.parametrize("scheme", ["visits", "deaths", "exact", "censored", "misread"])
@pytest.mark.monte_carlo
def test_counts_flag_constant_rates_and_pass_the_right_model(scheme):
    data, options = observed(RISING, scheme, 0)
    wrong = model(ILLNESS_DEATH, **options).fit(data).check_counts(replicates=19, rng=0)
    assert (wrong.p_value, wrong.replicates, wrong.failures) == (0.05, 19, 0)
    # The right model's statistic is no larger than a chi-square on its cells, but once in a
    # million.
    right = (
        model(ILLNESS_DEATH, "years", **options)
        .fit(data, grid=0.5)
        .check_counts(replicates=0, rng=0)
    )
    assert right.statistic < stats.chi2.isf(1e-6, len(right.table)) < wrong.statistic


@pytest.mark.monte_carlo
def test_counts_give_uniform_p_values_under_the_truth():
    fits = (
        model(ILLNESS_DEATH).fit(observed(STEADY, "deaths", seed, 150)[0]) for seed in range(30)
    )
    p = np.array(
        [fit.check_counts(3, replicates=4, rng=seed).p_value for seed, fit in enumerate(fits)]
    )
    assert p.mean() == pytest.approx(0.6, abs=3 * 0.28 / np.sqrt(30))


def test_expected_counts_have_a_closed_form():
    data = panel(simulated(STEADY, 200, [0, 2, 4], 0), exact_death=None)
    fit = model(ILLNESS_DEATH).fit(data)
    table = fit.check_counts(1, replicates=0).table.query("from_state == 1")
    assert table["observed"].tolist() == data.state_table().loc[1].tolist()
    assert_allclose(table["expected"], table["observed"].sum() * fit.transition_matrix(0, 2).loc[1])


def test_prevalence_and_survival_flag_constant_rates():
    data = panel(simulated(RISING, 2000, np.arange(9), 1, exact_death=3))
    gaps = {}
    for formula in ("1", "years"):
        fit = model(ILLNESS_DEATH, formula).fit(data, grid=0.25)
        shares, curve = fit.prevalence(np.arange(9)), fit.kaplan_meier()
        gaps[formula] = np.array(
            [
                abs(shares["observed_share"] - shares["expected_share"]).max(),
                abs(curve["kaplan_meier"] - curve["fitted"]).max(),
            ]
        )
    assert (gaps["years"] < 0.03).all()
    assert (gaps["1"] > 0.08).all()


def test_kaplan_meier_allows_for_delayed_entry():
    visits = np.random.default_rng(2).uniform(0, 4, (1500, 1)).round(1) + np.arange(5)
    frame = simulated(STEADY, None, visits, 2, exact_death=3)
    table = model(ILLNESS_DEATH).fit(panel(frame)).kaplan_meier().set_index("time")
    people = frame.groupby("PTNUM").agg(
        entry=("years", "first"), end=("years", "last"), state=("state", "last")
    )
    theirs = in_r(
        """
        s <- summary(survival::survfit(survival::Surv(entry, end, state == 3) ~ 1, d,
                                       conf.type = "log-log", timefix = FALSE))
        list(time = s$time, kaplan_meier = s$surv, lower = s$lower, upper = s$upper,
             at_risk = s$n.risk)
        """,
        d=people,
    )
    theirs = pd.DataFrame(theirs).set_index("time")
    assert_allclose(table.loc[theirs.index, theirs.columns], theirs, atol=1e-10)
    assert ((table["lower"] <= table["fitted"]) & (table["fitted"] <= table["upper"]))[
        1.0:
    ].mean() > 0.9


def test_prevalence_follows_each_subjects_covariates():
    frame = simulated(STEADY, 60, [0, 1, 2, 3], 3)
    frame["x"] = np.random.default_rng(3).normal(size=len(frame))
    fit = model(ILLNESS_DEATH, shared="x").fit(panel(frame, exact_death=None))
    expected = np.zeros(3)
    for _, own in frame.groupby("PTNUM"):
        path = pm.Steps(dict(zip(own["years"][:-1], own["x"][:-1], strict=True)))
        expected += fit.transition_matrix(0, 2.5, {"x": path}).loc[1]
    assert_allclose(fit.prevalence(2.5)["expected"], expected, rtol=1e-6)


def test_the_dead_count_only_while_follow_up_would_have_lasted():
    ends = np.repeat([2, 6], 1000)
    frame = simulated(STEADY, None, [np.arange(end + 1) for end in ends], 7, exact_death=3)
    fit = model(ILLNESS_DEATH).fit(panel(frame.assign(end=ends[frame["PTNUM"] - 1])))
    table = fit.prevalence(5, follow_up="end")
    assert table["total"][0] == 1000 < fit.prevalence(5)["total"][0]
    assert_allclose(table["observed_share"], table["expected_share"], atol=0.05)


def test_influence_predicts_leaving_a_subject_out(cav):
    own = model(ILLNESS_DEATH, "years", shared="ihd")
    fit = own.fit(panel(cav))
    table = fit.influence().set_index("subject")
    assert table["loglik"].sum() == pytest.approx(fit.loglik)
    subject = table["influence"].nlargest(10).index[-1]
    change = own.fit(panel(cav[cav["PTNUM"] != subject])).params - fit.params
    assert_allclose(table.loc[subject, change.index], change, atol=0.1 * abs(change).max())


def test_check_k_flags_a_basis_that_is_too_small():
    data = panel(
        simulated(
            {(1, 2): lambda t: 0.15 * np.exp(np.sin(1.5 * t))}, 1500, [0, 10], 4, exact_death=2
        ),
        exact_death=2,
    )
    small, large = (
        model([(1, 2)], f"s(years, bs='cr', k={k})").fit(data, grid=0.25).check_k() for k in (4, 20)
    )
    assert (small["enough"].item(), large["enough"].item()) == (False, True)
    assert (small["size"].item(), small["doubled_size"].item()) == (3, 7)


def test_decoding_equals_enumerating_every_path():
    data, options = observed(STEADY, "misread", 5, 100)
    fit = model(ILLNESS_DEATH, **options).fit(data)
    q = generator(ILLNESS_DEATH, np.exp(fit.params[:3]), 3)
    errors = (
        fit.misclassification(rng=0)
        .pivot(index="true_state", columns="observed_state", values="estimate")
        .fillna(0)
    )
    for _, own in itertools.islice(fit.decode().groupby("subject"), 12):
        steps = [expm(q * gap) for gap in np.diff(own["time"])]
        if own["observed"].iloc[-1] == 3:
            steps[-1] = steps[-1] @ (q * [0, 0, 1])
        paths = np.array(list(itertools.combinations_with_replacement(range(3), len(own))))
        weight = (paths[:, 0] == 0) * errors.to_numpy()[paths, own["observed"] - 1].prod(axis=1)
        for row, step in enumerate(steps):
            weight *= step[paths[:, row], paths[:, row + 1]]
        assert own["decoded"].tolist() == (paths[weight.argmax()] + 1).tolist()
        assert_allclose(
            own.filter(like="p_"),
            np.einsum("p,prs->rs", weight / weight.sum(), np.eye(3)[paths]),
            atol=1e-10,
        )


def test_error_probabilities_and_initial_states_are_recovered():
    rng = np.random.default_rng(6)
    frame = simulated(STEADY, 1500, np.arange(7), rng, exact_death=3, initial={1: 7, 2: 3})
    frame["x"] = rng.integers(2, size=len(frame))
    wrong = (
        rng.random(len(frame)) < np.where(frame["state"] == 1, 0.05 + 0.1 * frame["x"], 0.1)
    ) & (frame["state"] < 3)
    frame["state"] = frame["state"].mask(wrong, 3 - frame["state"])
    fit = model(
        ILLNESS_DEATH, misclassification={(1, 2): "x", (2, 1): "1"}, initial="estimate"
    ).fit(panel(frame))
    table = pd.concat(
        [
            fit.misclassification({"x": [0, 1]}, level=0.999, draws=5000, rng=0).query(
                "true_state != observed_state"
            ),
            fit.initial_distribution(level=0.999, draws=5000, rng=0),
        ]
    )
    truth = [0.05, 0.1, 0.15, 0.1, 0.7, 0.3, 0]
    assert ((table["lower"] <= truth) & (table["upper"] >= truth)).all()
    assert (table["upper"] - table["lower"]).max() < 0.12


def test_checks_of_the_fit_itself_refuse_other_data(fit, cav):
    for other in (cav.iloc[7:], cav.assign(dage=cav["dage"] + 1)):
        with pytest.raises(pm.DataError, match="very data"):
            fit.influence(panel(other))
    assert fit.prevalence(0, data=panel(cav.iloc[7:]))["total"][0] == 613


def test_nested_fits_are_compared(cav):
    small, large = (
        model(ILLNESS_DEATH, shared=terms).fit(panel(cav)) for terms in ("dage", "dage + ihd")
    )
    row = pm.compare_fits({"large": large, "small": small}).loc["large"]
    assert (row["statistic"], row["df"]) == pytest.approx((2 * (large.loglik - small.loglik), 1))
    assert row["p_value"] == pytest.approx(large.coefficients()["p_value"].iloc[-1], rel=0.5)
    for data in (
        panel(cav.iloc[1:]),
        panel(cav, exact_death=None),
        panel(cav.assign(years=2 * cav["years"])),
    ):
        with pytest.raises(pm.DataError, match="different data"):
            pm.compare_fits(large, model(ILLNESS_DEATH).fit(data))


def test_p_values_of_smooths_tell_trends_from_none():
    rates = STEADY | {(1, 2): RISING[1, 2]}
    p = np.array(
        [
            model(ILLNESS_DEATH, SPLINE)
            .fit(observed(rates, "deaths", seed, 300)[0], criterion="reml")
            .smooths()["p_value"]
            for seed in range(20)
        ]
    )
    assert p[:, 0].max() < 1e-4
    assert (p[:, 1:] < 0.05).mean() < 0.2
