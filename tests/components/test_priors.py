"""Priors, alone and with each other component."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from components.conformance import EVERY, Case, Scale
from numpy.testing import assert_allclose
from scipy import optimize, special
from support import ILLNESS_DEATH, assert_derivatives, model, panel, timed

import pymsmgam as pm
from pymsmgam.cli.model_file import ModelFile

Z = special.ndtri(0.975)
PRIORS = [pm.Prior("rate", median=0.1, upper=0.5), pm.Prior("x", median=0.8, upper=3)]


@cache
def few():
    """Two deaths among the treated, and three among the others."""
    people = pd.DataFrame({"x": np.arange(30) % 2, "dead": np.arange(30) < 5, "end": 1.0})
    return timed(pm.from_event_times(people, {2: ("end", "dead")}))


def test_the_mode_and_all_that_is_counted_follow_the_closed_form():
    mean, sd = np.log([0.1, 0.8]), np.log([5, 3 / 0.8]) / Z
    design, deaths = np.array([[1, 0], [1, 1]]), np.array([3, 2])

    def loglik(theta):
        return deaths @ design @ theta - 15 * np.exp(design @ theta).sum()

    mode = optimize.minimize(
        lambda x: (((x - mean) / sd) ** 2).sum() / 2 - loglik(x), mean, tol=1e-9
    ).x
    fit = pm.Model({(1, 2): "x"}, priors=PRIORS).fit(few())
    information = design.T * 15 * np.exp(design @ mode) @ design
    cov = np.linalg.inv(information + np.diag(sd**-2))
    assert_allclose(fit.params, mode, atol=1e-4)
    assert_allclose(fit.cov, cov, rtol=1e-3)
    assert fit.loglik == pytest.approx(loglik(mode), abs=1e-4)
    assert fit.optima["loglik"].iloc[0] == pytest.approx(fit.loglik)
    assert fit.edf == pytest.approx(np.trace(cov @ information), abs=1e-3)
    assert "preset 'accurate'" in fit.summary()
    robust = pm.Model({(1, 2): "x"}, priors=PRIORS).fit(few(), cluster=True)
    assert_allclose(robust.cov, cov, rtol=0.15)

    grid = np.stack(np.meshgrid(*(np.linspace(-5, 3, 400),) * 2), axis=-1).reshape(-1, 2)
    logs = grid @ design.T @ deaths - 15 * np.exp(grid @ design.T).sum(axis=1)
    weights = special.softmax(logs - (((grid - mean) / sd) ** 2).sum(axis=1) / 2)
    drawn = fit.draws(method="likelihood", rng=0)
    assert_allclose(drawn.mean(), weights @ grid, atol=0.08)


def test_the_summary_names_what_a_prior_decides():
    tight = pm.Model({(1, 2): "x"}, priors=["weak", pm.Prior("x", upper=1.2)]).fit(few())
    assert "decide more than the data do for x on 1-2" in tight.summary()


def test_weak_priors_do_not_depend_on_units(cav):
    own = model(ILLNESS_DEATH, "dage", priors="weak")
    fits = [
        own.fit(panel(cav)),
        own.fit(panel(cav.assign(dage=12 * cav["dage"] + 99, years=365 * cav["years"]))),
    ]
    assert_allclose(fits[0].params[1::2], 12 * fits[1].params[1::2], atol=1e-5)
    plain = model(ILLNESS_DEATH, "dage").fit(panel(cav), preset="accurate").coefficients()
    assert (np.abs(fits[0].params.to_numpy() - plain["estimate"]) < 0.1 * plain["se"]).all()


def test_each_kind_of_prior_is_drawn_before_fitting_with_its_own_limits():
    priors = [
        pm.Prior("sojourn", median=4, upper=8, on=2),
        pm.Prior("rate", median=0.1, upper=0.3, on=[(1, 2), (1, 3)]),
        pm.Prior("misclassification", median=0.05, upper=0.2),
        pm.Prior("frailty", median=0.5, upper=1),
    ]
    parts = {"misclassification": [(1, 2), (2, 1)], "subjects": pm.Frailty()}
    before, at = model(ILLNESS_DEATH, priors=priors, **parts).prior(), {"frailty": 0}
    columns = ["estimate", "lower", "upper"]
    assert_allclose(before.sojourn_times(0, at=at)[columns].iloc[1], [4, 2, 8], rtol=0.1)
    assert_allclose(before.intensities(0, at)[columns].iloc[0], [0.1, 0.1 / 3, 0.3], rtol=0.15)
    assert_allclose(
        before.misclassification()[["estimate", "upper"]].iloc[1], [0.05, 0.2], rtol=0.15
    )
    assert_allclose(before.draws().iloc[:, -1].quantile([0.025, 0.975]), [0.25, 1], rtol=0.1)
    assert "from the priors alone" in before.summary()
    with pytest.raises(pm.ModelError, match="leave .* on 1-2.* free"):
        model(ILLNESS_DEATH, priors=priors[:1]).prior()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("few_draws")
def test_priors_that_are_not_linear_have_the_right_derivatives():
    case = Case(["misclassification", "subjects"])
    priors = [
        pm.Prior("sojourn", median=4, upper=8),
        pm.Prior("misclassification", median=0.05, upper=0.2),
        pm.Prior("frailty", median=0.5, upper=1),
    ]
    fit = case.model(priors=priors).fit(case.data(case.cohort(50)))
    assert_derivatives(fit._context(None).likelihood)
    assert 0.25 < fit.random_effects()["lower"][0] < fit.random_effects()["upper"][0] < 1.3
    assert "its prior rules out zero" in " ".join(fit.summary().split())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("name", EVERY)
def test_they_work_with_each_other_component(name, tmp_path):
    case = Case([name])
    priors = ["weak", pm.Prior("x", upper=4)]
    fit = case.model(Scale(), priors=priors).fit(
        case.data(case.cohort(130 if name == "levels" else 60))
    )
    assert fit.converged
    assert_derivatives(fit._context(None).likelihood)
    assert fit.influence()["loglik"].sum() == pytest.approx(fit.loglik, abs=0.02)
    assert fit.bootstrap(2, rng=0).replicates.shape == (2, len(fit.params))
    fit.save(tmp_path / "fit.json", subject_labels=True)
    assert pm.load(tmp_path / "fit.json").summary() == fit.summary()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Prior("rate", median=-2, upper=2), "natural scale"),
        (lambda: pm.Prior("rate", median=1, upper=2, on=[(2, 1)]), r"names \(2, 1\)"),
        (lambda: pm.Prior("frailty", median=1, upper=2), "estimates none"),
        (lambda: pm.Prior("xx", upper=2), "Did you mean 'x'"),
        (lambda: "strong", "priors takes"),
    ],
)
def test_a_prior_that_makes_no_sense_is_refused(prior, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.Model({(1, 2): "x"}, priors=[prior()]).fit(few())


def test_the_model_file_takes_priors_and_late_entry(cav, tmp_path):
    cav.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.toml").write_text("""
        data = { subject = "PTNUM", time = "years", state = "state", state_names = { 1 = "well" } }
        transitions = { "1 -> 2" = "1", "1 -> 3" = "1", "2 -> 3" = "1" }
        [model]
        subjects = "frailty"
        entry = { origin = -1 }
        priors = ["weak", { what = "rate", median = 0.1, upper = 1, on = ["1 -> 3"] }]
    """)
    priors = ["weak", pm.Prior("rate", median=0.1, upper=1, on=[(1, 3)])]
    expected = model(ILLNESS_DEATH, subjects=pm.Frailty(), entry=pm.Entry(-1), priors=priors)
    assert ModelFile.read(tmp_path / "model.toml").build(tmp_path / "rows.csv")[1] == expected
