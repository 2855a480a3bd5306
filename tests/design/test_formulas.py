"""Design and penalty matrices against mgcv itself, and the allow-list."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ILLNESS_DEATH, SPLINE, in_r, model, panel

import pymsmgam as pm

pytestmark = pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning")

FORMULAS = [
    *(f"s(years, bs='{basis}', k=7)" for basis in ("cr", "cs", "cc", "ps", "cp", "bs", "tp", "ts")),
    "s(years)",
    "s(group, bs='re')",
    "s(group, dage, bs='re')",
    "s(years, by=dage, k=5)",
    "group + s(years, by=group, k=5)",
    "s(years, k=5, fx=T)",
    "s(log(dage + 1), k=5)",
    "s(years, dage, k=12)",
    "te(years, dage, k=c(4, 3))",
    "ti(years) + ti(dage) + ti(years, dage, bs=c('ps', 'cr'))",
    "s(years, k=5) + te(years, dage, k=4)",
    "group * ihd + poly(dage, 2) + s(years, k=4)",
    "factor(ihd) + scale(dage) + relevel(group, 'b') + I(years^2) + cut(years, c(-1, 2, 20))",
    "0 + group + years:group + splines::ns(dage, 3)",
    "splines::bs(dage, df=5) + ordered(group) + I(years > 3) + offset(log(dage + 1))",
]


@pytest.fixture
def frame(cav):
    return cav.assign(group=np.array(list("abc"))[cav["PTNUM"] % 3])


def on_first(formula, **options):
    return pm.Model({(1, 2): formula, (1, 3): "1", (2, 3): "1"}, **options)


def check_against_gam(frame, formula, knots=None):
    new = pd.DataFrame(
        {"years": [0.3, 4.4, 14.0], "dage": [15.5, 40, 33], "ihd": [1, 0, 1], "group": list("cab")}
    )
    theirs = in_r(
        f"""
        d$y <- seq_len(nrow(d)) %% 5
        setup <- mgcv::gam(y ~ {formula}, data = d, fit = FALSE,
            knots = {"NULL" if knots is None else f"list(years = c{tuple(knots)})"})
        g <- mgcv::gam(G = setup, sp = if (length(setup$sp)) rep(1, length(setup$sp)))
        list(x = setup$X, names = names(g$coefficients), s = as.list(setup$S),
             offset = setup$offset, old = stats::predict(g, d, type = "lpmatrix"),
             new = stats::predict(g, new, type = "lpmatrix"))
        """,
        d=frame,
        new=new,
    )
    own = on_first(formula, knots=knots and {"years": knots})
    fit = own.fit(panel(frame), sp=[1.0] * len(theirs["s"]))
    ours = fit.design()
    assert list(ours.X["1-2"].columns) == [f"1-2:{name}" for name in theirs["names"]]
    assert_allclose(ours.X["1-2"], theirs["old"], atol=1e-12, rtol=1e-12)
    # For thin-plate bases, mgcv's smoothCon and PredictMat round differently from each other.
    assert (abs(ours.X["1-2"] - theirs["x"]) <= 1e-12 + abs(theirs["old"] - theirs["x"])).all(
        axis=None
    )
    assert_allclose(ours.offset["1-2"], theirs["offset"], atol=1e-12)
    for penalty, reference in zip(ours.S.values(), theirs["s"], strict=True):
        assert_allclose(penalty, reference, atol=1e-12, rtol=1e-12)
    at_new = fit.design(new)
    assert_allclose(at_new.X["1-2"], theirs["new"], atol=1e-12, rtol=1e-12)
    log_rate = at_new.X["1-2"] @ fit.params[at_new.X["1-2"].columns] + at_new.offset["1-2"]
    alone = fit.intensities(4.4, new.iloc[[1]].drop(columns="years"), draws=0)
    assert np.log(alone["estimate"][0]) == pytest.approx(log_rate[1], abs=1e-10)


@pytest.mark.parametrize("formula", FORMULAS)
def test_matrices_equal_mgcv(frame, formula):
    check_against_gam(frame, formula)


def test_user_knots(frame):
    check_against_gam(frame, "s(years, bs='cr', k=4)", [0, 1, 5, 15])


def test_large_data_get_the_same_bases(frame):
    double = pd.concat(
        [frame, frame.assign(PTNUM=frame["PTNUM"] + 3000, years=frame["years"] * 0.9)]
    )
    check_against_gam(double, "group + s(years, by=group, bs='cr', k=5) + s(dage, by=ihd, k=4)")


def test_penalty_falls_on_the_smooth_alone(frame):
    fit = pm.Model({(1, 2): f"group + {SPLINE}", (1, 3): "1", (2, 3): SPLINE}).fit(
        panel(frame), sp=[1e13] * 2
    )
    linear = pm.Model({(1, 2): "group + years", (1, 3): "1", (2, 3): "years"}).fit(panel(frame))
    names = ["1-2:groupb", "1-2:groupc", "1-3:(Intercept)"]
    assert_allclose(fit.params[names], linear.params[names], atol=1e-5)


@pytest.mark.parametrize(
    "formula",
    [
        "I(dage - mean(dage))",
        "I(scale(dage)^2)",
        "cut(dage, 3)",
        "as.numeric(factor(dage))",
        "I(dage > median(dage))",
        "s(scale(dage), k=4)",
        "cut(dage, quantile(dage, c(0, .5, 1)), include.lowest=T)",
        "poly(dage, ihd, degree=1)",
        "poly(dage, 2, raw=TRUE)",
        "ns(dage, 1)",
        "ihd + (dage > 30) + years",
        "ihd + (dage > 30):years",
        "(!ihd) + (dage %% 2)",
        "ifelse(dage > 30, 'old', 'young')",
    ],
)
def test_one_new_row_gets_what_training_learnt(frame, formula):
    fit = on_first(formula).fit(panel(frame))
    assert_allclose(
        fit.design(frame.iloc[[700]]).X["1-2"].iloc[0], fit.design().X["1-2"].iloc[700], atol=1e-12
    )
    if not formula.startswith("s("):
        assert_allclose(
            fit.design().X["1-2"],
            in_r(f"ns <- splines::ns; stats::model.matrix(~ {formula}, d)", d=frame),
            atol=1e-12,
        )


@pytest.mark.parametrize(
    "name", ["donor age", "âge", 'a"b', "o'clock", "s", "t", "c", "T", "年齢", "time", "a$b"]
)
def test_any_column_name_works(cav, name):
    template = "s({0}, k=4) + s(years, by={0}, k=4, bs='cs') + ihd:{0}"
    plain = on_first(template.format("dage")).fit(panel(cav), sp=[1, 1])
    named = on_first(template.format(f"`{name}`")).fit(
        panel(cav.rename(columns={"dage": name})), sp=[1, 1]
    )
    assert_allclose(named.params, plain.params, atol=1e-7)
    assert named.transition_matrix(0, 2, {name: 30, "ihd": 1}).iloc[0, 0] == pytest.approx(
        plain.transition_matrix(0, 2, {"dage": 30, "ihd": 1}).iloc[0, 0]
    )


@pytest.mark.parametrize(
    "formula",
    [
        "system('touch {}')",
        "I(file.create('{}'))",
        "s(years, k=base::file.create('{}'))",
        "1; file.create('{}')",
        "(file.create)('{}')",
        "'file.create'('{}')",
        "`file.create`('{}')",
        "I((function() file.create('{}'))())",
        "mgcv:::s(years, xt=file.create('{}'))",
        "I(x <- '{}')",
        "I(get('file.create')('{}'))",
        "I(dage$x)",
    ],
)
def test_only_allowed_functions_run(tmp_path, formula):
    with pytest.raises(pm.ModelError, match=r"not allowed|one expression"):
        on_first(formula.format(tmp_path / "made"))
    assert not (tmp_path / "made").exists()


def test_values_reach_r_as_data(frame, tmp_path):
    hostile = f"'); file.create('{tmp_path / 'made'}'); ('"
    frame["group"] = frame["group"].replace("a", hostile)
    fit = on_first("factor(group) + s(years, by=group, k=4)").fit(panel(frame), sp=[1, 1, 1])
    assert np.isfinite(fit.intensities(1, {"group": hostile}, draws=0)["estimate"]).all()
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(years", "not valid R"),
        ("", "one expression"),
        ("y ~ dage", "left-hand side"),
        ("s(years):ihd", "term of its own"),
        ("(1 | group)", "bs='re'"),
        ("dgae", "Did you mean 'dage'"),
        ("letters", "'letters' is not the name"),
        ("s(years, k=ihd)", "written out"),
        ("s(group)", "numeric variables"),
        ("s(years, bs='mrf')", "unsupported basis"),
        ("s(years, id=1)", "give it as shared="),
        ("0", "has no terms"),
        ("dage\u00a0+ ihd", "non-breaking spaces"),
        ("s(years, kk=4)", "options of mgcv"),
        ("I(dage * c(1, 2))", "value of its own"),
        ("state", "state column"),
        ("log(years)", r"log\(years\) is not finite for 614 subjects"),
        ("s(log(years))", "not finite"),
        ("s(dage, k=80)", r"s\(dage\).*largest usable k is 52"),
        ("te(years, ihd)", "largest usable k is 2"),
        ("cut(dage, c(20, 30, 40))", "no level for dage = "),
        (".", "not valid"),
    ],
)
def test_bad_formulas_are_explained(frame, formula, message):
    with pytest.raises((pm.ModelError, pm.DataError), match=message):
        on_first(formula).fit(panel(frame))


def test_formulas_may_have_a_tilde_and_several_lines(cav):
    assert on_first("~ dage  # donor\n  + ihd") == on_first("dage + ihd")


def test_r_warnings_come_through(cav):
    with pytest.warns(pm.PymsmgamWarning, match="R warned"):
        on_first("s(years, bs='cr', k=2)").fit(panel(cav))


def test_shared_terms_add_no_intercept_unless_written(frame):
    assert model(ILLNESS_DEATH, shared="group").fit(panel(frame)).params.index[3:].tolist() == [
        "shared:groupb",
        "shared:groupc",
    ]
    tied = model(ILLNESS_DEATH, "0 + group", shared="1").fit(panel(frame))
    assert tied.params.index[[0, 1, -1]].tolist() == [
        "1-2:groupb",
        "1-2:groupc",
        "shared:(Intercept)",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transitions": {}}, "must map"),
        ({"transitions": {(1, 2): "1"}, "misclassification": [(1, 1)]}, "different states"),
        ({"transitions": {1: "1"}}, "pairs of states"),
        ({"transitions": {(1, 2): 1}}, "as text"),
        ({"shared": pm.Shared("x", on=[(2, 1)])}, "the transitions are"),
        ({"misclassification": [(1, 9)]}, "state 9"),
        ({"misclassification": {(1, 2): 1.5}}, "below 1"),
        ({"initial": "estimate"}, "only with misclassification"),
        ({"misclassification": [(1, 2)], "initial": {1: 0.5}}, "sum to 1"),
        ({"knots": {"x": [1, 2]}}, "knots names"),
    ],
)
def test_bad_models_are_explained(arguments, message):
    with pytest.raises(pm.ModelError, match=message):
        pm.Model(**({"transitions": dict.fromkeys(ILLNESS_DEATH, "1")} | arguments))
