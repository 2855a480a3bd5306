"""Visits that subjects seek, and events that recur within a state."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg
from support import (
    RECOVERY,
    assert_derivatives,
    from_survival,
    generator,
    in_r,
    model,
    panel,
    timed,
    with_coefficients,
)

import pymsmgam as pm

RATES = dict(zip(RECOVERY, [0.15, 0.03, 0.3, 0.2], strict=True))
COLUMNS = {"subject": "subject", "time": "time", "state": "state"}


@cache
def cohort(n, well=0.5, ill=3.0, visits=(0, 5, 10)):
    frame = pm.simulate(
        RATES, n, visits=visits, exact_death=3, visit_rates={1: well, 2: ill}, rng=n
    )
    return frame.assign(state=frame["state"].mask(frame["time"] == 10, 99))


def records(frame, initiated="initiated"):
    return pm.PanelData(frame, **COLUMNS, exact_death=3, censored={99: [1, 2]}, initiated=initiated)


def by_hand(frame, carry, q, visiting):
    """``carry`` gives the matrix between two times; the rates are functions of time."""
    total = 0.0
    for a, b in zip(frame.itertuples(), frame.iloc[1:].itertuples(), strict=False):
        if a.subject == b.subject:
            p = carry(a, b)[a.state - 1]
            p = p * visiting(b.time, a) if b.initiated else p
            total += np.log(
                {3: p @ q(b.time)[:, 2], 99: p[:2].sum()}.get(b.state, p[b.state % 3 - 1])
            )
    return total


def test_the_likelihood_against_expm():
    fit = model(RECOVERY, visits="1").fit(records(frame := cohort(150)))
    rates = np.exp(fit.params.to_numpy())
    q, visiting = generator(RECOVERY, rates[:4], 3), np.r_[rates[4:], 0]
    direct = by_hand(
        frame,
        lambda a, b: linalg.expm((q - np.diag(visiting)) * (b.time - a.time)),
        lambda t: q,
        lambda t, a: visiting,
    )
    assert fit.loglik == pytest.approx(direct, abs=1e-8)
    assert_allclose(fit.visit_rates([1], draws=0)["estimate"], rates[4:])
    assert_allclose(fit.transition_matrix(0, 3), linalg.expm(3 * q), atol=1e-7)
    last = frame.groupby("subject").last()["state"].to_numpy()
    now, later = (fit.forecast(t)[["p_1", "p_2", "p_3"]].to_numpy()[last == 99] for t in (0, 2))
    assert_allclose(later, now @ linalg.expm(2 * q), atol=1e-6)
    assert "preset 'accurate'" in fit.summary()


def test_varying_rates_against_an_ode_solver():
    visits = pm.Visits("time", shared="since_visit + last_seen")
    fit = model(RECOVERY, shared="time", visits=visits).fit(records(frame := cohort(40)))
    b = fit.params.to_numpy()

    def q(t):
        return generator(RECOVERY, np.exp(b[:4] + b[4] * t), 3)

    def visiting(t, last):
        return np.r_[
            np.exp(b[[5, 7]] + b[[6, 8]] * t + b[9] * (t - last.time) + b[10] * (last.state == 2)),
            0,
        ]

    def carry(first, then):
        def slope(t, p):
            return (p.reshape(3, 3) @ (q(t) - np.diag(visiting(t, first)))).ravel()

        return (
            integrate.solve_ivp(
                slope, (first.time, then.time), np.eye(3).ravel(), rtol=1e-9, atol=1e-11
            )
            .y[:, -1]
            .reshape(3, 3)
        )

    assert fit.loglik == pytest.approx(by_hand(frame, carry, q, visiting), abs=0.003)
    assert_derivatives(fit._context(None).likelihood)
    assert pm.plot.visit_rates(fit, draws=20).get_xlabel() == "since_visit"


def test_the_stay_gives_the_markov_likelihood_when_it_has_no_effect():
    data = records(cohort(40))
    markov = model(RECOVERY, visits="1").fit(data)
    semi = pm.Model(
        dict.fromkeys(RECOVERY, "1") | {(2, 3): "stay"}, visits="1", duration="stay"
    ).fit(data)
    semi = with_coefficients(semi, np.insert(markov.params.to_numpy(), 4, 0))
    assert_allclose(semi._context(None).logliks(), markov._context(None).logliks(), atol=2e-3)
    assert_allclose(semi.forecast([0, 2])["p_2"], markov.forecast([0, 2])["p_2"], atol=1e-3)


@pytest.mark.parametrize("visits", [pm.Visits(ratio={2: 1}), pm.Visits("0", shared="1")])
def test_one_visit_rate_gives_the_plain_estimates(visits):
    data = records(cohort(150))
    plain, fit = (
        model(RECOVERY).fit(data, preset="accurate"),
        model(RECOVERY, visits=visits).fit(data),
    )
    assert_allclose(fit.params[:4], plain.params, atol=1e-5)
    assert_allclose(fit.cov.iloc[:4, :4], plain.cov, rtol=1e-3, atol=1e-6)
    with pytest.raises(pm.DataError, match="different data"):
        pm.compare_fits(plain, fit)


def test_the_joint_model_removes_the_bias_and_the_check_finds_it():
    data = records(cohort(1500, visits=(0, 10)), True)
    plain, fit = model(RECOVERY).fit(data), model(RECOVERY, visits="1").fit(data)
    ill = [x.time_in_states(0, 10, draws=0)["estimate"][1] for x in (plain, fit)]
    assert_allclose(ill, [2.5, 1.53], atol=0.2)
    assert_allclose(fit.visit_rates(draws=0)["estimate"], [0.5, 3], rtol=0.08)
    fixed = (
        model(RECOVERY, visits=pm.Visits(ratio={2: 6})).fit(data).visit_rates(draws=0)["estimate"]
    )
    assert fixed[1] / fixed[0] == pytest.approx(6)
    check = model(RECOVERY).fit(records(cohort(200, visits=(0, 10)), True)).check_visits()
    assert check.p_value < 1e-3
    assert check.table["lower"][0] > 1
    assert "assumes" in repr(check)


def test_booked_gaps_that_are_equal_leave_nothing_to_test(cav):
    yearly = pm.simulate(RATES, 100, visits=np.arange(8), exact_death=3, rng=0)
    for fit in (
        model(RECOVERY).fit(records(yearly, None)),
        model([(1, 2), (1, 3), (2, 3)]).fit(panel(cav)),
    ):
        check = fit.check_visits()
        assert np.isnan(check.p_value)
        assert "cannot tell" in check.note


def test_faulty_records_are_named():
    frame = cohort(40)
    with pytest.warns(pm.DataWarning, match="ends on a sought visit.*Add a row"):
        model(RECOVERY, visits="1").fit(records(frame[frame["state"] != 99]))
    with pytest.raises(pm.DataError, match="initiated="):
        model(RECOVERY, visits="1").fit(records(frame, None))
    with pytest.raises(pm.ModelError, match="cannot be frozen"):
        model(RECOVERY, visits="since_visit").fit(records(frame), grid=1)
    with pytest.raises(pm.ModelError, match="only its own formulas"):
        model(RECOVERY, "since_visit", visits="1")
    with pytest.raises(pm.ModelError, match="living states after 1"):
        model(RECOVERY, visits=pm.Visits(ratio={3: 2}))


def test_checks_simulate_the_visits():
    fit = model(RECOVERY, visits=pm.Visits(shared="last_seen")).fit(records(cohort(150)))
    check = fit.check_counts(2, replicates=5, rng=0)
    assert check.replicates == 5
    assert_allclose(check.table["observed"], check.table["expected"], atol=15)


@cache
def cgd():
    frame = from_survival("cgd").assign(held=1, event=lambda d: d["status"])
    columns = {
        "subject": "id",
        "start": "tstart",
        "stop": "tstop",
        "state": "held",
        "event": "event",
    }
    return frame, timed(pm.from_start_stop(frame, **columns, no_event=0))


def test_a_self_transition_is_a_poisson_regression():
    frame, data = cgd()
    fit = pm.Model({(1, 1): "treat + age"}).fit(data, information="observed")
    theirs = in_r(
        "unname(coef(summary(glm(status ~ treat + age + offset(log(tstop - tstart)), poisson, "
        "d)))[, 1:2])",
        d=frame[["status", "treat", "age", "tstop", "tstart"]],
    )
    assert_allclose(fit.coefficients()[["estimate", "se"]], theirs, rtol=1e-4)
    at, count = {"treat": "placebo", "age": 0}, 300 * np.exp(theirs[0, 0])
    assert fit.expected_entries(0, 300, at, draws=9)["estimate"][0] == pytest.approx(
        count, rel=1e-4
    )
    assert fit.rewards(0, 300, at, per_move={(1, 1): 2}, draws=0)["estimate"][0] == pytest.approx(
        2 * count, rel=1e-4
    )
    assert fit.transition_matrix(0, 300, at).loc[1, 1] == 1
    table = fit.check_counts(1, replicates=2, rng=0).table
    assert_allclose(table[["observed", "expected"]], [[76, 76]], rtol=1e-4)


def test_an_event_restarts_the_stay():
    frame, data = cgd()
    fit = pm.Model({(1, 1): "log(stay)"}, duration="stay").fit(data)
    mu, log_scale, loglik = in_r(
        "with(survival::survreg(survival::Surv(tstop - tstart, status) ~ 1, d), "
        "unname(c(coefficients, log(scale), loglik[1])))",
        d=frame[["status", "tstop", "tstart"]],
    )
    assert fit.loglik == pytest.approx(loglik, abs=0.003)
    gaps = np.exp(mu) * np.random.default_rng(0).weibull(np.exp(-log_scale), (100_000, 15))
    count = (gaps.cumsum(axis=1) < 400).sum(axis=1).mean()
    assert fit.expected_entries(0, 400, draws=0)["estimate"][0] == pytest.approx(count, abs=0.012)
    assert fit.simulate(5000, visits=[0, 400], rng=0)[
        "state_recurred"
    ].sum() / 5000 == pytest.approx(count, abs=0.05)


def test_an_event_need_not_reveal_the_state():
    rates = RATES | {(1, 1): 0.1, (2, 2): 1.0}
    frame = pm.simulate(rates, 60, visits=np.arange(0, 9, 2), exact_death=3, rng=0)
    frame["state"] = frame["state"].mask(frame["state_recurred"], 99)
    fit = model(rates).fit(records(frame, None))
    b = np.exp(fit.params.to_numpy())
    q, events, total = generator(RECOVERY, b[:4], 3), np.diag([*b[4:], 0]), 0.0
    for _, rows in frame.groupby("subject"):
        p = np.eye(3)[0]
        for row, gap in zip(rows.iloc[1:].itertuples(), np.diff(rows["time"]), strict=True):
            p = p @ linalg.expm((q - events) * gap)
            p = (
                p @ events
                if row.state_recurred
                else (p @ q if row.state == 3 else p) * np.eye(3)[row.state - 1]
            )
        total += np.log(p.sum())
    assert fit.loglik == pytest.approx(total, abs=1e-8)
    with pytest.warns(pm.DataWarning, match="model ignores them"):
        model(RECOVERY).fit(records(frame, None))
    with pytest.raises(pm.DataError, match="recurred="):
        model(rates).fit(records(frame.drop(columns="state_recurred"), None))


def test_msdata_carries_events_within_a_state():
    frame = pd.DataFrame(
        {
            "id": 1,
            "from": 1,
            "to": [1, 2] * 2,
            "Tstart": [0, 0, 2, 2],
            "Tstop": [2, 2, 5, 5],
            "status": [1, 0, 0, 1],
        }
    )
    rows = pm.from_msdata(frame)
    assert rows[["time", "state", "state_recurred"]].to_numpy().tolist() == [
        [0, 1, False],
        [2, 1, True],
        [5, 2, False],
    ]
