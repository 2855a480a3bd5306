from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from support import AT, in_r, timed

import pymsmgam as pm


@cache
def cohort():
    rng = np.random.default_rng(4)
    people = pd.DataFrame({"centre": np.arange(1200) % 30, "x": rng.normal(size=1200)})
    effects = 0.6 * rng.normal(size=30)
    rates = {(1, 2): lambda t, x: 0.2 * np.exp(effects[x["centre"]] + 0.3 * x["x"]), (1, 3): 0.1}
    frame = pm.simulate(rates, visits=[0, 6], covariates=people, exact_times=True, rng=rng)
    return frame.astype({"centre": "category"})


@cache
def fitted(second="1"):
    own = pm.Model({(1, 2): "x + s(centre, bs='re')", (1, 3): second})
    return own.fit(timed(cohort()), preset="accurate")


def test_the_standard_deviation_is_mgcvs():
    sd, lower, upper = in_r(
        """g <- mgcv::gam(I(state == 2) + 0 ~ x + s(centre, bs = "re") + offset(log(time)),
            poisson, d, method = "REML")
        invisible(capture.output(v <- mgcv::gam.vcomp(g))); c(v)""",
        d=cohort().groupby("subject").last(),
    )
    ours = fitted().random_effects().iloc[0]
    assert ours["sd"] == pytest.approx(sd, rel=0.02)
    assert_allclose([ours["lower"], ours["upper"]], [lower, upper], rtol=0.05)
    assert "Random effects" in fitted().summary()


def test_exclude_and_marginal_have_closed_forms(tmp_path):
    fitted().save(tmp_path / "fit.json")
    fit = pm.load(tmp_path / "fit.json")
    sd, (ill, dead) = fit.random_effects()["sd"][0], np.exp(fit.params.filter(like="Intercept"))
    typical = fit.survival(0, 5, {"x": 0}, exclude="s(centre)", draws=0)["estimate"][0]
    assert typical == pytest.approx(np.exp(-5 * (ill + dead)))
    mean = integrate.quad(
        lambda u: np.exp(-5 * (ill * np.exp(u) + dead)) * stats.norm.pdf(u, 0, sd), -8, 8
    )[0]
    table = fit.survival(0, 5, {"x": 0, "centre": "new"}, marginal="s(centre)", rng=0)
    assert table["estimate"][0] == pytest.approx(mean, rel=1e-4)
    assert table["lower"][0] < mean < table["upper"][0]


def test_each_transitions_effect_is_averaged_apart():
    fit = fitted("s(centre, bs='re')")
    means = np.exp(
        fit.params.filter(like="Intercept").to_numpy() + fit.random_effects()["sd"] ** 2 / 2
    )
    assert_allclose(
        fit.intensities(1, {"x": 0}, marginal="s(centre)", draws=0)["estimate"], means, rtol=1e-5
    )
    with pytest.raises(pm.DataError, match=r"lacks 'centre'.*exclude= or marginal="):
        fit.intensities(1, {"x": 0}, exclude="1-2:s(centre)")


def test_bad_terms_are_refused(fit):
    with pytest.raises(pm.ModelError, match=r"the smooths are 's\(years\)'"):
        fit.survival(0, 1, AT, exclude="s(centre)")
    with pytest.raises(pm.ModelError, match="only penalised random effects"):
        fit.survival(0, 1, AT, marginal="s(years)")


def test_samples_match_across_quantities(fit):
    alive = fit.survival(0, 5, AT, samples=True, draws=50, rng=1).query("from_state == 1")
    every = fit.transition_probabilities(0, 5, AT, samples=True, draws=50, rng=1)
    assert_allclose(alive["value"], 1 - every.query("from_state == 1 and to_state == 3")["value"])
    assert alive["draw"].tolist() == list(range(1, 51))
    assert alive["value"].quantile(0.025) == pytest.approx(
        fit.survival(0, 5, AT, draws=50, rng=1)["lower"][0]
    )
