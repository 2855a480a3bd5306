"""Values that one process keeps in temporary files."""

import tempfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pymsmgam.data import workers

CALLS = [(lambda k=k: (np.full(1000 * k, k), k),) for k in (1, 1, 2, 5, 1, 2)]


@pytest.fixture(autouse=True)
def little_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "MOST_KEPT", 20_000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.mark.parametrize("threads", [1, 2])
def test_they_come_back_whole_and_their_files_go_with_them(threads, tmp_path):
    handles, answers = workers.Local(threads).derive(CALLS)
    assert answers == [1, 1, 2, 5, 1, 2]
    assert len(list(tmp_path.iterdir())) >= 4
    for k in range(len(CALLS)):
        assert_array_equal(handles[k](), np.full(1000 * answers[k], answers[k]))
    del handles
    assert not list(tmp_path.iterdir())


def test_a_file_that_cannot_be_written_is_an_error(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(FileNotFoundError):
        workers.Local().derive(CALLS[:3])
