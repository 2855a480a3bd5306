"""Splitting follow-up at gaps changes nothing about who is one person."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_derivatives, timed

import pymsmgam as pm

LAYOUT = {name: name for name in ("subject", "start", "stop", "state", "event")}
RECURRENT = {(1, 1): "x", (1, 2): "1"}


@cache
def spells(gap):
    """Recurrent events and deaths, with a gap after every event."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": np.arange(120) % 2, "speed": np.exp(0.8 * rng.normal(size=120))})
    rates = {(1, 1): lambda t, x: 0.8 * np.exp(-0.4 * x["x"]) * x["speed"], (1, 2): 0.1}
    rows = pm.simulate(rates, visits=[0, 4], covariates=people, exact_times=True, rng=rng)
    rows["start"] = rows.groupby("subject")["time"].shift()
    rows = rows.dropna(subset="start").rename(columns={"time": "stop"})
    rows["event"] = np.where(rows["state_recurred"] | (rows["state"] == 2), rows["state"], 0)
    rows["start"] += gap * (rows["start"] > 0)
    rows = rows.assign(state=1, age=60.0 + rows["subject"] % 20).drop(columns="state_recurred")
    return pm.from_start_stop(rows, **LAYOUT, no_event=0, gaps="split" if gap else "refuse")


@cache
def both(**options):
    cluster = options.pop("cluster", None)
    model = pm.Model(RECURRENT, **options)
    return [model.fit(timed(spells(gap)), preset="accurate", cluster=cluster) for gap in (0, 1e-7)]


def test_stretches_share_a_frailty():
    whole, split = both(subjects=pm.Frailty([(1, 1)]))
    assert spells(1e-7)["subject"].nunique() > 300
    assert_allclose(split.params, whole.params, atol=1e-3)
    assert_allclose(split.cov, whole.cov, atol=1e-4)
    for method in ("subject_effects", "influence", "random_effects"):
        ours, theirs = (
            getattr(fit, method)().select_dtypes("number").drop(columns="rows", errors="ignore")
            for fit in (split, whole)
        )
        assert_allclose(ours, theirs, atol=5e-3, err_msg=method)
    options = {"landmarks": 1, "horizons": 2, "replicates": 20, "rng": 0}
    assert_allclose(
        *(fit.score(**options)[["estimate", "lower", "subjects"]][:2] for fit in (split, whole)),
        atol=1e-3,
    )
    assert_derivatives(split._context(None).likelihood)


def test_stretches_share_a_cluster_a_resample_and_a_fold():
    whole, split = both(cluster=True)
    assert_allclose(split.cov, whole.cov, rtol=1e-4)
    assert "120 subjects" in split.summary()
    assert_allclose(*(fit.bootstrap(4, rng=0).replicates for fit in (split, whole)), atol=1e-3)
    scores = (
        pm.cross_validate({"one": pm.Model(RECURRENT)}, timed(spells(gap)), 3, rng=0)["estimate"]
        for gap in (0, 1e-7)
    )
    assert_allclose(*scores, atol=1e-4)


def test_stretches_share_an_age():
    table = pm.LifeTable(pd.DataFrame({"age": range(55, 90), "mx": np.linspace(0.005, 0.1, 35)}))
    whole, split = both(background=pm.Background(table))
    assert_allclose(split.params, whole.params, atol=1e-4)


def test_they_are_still_one_person_after_a_file_and_a_shuffle(tmp_path):
    spells(1e-7).sample(frac=1, random_state=0).to_csv(tmp_path / "rows.csv", index=False)
    fit = pm.Model(RECURRENT).fit(timed(pd.read_csv(tmp_path / "rows.csv")), cluster=True)
    assert_allclose(fit.cov, both(cluster=True)[0].cov, rtol=1e-3)


def test_a_column_named_person_means_nothing_by_itself():
    assert "120 subjects" in repr(timed(spells(0).assign(person=1)))


def test_a_person_has_one_frequency():
    frame = spells(1e-7).assign(w=lambda d: 1 + d["subject"].str.endswith("/2"))
    with pytest.raises(pm.DataError, match="same on all rows"):
        timed(frame, weights="w", weight_type="frequency")
