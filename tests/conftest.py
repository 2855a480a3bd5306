import os

import pytest
from hypothesis import settings
from support import paper_fit

import pymsmgam as pm

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def cav():
    """The paper's three-state data."""
    return pm.datasets.cav_illness_death()


@pytest.fixture
def cav4():
    return pm.datasets.load("cav")


@pytest.fixture
def fit():
    return paper_fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
