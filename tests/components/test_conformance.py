"""What every component must do, alone and with each other one."""

import pickle
import re
from copy import copy
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from components.conformance import ENTRIES, EVERY, PAIRS, VARIANTS, VISITS, Case, Scale
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, stats
from support import ROOT, assert_derivatives

import pymsmgam as pm
from pymsmgam.components import KINDS
from pymsmgam.components.compatibility import NEEDS


def case_of(pair, exhaustive=False):
    marks = [pytest.mark.monte_carlo, *[pytest.mark.exhaustive] * exhaustive]
    return pytest.param("+".join(pair), marks=marks)


# The pairs simulate and refit many times over. Those with a variant get the cheaper tests.
PLAIN = [pair for pair in PAIRS if pair[1] not in VARIANTS]
PLAIN_PAIRS = [case_of(pair) for pair in PLAIN]
VARIED_PAIRS = [
    case_of(pair, pair[0] in (*VARIANTS, "subjects")) for pair in PAIRS if pair not in PLAIN
]
CASES = [*EVERY, *PLAIN_PAIRS]
pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("few_draws"),
]


@cache
def fitted(name):
    case = Case(name.split("+"))
    return case, case.model().fit(case.data(case.cohort()), preset="accurate")


def test_every_component_has_an_entry():
    used = {c.name for name in ENTRIES for c in Case([name]).model()._specification.components}
    assert used == set(KINDS) - {"entry", "priors"}  # their own files try them with these


def test_the_manual_lists_what_is_refused():
    text = (ROOT / "docs/architecture.md").read_text().partition("## Components that do not mix")[2]
    rows = re.findall(r"^\| `(\w+)=` \| (with|without) (.*?) \| (.*) \|$", text, re.MULTILINE)
    listed = {(one, how, tuple(re.findall(r"`(\w+)=`", rest)), why) for one, how, rest, why in rows}
    assert listed == {(one, "without", *need) for one, need in NEEDS.items()}


@pytest.mark.parametrize("name", [*CASES, *VARIED_PAIRS])
def test_scores_match_finite_differences(name):
    assert_derivatives(fitted(name)[1]._context(None).likelihood)


@pytest.mark.parametrize("name", [*CASES, *VARIED_PAIRS])
def test_halving_the_final_mesh_moves_log_l_less_than_its_reported_error(name):
    fit = fitted(name)[1]
    likelihood, point = fit._context(None).at_optimum()
    assert point.loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert (finer := likelihood.finer()) is not likelihood
    assert abs(finer.at(point.phi).loglik - point.loglik) < fit.loglik_error < 0.004


@pytest.mark.parametrize("name", VARIED_PAIRS)
def test_a_variant_fits_predicts_and_decodes_with_each_other_entry(name):
    case, fit = fitted(name)
    assert fit.converged
    assert fit.smoothing == ("fixed point" if "smooth" in name else "given")
    assert fit.occupancy(0, 4, case.at, draws=0)["estimate"].sum() == pytest.approx(1)
    assert_allclose(fit.decode()[["p_1", "p_2", "p_3"]].sum(axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("name", EVERY)
def test_pooling_a_fit_with_itself_changes_no_estimate(name):
    case, fit = fitted(name)
    pooled = pm.pool([fit, fit])
    assert_allclose(pooled.coefficients()["se"], fit.coefficients()["se"], rtol=1e-6)
    assert_frame_equal(
        pooled.occupancy(0, 4, case.at, draws=0), fit.occupancy(0, 4, case.at, draws=0)
    )


@pytest.mark.parametrize("name", EVERY)
def test_one_stratum_gives_the_sandwich_of_subjects(name):
    """But for the factor n / (n - 1) of sampling with replacement, on the part without penalty."""
    case, fit = fitted(name)
    data = case.data(case.cohort().assign(region=1))
    stratified = case.model().fit(data, preset="accurate", strata="region")
    clustered = case.model().fit(data, preset="accurate", cluster=True)
    assert stratified.loglik == pytest.approx(fit.loglik, abs=1e-3)
    ratios = stratified.coefficients()["se"] / clustered.coefficients()["se"]
    assert ratios.between(0.95, 1.01).all()


@pytest.mark.monte_carlo
@pytest.mark.parametrize("name", EVERY)
def test_cross_validation_scores_worse_than_the_fit_itself(name):
    case, fit = fitted(name)
    options = {"landmarks": 1.5, "horizons": 2, "replicates": 0}
    held_out = pm.cross_validate(
        {name: case.model()}, case.data(case.cohort()), 3, rng=0, **options
    )
    assert (held_out["left_out"] == 0).all()
    assert 0 < fit.score(**options)["estimate"][0] - held_out["estimate"][0] < 0.5


@pytest.mark.monte_carlo
@pytest.mark.parametrize("name", CASES)
def test_simulated_data_have_a_mean_score_of_zero(name):
    case, fit = fitted(name)
    people = case.cohort().groupby("subject")[["x", "z", "age"]].first().reset_index()
    # One large cohort costs less than many small ones, but a subject's level needs their label.
    cohorts = 12 if "levels" in name else 1
    people = pd.concat([people] * (12 // cohorts), ignore_index=True)
    people["subject"], scores = people.index + 1, []
    for seed in range(cohorts):
        frame = fit.simulate(visits=VISITS, covariates=people, rng=seed).assign(entry=0.0)
        likelihood, gamma = fit._context(case.data(frame)).likelihood.given(fit.params.to_numpy())
        scores.append(likelihood.subject_terms(gamma, likelihood.offsets)[1])
        scores[-1] = scores[-1] @ likelihood.coordinates.theta_to_gamma
    scores = np.vstack(scores)
    # A rate near zero has a skewed score, which so few subjects cannot average.
    scores = scores[:, (scores**2).sum(axis=0) > 20 * (scores**2).max(axis=0)]
    z = scores.sum(axis=0) / np.sqrt((scores**2).sum(axis=0))
    assert len(z) >= 4
    assert np.abs(z).max() < stats.norm.isf(1e-6)


@pytest.mark.parametrize("name", [*EVERY, *(case_of(pair, "subjects" in pair) for pair in PLAIN)])
def test_it_fits_predicts_decodes_and_is_kept(name, tmp_path):
    case, fit = fitted(name)
    assert fit.converged
    assert "converged" in fit.summary()
    shares = fit.occupancy(0, 4, case.at, draws=20, rng=0)
    assert shares["estimate"].sum() == pytest.approx(1)
    assert (shares["lower"] < shares["upper"]).all()
    decoded, forecast = fit.decode(), fit.forecast([0, 1])
    for table in (decoded, forecast):
        assert_allclose(table[["p_1", "p_2", "p_3"]].sum(axis=1), 1, atol=1e-4)
    now = forecast.query("ahead == 0")["p_2"]
    assert_allclose(now, decoded.groupby("subject")["p_2"].last(), atol=2e-3)
    assert fit.influence()["loglik"].sum() == pytest.approx(fit.loglik, abs=0.02)
    scores = fit.score(landmarks=1.5, horizons=2, replicates=0)["estimate"]
    assert scores[0] * decoded["subject"].nunique() == pytest.approx(fit.loglik, abs=0.02)
    assert 0 < scores[1] < 0.25

    resampled = fit.bootstrap(2, rng=0)
    assert resampled.replicates.shape == (2, len(fit.params))
    for kept, expected in (
        (fit, shares),
        (resampled, resampled.occupancy(0, 4, case.at, draws=20, rng=0)),
    ):
        kept.save(tmp_path / "fit.json", subject_labels=True)
        for again in (pm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(kept))):
            assert again.summary() == kept.summary()
            assert_frame_equal(again.occupancy(0, 4, case.at, draws=20, rng=0), expected)


@pytest.mark.parametrize("name", CASES)
def test_order_labels_units_and_unused_values_do_not_matter(name):
    (case, fit), scale = fitted(name), Scale("well", "ill", "dead", 12.0)
    frame = case.cohort()
    frame.loc[frame["state"] == 3, ["x", "z", "age"]] = np.nan
    for entry in case.entries:
        frame = entry.unused(frame)
    data = case.data(frame.sample(frac=1, random_state=0), scale)
    other = case.model(scale).fit(data, preset="accurate")
    assert_allclose(
        other.occupancy(0, 48, case.at, draws=0)["estimate"],
        fit.occupancy(0, 4, case.at, draws=0)["estimate"],
        atol=2e-3,
    )
    assert_allclose(other.decode()["p_ill"], fit.decode()["p_2"], atol=5e-3)
    assert other.edf == pytest.approx(fit.edf, abs=0.05)


def test_every_kind_of_fit_goes_through_a_worker_and_back():
    fits = [fitted(name)[1] for name in ENTRIES]
    returned = joblib.Parallel(n_jobs=2)(joblib.delayed(copy)(fit) for fit in fits)
    for name, fit, again in zip(ENTRIES, fits, returned, strict=True):
        assert_frame_equal(again.decode(), fit.decode(), obj=name)


@pytest.mark.parametrize("name", EVERY)
def test_expectancies_episodes_and_their_parts_agree(name):
    case, fit = fitted(name)
    options = {"initial": {1: 3, 2: 1}, "draws": 0}
    mixed = fit.time_in_states([1, 2], 4, case.at, **options).query("to_state < 3")
    later = fit.time_in_states(2, 4, case.at, draws=0)["estimate"].to_numpy().reshape(3, 3)
    assert_allclose(mixed.query("start == 2")["estimate"], [0.75, 0.25] @ later[:2, :2], rtol=1e-4)
    time = mixed.query("start == 1")["estimate"].to_numpy()
    episodes = fit.episodes(1, 4, case.at, **options).set_index(["measure", "state"])["estimate"]
    assert_allclose(episodes["number"] * episodes["length"], time, rtol=1e-4)
    assert 0.25 < episodes["risk", 2] <= episodes["number", 2] + 1e-4
    assert 1 < episodes["age_at_first_entry", 2] < 4
    options["versus"] = case.at | {"x": 0}
    parts = fit.decompose(1, 4, case.at, **options)
    whole = fit.time_in_states(1, 4, case.at, **options)["estimate"][:2]
    assert_allclose(parts.groupby("state")["estimate"].sum(), whole, atol=1e-4)
    assert np.abs(parts.query("part != '1-2'")["estimate"]).max() < 1e-3  # only 1-2 has x


@pytest.mark.parametrize("name", EVERY)
def test_incidence_terms_and_tables(name):
    _, fit = fitted(name)
    rates = fit.check_incidence(2, on=[(1, 2)])
    assert ((rates["lower"] < rates["fitted"]) & (rates["fitted"] < rates["upper"])).all()
    effect = fit.coefficients().query("transition == '1-2' and term == 'x'").iloc[0]
    assert fit.test("x")["statistic"][0] == pytest.approx((effect["estimate"] / effect["se"]) ** 2)
    cell = pm.tables.hazard_ratios(fit).loc["x", "1-2"]
    assert cell.startswith(f"{effect['hazard_ratio']:.2f} (")


@pytest.mark.parametrize("name", ENTRIES)
def test_replicate_weights_give_the_sandwich_of_their_design(name):
    case, fit = fitted(name)
    frame = case.cohort().assign(
        stratum=lambda d: d["subject"] % 7, half=lambda d: d["subject"] // 7 % 2
    )
    signs = linalg.hadamard(8)[:, 1:][:, frame["stratum"]] * (2 * frame["half"].to_numpy() - 1)
    data = case.data(frame.assign(**{f"w{r}": 1 + 0.02 * x for r, x in enumerate(signs)}))
    options = {"preset": "accurate", "sp": fit.smooths()["sp"]}
    replicated = case.model().fit(data, replicates=pm.Replicates("w{}", "fay", rho=0.98), **options)
    sandwich = case.model().fit(data, cluster="half", strata="stratum", **options)
    ours, theirs = (x.coefficients().query("term == 'x'").iloc[0] for x in (replicated, sandwich))
    assert ours["se"] == pytest.approx(theirs["se"], rel=0.02)
    assert ours["df"] == theirs["df"] == 7
