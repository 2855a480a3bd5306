"""Subgroups, few clusters and imputations, against R's survey."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import in_r

import pymsmgam as pm

MODEL = pm.Model({(1, 2): "x"})
pytestmark = pytest.mark.filterwarnings("ignore::pymsmgam.ApproximationWarning")


@cache
def people():
    """Fifteen strata of two clusters, whose labels repeat. Deaths are exponential."""
    rng, cluster = np.random.default_rng(0), np.arange(600) // 20
    x = rng.normal(size=600)
    death = rng.exponential(1 / np.exp(0.3 * x + 0.4 * rng.normal(size=30)[cluster]))
    columns = {"x": x, "end": np.minimum(death, 2), "dead": 1 * (death < 2), "id": range(600)}
    design = {"stratum": cluster // 2, "psu": cluster % 2, "unit": cluster}
    member = (rng.random(600) < 0.5) & (cluster % 3 > 0) & (cluster > 3)
    return pd.DataFrame(columns | design | {"w": rng.uniform(0.5, 1.5, 600), "member": 1 * member})


def fitted(frame, **options):
    rows = pm.from_event_times(frame, {2: ("end", "dead")}, subject="id")
    data = pm.PanelData(
        rows, subject="subject", time="time", state="state", exact_times=True, weights="w"
    )
    return MODEL.fit(data, preset="accurate", **options)


@pytest.mark.parametrize("subgroup", [False, True])
@pytest.mark.parametrize("strata", [None, "stratum"])
def test_errors_and_degrees_of_freedom_are_those_of_svyglm(subgroup, strata):
    frame = people() if subgroup else people().assign(member=1)
    theirs = in_r(
        f"""design <- survey::svydesign(~unit, strata = {f"~{strata}" if strata else "NULL"},
                                        weights = ~w, data = d)
        design <- subset(design, member == 1)
        fit <- survey::svyglm(dead ~ x + offset(log(end)), design, family = quasipoisson,
                              epsilon = 1e-12)
        unname(c(survey::SE(fit), survey::degf(design)))""",
        d=frame,
    )
    frame = frame.assign(w=frame["w"] * frame["member"])
    table = fitted(frame, cluster="psu" if strata else "unit", strata=strata).coefficients()
    assert_allclose(table["se"], theirs[:2], rtol=1e-4)
    assert (table["df"] == theirs[2]).all()
    half = stats.t.ppf(0.975, theirs[2]) * table["se"]
    assert_allclose(table["upper"], table["estimate"] + half)


def test_draws_and_saved_fits_follow_t_too(tmp_path):
    fit = fitted(people(), cluster="psu", strata="stratum")
    fit.save(tmp_path / "fit.json")
    drawn = pm.load(tmp_path / "fit.json").intensities(0, {"x": 0}, draws=100_000, rng=0)
    limits = fit.coefficients().loc[0, ["lower", "upper"]].to_numpy(dtype=float)
    assert_allclose(
        np.log(drawn[["lower", "upper"]].iloc[0]), limits, atol=0.03 * np.ptp(limits) / 2
    )


def test_pooling_starts_from_the_designs_degrees_of_freedom_and_allows_other_weights():
    rng = np.random.default_rng(1)
    imputed = (
        people().assign(
            x=lambda d: d["x"] + 0.3 * rng.normal(size=600), w=rng.uniform(0.5, 1.5, 600)
        )
        for _ in range(5)
    )
    fits = [fitted(frame, cluster="psu", strata="stratum") for frame in imputed]
    table = pm.pool(fits).coefficients()
    assert (table["df"] < 15).all()
    assert_allclose(table["df"], pm.pool(fits, df_complete=15).coefficients()["df"])


def test_an_imputation_without_an_event_in_some_group_is_named():
    survivors, others = people()["dead"] == 0, people()["id"] % 5 == 0
    fits = [fitted(people().assign(x=1 * group)) for group in (others, others | survivors)]
    with pytest.warns(pm.IdentifiabilityWarning):
        fits.append(fitted(people().assign(x=1 * survivors)))
    with pytest.raises(pm.DataError, match=r"imputation 3 the data do not determine x on 1-2"):
        pm.pool(fits)


def test_the_advice_on_a_lonely_cluster_does_not_merge_clusters():
    with pytest.raises(pm.DataError, match="label that no other stratum uses") as caught:
        fitted(people().query("unit > 0"), cluster="psu", strata="stratum")
    assert "leave strata= out" not in str(caught.value)
