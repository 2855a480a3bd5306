"""A transition's own and shared terms together, against gam's reading of the whole formula."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import in_r, model, panel, timed

import pymsmgam as pm

pytestmark = pytest.mark.filterwarnings("ignore::pymsmgam.PymsmgamWarning")

PARAMETRIC = ["f", "b", "o", "u", "f:u", "b:u", "f:b", "interaction(f, b)", "cut(u, seq(-9, 9, 9))"]
SMOOTH = [
    "s(x, k=5)", "s(z, bs='cr', k=4)", "te(x, z, k=3)", "ti(x, z, k=3)", "s(x, by=b, k=4)",
    "s(z, by=f, k=4)", "s(z, by=o, k=4)", "s(x, by=u, k=4)", "s(g, bs='re')",
]  # fmt: skip
BASES = [
    *(f"s(x, bs='{b}', k=6)" for b in ("cr", "cs", "cc", "ps", "cp", "bs", "tp", "ts", "gp", "ds")),
    "s(x, bs='ad', k=10, m=2)", "s(x, f, bs='fs', k=4)", "s(f, x, bs='sz', k=4)", "t2(x, z, k=3)",
    "s(x, m=c(2, 0), k=5)", "s(log(x), pc=0.3, k=5)", "s(x, k=5) + s(x, bs='cc', k=6)",
    "s(x, by=as.ordered(f), k=4)", "s(g, u, bs='re')",
]  # fmt: skip


@cache
def cohort():
    rng, n = np.random.default_rng(0), 250
    people = pd.DataFrame(
        {"x": rng.uniform(0.1, 1, n), "z": rng.random(n), "u": rng.normal(size=n)}
    )
    people = people.assign(f=rng.choice(list("abc"), n), g=rng.choice(list("pqrst"), n))
    people["b"] = rng.random(n) < 0.5
    people["o"] = pd.Categorical(rng.choice(list("lmn"), n), ordered=True)
    return pm.simulate({(1, 2): 1}, visits=[0, 3], covariates=people, exact_times=True, rng=rng)


def by_gam(formula, select=False):
    return in_r(
        f"""d$o <- as.ordered(d$o); if ({str("by=b" in formula).upper()}) d$b <- factor(d$b)
        g <- mgcv::gam(time ~ {formula}, data = d, fit = FALSE, select = {str(select).upper()})
        list(x = unname(g$X), penalties = length(g$S))""",
        d=cohort(),
    )


def assert_same_columns(fit, theirs):
    design = fit.design()
    ours = design.X["1-2"].to_numpy()
    assert (ours.shape, len(design.S)) == (theirs["x"].shape, theirs["penalties"][0])
    for one, other in ((ours, theirs["x"]), (theirs["x"], ours)):
        assert_allclose(one @ np.linalg.lstsq(one, other)[0], other, atol=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_random_formulas(seed):
    rng = np.random.default_rng(seed)
    terms = rng.permutation([*rng.choice(PARAMETRIC, 3, False), *rng.choice(SMOOTH, 2, False)])
    cut = rng.integers(1, 5)
    own = pm.Model({(1, 2): " + ".join(terms[:cut])}, shared=" + ".join(terms[cut:]))
    theirs = by_gam(" + ".join(terms))
    try:
        fit = own.fit(timed(cohort()), sp=[1] * theirs["penalties"][0], max_iter=2)
    except pm.ModelError as error:  # gam drops redundant columns in silence, and we refuse them
        assert "collinear" in str(error)
        assert np.linalg.matrix_rank(theirs["x"], 1e-7) < theirs["x"].shape[1]
    else:
        assert_same_columns(fit, theirs)


@pytest.mark.parametrize("formula", BASES)
def test_every_basis_is_built_saved_and_exported(formula, tmp_path):
    fit = model([(1, 2)], formula).fit(timed(cohort()), criterion="reml")
    if "pc=" not in formula:
        assert_same_columns(fit, by_gam(formula))
    fit.save(tmp_path / "fit.json")
    pm.r.export(fit, tmp_path / "fit.rds")
    rows = cohort().drop(columns="time").iloc[:20]
    loaded = pm.load(tmp_path / "fit.json").intensities(0, rows, draws=0)["estimate"]
    exported = in_r(
        f"source('{pm.r.helper_path()}', TRUE);"
        f"pymsmgam_intensities(readRDS('{tmp_path}/fit.rds'), d)",
        d=rows,
    )
    assert_allclose(loaded, np.exp(fit.design().X["1-2"] @ fit.params)[:20])
    assert_allclose(exported.ravel(), loaded)
    assert fit.params.index.is_unique
    pm.plot.smooths(fit)


def test_select_penalises_the_straight_line():
    fit = model([(1, 2)], "s(x, k=5)", select=True).fit(timed(cohort()), preset="accurate")
    assert_same_columns(fit, by_gam("s(x, k=5)", select=True))


@pytest.mark.parametrize("point", ["0.3", "list(x=0.3)"])
def test_pc_is_a_value_of_the_variable(point):
    fit = model([(1, 2)], f"s(log(x), pc={point}, k=5)").fit(timed(cohort()))
    rate = fit.intensities(0, {"x": 0.3}, draws=0)["estimate"][0]
    assert np.log(rate) == pytest.approx(fit.params.iloc[0])


def test_a_random_effect_of_codes_warns():
    with pytest.warns(pm.DataWarning, match=r"single slope.*factor\(centre\)"):
        model([(1, 2)], "s(centre, bs='re')").fit(
            timed(cohort().assign(centre=lambda d: d["subject"] % 9))
        )


def test_multipliers_are_msms_constraint(cav4):
    shared = pm.Shared("sex", on={(1, 2): 1, (2, 1): -1})
    frame = cav4.assign(state=cav4["state"].map({1: 1, 2: 2, 3: 2, 4: 3}))
    fit = model([(1, 2), (1, 3), (2, 1), (2, 3)], shared=shared).fit(panel(frame))
    ratios = fit.hazard_ratios(0, {"sex": 1}, versus={"sex": 0}, draws=0)["estimate"]
    assert_allclose(np.log(ratios), fit.params.iloc[-1] * np.array([1, 0, -1, 0]), atol=1e-12)
    assert (
        pm.r.compare_with_msm(fit).query("~quantity.str.startswith('se')")["difference"].abs().max()
        < 1e-3
    )
