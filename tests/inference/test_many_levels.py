"""Random effects by their block structure, against the dense route."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import RECOVERY, panel, simulated

import pymsmgam as pm
from pymsmgam.design import learning
from pymsmgam.likelihood import levels
from pymsmgam.record import contents

EFFECT = "s(id, bs='re')"


@cache
def cohort(subjects=110, exact=False):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {"id": pd.Categorical(range(subjects)), "w": rng.integers(1, 3, subjects)}
    )
    people[["a", "b"]] = rng.normal(size=(subjects, 2)) * 0.8
    rates = {
        (1, 2): lambda t, x: 0.4 * np.exp(x["a"] + np.sin(t / 3)),
        (2, 1): lambda t, x: 0.6 * np.exp(x["b"]),
        (1, 3): 0.02,
        (2, 3): 0.04,
    }
    return simulated(
        rates, None, np.arange(0, 12, 0.5), rng, covariates=people, exact_death=3, exact_times=exact
    )


def frail(onset=EFFECT, recovery="1", **options):
    return pm.Model(dict.fromkeys(RECOVERY, "1") | {(1, 2): onset, (2, 1): recovery}, **options)


CASES = {
    "ubre": (frail(f"years + {EFFECT}"), True, {}),
    "two effects": (frail(f"s(years, k=5) + {EFFECT}", EFFECT), False, {"criterion": "reml"}),
    "opposite": (
        frail("1", shared=pm.Shared(EFFECT, {(1, 2): 1, (2, 1): -1})),
        False,
        {"criterion": "reml", "information": "observed"},
    ),
    "exact": (frail(f"years + {EFFECT}"), True, {"grid": "exact", "criterion": "reml"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_block_route_equals_the_dense_one(case, monkeypatch):
    own, exact, options = CASES[case]
    data = panel(
        cohort(exact=exact), exact_times=exact, weights="w" if case == "opposite" else None
    )
    monkeypatch.setattr(contents, "_QUICK_WHEN_DENSE", 0)
    blocks = own.fit(data, **options)
    monkeypatch.setattr(levels, "MANY_LEVELS", 10**6)
    dense = own.fit(data, **options)
    assert not blocks.params.equals(dense.params)
    assert_allclose(blocks.params, dense.params, atol=1e-4)
    assert_allclose(blocks.cov, dense.cov, atol=1e-4)
    assert_allclose([blocks.loglik, blocks.aic], [dense.loglik, dense.aic], atol=0.005)
    assert_allclose(blocks.smooths()["edf"], dense.smooths()["edf"], atol=0.005)
    assert_allclose(*(own.random_effects().iloc[:, 3:] for own in (blocks, dense)), rtol=0.02)
    assert_allclose(blocks._record.test_df, dense._record.test_df, atol=0.01)
    assert_allclose(
        blocks._record.posterior.root @ blocks._record.posterior.root.T, blocks.cov, atol=1e-9
    )


def test_the_marginal_likelihood_agrees_too(monkeypatch):
    data = panel(cohort(exact=True), exact_times=True)
    blocks = frail().fit(data, preset="accurate")
    monkeypatch.setattr(levels, "MANY_LEVELS", 10**6)
    dense = frail().fit(data, preset="accurate")
    assert_allclose(blocks.params, dense.params, atol=0.003)
    assert_allclose(*(np.log(own.smooths()["p_value"]) for own in (blocks, dense)), rtol=0.1)


@pytest.mark.parametrize("effect", [EFFECT, "s(factor(number), bs = 're')"])
@pytest.mark.monte_carlo
def test_levels_that_are_never_written_out_give_the_same_answers(effect, monkeypatch, tmp_path):
    data = panel(cohort().assign(number=cohort()["PTNUM"] * 10))
    own = frail(f"s(years, k=5) + {effect}")
    small = own.fit(data, criterion="marginal", information="observed")
    monkeypatch.setattr(learning, "MAX_COEFFICIENTS", 100)
    large = own.fit(data)
    large.save(tmp_path / "fit.json")
    large, term = pm.load(tmp_path / "fit.json"), small.smooths()["term"][1]
    assert large.params.index.equals(small.params.index)
    assert_allclose(large.params, small.params, atol=1e-6)
    assert_allclose(large.cov, small.cov.loc[large.cov.index, large.cov.index], atol=1e-6)
    assert_allclose(large.coefficients()["se"], small.coefficients()["se"], rtol=1e-5)
    assert_allclose(
        *(fit.smooth_curve("1-2", term).iloc[:, 1:] for fit in (large, small)), atol=1e-5
    )
    one = {"id": 7} if effect == EFFECT else {"number": 70}
    for options in ({"at": one}, {"marginal": term}):
        ours, theirs = (
            fit.survival(0, 2, **options, draws=3000, rng=0).iloc[:, 2:5] for fit in (large, small)
        )
        assert_allclose(ours, theirs, atol=0.01)
    assert_allclose(
        large.prevalence(data=data)["expected"], small.prevalence()["expected"], rtol=1e-4
    )
    assert_allclose(large.decode(data).iloc[:, 4:], small.decode().iloc[:, 4:])
    assert len(pm.plot.smooths(large)) == 2
    assert_allclose(large.influence(data).iloc[:, 1:], small.influence().iloc[:, 1:], atol=1e-5)
    with pytest.raises(pm.ModelError, match="needs its block structure"):
        own.fit(data, sp=[0, None])


def test_the_sandwich_and_influence_equal_the_dense_ones(monkeypatch):
    data, options = (
        panel(cohort().assign(site=lambda d: d["PTNUM"] % 40)),
        {"preset": "accurate", "sp": 2.0},
    )
    with monkeypatch.context() as patch:
        patch.setattr(levels, "MANY_LEVELS", 10**6)
        dense = frail().fit(data, cluster="site", **options)
        influence = dense.influence()
    monkeypatch.setattr(learning, "MAX_COEFFICIENTS", 100)
    blocks = frail().fit(data, cluster="site", **options)
    assert len(blocks.cov) == 4
    assert_allclose(blocks.coefficients()["se"], dense.coefficients()["se"], rtol=1e-4)
    assert_allclose(blocks.influence().iloc[:, 1:], influence.iloc[:, 1:], atol=1e-4)


@pytest.mark.filterwarnings("ignore::pymsmgam.DataWarning")
def test_a_stay_works_beside_many_levels(monkeypatch):
    data, own = panel(cohort().query("years < 2.2")), frail(recovery="stay", duration="stay")
    blocks = own.fit(data, sp=2.0)
    monkeypatch.setattr(levels, "MANY_LEVELS", 10**6)
    dense = own.fit(data, sp=2.0)
    assert_allclose(blocks.params, dense.params, atol=1e-3)
    assert_allclose(blocks.cov, dense.cov, atol=1e-3)


@pytest.mark.parametrize("criterion", ["reml", "marginal"])
def test_each_copy_of_a_resampled_subject_has_its_own_effect(criterion):
    frame = cohort(exact=True)
    refit = frail().fit(panel(frame, exact_times=True), criterion=criterion).bootstrap(2, rng=3)
    drawn = 1 + np.random.default_rng(np.random.default_rng(3).integers(2**63)).integers(
        110, size=110
    )
    copies = pd.concat(
        frame[frame["PTNUM"] == old].assign(PTNUM=new) for new, old in enumerate(drawn)
    )
    copies["id"] = copies["PTNUM"].astype("category")
    direct = frail().fit(panel(copies, exact_times=True), criterion=criterion).params
    plain = [name for name in direct.index if "s(id)" not in name]
    assert_allclose(refit.replicates.loc[0, plain], direct[plain], atol=3e-3)


def test_checks_refit_a_model_of_many_levels(monkeypatch):
    monkeypatch.setattr(learning, "MAX_COEFFICIENTS", 100)
    fit = frail(f"s(years, k=4) + {EFFECT}").fit(panel(cohort().query("years < 8")))
    assert fit.check_k()["doubled_size"].tolist() == [7, 110]
    assert fit.check_counts(replicates=3, rng=0).replicates == 3


@pytest.mark.monte_carlo
def test_thousands_of_subjects_recover_their_spread():
    frame = cohort(3500).query("years < 6")
    fit = frail(f"sin(years / 3) + {EFFECT}", EFFECT).fit(panel(frame), preset="accurate")
    assert fit.converged
    assert_allclose(fit.random_effects()["sd"], 0.8, rtol=0.25)


@pytest.mark.filterwarnings("ignore::pymsmgam.PymsmgamWarning")
@pytest.mark.monte_carlo
def test_a_variance_that_ubre_lets_run_away_is_named():
    with pytest.warns(pm.ConvergenceWarning, match="run away.*preset='accurate'"):
        frail().fit(panel(cohort(120).query("years < 3")))


def test_fewer_moves_than_levels_get_a_warning():
    with pytest.warns(pm.ApproximationWarning, match="300 levels and only .* biased towards zero"):
        frail().fit(panel(cohort(300).query("years < 2")), preset="accurate")
