import gc
import os
import signal
from functools import cache

import pytest
from hypothesis import settings
from support import paper_fit

import pymsmgam as pm
from pymsmgam.diagnostics import likelihood_draws
from pymsmgam.inference import sampling

os.environ["MPLBACKEND"] = "agg"
# A shell starts a background job deaf to Ctrl-C, and the tests' children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share cached fits go to one worker: those of a file, or of a conformance case.

    The R package's tests are long, so they go first, and no worker is left alone with them.
    """
    items.sort(key=lambda item: item.path.stem != "test_r_package")
    for item in items:
        case = (
            item.callspec.id
            if item.path.stem == "test_conformance" and hasattr(item, "callspec")
            else ""
        )
        item.add_marker(pytest.mark.xdist_group(item.path.stem + case))


def pytest_collection_finish():
    """Spare the collector from walking every imported library again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@cache
def loaded(loader, *arguments):
    return loader(*arguments)


@pytest.fixture
def cav():
    """The paper's three-state data."""
    return loaded(pm.datasets.cav_illness_death).copy()


@pytest.fixture
def cav4():
    return loaded(pm.datasets.load, "cav").copy()


@pytest.fixture
def fit():
    return paper_fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def few_draws(monkeypatch):
    """For tests of how the parts join, in which the accuracy of limits plays no part."""
    monkeypatch.setattr(likelihood_draws, "WORK", 0)
    monkeypatch.setattr(likelihood_draws, "_FEWEST", 10)
    monkeypatch.setattr(sampling, "_BATCH", 16)
