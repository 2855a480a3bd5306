"""Outcomes where they meet other features."""

import numpy as np
import pytest
from scipy import stats
from support import assert_derivatives, likelihood_for, model, panel, simulated

import pymsmgam as pm

COLUMNS = {"subject": "PTNUM", "time": "years", "state": None}


def hidden(n=250):
    return simulated({(1, 2): 0.25, (2, 1): 0.2}, n, np.arange(8), 0), np.random.default_rng(0)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_zero_inflated_counts(family):
    frame, rng = hidden(500)
    mean, zero = np.where(frame["state"] == 1, 2, 9), np.where(frame["state"] == 1, 0.4, 0.1)
    counts = rng.poisson(mean) if family == "poisson" else rng.negative_binomial(8, 8 / (8 + mean))
    frame["y"] = counts * (rng.random(len(frame)) > zero)
    own = model([(1, 2), (2, 1)], outcomes={"y": pm.Outcome(f"zero_inflated_{family}")})
    assert_derivatives(likelihood_for(own, data := pm.PanelData(frame, **COLUMNS)))
    fit = own.fit(data)
    table = fit.fitted_outcomes(level=0.9999, draws=20_000, rng=0).query("parameter != 'size'")
    assert ((table["lower"] < [2, 0.4, 9, 0.1]) & (table["upper"] > [2, 0.4, 9, 0.1])).all()
    assert stats.kstest(fit.pseudo_residuals(rng=0)["residual"], "norm").pvalue > 1e-4
    drawn = fit.simulate(4000, visits=[0, 1], rng=0).query("years == 0")["y"]
    mean, zero = table["estimate"][:2]
    assert drawn.mean() == pytest.approx(mean * (1 - zero), abs=0.1)
    one = pm.PanelData(frame[:1], **COLUMNS)
    assert fit.forecast(0, one)["mean_y"][0] == pytest.approx(mean * (1 - zero))


def test_a_zero_inflated_likelihood_equals_its_closed_form():
    frame, rng = hidden(60)
    frame["y"] = rng.poisson(3, len(frame)) * (rng.random(len(frame)) > 0.3)
    outcome = pm.Outcome("zip", fixed={"mean": 3, "zero": 0.3}, detection=(None, 6))
    plain = model([(1, 2), (2, 1)]).fit(data := panel(frame, exact_death=None))
    fit = model([(1, 2), (2, 1)], outcomes={"y": outcome}).fit(data)
    counts = np.where(frame["y"] >= 6, stats.poisson.sf(5, 3), stats.poisson.pmf(frame["y"], 3))
    assert fit.loglik - plain.loglik == pytest.approx(
        np.log(0.7 * counts + 0.3 * (frame["y"] == 0)).sum()
    )


@pytest.mark.parametrize("both", [True, False])
def test_msm_ties_the_scale_of_each_outcome_apart(both):
    frame, rng = hidden(80)
    frame["a"], frame["b"] = (rng.normal(frame["state"] * gap, sd) for gap, sd in ((3, 1), (9, 4)))
    outcomes = {
        "a": pm.Outcome("normal", shared_scale=True),
        "b": pm.Outcome("normal", shared_scale=both),
    }
    fit = model([(1, 2), (2, 1)], outcomes=outcomes).fit(pm.PanelData(frame, **COLUMNS))
    assert pm.r.compare_with_msm(fit, refit=False)["difference"].abs().max() < 1e-6


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("subjects", [99, 100])
def test_a_collapsed_state_is_named_at_any_number_of_levels(subjects):
    frame, rng = hidden(subjects)
    frame["y"] = np.where(frame["state"] == 1, rng.normal(size=len(frame)), 2.5)
    own = pm.Model(
        {(1, 2): "s(factor(PTNUM), bs='re')", (2, 1): "1"},
        outcomes={"y": pm.Outcome("normal")},
        initial="estimate",
    )
    with pytest.warns(pm.IdentifiabilityWarning, match="State 2 has collapsed"):
        own.fit(pm.PanelData(frame, **COLUMNS), max_iter=40, starts=1)
