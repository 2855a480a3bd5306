"""A large fit that starts from one shard ends where it would have without."""

import numpy as np
import pytest
from components.conformance import ENTRIES, Case
from numpy.testing import assert_allclose
from shards.dealing import COLUMNS, cohort

import pymsmgam as pm
from pymsmgam.shards import fitting


def both_fits(frame, model, folder, monkeypatch, scheme=None, **options):
    """The start that was found, and the fits with it and without. Six files count as large data."""
    for k, subjects in enumerate(np.array_split(frame["subject"].unique(), 6)):
        frame[frame["subject"].isin(subjects)].to_parquet(folder / f"{k}.parquet", index=False)
    data = pm.PanelData.from_parquet(folder, **COLUMNS | (scheme or {}))
    starts, found = [], fitting.head_start
    monkeypatch.setattr("pymsmgam.shards.tasks.MOST_ROWS", 100)
    monkeypatch.setattr(fitting, "head_start", lambda *x: starts.append(found(*x)) or starts[0])
    fit = model.fit(data, progress=False, **options)
    monkeypatch.setattr(fitting, "head_start", lambda *_: None)
    return starts[0], fit, model.fit(data, progress=False, **options)


def test_it_saves_steps_and_changes_no_estimate(tmp_path, monkeypatch):
    model = pm.Model({(1, 2): "s(time, bs='cr', k=5) + x", (1, 3): "z", (2, 3): "1"})
    start, fit, expected = both_fits(cohort(12_000), model, tmp_path, monkeypatch)
    assert start is not None
    assert fit.converged
    assert fit.evaluations < expected.evaluations
    assert_allclose(fit.params, expected.params, atol=1e-6, rtol=0)


def test_a_shard_that_lacks_a_level_gives_no_start(tmp_path, monkeypatch):
    model = pm.Model({(1, 2): "site", (1, 3): "z", (2, 3): "1"})
    frame = cohort(3000)
    files = np.array_split(frame["subject"].unique(), 6)
    frame = frame.assign(site=frame["subject"].isin(np.concatenate(files[:3])).astype(str))
    start, fit, _ = both_fits(frame, model, tmp_path, monkeypatch)
    assert start is None
    assert fit.converged


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ENTRIES)
def test_each_component_reaches_the_same_maximum(name, tmp_path, monkeypatch):
    """The start is taken however little these small shards say."""
    monkeypatch.setattr("pymsmgam.shards.head_start._WIDEST", np.inf)
    case = Case([name])
    start, fit, expected = both_fits(
        case.cohort(), case.model(), tmp_path, monkeypatch, case.scheme, preset="accurate"
    )
    assert (start is None) == (name == "subjects")  # that one starts from its pilot
    assert fit.converged
    assert abs(fit.loglik - expected.loglik) <= fit.loglik_error + expected.loglik_error + 1e-6
