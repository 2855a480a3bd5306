"""Bases evaluated without R, against R; and a saved fit in a Python that has no R."""

import gzip
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from components.conformance import EVERY, Case
from numpy.testing import assert_allclose
from support import ROOT

import pymsmgam as pm
from pymsmgam import rbridge
from pymsmgam.design import portable
from pymsmgam.design.portable.syntax import NeedsR
from pymsmgam.model.unfitted import design_of

WITHOUT_R = [
    "1", "0 + f", "x * f + o", "f:g + 0", "f / x", "flag * o + x:z", "`an age` + I(`an age`^2)",
    "log(x + 1, base = 2) + sqrt(x) + exp(-z) + x:log1p(x) + offset(z / 2)", "I(-x^2 + 2^-z)",
    "poly(x, 3) + poly(z, degree = 2, raw = TRUE):f", "scale(x) + I(z - mean(z))",
    "ns(x, 4) + bs(z, df = 5)", "splines::ns(x, knots = c(2, 5)) + bs(z, degree = 1)",
    "cut(x, c(-Inf, 2.5, 5, Inf))", "cut(x, c(-99, 3, 1000), right = FALSE, include.lowest = TRUE)",
    "cut(z, seq(-30, 30, by = 30), labels = c('low', 'high'))", "factor(k) + relevel(f, 'b')",
    "interaction(f, g)", "ordered(k)", "factor(k, levels = 0:2, labels = c('a', 'b', 'a'))",
    "I(f == 'a' | !flag) + I(o >= 'mid') + I(g %in% c('u')) + I(k %in% 1:2)",
    "ifelse(x > 3, x, 0) + pmin(x, 4) + floor(x / 3) + round(z, 1) + I(x %% 2) + as.numeric(f)",
    "named('old', x > 4) * z", "(x > 4):z", "ifelse(x > 3, 'late', 'early')",
    *(f"s(x, bs='{kind}')" for kind in ("cr", "cs", "cc", "ps", "bs", "tp", "ts")),
    "s(x, bs='ps', m=c(3, 1)) + s(z, m=3)", "s(x, bs='ad', k=12, m=3)", "s(x, z, k=12)",
    "s(x, z, time, k=20)", "s(log(x + 9), by=f) + f", "s(x, by=z) + s(x, by=o, k=5)",
    "te(x, z, k=4)", "s(x) + s(z) + ti(x, z, k=3)", "s(x, k=5) + te(x, z, k=5, bs=c('ps', 'tp'))",
    "s(f, bs='re') + s(f, g, bs='re') + s(x, g, bs='re')", "s(x, pc=3)",
]  # fmt: skip
WITH_R = ["t2(x, z, k=3)", "s(x, f, bs='fs', k=4)", "s(x, bs='gp')", "s(x, bs='cp')", "poly(x, z)"]


def rows(n, seed, reach=0.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"subject": np.arange(n) // 2, "time": np.arange(n) % 2 + rng.random(n)})
    return frame.assign(
        state=1,
        x=rng.uniform(0, 8 + reach, n),
        z=rng.normal(0, 1 + reach, n),
        k=rng.integers(3, size=n),
        f=rng.choice(list("abc"), n),
        g=rng.choice(list("uv"), n),
        flag=rng.random(n) < 0.5,
        o=pd.Categorical.from_codes(rng.integers(3, size=n), ["low", "mid", "top"], ordered=True),
        **{"an age": rng.uniform(50, 90, n)},
    )


def both_ways(formula, **options):
    data = pm.PanelData(rows(200, 0), subject="subject", time="time", state="state")
    model = pm.Model({(1, 2): formula}, **options)
    design, new = design_of(model._specification, data, "time")[0], rows(40, 1, reach=2)
    for slot in design.slots:
        variables = {name: design.variables[name] for name in slot.basis.variables}
        given = {name: x.for_r(x.read(new[name])) for name, x in variables.items()}
        arguments = {"recipe": slot.basis.recipe, "data": given, "n": len(new)}
        yield portable._part_matrix(**arguments), rbridge.call("part_matrix", **arguments)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("formula", WITHOUT_R)
def test_the_columns_are_those_of_r_within_the_data_and_beyond(formula):
    for ours, theirs in both_ways(formula):
        assert_allclose(ours["x"], theirs["x"], rtol=1e-9, atol=1e-9)
        assert (ours["offset"] is None) == (theirs["offset"] is None)
        assert ours["offset"] is None or np.allclose(ours["offset"], theirs["offset"])
    described = portable.describe(formula)
    wanted = rbridge.call("describe_formula", text=formula)
    assert {key: list(x) for key, x in described.items()} == {k: list(x) for k, x in wanted.items()}


def test_a_shared_interaction_is_coded_beside_the_transitions_own_terms():
    for ours, theirs in both_ways("f + x", shared="f:g + f:x"):
        assert_allclose(ours["x"], theirs["x"])


@pytest.mark.parametrize("formula", WITH_R)
def test_what_has_no_twin_says_so(formula):
    with pytest.raises(NeedsR):
        list(both_ways(formula))


def test_a_basis_that_differs_from_its_proof_is_not_used(fit):
    design = fit._record.design
    recipe = design.smooths[0].basis.proved(design.variables, design.ranges).recipe
    data = {"years": np.ones(1)}
    assert portable._part_matrix(recipe, data, 1)["x"].shape == (1, 9)
    recipe["proof"]["x"][2, 3] += 1e-6
    with pytest.raises(NeedsR, match="years"):
        portable._part_matrix(recipe, data, 1)


SCRIPT = """
import pickle, sys, warnings
sys.modules["rpy2"] = None
warnings.simplefilter("ignore")
import pymsmgam as pm
answers = {}
for path, at in pickle.load(open("asked.pickle", "rb")).items():
    try:
        fit = pm.load(path)
        answers[path] = [
            fit.occupancy(0, [1, 3], at, draws=30, rng=1),
            fit.life_expectancy(0, at=at, draws=30, rng=1),
            str(fit.summary()),
        ]
    except pm.RError as error:
        answers[path] = str(error)
pickle.dump(answers, open(sys.argv[1], "wb"))
"""


@pytest.mark.monte_carlo
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_saved_fit_predicts_the_same_where_there_is_no_r(tmp_path, cav):
    asked = {}
    for name in set(EVERY) - {"subjects", "level", "levels"}:
        case = Case([name])
        fit = case.model().fit(case.data(case.cohort()), preset="accurate", starts=1)
        fit.save(path := str(tmp_path / f"{name}.json"))
        asked[path] = case.at
    data = pm.PanelData(cav, subject="PTNUM", time="years", state="state", exact_death=3)
    for name, formula in (("steps", "I(years > 4) + s(dage)"), ("gp", "s(dage, bs='gp')")):
        fit = pm.Model({(1, 2): formula, (1, 3): "1", (2, 3): "1"}).fit(data, preset="accurate")
        fit.save(path := str(tmp_path / f"{name}.json"))
        asked[path] = {"dage": 31.5}
    first = gzip.decompress((ROOT / "tests/releases/release-1/paper.json.gz").read_bytes())
    (tmp_path / "first.json").write_bytes(first)
    asked[str(tmp_path / "first.json")] = {"dage": 26, "ihd": 1}
    pd.to_pickle(asked, tmp_path / "asked.pickle")
    bare = {name: x for name, x in os.environ.items() if not name.startswith("R_")} | {"PATH": ""}
    subprocess.run([sys.executable, "-c", SCRIPT, "out.pickle"], cwd=tmp_path, env=bare, check=True)
    answers = pd.read_pickle(tmp_path / "out.pickle")
    assert "Only R can evaluate the smooth s(dage)" in answers.pop(str(tmp_path / "gp.json"))
    for path, (occupancy, years, summary) in answers.items():
        fit, at = pm.load(path), asked[path]
        wanted = fit.occupancy(0, [1, 3], at, draws=30, rng=1)
        pd.testing.assert_frame_equal(occupancy, wanted, rtol=1e-8, atol=1e-10)
        wanted = fit.life_expectancy(0, at=at, draws=30, rng=1)
        pd.testing.assert_frame_equal(years, wanted, rtol=1e-8)
        assert summary == str(fit.summary())
