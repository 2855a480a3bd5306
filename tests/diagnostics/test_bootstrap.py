"""The bootstrap over subjects, on any workers."""

import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import AT, ILLNESS_DEATH, model, panel

import pymsmgam as pm
from pymsmgam.inference import refit


def test_a_refit_is_the_fit_to_resampled_subjects(cav):
    own = model(ILLNESS_DEATH, "years", shared="ihd")
    refits = own.fit(panel(cav)).bootstrap(2, rng=3).replicates
    seed = np.random.default_rng(3).integers(2**63, size=2)[0]
    drawn = np.unique(cav["PTNUM"])[np.random.default_rng(seed).integers(614, size=614)]
    rows = cav.set_index("PTNUM")
    frame = pd.concat(rows.loc[[subject]].assign(PTNUM=new) for new, subject in enumerate(drawn))
    assert_allclose(refits.iloc[0], own.fit(panel(frame)).params, atol=1e-5)


@pytest.mark.monte_carlo
def test_every_interval_comes_from_the_refits(cav):
    own = model(ILLNESS_DEATH, shared="ihd")
    fit = own.fit(panel(cav), cluster=True)
    boot = fit.bootstrap(300, rng=0)
    assert boot.params.equals(fit.params)
    assert_allclose(boot.coefficients()["se"], fit.coefficients()["se"], rtol=0.15)
    rates = np.exp(boot.replicates.iloc[:, :3])
    assert_allclose(boot.intensities(1, {"ihd": 0})["lower"], rates.quantile(0.025))
    stay = np.exp(-5 * rates.iloc[:, 2]).quantile(0.975)
    assert boot.survival(0, 5, {"ihd": 0})["upper"][1] == pytest.approx(stay)
    assert "bootstrap, from 300 refits; 0 more failed" in boot.summary()


def test_failed_refits_are_counted(cav):
    fit = model(ILLNESS_DEATH, "years").fit(panel(cav))
    real, calls = refit.estimate, iter(range(100))
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.warns(pm.ConvergenceWarning, match="3 of 9 bootstrap refits failed"),
    ):
        patch.setattr(
            refit,
            "estimate",
            lambda a, b, c, steps, start, **_: real(
                a, b, c, steps if next(calls) % 3 else 1, start
            ),
        )
        boot = fit.bootstrap(9, rng=0)
    assert (len(boot.replicates), boot.failed_replicates) == (6, ("did not converge",) * 3)
    assert "3 more failed" in boot.summary()
    assert "fewer than 100 refits" in boot.summary()


@pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning")
@pytest.mark.monte_carlo
def test_one_seed_gives_one_result_whatever_the_workers(fit):
    from dask.distributed import Client, LocalCluster

    alone = fit.bootstrap(10, rng=1)
    assert alone.replicates.equals(fit.bootstrap(10, rng=1, n_jobs=2).replicates)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options, env={"R_HOME": "/no/r/here"}) as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            spread = fit.bootstrap(10, rng=1)
        loaded = client.run(lambda: set(sys.modules)).values()
    assert any("pymsmgam" in modules for modules in loaded)
    assert not any("rpy2" in modules for modules in loaded)
    assert spread.replicates.equals(alone.replicates)
    assert spread.survival(0, 5, AT).equals(alone.survival(0, 5, AT))
