"""Cohorts dealt into files, and the comparison of a fit to them with one in memory."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymsmgam as pm

COLUMNS = {"subject": "subject", "time": "time", "state": "state", "exact_death": 3}


@contextmanager
def two_workers():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@cache
def cohort(n=600, **scheme):
    """Its last quarter alone has the site c."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.integers(2, size=n), "z": rng.normal(size=n)})
    people["site"] = np.where(people.index >= 0.75 * n, "c", rng.choice(["a", "b"], n))
    people["w"], people["clinic"] = rng.uniform(0.5, 2, n), rng.integers(24, size=n)
    people["region"] = people["clinic"] % 3
    rates = {(1, 2): lambda t, x: 0.2 * np.exp(np.sin(t) + x["x"] / 2), (1, 3): 0.05, (2, 3): 0.2}
    options = {"exact_death": 3} | scheme
    return pm.simulate(rates, visits=np.arange(7.0), covariates=people, rng=rng, **options)


def in_memory(frame, **options):
    return pm.PanelData(frame, **COLUMNS | options)


def in_files(frame, folder, **options):
    """Three files that part some subjects' rows, and an empty one."""
    folder.mkdir(exist_ok=True)
    later = np.flatnonzero(frame["subject"].duplicated())
    cuts = later[[len(later) // 3, 2 * len(later) // 3]]
    for k, rows in enumerate([*np.split(np.arange(len(frame)), cuts), []]):
        frame.iloc[rows].to_parquet(folder / f"{k}.parquet", index=False)
    return pm.PanelData.from_parquet(folder, **COLUMNS | options)


def both(model, frame, folder, scheme=None, **options):
    each = in_files(frame, folder, **scheme or {}), in_memory(frame, **scheme or {})
    return [model.fit(data, progress=False, **{"preset": "accurate"} | options) for data in each]


def shuffled(frame):
    return frame.sample(frac=1, random_state=0)


def assert_same(fit, expected):
    assert fit.converged
    assert list(fit.params.index) == list(expected.params.index)
    assert_allclose(fit.params, expected.params, atol=1e-6, rtol=0)
    errors = (np.sqrt(x._record.posterior.variances) for x in (fit, expected))
    assert_allclose(*errors, rtol=1e-6)
    assert_allclose(fit._record.sp, expected._record.sp, rtol=1e-6)
    assert_allclose(fit.loglik, expected.loglik, atol=1e-6, rtol=0)
    assert_frame_equal(fit.state_table(), expected.state_table())
