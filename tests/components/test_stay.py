"""The semi-Markov likelihood, against quadrature, closed forms and the Markov likelihood."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from support import (
    FOUR_STATES,
    ILLNESS_DEATH,
    MISREAD,
    PROGRESSIVE,
    RECOVERY,
    SPLINE,
    assert_derivatives,
    first_subjects,
    likelihood_for,
    model,
    panel,
    simulated,
)  # fmt: skip

import pymsmgam as pm


def illness_death(term, others="1", **options):
    return pm.Model({(1, 2): others, (1, 3): others, (2, 3): term}, duration="stay", **options)


def schemes(name, cav4):
    """A graph, its data and the model's further options."""
    frame = first_subjects(cav4, 120)
    frame["w"] = frame["PTNUM"] % 3 + 0.5
    later = frame["PTNUM"].duplicated()
    if name == "cycles":
        return FOUR_STATES, panel(frame, weights="w"), {}
    if name == "censored":
        frame.loc[later & (frame["state"] < 3) & (frame.index % 4 == 0), "state"] = 99
        frame["exact"] = (frame["state"] == 4) & (frame["state"].shift() == 3)
        return FOUR_STATES, panel(frame, censored={99: [1, 2]}, exact_times="exact"), {}
    if name == "misread":
        frame = frame[later | (frame["PTNUM"] % 2 == 0)]
        return PROGRESSIVE, panel(frame), {"misclassification": MISREAD, "initial": [1, 2]}
    frame["state"] = frame["statemax"]
    return PROGRESSIVE, panel(frame, exact_death=None), {}


SCHEMES = ["cycles", "censored", "misread", "undated deaths"]


@pytest.mark.filterwarnings("ignore::pymsmgam.PymsmgamWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_stay_without_effect_gives_the_markov_likelihood(cav4, scheme):
    graph, data, options = schemes(scheme, cav4)
    markov = model(graph, shared="years + cumrej", **options).fit(data, grid="exact", starts=1)
    clocked = model(graph, shared="years + cumrej + offset(0 * stay)", duration="stay", **options)
    fit = clocked.fit(data, starts=1)
    assert fit.loglik == pytest.approx(markov.loglik, abs=0.005)
    assert_allclose(
        fit.intensities(3, {"cumrej": 1}, draws=0)["estimate"],
        markov.intensities(3, {"cumrej": 1}, draws=0)["estimate"],
        atol=0.003,
    )
    assert_allclose(fit.decode().filter(like="p_"), markov.decode().filter(like="p_"), atol=0.003)
    assert_allclose(fit.prevalence()["expected"], markov.prevalence()["expected"], atol=0.1)
    tables = [own.check_counts(replicates=0, rng=0).table for own in (fit, markov)]
    assert_allclose(tables[0]["expected"], tables[1]["expected"], atol=0.1)


def test_an_unused_stay_changes_nothing(cav):
    plain = model(ILLNESS_DEATH, "years").fit(panel(cav), preset="accurate")
    named = model(ILLNESS_DEATH, "years", duration="stay").fit(panel(cav))
    assert named.loglik == plain.loglik
    assert named.survival(0, 5, {"stay": 2}, draws=0)["estimate"].equals(
        plain.survival(0, 5, draws=0)["estimate"]
    )


@pytest.mark.parametrize(
    ("term", "deviance", "slope"),
    [
        ("offset(0 * stay)", 2870.0277, None),
        ("stay", 2866.6765, -0.07324),
        ("log1p(stay)", 2856.2809, -0.5513),
    ],
)
def test_reference_values_at_the_best_maxima(cav, term, deviance, slope):
    fit = illness_death(f"years + {term}", "years", shared="dage + ihd").fit(panel(cav))
    assert -2 * fit.loglik == pytest.approx(deviance, abs=0.02)
    assert slope is None or fit.params[f"2-3:{term}"] == pytest.approx(slope, abs=0.001)


@pytest.mark.filterwarnings("ignore::pymsmgam.PymsmgamWarning")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("term", ["te(years, stay, k=3)", "log(stay)"])
def test_scores_and_information_match_finite_differences(cav4, scheme, term):
    graph, data, options = schemes(scheme, cav4)
    shared = pm.Shared(term, on=[(2, 3), (2, 4), (3, 4)])
    assert_derivatives(
        likelihood_for(model(graph, shared=shared, duration="stay", **options), data)
    )


@cache
def weibull(shape):
    rates = {(1, 2): 0.25, (1, 3): 0.05, (2, 3): lambda t, stay: 0.2 * shape * stay ** (shape - 1)}
    frame = simulated(rates, 300, np.arange(0, 9, 1.5), 4, exact_death=3)
    return frame, illness_death("log(stay)").fit(panel(frame))


@pytest.mark.parametrize("shape", [0.5, 2])
def test_a_weibull_stay_equals_adaptive_quadrature(shape):
    frame, fit = weibull(shape)
    onset, death, level = np.exp(fit.params.iloc[:3])
    power, total = fit.params.iloc[3] + 1, 0.0
    assert abs(power - shape) < 3 * np.sqrt(fit.cov.iloc[3, 3])
    for _, own in frame.groupby("PTNUM"):
        time, state = own["years"].to_numpy(), own["state"].to_numpy()
        well, end, died = time[state == 1].max(), time[-1], state[-1] == 3
        value = 0 if (state == 2).any() else np.exp(-(onset + death) * end) * death**died
        if state[-1] > 1:

            def ill(stay, end=end, died=died):
                entering = onset * np.exp(-(onset + death) * (end - stay))
                leaving = (level * stay ** (power - 1)) ** died
                return entering * np.exp(-level / power * stay**power) * leaving

            value += integrate.quad(ill, end - time[state > 1].min(), end - well)[0]
        total += np.log(value)
    assert -2 * fit.loglik == pytest.approx(-2 * total, abs=0.02)
    assert abs(fit.loglik - total) < 3 * fit.loglik_error + 1e-6


@pytest.mark.parametrize("term", ["log(stay)", "I(stay > 0.7)"])
def test_exact_times_give_the_clock_reset_survival_model(term):
    rates = {(1, 2): 0.5, (1, 3): 0.05, (2, 1): lambda t, x: 0.9 * x["stay"] ** 0.4, (2, 3): 0.1}
    frame = simulated(rates, 200, [0, 3, 8], 2, exact_times=True)
    frame = frame[(frame["years"] >= 3) | (frame["PTNUM"] % 2 == 0)].join(
        frame["years"].where(frame.groupby("PTNUM")["state"].diff() != 0).ffill().rename("since")
    )
    own = pm.Model(dict.fromkeys(RECOVERY, "1") | {(2, 1): term}, duration="stay")
    fit = own.fit(panel(frame, exact_times=True, entered="since"))

    ahead = frame.groupby("PTNUM")[["years", "state"]].shift(-1)
    ill = (frame["state"] == 2) & ahead["years"].notna()
    low, high = (frame["years"] - frame["since"])[ill], (ahead["years"] - frame["since"])[ill]
    moved = ahead["state"][ill] == 1

    def deviance(b):
        if term == "log(stay)":
            exposure, value = (high ** (b[1] + 1) - low ** (b[1] + 1)) / (b[1] + 1), np.log(high)
        else:
            late = high.clip(lower=0.7) - low.clip(lower=0.7)
            exposure, value = high - low + np.expm1(b[1]) * late, high > 0.7
        return np.exp(b[0]) * exposure.sum() - (b[0] + b[1] * value)[moved].sum()

    best = optimize.minimize(deviance, [0, 0], method="Nelder-Mead", tol=1e-9).x
    assert_allclose(fit.params.filter(like="2-1"), best, atol=1e-4)
    table = fit.aalen_johansen()
    assert (table["aalen_johansen"] - table["fitted"]).abs().mean() < 0.5 / np.sqrt(
        100
    )  # the standard error among those who start


def test_a_history_of_hundreds_of_hidden_visits_does_not_underflow():
    rates = {(1, 2): 0.5, (2, 1): lambda t, stay: 0.4 + 0.3 * stay}
    frame = simulated(rates, 1, np.arange(0, 150, 0.5), 0)
    wrong = np.random.default_rng(0).random(len(frame)) < 0.1
    frame["state"] = np.where(wrong, 3 - frame["state"], frame["state"])
    errors = {(1, 2): 0.1, (2, 1): 0.1}
    own = pm.Model(
        {(1, 2): "1", (2, 1): "offset(0 * stay)"}, duration="stay", misclassification=errors
    )
    plain, data = model([(1, 2), (2, 1)], misclassification=errors), panel(frame, exact_death=None)
    assert own.fit(data).loglik == pytest.approx(plain.fit(data).loglik, abs=0.005)


def test_what_cannot_be_fitted_is_refused_by_name(cav):
    data, own = panel(cav), illness_death("stay")
    with pytest.raises(pm.ModelError, match="'stay' is 'years'.*1-2 are collinear"):
        illness_death("1", "s(years) + s(stay)").fit(data)
    with pytest.raises(pm.DataError, match="have a column 'stay'"):
        own.fit(panel(cav.assign(stay=1)))
    with pytest.raises(pm.DataError, match="pass duration='stay'"):
        model(ILLNESS_DEATH, "stay").fit(data)
    with pytest.raises(pm.ModelError, match="cannot be frozen"):
        own.fit(data, preset="paper")
    with pytest.raises(pm.ModelError, match="Only the formulas of transitions"):
        illness_death("stay", misclassification={(1, 2): "stay"})
    with pytest.raises(pm.ModelError, match="duration takes a name"):
        model(ILLNESS_DEATH, duration=True)
    with pytest.raises(pm.DataError, match="'e' is infinite, or after the first row.*subject"):
        panel(cav.assign(e=1.0), entered="e")
    with pytest.raises(pm.ModelError, match="msm cannot express duration="):
        pm.r.compare_with_msm(own.fit(data))
    many = pd.DataFrame({"PTNUM": 1, "years": np.arange(4000.0), "state": [1] + [2] * 3999})
    with pytest.raises(pm.ModelError, match="square of the visits.*3,999 visits for subject 1"):
        pm.Model({(1, 2): "1", (2, 1): "stay"}, duration="stay").fit(panel(many, exact_death=None))


def test_prevalent_cases_need_their_time_of_entry(cav):
    late = cav[cav["years"] > 2]
    with pytest.warns(pm.DataWarning, match="State 2 has a clock.*entered="):
        assumed = illness_death("log1p(stay)").fit(panel(late))
    at_row = illness_death("log1p(stay)").fit(panel(late.assign(e=np.nan), entered="e"))
    earlier = illness_death("log1p(stay)").fit(panel(late.assign(e=1.0), entered="e"))
    assert at_row.loglik == assumed.loglik != earlier.loglik

    def dates(years):
        return pd.Timestamp("2000-01-01") + pd.to_timedelta(years * 365.25, unit="D")

    dated = late.assign(years=dates(late["years"]), e=dates(1.0), zero=dates(0.0))
    dated = panel(dated, entered="e", origin="zero", unit="years")
    assert illness_death("log1p(stay)").fit(dated).loglik == pytest.approx(earlier.loglik)


def test_check_markov_equals_the_likelihood_ratio_and_says_what_it_cannot_test():
    frame = weibull(2)[0]
    fit = model(ILLNESS_DEATH).fit(panel(frame))
    table = fit.check_markov().set_index("transition")
    assert table["p_value"].isna().tolist() == [True, True, False]
    assert "cannot be told from time" in table.loc["1-2", "note"]
    row = table.loc["2-3"]
    larger = illness_death(f"log(stay + {row['shift']})").fit(panel(frame))
    assert row["statistic"] == pytest.approx(2 * (larger.loglik - fit.loglik), abs=0.05)
    assert row["estimate"] == pytest.approx(larger.params.iloc[-1], abs=0.005)
    assert row["p_value"] < 0.001
    with pytest.raises(pm.ModelError, match="already depends"):
        larger.check_markov()


def test_check_markov_looks_from_each_maximum(cav):
    fit = model(ILLNESS_DEATH, "years", shared="dage + ihd").fit(panel(cav))
    row = fit.check_markov().iloc[-1]
    best = illness_death(f"years + log(stay + {row['shift']})", "years", shared="dage + ihd").fit(
        panel(cav)
    )
    assert row["statistic"] == pytest.approx(2870.0277 + 2 * best.loglik, abs=0.05)


def test_check_markov_on_smooths_equals_a_fit_with_the_stay(cav, fit):
    table, sp = fit.check_markov(), fit.smooths()["sp"]
    assert table["note"][:2].str.contains("cannot be told from time").all()
    options = {"shared": "dage + ihd", "duration": "stay"}
    formulas = dict.fromkeys(ILLNESS_DEATH, SPLINE) | {
        (2, 3): f"{SPLINE} + log(stay + {table['shift'][2]})"
    }
    direct = pm.Model(formulas, **options).fit(panel(cav), sp=sp, criterion="reml").coefficients()
    row = direct[direct["term"].str.contains("stay")].iloc[0]
    assert_allclose(
        table.loc[2, ["estimate", "se"]].astype(float), [row["estimate"], row["se"]], atol=0.01
    )
    assert table["p_value"][2] == pytest.approx(stats.chi2.sf(table["statistic"][2], 1))


def test_check_markov_on_cycles_leaves_out_prevalent_cases(cav4):
    late = cav4[cav4["years"] > 1.5].replace({"state": {3: 2, 4: 3}})
    late = late[late.groupby("PTNUM")["state"].transform("size") > 1]
    row = model(RECOVERY).fit(panel(late), cluster=True).check_markov().iloc[2]
    prevalent = late.groupby("PTNUM")["state"].transform("first") == 2
    assert f"without {late['PTNUM'][prevalent].nunique()} subjects" in row["note"]
    formulas = dict.fromkeys(RECOVERY, "1") | {(2, 1): f"log(stay + {row['shift']})"}
    direct = pm.Model(formulas, duration="stay").fit(panel(late[~prevalent]), cluster=True)
    slope = direct.coefficients().iloc[3]
    assert_allclose(
        row[["estimate", "se", "p_value"]].astype(float),
        slope[["estimate", "se", "p_value"]].astype(float),
        atol=0.02,
    )


def test_refits_and_checks_follow_the_stay():
    frame, fit = weibull(2)
    drawn = np.random.default_rng(np.random.default_rng(0).integers(2**63)).integers(300, size=300)
    weighted = frame.assign(w=np.bincount(drawn, minlength=300)[frame["PTNUM"] - 1])
    refit = illness_death("log(stay)").fit(panel(weighted, weights="w"))
    assert_allclose(fit.bootstrap(2, rng=0).replicates.iloc[0], refit.params, atol=0.002)
    counts = fit.check_counts(replicates=3, rng=0)
    observed, expected = counts.table["observed"], counts.table["expected"]
    assert counts.replicates == 3
    assert ((observed - expected).abs() < 3 * np.sqrt(expected)).all()
    assert fit.influence()["loglik"].sum() == pytest.approx(fit.loglik, abs=0.005)
    survival = fit.kaplan_meier()
    assert (survival["fitted"] - survival["kaplan_meier"]).abs().max() < 0.05
    again = fit.simulate(2000, visits=np.arange(0, 9, 1.5), rng=1)
    assert list(again.columns) == list(frame.columns)
    refitted = illness_death("log(stay)").fit(panel(again))
    assert (np.abs(refitted.params - fit.params) < 4 * np.diag(refitted.cov) ** 0.5).all()
