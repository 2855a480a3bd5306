"""Limits that follow the likelihood, profile limits, and weights that are counts."""

import pickle
import re
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import ILLNESS_DEATH, accurate_fit, model, panel, simulated, timed

import pymsmgam as pm
from pymsmgam.diagnostics import likelihood_draws, weak_directions
from pymsmgam.inference import sampling
from pymsmgam.inference.copula import Copula

pytestmark = pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning")

MOVES = np.array(
    [[80, 17, 3, 0, 0], [9, 70, 10, 1, 0], [0, 8, 60, 12, 0], [0, 0, 11, 75, 9], [0, 1, 0, 14, 55]]
)
EVERY_MOVE = [(i, j) for i in range(1, 6) for j in range(1, 6) if i != j]


@cache
def five_states():
    return model(EVERY_MOVE).fit(pm.PanelData.from_counts(MOVES), preset="accurate")


def test_every_cell_of_a_sparse_table_has_limits_like_the_binomial_ones():
    table, seen = five_states().transition_probabilities(0, 1), MOVES.ravel()
    total = MOVES.sum(axis=1).repeat(5)
    lower = np.nan_to_num(stats.beta.ppf(0.025, seen, total - seen + 1))
    upper = stats.beta.ppf(0.975, seen + 1, total - seen)
    assert ((table["upper"] - table["lower"]) / (upper - lower)).between(0.4, 1.3).all()
    assert_allclose(table[["lower", "upper"]], np.c_[lower, upper], atol=0.05)
    assert table["estimate"].between(table["lower"], table["upper"]).all()


def test_the_limits_are_kept_in_a_file_and_a_pickle(tmp_path):
    (fit := five_states()).save(tmp_path / "fit.json")
    for again in (pm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.occupancy(0, 2).equals(fit.occupancy(0, 2))
        assert "limits follow the likelihood" in " ".join(again.summary().split())


@cache
def centres():
    """Deaths in six centres, of which two have none."""
    deaths, rows = [0, 0, 1, 3, 8, 20], []
    for centre, count in enumerate(deaths):
        rows += [(str(centre), 0.5 if k < count else 1.0, k < count) for k in range(40)]
    people = pd.DataFrame(rows, columns=["centre", "end", "dead"]).astype({"centre": "category"})
    data = timed(pm.from_event_times(people, {2: ("end", "dead")}))
    exposure = people.groupby("centre")["end"].sum().to_numpy()
    return pm.Model({(1, 2): "centre"}).fit(data, preset="accurate"), np.array(deaths), exposure


def test_each_centre_has_jeffreys_limits_for_its_own_deaths():
    fit, deaths, exposure = centres()
    table = fit.survival(0, 1, {"centre": list("012345")})
    exact = np.exp(-stats.gamma.ppf([[0.975], [0.025]], deaths + 0.5) / exposure)
    assert_allclose(table[["lower", "upper"]].T, exact, atol=0.025)
    ratio = fit.hazard_ratios(0.5, {"centre": "0"}, versus={"centre": "5"})
    upper = stats.betaprime.ppf(0.975, 0.5, 20.5) * exposure[5] / exposure[0]
    assert ratio["upper"][0] == pytest.approx(upper, rel=0.3)
    assert ratio["p_value"][0] < 0.005
    assert fit.coefficients()["hazard_ratio_lower"].iloc[-1] > 3


def test_the_limits_agree_with_a_long_metropolis_run():
    frame = simulated({(1, 2): 0.2, (1, 3): 0.01, (2, 3): 0.15}, 40, [0, 1, 2, 3], 0)
    counts = (data := panel(frame, exact_death=None)).state_table().to_numpy()

    def probabilities(logs, t):
        a, b, c = np.exp(logs)
        well, ill = np.exp(-(a + b) * t), np.exp(-c * t)
        fallen = a * (ill - well) / (a + b - c)
        return np.array([well, fallen, 1 - well - fallen, ill, 1 - ill])

    def log_posterior(logs):
        seen = np.r_[counts[0], counts[1, 1:]] @ np.log(probabilities(logs, 1).clip(1e-300))
        return seen - np.log(np.cosh(logs / 2)).sum(axis=0)  # visits are one unit apart

    rng, chains, kept = np.random.default_rng(0), np.full((3, 500), -2.0) - [[0], [1], [0.3]], []
    heights = log_posterior(chains)
    for step in range(3000):
        trial = chains + rng.normal(size=chains.shape) * [[0.25], [1.5], [0.6]]
        taken = np.log(rng.random(500)) < (new := log_posterior(trial)) - heights
        chains, heights = np.where(taken, trial, chains), np.where(taken, new, heights)
        kept += [chains] * (step >= 500 and step % 20 == 0)
    reference = probabilities(np.hstack(kept), 3)
    table = model(ILLNESS_DEATH).fit(data, preset="accurate").transition_probabilities(0, 3)
    for row, values in zip(table.iloc[[0, 1, 2, 4, 5]].itertuples(), reference, strict=True):
        # Three Monte Carlo errors of a quantile, for 400 draws.
        for limit, beyond in ((row.lower, values < row.lower), (row.upper, values > row.upper)):
            widened = limit == row.estimate and beyond.mean() < 0.025  # to hold an estimate of zero
            assert widened or beyond.mean() == pytest.approx(0.025, abs=0.024)


class Banana:
    """A bent ridge, which no copula can follow."""

    def value(self, theta):
        return self.with_gradient(theta)[0]

    def with_gradient(self, theta):
        x, off = theta[:6], theta[6:] - 0.7 * theta[:6] ** 2
        return -(x @ x + off @ off) / 2, np.r_[-x + 1.4 * x * off, -off]


def test_hamiltonian_monte_carlo_takes_over_where_the_weights_fail():
    copula = Copula.about(np.zeros(12), np.eye(12), np.eye(12), np.zeros(12, dtype=bool))
    drawn = sampling.sample(Banana(), copula, np.arange(12), 8000, np.random.default_rng(0))
    assert len(np.unique(drawn.thetas[0])) > 500
    assert_allclose(drawn.thetas.reshape(2, -1).mean(axis=1), [0, 0.7], atol=0.1)
    assert_allclose(drawn.thetas.reshape(2, -1).std(axis=1), [1, np.sqrt(1.98)], rtol=0.1)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_pareto_shape(shape):
    weights = stats.genpareto.rvs(shape, size=100_000, random_state=0)
    assert sampling.pareto_shape(weights) == pytest.approx(shape, abs=0.15)


def without_reshaping(sample, density, copula, weak, most, rng):
    """With a proposal that is far too wide."""
    return sample(density, replace(copula, mixing=2 * copula.mixing), weak[:0], most, rng)


def test_draws_that_are_in_doubt_say_so_and_name_the_transition(monkeypatch):
    monkeypatch.setattr(likelihood_draws, "WORK", 0)
    monkeypatch.setattr(sampling, "sample", partial(without_reshaping, sampling.sample))
    fit = model(EVERY_MOVE).fit(pm.PanelData.from_counts(MOVES), preset="accurate")
    with pytest.warns(pm.ApproximationWarning, match=r"only roughly.*on \d-\d"):
        fit.occupancy(0, 1)
    assert "only roughly" in " ".join(fit.summary().split())


@pytest.mark.filterwarnings("error::pymsmgam.ApproximationWarning")
def test_the_prior_leaves_a_hazard_that_dies_away_at_its_own_maximum(cav, monkeypatch):
    """Early deaths give 1-3 a steep slope, and a lesser maximum gives it a gentle one."""
    moves = {(1, 2): "years", (1, 3): "years", (2, 3): "years + log1p(stay)"}
    fit = pm.Model(moves, shared="dage + ihd", duration="stay").fit(panel(cav))
    errors = fit.coefficients()["se"].to_numpy()
    assert (abs(fit.draws(rng=0).median() - fit.params) < errors / 2).all()

    monkeypatch.setattr(
        weak_directions, "_shares", lambda rows, *_: np.full(len(rows), 1 / len(rows))
    )
    monkeypatch.setattr(sampling, "sample", lambda *_: sampling.Draws(np.zeros((9, 1000)), True, 0))
    with pytest.warns(pm.ApproximationWarning, match="only roughly"):
        fit.draws(method="likelihood")


def test_a_well_determined_fit_keeps_its_limits_unless_it_is_asked(cav):
    assert "follow the likelihood" not in " ".join(accurate_fit().summary().split())
    fit = model(ILLNESS_DEATH).fit(panel(cav), preset="accurate")
    assert fit.draws(rng=0).equals(fit.draws(method="normal", rng=0))
    asked = fit.survival(0, 5, samples=fit.draws(method="likelihood", rng=0))
    assert_allclose(
        asked[["lower", "upper"]], fit.survival(0, 5, rng=0)[["lower", "upper"]], atol=0.015
    )
    with pytest.raises(pm.ModelError, match="cluster="):
        model(ILLNESS_DEATH).fit(panel(cav), cluster=True).draws(method="likelihood")
    with pytest.raises(pm.ModelError, match="own coefficients"):
        fit.survival(0, 5, samples=accurate_fit().draws(5))


def test_profile_limits_are_those_of_the_closed_form():
    fit, deaths, exposure = centres()
    frame = fit._data.frame.query("centre != '0'").copy()
    frame["centre"] = frame["centre"].cat.set_categories(list("54321"))
    table = pm.Model({(1, 2): "centre"}).fit(timed(frame)).confint(["centre"], level=0.9)

    def limit(k, low, high):
        """Given their total, one centre's deaths are binomial."""
        total = deaths[k] + deaths[5]
        top = stats.binom.logpmf(deaths[k], total, deaths[k] / total)

        def excess(log_ratio):
            share = 1 / (1 + exposure[5] / exposure[k] / np.exp(log_ratio))
            return 2 * (top - stats.binom.logpmf(deaths[k], total, share)) - stats.chi2.ppf(0.9, 1)

        return optimize.brentq(excess, low, high)

    middle = table["estimate"].clip(-20)
    assert_allclose(table["upper"], [limit(4 - k, x, 3) for k, x in enumerate(middle)], atol=0.01)
    assert_allclose(table["lower"][:3], [limit(4 - k, -20, middle[k]) for k in range(3)], atol=0.01)
    assert table[["lower", "hazard_ratio_lower"]].iloc[3].tolist() == [-np.inf, 0]
    assert list(table) == list(fit.coefficients())


@pytest.mark.parametrize("kind", ["rate", "effect"])
def test_the_ways_out_can_be_pasted(cav, kind):
    ill = cav.groupby("PTNUM")["state"].transform(lambda states: (states == 2).any())
    frame = cav.assign(x=ill & (cav["PTNUM"] % 2 == 0))
    formulas = {(1, 2): "dage", (1, 3): "x", (2, 3): "1"}
    formulas |= {(1, 3): "1", (2, 1): "1"} if kind == "rate" else {}
    with pytest.warns(pm.IdentifiabilityWarning, match=r"hold \d+ moves for \d-\d") as caught:
        (first := pm.Model(formulas)).fit(panel(frame), preset="accurate")
    ways = re.findall(r"^  (pm\.Model.*)$", str(caught[0].message), re.MULTILINE)
    assert len(ways) == 3
    for code in ways:
        fit = eval(code, {"pm": pm, "model": first}).fit(panel(frame), preset="accurate")
        assert fit.coefficients()["se"].max() < 3, code


@pytest.mark.parametrize("options", [{}, {"preset": "accurate"}, {"cluster": True}])
def test_counts_give_the_errors_of_the_rows_written_out(options):
    data = pm.PanelData.from_counts({(0, 1): [[5000, 400, 2]], (1, 3): [[300, 50, 0]]})
    rows = data.frame.loc[lambda d: d.index.repeat(d["count"].astype(int))]
    rows["subject"] = rows["subject"] * 10**4 + rows.groupby(level=0).cumcount()
    whole = pm.PanelData(rows, subject="subject", time="time", state="state")
    ours, theirs = (model([(1, 2), (1, 3)]).fit(x, **options) for x in (data, whole))
    assert_allclose(ours.cov, theirs.cov, rtol=1e-3, atol=1e-8)
    assert ours.coefficients()["se"][1] == pytest.approx(0.707, abs=0.002)
    assert ours.state_table().equals(theirs.state_table())
    assert ours.bic == pytest.approx(theirs.bic)
    assert "5,752 subjects" in ours.summary()


def test_a_bootstrap_of_counts_draws_subjects_and_not_cells():
    fit = model([(1, 2), (2, 3)]).fit(pm.PanelData.from_counts([[1700, 280, 17], [0, 900, 100]]))
    assert_allclose(fit.bootstrap(100, rng=0).replicates.std(), [0.06, 0.1], rtol=0.25)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([[0.9, 0.1], [0.2, 0.8]], "shares"),
        ([[5, -1], [0, 3]], "zero or more"),
        (pd.DataFrame({"from": ["a"], "a": [1], "b": [2]}), "index_col=0"),
        (pd.DataFrame({"a": [1], "b": [2], "All": [3]}, ["a"]), "totals"),
        ({(2, 1): [[1, 2]]}, "later end"),
    ],
)
def test_tables_that_are_not_counts(counts, message):
    with pytest.raises(pm.DataError, match=message):
        pm.PanelData.from_counts(counts)
