"""A fit in shards against the same fit in memory."""

import os
import pickle
import re
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from components.conformance import ENTRIES, Case
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymsmgam as pm
from pymsmgam.data import workers
from pymsmgam.likelihood import quadrature
from pymsmgam.shards.likelihood import Sharded

COLUMNS = {"subject": "subject", "time": "time", "state": "state", "exact_death": 3}
ILLNESS = pm.Model({(1, 2): "s(time, bs='cr', k=5) + x + site", (1, 3): "z", (2, 3): "1"})
GRID = {"preset": "paper", "progress": False}  # it has no mesh, which each shard refines alone
pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("few_draws"),
]


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def frame():
    """Its last third alone has the level c."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.integers(2, size=600), "z": rng.normal(size=600)})
    people["site"] = np.where(people.index >= 450, "c", rng.choice(["a", "b"], 600))
    people["w"], people["clinic"] = rng.uniform(0.5, 2, 600), rng.integers(24, size=600)
    people["region"] = people["clinic"] % 3
    rates = {(1, 2): lambda t, x: 0.2 * np.exp(np.sin(t) + x["x"] / 2), (1, 3): 0.05, (2, 3): 0.2}
    return pm.simulate(rates, visits=np.arange(7.0), covariates=people, exact_death=3, rng=rng)


def in_files(frame, folder, **options):
    """Three files that part some subjects' rows, and an empty one."""
    folder.mkdir(exist_ok=True)
    cuts = np.flatnonzero(frame["subject"].duplicated())[[len(frame) // 4, len(frame) // 2]]
    for k, rows in enumerate([*np.split(np.arange(len(frame)), cuts), []]):
        frame.iloc[rows].to_parquet(folder / f"{k}.parquet", index=False)
    return pm.PanelData.from_parquet(folder, **COLUMNS, **options)


def assert_same(fit, expected):
    assert fit.converged
    assert list(fit.params.index) == list(expected.params.index)
    assert_allclose(fit.params, expected.params, atol=1e-6)
    assert_allclose(fit.coefficients()["se"], expected.coefficients()["se"], rtol=1e-6)
    assert_allclose(*(x.smooths()["sp"].astype(float) for x in (fit, expected)), rtol=1e-6)
    assert_frame_equal(fit.state_table(), expected.state_table())


@pytest.mark.parametrize("name", ENTRIES)
def test_each_component_agrees_within_the_error_of_its_quadrature(name, client, tmp_path):
    """An error e in log L moves an estimate by at most the root of 2e standard errors."""
    case = Case([name])
    case.size = 70 if name == "subjects" else case.size
    expected = case.model().fit(case.data(case.cohort()), preset="accurate")
    data = in_files(case.cohort(), tmp_path, **case.scheme)
    fit = case.model().fit(data, preset="accurate", client=client)
    error = fit.loglik_error + expected.loglik_error
    assert abs(fit.loglik - expected.loglik) < error < 0.008
    ours, theirs = fit.coefficients(), expected.coefficients()
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < np.sqrt(2 * error) * theirs["se"]).all()
    assert_allclose(ours["se"], theirs["se"], rtol=0.01)
    fit.save(tmp_path / "fit.json", subject_labels=True)
    shares = (
        x.occupancy(0, 4, case.at, draws=0) for x in (pm.load(tmp_path / "fit.json"), expected)
    )
    assert_frame_equal(*shares, atol=1e-3)


@pytest.mark.parametrize("name", ENTRIES)
def test_each_component_agrees_to_six_digits_on_one_quadrature(name, client, tmp_path, monkeypatch):
    """With this tolerance nothing is refined, so the two use the same nodes."""
    monkeypatch.setattr(quadrature, "_TOLERANCE", 20.0)
    case, options = Case([name]), {} if name == "duration" else GRID
    expected = case.model().fit(case.data(case.cohort()), **options)
    data = in_files(case.cohort(), tmp_path, **case.scheme)
    assert_same(case.model().fit(data, client=client, **options), expected)


@pytest.mark.parametrize("shuffled", [False, True])
def test_files_on_a_cluster_give_the_fit_in_memory(frame, client, tmp_path, shuffled):
    data = in_files(frame.sample(frac=1, random_state=0) if shuffled else frame, tmp_path)
    expected = ILLNESS.fit(pm.PanelData(frame, **COLUMNS), **GRID)
    assert_same(ILLNESS.fit(data, client=client, **GRID), expected)


def test_a_dask_frame_is_streamed_through_the_disk(frame, monkeypatch):
    monkeypatch.setattr(workers, "MOST_KEPT", 0)
    fit = ILLNESS.fit(pm.PanelData(dd.from_pandas(frame, npartitions=4), **COLUMNS), **GRID)
    assert_same(fit, ILLNESS.fit(pm.PanelData(frame, **COLUMNS), **GRID))


def test_a_killed_worker_costs_only_time(frame, client, tmp_path, monkeypatch):
    calls, at = [], Sharded.at

    def killing(likelihood, phi):
        calls.append(phi)
        if len(calls) == 3:
            holder = next(iter(client.who_has([likelihood.handles[0].future]).values()))[0]
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        return at(likelihood, phi)

    monkeypatch.setattr(Sharded, "at", killing)
    fit = ILLNESS.fit(in_files(frame, tmp_path), client=client, **GRID)
    client.wait_for_workers(2)
    assert len(calls) > 3
    assert_same(fit, ILLNESS.fit(pm.PanelData(frame, **COLUMNS), **GRID))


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
    expected = ILLNESS.fit(pm.PanelData(frame, weights="w", **COLUMNS), **design, **GRID)
    fit = ILLNESS.fit(in_files(frame, tmp_path, weights="w"), **design, **GRID)
    assert_same(fit, expected)
    assert_allclose(fit.coefficients()["lower"], expected.coefficients()["lower"], atol=1e-5)


@pytest.mark.parametrize("design", [{}, {"cluster": "clinic"}])
def test_rows_that_repeat_are_counted_and_nothing_changes(frame, tmp_path, monkeypatch, design):
    copies = [frame.assign(subject=frame["subject"] + 600 * k) for k in range(12)]
    whole = pd.concat(copies, ignore_index=True).query("state < 3")
    model = pm.Model({(1, 2): "s(time, bs='cr', k=5) + x + site"})
    sizes, of = [], Sharded.of

    def recording(tasks, handles, shapes, *rest):
        sizes.append(sum(shape.intervals for shape in shapes))
        return of(tasks, handles, shapes, *rest)

    monkeypatch.setattr(Sharded, "of", recording)
    monkeypatch.delitem(COLUMNS, "exact_death")
    fit = model.fit(in_files(whole, tmp_path), **design, **GRID)
    assert sizes[0] <= 6 * 2 * 3 * 3  # years, x, sites, pairs of states
    assert_same(fit, model.fit(pm.PanelData(whole, **COLUMNS), **design, **GRID))


def test_checks_and_standardised_quantities(frame, client, tmp_path):
    data, held = in_files(frame, tmp_path), pm.PanelData(frame, **COLUMNS)
    fit, expected = ILLNESS.fit(data, client=client, **GRID), ILLNESS.fit(held, **GRID)
    assert_frame_equal(*(x.prevalence([1, 3], by="x") for x in (fit, expected)), atol=1e-3)
    ours, theirs = (x.check_counts(periods=[2, 4], replicates=0, rng=0) for x in (fit, expected))
    assert ours.table["observed"].sum() == theirs.table["observed"].sum()
    assert_allclose(ours.table["expected"].sum(), theirs.table["expected"].sum())
    assert_frame_equal(
        fit.occupancy(0, 4, pm.Population(data), draws=0),
        expected.occupancy(0, 4, pm.Population(held), draws=0),
        atol=1e-5,
    )
    for refused in (fit.decode, fit.kaplan_meier, lambda: fit.bootstrap(2)):
        with pytest.raises(pm.DataError, match="lie in shards"):
            refused()


def test_the_observed_mix_plots_and_the_report(frame, tmp_path):
    late = frame[(frame["time"] >= frame["subject"] % 4)]
    late = late[late.groupby("subject")["state"].transform("first") < 3]
    model = pm.Model({(1, 2): "s(time, bs='cr', k=4) + x", (1, 3): "1", (2, 3): "1"})
    fit = model.fit(in_files(late, tmp_path / "files"), **GRID)
    expected = model.fit(pm.PanelData(late, **COLUMNS), **GRID)
    asked = {"at": {"x": 1}, "initial": "observed by x", "draws": 0}
    assert_frame_equal(*(x.life_expectancy(2, 6, **asked) for x in (fit, expected)), rtol=1e-5)
    fit.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "lie in shards" not in text
    assert 'alt="Smooth terms"' in text
    assert 'alt="Transition intensities' in text
    with pytest.raises(pm.ModelError, match="first rows in one place"):
        model.fit(in_files(late, tmp_path / "files"), cluster=True).life_expectancy(2, 6, **asked)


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
    fit = model.fit(pm.PanelData.from_sites(files, **COLUMNS), client=client, cluster=True, **GRID)
    expected = model.fit(pm.PanelData(frame, **COLUMNS), cluster=True, **GRID)
    # The smooth is centred on thinned times, so its coefficients differ, and its curve does not.
    rates = (x.intensities([1, 3, 5], {"x": 1, "site": "c"}, draws=0) for x in (fit, expected))
    assert_frame_equal(*rates, rtol=1e-4)
    errors = (x.coefficients().query("term == 'x'")["se"] for x in (fit, expected))
    assert_allclose(*errors, rtol=1e-5)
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
        ILLNESS.fit(pm.PanelData(frame, **COLUMNS), client=client)
    with pytest.raises(pm.ModelError, match=re.escape("takes a distributed.Client")):
        ILLNESS.fit(data, client=2)
    with pytest.raises(pm.ModelError, match="no worker 'Oslo'"):
        ILLNESS.fit(pm.PanelData.from_sites({"Oslo": "a.csv"}, **COLUMNS), client=client)
    with pytest.raises(pm.PymsmgamError, match="height"):
        pm.Model({(1, 2): "height", (1, 3): "1", (2, 3): "1"}).fit(data)
