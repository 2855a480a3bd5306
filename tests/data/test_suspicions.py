"""Inputs that would give a wrong number in silence. Any other warning fails these tests."""

import numpy as np
import pandas as pd
import pytest
from support import ILLNESS_DEATH, MISREAD, PROGRESSIVE, model, panel, simulated

import pymsmgam as pm


def test_gaps_between_visits_as_times(cav):
    frame = cav[cav["state"] < 3].assign(state=1)
    with pytest.warns(pm.DataWarning, match="'years' is out of order.*cumulative sum"):
        panel(frame.assign(years=frame.groupby("PTNUM")["years"].diff().fillna(0)))
    panel(cav[::-1])
    panel(cav.sample(frac=1, random_state=0))


@pytest.mark.parametrize("other", ["Male", "male ", "male\xa0", "\uff4dale"])
def test_spellings_of_a_level(cav, other):
    cav["sex"] = np.array(["male", "female", other])[cav["PTNUM"] % 3]
    with pytest.warns(pm.DataWarning, match="'sex' has spellings.*'male'"):
        model(ILLNESS_DEATH, shared="sex").fit(panel(cav))


def test_spellings_of_a_subject(cav):
    cav["PTNUM"] = "ab" + cav["PTNUM"].astype(str)
    cav.loc[:1, "PTNUM"] = cav["PTNUM"].str.upper()
    with pytest.warns(pm.DataWarning, match="different subjects: 'AB100002' and 'ab100002'"):
        panel(cav)


def test_date_serials(cav):
    with pytest.warns(pm.DataWarning, match="serial numbers.*1899-12-30"):
        panel(cav.assign(years=38000 + np.round(cav["years"] * 365)))
    panel(cav.assign(years=np.round(cav["years"] * 365)))


@pytest.mark.parametrize("unit", [np.floor, lambda age: 12 * age, lambda age: age])
def test_an_age_that_a_prediction_holds(cav, unit):
    data = panel(cav.assign(age=unit(40 + cav["PTNUM"] % 20 + cav["years"])))
    with pytest.warns(pm.DataWarning, match=r"'age' rises with 'years'.*rising='age'"):
        fit = model(ILLNESS_DEATH, shared="age + dage").fit(data)
    assert "holds it at its last value" in " ".join(fit.summary().split())
    with pytest.warns(pm.DataWarning, match=r"'age' rises with time.*Rising\(60"):
        fit.survival(0, 10, {"age": 60, "dage": 30}, draws=0)
    fit.intensities(0, {"age": 60, "dage": 30}, draws=0)
    with pytest.warns(pm.ExtrapolationWarning, match="'age' is held"):
        fit.life_expectancy(0, at={"age": pm.Rising(unit(40)), "dage": 30}, hold_from=5, draws=0)


def test_first_rows_that_are_never_misread(cav4):
    own = model(PROGRESSIVE, misclassification=MISREAD)
    with pytest.warns(pm.DataWarning, match="Every first row reads 1.*known_state="):
        own.fit(panel(cav4))
    own.fit(panel(cav4, known_state="firstobs"))


def misread_cohort(rng, n=1500):
    rng = np.random.default_rng(rng)
    frame = simulated({(1, 2): 0.2}, n, np.arange(5), rng, initial={1: 0.7, 2: 0.3})
    visits = frame.set_index(["PTNUM", "years"])["state"].unstack().ffill(axis=1).stack()
    frame = visits.rename("state").reset_index()
    return frame.assign(
        state=frame["state"].where(rng.random(len(frame)) > 0.15, 3 - frame["state"])
    )


def test_an_absorbing_state_that_is_misread_can_be_the_first():
    data = panel(misread_cohort(1), exact_death=None)
    fits = [
        model([(1, 2)], misclassification=[(1, 2), (2, 1)], initial=own).fit(data)
        for own in ("estimate", [1, 2])
    ]
    assert fits[0].loglik == fits[1].loglik
    assert fits[0].initial_distribution(draws=0)["estimate"][1] == pytest.approx(0.3, abs=0.04)


def test_fixed_and_estimated_starts_mix(cav4):
    later = cav4[cav4["years"] > 3]
    own = model(
        PROGRESSIVE, misclassification=MISREAD, initial={1: "estimate", 2: "estimate", 3: 0.1}
    )
    start = own.fit(panel(later)).initial_distribution(rng=0).set_index("state")
    assert start.loc[3].tolist() == pytest.approx([0.1] * 3)
    assert start["estimate"].sum() == pytest.approx(1)
    assert start.loc[2, "lower"] < start.loc[2, "estimate"] < start.loc[2, "upper"]


def test_a_lone_row_informs_the_start():
    frame = misread_cohort(2, 200)
    lone = pd.DataFrame({"PTNUM": 1000 + np.arange(60), "years": 0.0, "state": 2})
    own = model([(1, 2)], misclassification={(1, 2): 0.15, (2, 1): 0.15}, initial="estimate")
    without, fit = (own.fit(panel(f, exact_death=None)) for f in (frame, pd.concat([frame, lone])))
    shares = [f.initial_distribution(draws=0)["estimate"][1] for f in (without, fit)]
    assert shares[1] > shares[0] + 0.1
    assert abs(pm.r.compare_with_msm(fit, refit=False)["difference"][0]) < 1e-6
    assert fit.prevalence([0])["total"][0] == len(fit.influence()) == 260
    assert fit.check_counts(replicates=3, rng=0).replicates == 3


def test_two_timed_moves_at_one_time():
    bos = pm.datasets.load("bos4")
    options = {"subject": "ptnum", "time": "time", "state": "state", "exact_times": True}
    own = model([(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)])
    with pytest.raises(pm.DataError, match="tie_gap="):
        own.fit(pm.PanelData(bos, **options, exact_death=4))
    fit = own.fit(pm.PanelData(bos, **options, exact_death=4, tie_gap=1e-6))
    held = bos[bos["state"] == 2].index
    crude = (bos["state"][held + 1] == 3).to_numpy() & (
        bos["ptnum"][held + 1] == bos["ptnum"][held].to_numpy()
    )
    assert fit.state_table().loc[2, 3] == crude.sum()


def test_a_column_of_dated_deaths_is_sent_to_a_censoring_code(cav):
    with pytest.raises(pm.DataError, match=r"'dated' is a column.*censored=\{98: \[3\]\}"):
        panel(cav.assign(dated=True), exact_death="dated")


def test_no_list_takes_a_dict(cav, fit):
    for call in (
        lambda: panel(cav, exact_death={3: False}),
        lambda: panel(cav, censored={99: {1: 0.2, 2: 0.8}}),
        lambda: pm.read_table("a.csv", missing={"x": -99}),
        lambda: pm.simulate({(1, 2): 1}, 2, visits={0: 1, 1: 2}),
        lambda: fit.first_passage_times(0, to={3: 1}),
    ):
        with pytest.raises(
            pm.DataError, match="not the dict|would ignore the values|visits must be"
        ):
            call()


def test_an_unknown_keyword_names_the_method(fit):
    with pytest.raises(
        TypeError, match=r"^life_expectancy\(\) got .* 'draw'. Did you mean 'draws'"
    ):
        fit.life_expectancy(0, draw=1)
    with pytest.raises(TypeError, match=r"^survival\(\) got"):
        pm.plot.survival(fit, colour="red")
