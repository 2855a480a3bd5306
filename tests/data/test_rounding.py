"""Times that differ only by rounding error are equal."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import timed

import pymsmgam as pm


@cache
def monthly(in_years):
    """Deaths and losses by the month. In years, half of the times are sums of twelfths."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    month = np.minimum(rng.geometric(1 / (1 + np.exp(2.5 - x))), last := rng.integers(3, 14, 400))
    end = np.where(np.arange(400) % 2, month / 12, np.cumsum(np.full(14, 1 / 12))[month - 1])
    people = pd.DataFrame({"x": x, "end": end if in_years else month, "dead": 1 * (month < last)})
    return pm.Model({(1, 2): "x"}).fit(timed(pm.from_event_times(people, {2: ("end", "dead")})))


def scores(fit, month):
    marks = {"landmarks": np.arange(1, 8) * month, "horizons": [month, 3 * month]}
    return fit.score(**marks, replicates=0)[["estimate", "subjects", "events"]][1:]


CHECKS = {
    "score": scores,
    "prevalence": lambda fit, month: fit.prevalence(np.arange(13) * month)[["total", "observed"]],
    "aalen_johansen": lambda fit, month: fit.aalen_johansen(
        5 * month, times=np.arange(6, 12) * month
    )[["at_risk", "aalen_johansen", "lower"]],
    "kaplan_meier": lambda fit, month: fit.kaplan_meier()["kaplan_meier"].unique(),
    "check_counts": lambda fit, month: fit.check_counts(
        np.array([5, 7, 10]) * month, replicates=0
    ).table["observed"],
}


@pytest.mark.parametrize("name", CHECKS)
def test_years_give_what_whole_months_give(name):
    assert_allclose(CHECKS[name](monthly(True), 1 / 12), CHECKS[name](monthly(False), 1), atol=1e-4)


def test_a_death_a_rounding_error_before_a_visit_is_on_its_day():
    rows = pd.DataFrame({"id": 1, "t": [0, 0.1 + 0.2, 0.3], "s": [1, 2, 3]})
    data = pm.PanelData(rows, subject="id", time="t", state="s", exact_death=3)
    assert data.frame["s"].tolist() == [1, 2, 3]
    with pytest.raises(pm.DataError, match="at the same time"):
        pm.PanelData(rows.sort_values("t"), subject="id", time="t", state="s")


def test_steps_and_horizons():
    assert list(pm.Steps({0: "a", 0.8: "b"})(np.array([0.7 + 0.1]))) == ["b"]
    assert monthly(True).survival(0.1 + 0.2, 0.3, {"x": 0}, draws=0)["estimate"][0] == 1
