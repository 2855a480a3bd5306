import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import from_survival, mgus2, model, timed

import pymsmgam as pm
from pymsmgam.cli import main

COLUMNS = {"subject": "id", "start": "a", "stop": "b", "state": "held", "event": "next"}
RECOVERY = [(1, 2), (1, 3), (2, 1), (2, 3)]


def spells(*rows):
    return pd.DataFrame(list(rows), columns=["id", "a", "b", "held", "next"])


def convert(frame, **options):
    return pm.from_start_stop(frame, **COLUMNS, no_event=0, **options)


def histories(seed):
    """With delayed entry, recurrent illness and a covariate that changes."""
    rng = np.random.default_rng(seed)
    visits = [entry + np.arange(4) for entry in rng.uniform(0, 2, 80)]
    rows = pm.simulate(dict.fromkeys(RECOVERY, 0.4), visits=visits, exact_times=True, rng=rng)
    after = rows.groupby("subject").shift(-1)
    frame = pd.DataFrame({"id": rows["subject"], "a": rows["time"], "b": after["time"]})
    frame["held"], frame["x"] = rows["state"], rng.integers(2, size=len(rows))
    frame["next"] = after["state"].where(after["state"] != rows["state"], 0)
    return frame.dropna().sample(frac=1, random_state=seed)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_constant_rates_are_events_over_exposure(seed):
    frame = histories(seed)
    before = frame.copy()
    fit = model(RECOVERY, "x").fit(timed(convert(frame)))
    pd.testing.assert_frame_equal(frame, before)
    for row in fit.intensities(0, {"x": [0, 1]}, draws=0).itertuples():
        own = frame[(frame["held"] == row.from_state) & (frame["x"] == row.x)]
        crude = (own["next"] == row.to_state).sum() / (own["b"] - own["a"]).sum()
        assert row.estimate == pytest.approx(crude, rel=1e-5)


def test_mstates_layout_gives_the_same_rows():
    frame = histories(1)
    long = pd.DataFrame(RECOVERY, columns=["held", "to"]).merge(frame)
    long = long.assign(status=long["to"] == long.pop("next"), trans=0, x2=long["to"])
    long = long.rename(columns={"held": "from", "a": "Tstart", "b": "Tstop"})
    with pytest.warns(pm.DataWarning, match="'x2' differs between the transitions"):
        pd.testing.assert_frame_equal(pm.from_msdata(long), convert(frame))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((7, 0.5, 3, 2, 3), "overlap in time for subject 7. Remove"),
        ((7, 2, 3, 2, 3), "gap between rows for subject 7.*gaps='split'"),
        ((7, 1, 3, 1, 3), "jumps between rows without an event for subject 7"),
        ((7, 1, 0.5, 2, 3), "stops before it starts for subject 7"),
        ((7, 1, np.nan, 2, 3), "missing for subject 7"),
    ],
)
def test_each_fault_names_its_subjects(second, message):
    with pytest.raises(pm.DataError, match=message):
        convert(spells((7, 0, 1, 1, 2), second, (8, 0, 1, 1, 0)))


def test_a_gap_adds_no_exposure_once_split():
    rows = convert(spells((7, 0, 1, 1, 0), (7, 5, 7, 1, 2)), gaps="split")
    assert rows["subject"].tolist() == ["7/1", "7/1", "7/2", "7/2"]
    assert np.exp(model([(1, 2)]).fit(timed(rows)).params.iloc[0]) == pytest.approx(1 / 3)


def test_a_row_of_zero_length_keeps_its_move():
    frame = spells((7, 0, 1, 1, 2), (7, 1, 1, 2, 3), (8, 0, 0, 1, 2), (8, 0, 2, 2, 0))
    with pytest.warns(pm.DataWarning, match="zero length for 2 subjects: 7, 8"):
        rows = convert(frame)
    assert rows["state"].tolist() == [1, 2, 3, 1, 2, 2]
    assert_allclose(rows["time"], [0, 0.9999, 1, 0, 0.0001, 2])


def test_dates_stay_dates():
    days = pd.to_datetime(["2020-01-01", "2020-03-01", "2021-01-01"])
    rows = convert(spells((7, *days[:2], 1, 2), (7, *days[1:], 2, 0)))
    assert rows["time"].tolist() == days.tolist()


def test_event_times_with_delayed_entry():
    frame = pd.DataFrame(
        [(0, 2, 1, 5, 1), (3, 2, 1, 5, 0), (1, 4, 0, 4, 1), (0, 6, 0, 6, 0)],
        columns=["from", "t2", "s2", "t3", "s3"],
    )
    events = {"ill": ("t2", "s2"), "dead": ("t3", "s3")}
    rows = pm.from_event_times(frame, events, initial="well", entry="from")
    assert rows.pop("state_entered").tolist() == [0, 2, 5, 2, 2, 0, 4, 0, 0]
    assert rows.to_numpy().tolist() == [
        [1, 0, "well"], [1, 2, "ill"], [1, 5, "dead"], [2, 3, "ill"], [2, 5, "ill"],
        [3, 1, "well"], [3, 4, "dead"], [4, 0, "well"], [4, 6, "well"],
    ]  # fmt: skip
    with pytest.warns(pm.DataWarning, match="'t2' ends without an event before.*subject 4"):
        pm.from_event_times(frame.assign(t3=[5, 5, 4, 9]), events, initial="well")


def test_competing_risks_in_mgus2():
    raw, fit = from_survival("mgus2"), model([(1, 2), (1, 3)]).fit(timed(mgus2()))
    events = [raw["pstat"].sum(), (raw["death"] * (1 - raw["pstat"])).sum()]
    assert_allclose(np.exp(fit.params), np.divide(events, raw["ptime"].sum() / 12), rtol=1e-6)


def test_a_model_file_converts(tmp_path, capsys):
    from_survival("mgus2").to_csv(tmp_path / "mgus.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[convert]\nlayout = "event_times"\nabsorbing = [2, 3]\n'
        'events = { 2 = ["ptime", "pstat"], 3 = ["futime", "death"] }\n'
        '[transitions]\n"1 -> 2" = "1"\n"1 -> 3" = "1"\n[predict]\ndraws = 10\n'
    )
    paths = [str(tmp_path / name) for name in ("mgus.csv", "model.toml", "out")]
    assert main(["fit", *paths[:2], "--out", paths[2]]) == 0
    assert "1,384 exactly timed" in capsys.readouterr().out
    assert (tmp_path / "out/aalen_johansen.png").exists()


def test_illness_death_rows_that_repeat_the_last_visit():
    frame = pd.DataFrame({"e": 0, "l": [1, 2, 3], "r": [2, 2, 3], "t": 5, "d": 0, "i": [1, 0, 0]})
    roles = {"entry": "e", "last_healthy": "l", "first_ill": "r", "exit": "t", "dead": "d"}
    with pytest.warns(pm.DataWarning, match="2 of 3.*ill="):
        pm.from_illness_death(frame, **roles)
    last = pm.from_illness_death(frame, **roles, ill="i").groupby("subject")["state"].last()
    assert last.tolist() == [2, 99, 99]
