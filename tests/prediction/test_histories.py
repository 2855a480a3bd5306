"""Predictions from subjects' own rows."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import SPLINE, panel

import pymsmgam as pm


@pytest.mark.filterwarnings("ignore::pymsmgam.ExtrapolationWarning")
@pytest.mark.parametrize("term", [SPLINE, "log(stay + 0.1)"])
def test_a_forecast_for_one_subject_equals_the_prediction_for_their_profile(cav, term):
    """So few rows cannot tell the design's columns apart, nor show that a mesh is too coarse."""
    formulas = {(1, 2): SPLINE, (1, 3): "1", (2, 3): term}
    fit = pm.Model(formulas, shared="dage", duration="stay").fit(panel(cav), starts=1)
    rows = pd.DataFrame({"PTNUM": 1, "years": [0, 0.2], "state": 1, "dage": 30})
    forecast = fit.forecast([1, 12], panel(rows))[["p_1", "p_2", "p_3"]]
    wanted = fit.occupancy(0.2, [1.2, 12.2], {"dage": 30}, draws=0)["estimate"]
    assert_allclose(forecast.to_numpy().ravel(), wanted, atol=3e-5)
