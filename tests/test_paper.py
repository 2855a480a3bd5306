"""The published analysis, from default settings."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import AT, ILLNESS_DEATH, SPLINE, model, panel

import pymsmgam as pm

CELLS = [(1, 1), (1, 2), (1, 3), (2, 2), (2, 3)]


def test_state_table(cav):
    assert (len(cav), cav["PTNUM"].nunique()) == (2803, 614)
    assert panel(cav).state_table().to_numpy().tolist() == [[1314, 223, 136], [0, 411, 105]]


def test_estimates(fit):
    assert_allclose(fit.smooths()["lambda"], [47.145, 41.668, 10.716], rtol=0.005)
    assert_allclose(fit.smooths()["sp"] / fit.smooths()["lambda"], 5.665437, rtol=1e-6)
    shared = fit.coefficients().query("transition == 'shared'")
    assert shared["estimate"].round(4).tolist() == [0.0178, 0.2741]
    assert_allclose(shared["se"], [0.004337, 0.095842], rtol=1e-3)
    assert_allclose(shared["hazard_ratio"], np.exp(shared["estimate"]))
    assert round(fit.loglik, 3) == -1452.012
    assert round(fit.edf, 3) == 13.846
    assert (fit.converged, fit.smoothing) == (True, "fixed point")


def test_five_year_probabilities(fit):
    table = fit.transition_probabilities(0, 5, AT, step=0.1, draws=10_000, rng=0)
    table = table.set_index(["from_state", "to_state"]).loc[CELLS]
    assert table["estimate"].round(3).tolist() == [0.475, 0.291, 0.234, 0.579, 0.421]
    assert_allclose(table["lower"], [0.412, 0.250, 0.197, 0.428, 0.325], atol=0.025)
    assert_allclose(table["upper"], [0.529, 0.335, 0.286, 0.675, 0.572], atol=0.025)


@pytest.mark.parametrize("method", ["eigen", "series"])
def test_given_sp_reproduces_the_fit_by_either_method(fit, cav, method):
    again = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd").fit(
        panel(cav), sp=fit.smooths()["sp"], method=method
    )
    assert again.smoothing == "given"
    assert_allclose(again.params, fit.params, atol=1e-5)


def test_huge_sp_gives_the_log_linear_model(cav):
    limit = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd").fit(panel(cav), sp=[1e14] * 3)
    assert -2 * limit.loglik == pytest.approx(2916.953291, abs=1e-5)
    assert limit.edf == pytest.approx(8, abs=1e-5)


def test_summary_accounts_for_the_fit(fit):
    text = " ".join(fit.summary().split())
    for phrase in ("614 subjects", "state 3, exact death", "47.145", "fixed point", "grid="):
        assert phrase in text


def test_fit_is_immutable_and_picklable(fit):
    with pytest.raises(AttributeError):
        fit.loglik = 0
    params = fit.params
    params.iloc[0] = 99
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.params.iloc[0] == fit.params.iloc[0] != 99
    assert copy.transition_matrix(0, 5, AT).equals(fit.transition_matrix(0, 5, AT))
    assert b"rpy2" not in pickle.dumps(fit)


def test_reml_smooths_more_here(fit, cav):
    reml = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd").fit(panel(cav), criterion="reml")
    assert reml.converged
    assert 8 < reml.edf < fit.edf
    assert pm.compare_fits(fit, reml).index.tolist() == ["fit 2", "fit 1"]
