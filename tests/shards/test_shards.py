"""A fit in shards against the same fit in memory."""

import os
import pickle
import re
import signal

import dask.dataframe as dd
import pandas as pd
import pytest
from components.conformance import ENTRIES, Case
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from shards.dealing import COLUMNS, assert_same, cohort, in_files, in_memory, shuffled, two_workers

import pymsmgam as pm
from pymsmgam.data import workers
from pymsmgam.shards.likelihood import Sharded

ILLNESS = pm.Model({(1, 2): "s(time, bs='cr', k=5) + x + site", (1, 3): "z", (2, 3): "1"})
PAPER, ACCURATE = ({"preset": name, "progress": False} for name in ("paper", "accurate"))
OTHERS = {  # what the entries of the conformance suite do not reach
    "priors": ({}, {"priors": "weak"}),
    "a smooth of the stay": ({(2, 3): "s(stay, k=4)"}, {"duration": "stay"}),
    "knots at the events": ({}, {"knots": {"time": "events"}}),
    "late entry": ({}, {"subjects": pm.Stayers(on=[(1, 2)]), "entry": pm.Entry(0)}),
}
pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("few_draws"),
]


@pytest.fixture(scope="module")
def client():
    with two_workers() as client:
        yield client


@pytest.fixture
def frame():
    return cohort()


@pytest.mark.parametrize("name", ENTRIES)
def test_each_component_gives_the_fit_in_memory(name, client, tmp_path):
    """Each has a smooth whose parameter is chosen, and refines its quadrature as usual."""
    case = Case([name, "smooth"])
    expected = case.model().fit(case.data(case.cohort()), **ACCURATE)
    data = in_files(case.cohort(), tmp_path, **case.scheme)
    fit = case.model().fit(data, client=client, **ACCURATE)
    assert_same(fit, expected)
    assert_allclose(fit.loglik_error, expected.loglik_error, rtol=1e-3)
    fit.save(tmp_path / "fit.json", subject_labels=True)
    fits = pm.load(tmp_path / "fit.json"), expected
    assert_frame_equal(*(x.occupancy(0, 4, case.at, draws=0) for x in fits), atol=1e-6)


@pytest.mark.parametrize("name", OTHERS)
def test_each_other_part_of_a_model_gives_the_fit_in_memory(name, client, tmp_path):
    """Only subjects of the last file enter late."""
    formulas, arguments = OTHERS[name]
    formulas = {(1, 2): "s(time, bs='cr', k=4) + site", (1, 3): "z", (2, 3): "1"} | formulas
    model, frame = pm.Model(formulas, **arguments), cohort(200)
    if name == "late entry":
        frame = frame[(frame["subject"] < 170) | (frame["time"] > 0)]
        frame = frame[frame.groupby("subject")["state"].transform("first") == 1]
    data = in_files(frame if name == "late entry" else shuffled(frame), tmp_path)
    assert_same(model.fit(data, client=client, **ACCURATE), model.fit(in_memory(frame), **ACCURATE))


@pytest.mark.parametrize("design", [{}, {"cluster": "clinic"}])
def test_a_random_effect_with_thousands_of_levels(tmp_path, design):
    model = pm.Model({(1, 2): "x + s(factor(subject), bs='re')", (1, 3): "1", (2, 3): "1"})
    fit, expected = (
        model.fit(data, **design)
        for data in (in_files(cohort(3200), tmp_path), in_memory(cohort(3200)))
    )
    assert fit._record.design.has_many_levels
    assert_same(fit, expected)
    assert_frame_equal(fit.smooths(), expected.smooths(), rtol=1e-5)


@pytest.mark.parametrize(("order", "method"), [(pd.DataFrame.copy, PAPER), (shuffled, ACCURATE)])
def test_files_on_a_cluster_give_the_fit_in_memory(frame, client, tmp_path, order, method):
    fit = ILLNESS.fit(in_files(order(frame), tmp_path), client=client, **method)
    assert_same(fit, ILLNESS.fit(in_memory(frame), **method))


def test_a_dask_frame_is_streamed_through_the_disk(frame, monkeypatch):
    monkeypatch.setattr(workers, "MOST_KEPT", 0)
    fit = ILLNESS.fit(pm.PanelData(dd.from_pandas(frame, npartitions=4), **COLUMNS), **ACCURATE)
    assert_same(fit, ILLNESS.fit(in_memory(frame), **ACCURATE))


def test_a_killed_worker_costs_only_time(frame, client, tmp_path, monkeypatch):
    """It dies once the mesh has been refined, so Dask must do that again too."""
    killed, accurate = [], Sharded.accurate

    def killing(likelihood, *arguments):
        finer, error = accurate(likelihood, *arguments)
        if finer is not likelihood and not killed:
            killed.append(next(iter(client.who_has([finer.handles[0].future]).values()))[0])
            os.kill(client.run(os.getpid)[killed[0]], signal.SIGKILL)
        return finer, error

    monkeypatch.setattr(Sharded, "accurate", killing)
    fit = ILLNESS.fit(in_files(frame, tmp_path), client=client, **ACCURATE)
    client.wait_for_workers(2)
    assert killed
    assert_same(fit, ILLNESS.fit(in_memory(frame), **ACCURATE))


@pytest.mark.parametrize(
    "design",
    [
        {"cluster": True},
        {"cluster": "clinic"},
        {"strata": "region"},
        {"cluster": "clinic", "strata": "region"},
    ],
)
def test_robust_errors(frame, tmp_path, design):
    expected = ILLNESS.fit(in_memory(frame, weights="w"), **design, **ACCURATE)
    fit = ILLNESS.fit(in_files(frame, tmp_path, weights="w"), **design, **ACCURATE)
    assert_same(fit, expected)
    assert_allclose(fit.coefficients()["lower"], expected.coefficients()["lower"], atol=1e-5)


@pytest.mark.parametrize(
    ("scheme", "design"),
    [
        ({}, {}),
        ({"weights": "w"}, {"cluster": "clinic"}),
        ({"censored": {9: [1, 2]}}, {"cluster": True}),
    ],
)
def test_rows_that_repeat_are_counted_and_nothing_changes(tmp_path, scheme, design):
    frame, scheme = cohort(4000, exact_death=None), scheme | {"exact_death": None}
    if "censored" in scheme:  # those subjects are fitted in full, beside the counted ones
        frame = frame.assign(
            state=frame["state"].mask(frame.eval("z > 2 & time == 2 & state < 3"), 9)
        )
    model = pm.Model({(1, 2): "s(time, bs='cr', k=5) + x + site", (1, 3): "1", (2, 3): "time"})
    fit = model.fit(data := in_files(frame, tmp_path, **scheme), **design, **ACCURATE)
    assert_same(fit, model.fit(in_memory(frame, **scheme), **design, **ACCURATE))
    kinds = fit._source(data).at_optimum()[0].shapes[-1].intervals
    assert kinds <= 6 * 2 * 3 * 5  # years, x, sites, pairs of states


def test_no_row_leaves_a_site(frame, client, tmp_path, monkeypatch):
    frame = frame.assign(subject=frame["subject"].map("patient-{}".format))
    names = list(client.run(lambda dask_worker: dask_worker.name).values())
    files = {name: tmp_path / f"{name}.csv" for name in names}
    for name, rows in zip(names, (frame["site"] == "a", frame["site"] != "a"), strict=True):
        frame[rows].to_csv(files[name], index=False)
    received, gather = [], client.gather
    monkeypatch.setattr(client, "gather", lambda x: received.append(y := gather(x)) or y)
    formulas = {(1, 2): "s(time, bs='cr', k=4) + x + site", (1, 3): "1", (2, 3): "1"}
    model = pm.Model(formulas, knots={"time": [0, 2, 4, 6]})
    fit = model.fit(pm.PanelData.from_sites(files, **COLUMNS), client=client, cluster=True, **PAPER)
    expected = model.fit(in_memory(frame), cluster=True, **PAPER)
    # The smooth is centred on thinned times, so its coefficients differ, and its curve does not.
    rates = (x.intensities([1, 3, 5], {"x": 1, "site": "c"}, draws=0) for x in (fit, expected))
    assert_frame_equal(*rates, rtol=1e-4)
    errors = (x.coefficients().query("term == 'x'")["se"] for x in (fit, expected))
    assert_allclose(*errors, rtol=1e-5)
    assert_allclose(*(x.kaplan_meier()["kaplan_meier"].iloc[-1] for x in (fit, expected)))
    assert_frame_equal(*(x.prevalence([2, 4], by="site") for x in (fit, expected)), rtol=1e-4)
    assert_frame_equal(*(x.check_incidence([3], on=(1, 2)) for x in (fit, expected)), rtol=1e-3)
    for refused in (fit.decode, fit.influence, fit.score):
        with pytest.raises(pm.ModelError, match="may leave a site"):
            refused()
    messages = [pickle.dumps(message) for message in received]
    assert len(messages) > 10
    assert not any(b"patient-" in message for message in messages)
    assert max(map(len, messages)) < 8 * len(frame)  # less than one number for each row


def test_the_workers_never_start_r(frame, client, tmp_path):
    ILLNESS.fit(in_files(frame, tmp_path), client=client, preset="accurate", progress=False)
    assert not any(client.run(lambda: "rpy2" in __import__("sys").modules).values())


def test_refusals(frame, client, tmp_path):
    with pytest.raises(pm.DataError, match=r"no Parquet file"):
        pm.PanelData.from_parquet(tmp_path, **COLUMNS)
    data = in_files(frame, tmp_path)
    with pytest.raises(pm.DataError, match="'years'"):
        pm.PanelData.from_parquet(tmp_path, **COLUMNS | {"time": "years"})
    with pytest.raises(pm.ModelError, match="client= is for data in shards"):
        ILLNESS.fit(in_memory(frame), client=client)
    with pytest.raises(pm.ModelError, match=re.escape("takes a distributed.Client")):
        ILLNESS.fit(data, client=2)
    with pytest.raises(pm.ModelError, match="no worker 'Oslo'"):
        ILLNESS.fit(pm.PanelData.from_sites({"Oslo": "a.csv"}, **COLUMNS), client=client)
    with pytest.raises(pm.PymsmgamError, match="height"):
        pm.Model({(1, 2): "height", (1, 3): "1", (2, 3): "1"}).fit(data)
