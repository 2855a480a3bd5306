"""Limits of hazard ratios that need no simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import AT, ILLNESS_DEATH, model, panel

import pymsmgam as pm

LIMITS = ["hazard_ratio_lower", "hazard_ratio_upper"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_hazard_ratio_has_the_limits_of_its_coefficient_whatever_the_seed(fit, cav):
    plain = model(ILLNESS_DEATH, shared="dage + ihd")
    clustered = plain.fit(panel(cav.assign(centre=cav["PTNUM"] % 8)), cluster="centre")
    pooled = pm.pool(
        plain.fit(panel(cav.assign(ihd=(cav["PTNUM"] % k > 0) * cav["ihd"]))) for k in (5, 7)
    )
    for one, seed in zip((fit, fit, clustered, pooled), range(4), strict=True):
        wanted = one.coefficients(0.9).query("term == 'ihd'")[LIMITS].to_numpy()
        table = one.hazard_ratios([1, 5], AT, versus=AT | {"ihd": 0}, level=0.9, draws=30, rng=seed)
        assert_allclose(table[["lower", "upper"]], wanted.repeat(6, axis=0), rtol=1e-8)


def test_one_that_varies_with_time_agrees_with_many_draws(cav):
    fit = model(ILLNESS_DEATH, "s(years, by=ihd, k=4) + dage").fit(panel(cav))  # normal limits
    options = {"times": 4, "at": AT, "versus": AT | {"ihd": 0}, "rng": 0}
    drawn = fit.hazard_ratios(**options, draws=100_000, samples=True)
    limits = drawn.groupby(["from_state", "to_state"])["value"].quantile([0.025, 0.975]).unstack()
    closed = np.log(fit.hazard_ratios(**options)[["lower", "upper"]].to_numpy())
    assert (np.abs(closed - np.log(limits.to_numpy())) < 0.01 * np.diff(closed)).all()


def test_one_without_a_closed_form_is_still_simulated(fit):
    mixed = pm.Population(pd.DataFrame({"dage": [15, 50], "ihd": 1}))
    options = {"times": 4, "at": mixed, "versus": AT, "rng": 0, "draws": 200}
    drawn = fit.hazard_ratios(**options, samples=True)["value"][:200]
    table = fit.hazard_ratios(**options)
    assert_allclose(table.loc[0, ["lower", "upper"]].tolist(), np.quantile(drawn, [0.025, 0.975]))
