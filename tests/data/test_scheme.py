"""New data are read as the fit's own were."""

from functools import cache

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import ILLNESS_DEATH, MISREAD, PROGRESSIVE, SPLINE, model, panel, timed

import pymsmgam as pm

COLUMNS = {"subject": "PTNUM", "time": "years", "state": "state"}
pytestmark = pytest.mark.filterwarnings("ignore::pymsmgam.ExtrapolationWarning")


@cache
def ageing():
    frame = pm.datasets.load("cav")
    frame["state"] = frame["statemax"].map({1: 1, 2: 2, 3: 2, 4: 3})
    last = (
        ~frame["PTNUM"].duplicated(keep="last") & (frame["state"] < 3) & (frame["PTNUM"] % 5 == 0)
    )
    frame["state"] = frame["state"].mask(last, 9)
    data = panel(frame, rising="age", censored={9: [1, 2]})
    return frame, model(ILLNESS_DEATH, "age").fit(data, preset="accurate")


def test_options_that_are_left_out_come_from_the_fit(tmp_path):
    frame, fit = ageing()
    fit.save(tmp_path / "fit.json")
    bare, loaded = pm.PanelData(frame, **COLUMNS), pm.load(tmp_path / "fit.json")
    assert_frame_equal(loaded.forecast(5, bare), fit.forecast(5))
    assert_frame_equal(loaded.influence(bare), fit.influence())


@pytest.mark.parametrize(
    "options", [{"censored": {9: [2]}}, {"censored": {9: [1, 2], 8: [3]}, "exact_death": 8}]
)
def test_a_conflict_is_an_error(options):
    frame, fit = ageing()
    with pytest.raises(pm.DataError, match="but the fit's had"):
        fit.decode(pm.PanelData(frame, **COLUMNS, **options))


def test_a_covariate_cannot_start_to_rise():
    frame = ageing()[0].query("state != 9")
    with pytest.warns(pm.DataWarning, match="'age' rises with 'years'"):
        fit = model(ILLNESS_DEATH, "age").fit(panel(frame), preset="accurate")
    with pytest.raises(pm.DataError, match="rising=.*but the fit's had None"):
        fit.forecast(1, panel(frame, rising="age"))


def test_a_column_of_the_scheme_that_is_absent_is_named(cav4):
    fit = model(PROGRESSIVE, misclassification=MISREAD).fit(panel(cav4, known_state="firstobs"))
    assert_frame_equal(fit.decode(panel(cav4)), fit.decode())
    with pytest.warns(pm.DataWarning, match="known_state='firstobs'"):
        fit.decode(panel(cav4.drop(columns="firstobs")))


def test_subjects_with_one_row_have_a_forecast():
    fit = ageing()[1]
    rows = pd.DataFrame(
        {"PTNUM": ["a", "b", "c"], "years": [0, 2, 1], "state": [1, 2, 3], "age": 50}
    )
    forecast = fit.forecast([0, 5], pm.PanelData(rows, **COLUMNS))
    assert_allclose(forecast["p_3"][[0, 2, 4, 5]], [0, 0, 1, 1])
    wanted = fit.transition_matrix(2, 7, {"age": pm.Rising(50, since=2)}).loc[2, 3]
    assert forecast["p_3"][3] == pytest.approx(wanted, abs=2e-5)
    assert fit.decode(pm.PanelData(rows[1:2], **COLUMNS))["p_2"].tolist() == [1]


@pytest.mark.parametrize("options", [{"duration": "stay"}, {}])
def test_a_single_row_serves_any_model(cav, options):
    formulas = {(1, 2): SPLINE, (1, 3): "1", (2, 3): "stay" if options else "1"}
    fit = pm.Model(formulas, **options).fit(panel(cav), preset="accurate", starts=1)
    one = pm.PanelData(pd.DataFrame({"PTNUM": [1], "years": 0, "state": 1}), **COLUMNS)
    assert fit.decode(one)["decoded"].tolist() == [1]
    assert_allclose(
        fit.forecast([0, 4], one).iloc[1, 3:].astype(float),
        fit.transition_matrix(0, 4).loc[1],
        atol=3e-5,
    )


def test_a_new_centre_can_be_decoded_forecast_and_simulated(cav):
    cav["centre"] = "c" + (cav["PTNUM"] % 12).astype(str)
    fit = model(ILLNESS_DEATH, shared="s(centre, bs='re', sp=2)").fit(panel(cav))
    rows = pd.DataFrame({"PTNUM": [1, 2, 2], "years": [0, 0, 9], "state": 1, "centre": "new"})
    new = pm.PanelData(rows, **COLUMNS)
    for group in ({"exclude": "s(centre)"}, {"marginal": "s(centre)"}):
        forecast, dead = (
            fit.forecast(8, new, **group),
            1 - fit.survival(0, 8, draws=0, **group)["estimate"][0],
        )
        assert forecast["p_3"][0] == pytest.approx(dead, abs=1e-5)
        assert fit.decode(new, **group)["p_1"].tolist() == pytest.approx([1, 1, 1])
        drawn = fit.simulate(20_000, visits=[0, 8], rng=0, **group)
        assert (drawn["state"] == 3).sum() / 20_000 == pytest.approx(dead, abs=0.016)
    assert forecast["p_3"][1] < forecast["p_3"][0] - 0.02  # nine good years suggest a good centre


def weibull_cohort():
    rates = {(1, 2): 0.5, (2, 3): lambda stay: 0.1 * stay**1.5}
    rows = pm.simulate(rates, 1500, visits=[0, 12], exact_times=True, rng=0)
    times = rows.query("time < 12").pivot(index="subject", columns="state", values="time")
    wide = pd.DataFrame({"ill": times[2].fillna(12), "died": times[3].fillna(12)})
    return wide.assign(was_ill=times[2].notna(), dead=times[3].notna(), entry=3.0).reset_index()


@pytest.mark.parametrize("layout", ["entry", "dates", "gap"])
def test_converters_hand_on_the_entry_to_a_state(layout):
    wide, events, options = weibull_cohort(), {2: ("ill", "was_ill"), 3: ("died", "dead")}, {}
    late = wide.query("died > 3")
    if layout == "dates":
        first = pd.Timestamp("2000-01-01")
        late = late.assign(
            **{n: first + pd.to_timedelta(late[n] * 365.25, "D") for n in ("ill", "died", "entry")}
        )
        options = {"origin": first, "unit": "years"}
    rows = pm.from_event_times(late, events, subject="subject", entry="entry", absorbing=3)
    if layout == "gap":
        ill = wide.query("was_ill").assign(held=2, event=lambda d: 3 * d["dead"])
        spells = pd.concat(
            [
                ill.assign(a=0, b=ill["ill"], held=1, event=2),
                ill.assign(
                    a=ill["ill"],
                    b=ill["died"].clip(upper=ill["ill"] + 1),
                    event=ill["event"] * (ill["died"] < ill["ill"] + 1),
                ),
                ill.assign(a=ill["ill"] + 2, b=ill["died"]).query("a < b"),
            ]
        )[["subject", "a", "b", "held", "event"]]
        rows = pm.from_start_stop(
            spells,
            subject="subject",
            start="a",
            stop="b",
            state="held",
            event="event",
            no_event=0,
            gaps="split",
        )
    fit = pm.Model({(1, 2): "1", (2, 3): "log(stay)"}, duration="stay").fit(timed(rows, **options))
    slope = fit.coefficients().iloc[-1]
    assert abs(slope["estimate"] - 1.5) < 4 * slope["se"] < 0.4


def test_msdata_that_would_lose_what_it_knows_is_refused():
    frame = pd.DataFrame(
        {"id": [1, 1, 2, 3, 3, 4], "from": 1, "to": [2, 3, 3, 2, 3, 3], "Tstart": 0}
    )
    frame = frame.assign(Tstop=[1, 1, 10, 4, 4, 10], status=[1, 0, 0, 0, 1, 1])
    with pytest.raises(pm.DataError, match="lacks the row of a transition.*2 subjects: 2, 4"):
        pm.from_msdata(frame)
