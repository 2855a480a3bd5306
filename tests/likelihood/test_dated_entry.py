"""A dated entry to a living state, from a state that is not known."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from support import assert_derivatives, generator, likelihood_for, model, panel, simulated

import pymsmgam as pm

GRAPH = [(1, 2), (2, 1), (1, 3), (2, 3), (3, 2), (2, 4), (3, 4)]  # 3 is a stroke
RATES = dict(zip(GRAPH, [0.3, 0.2, 0.05, 0.2, 0.1, 0.05, 0.2], strict=True))


def strokes(n, seed=0):
    return simulated(RATES, n, np.arange(0, 11, 2), seed, exact_death=4, exact_entry=3)


def test_the_likelihood_equals_matrix_exponentials_without_unseen_entries():
    frame = strokes(150)
    fit = model(GRAPH).fit(panel(frame, exact_entry=3))
    q = generator(GRAPH, np.exp(fit.params), 4)
    between, total = q.copy(), 0.0
    between[:2, 2] = 0
    for _, rows in frame.groupby("PTNUM"):
        for (s, a), (t, b) in pairwise(zip(rows["years"], rows["state"] - 1, strict=True)):
            p = linalg.expm(between * (t - s))[a]
            total += np.log(np.delete(p * q[:, b], b).sum() if b == 3 or (b == 2 != a) else p[b])
    assert fit.loglik == pytest.approx(total, abs=1e-8)
    assert "state 3, from a state that may not be known" in fit.summary()


@pytest.mark.parametrize("options", [{}, {"duration": "stay"}])
def test_scores_and_forecasts(options):
    data = panel(strokes(40), exact_entry=3)
    formulas = dict.fromkeys(GRAPH, "1") | {(2, 3): "years", (3, 4): "stay" if options else "1"}
    likelihood = likelihood_for(pm.Model(formulas, **options), data)
    assert_derivatives(likelihood)
    fit = pm.Model(formulas, **options).fit(
        panel(strokes(150), exact_entry=3), preset="accurate", starts=1
    )
    rows = pd.DataFrame({"PTNUM": 1, "years": [0, 1, 2], "state": [1, 2, 1]})
    forecast = fit.forecast(5, panel(rows, exact_death=None)).iloc[0, 3:].astype(float)
    assert_allclose(forecast, fit.transition_matrix(2, 7).loc[1], atol=5e-5)


def test_a_stay_without_effect_gives_the_same_likelihood():
    data = panel(strokes(60), exact_entry=3)
    formulas = dict.fromkeys(GRAPH, "1") | {(2, 3): "offset(0 * stay)"}
    clocked = pm.Model(formulas, duration="stay").fit(data)
    assert clocked.loglik == pytest.approx(model(GRAPH).fit(data).loglik, abs=0.005)


@pytest.mark.monte_carlo
def test_the_rates_are_recovered():
    rates = {pair: rate for pair, rate in RATES.items() if pair != (3, 2)}
    frame = simulated(rates, 5000, np.arange(0, 11, 2), 1, exact_death=4, exact_entry=3)
    fit = model(rates).fit(panel(frame, exact_entry=3))
    assert (np.abs(fit.params - np.log(list(rates.values()))) < 4 * np.diag(fit.cov) ** 0.5).all()
    again = fit.simulate(300, visits=[0, 10], rng=0)
    assert (again.query("state == 3").groupby("PTNUM")["years"].min() < 10).all()


def test_only_a_living_state_that_can_be_entered_is_taken():
    with pytest.raises(pm.DataError, match="exact_entry names 4.*exact_death"):
        model(GRAPH).fit(panel(strokes(20), exact_entry=4))
