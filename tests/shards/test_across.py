"""Sums, quantiles and choices across shards, against those of all the values in one place."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymsmgam.data.workers import Local
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies, places
from pymsmgam.numerics.refinement import Errors
from pymsmgam.shards.tasks import SITE_VALUES, Tasks

SHARDS = st.lists(st.lists(st.integers(-9, 9), max_size=12), min_size=1, max_size=4).filter(any)


def together(work, shards, is_private=False):
    handles = [lambda x=x: np.array(x, dtype=float) for x in shards]
    return Tasks(Local(), is_private).together(work, handles)


@given(SHARDS, st.lists(st.floats(0, 1), min_size=1, max_size=5))
def test_quantiles_are_those_of_numpy(shards, shares):
    for seen in together(Frequencies.of, shards):
        assert_allclose(
            seen.quantiles(shares), np.quantile(np.concatenate(shards), shares), atol=1e-12
        )
        lower = np.quantile(np.concatenate(shards), shares, method="lower")
        assert_array_equal(seen.quantiles(shares, lower=True), lower)


@given(SHARDS)
def test_every_key_has_a_place_of_its_own(shards):
    place = np.concatenate([found for found, _ in together(places, shards)])
    assert_array_equal(np.sort(place), np.arange(len(place)))
    assert_array_equal(np.concatenate(shards)[np.argsort(place)], sorted(np.concatenate(shards)))


@given(SHARDS, st.floats(0.01, 100))
def test_the_worst_terms_are_the_same_in_shards_and_when_counted(shards, allowed):
    def worst(values, weight):
        return Errors.of(weight * values**3, weight).worst(allowed)

    values = np.concatenate(shards)
    expected = worst(values, np.ones(len(values)))
    apart = together(lambda x: worst(x, np.ones(len(x))), shards)
    assert_array_equal(np.concatenate(apart), expected)
    distinct, kind, counts = np.unique(values, return_inverse=True, return_counts=True)
    assert_array_equal(worst(distinct, counts)[kind], expected)
    if abs((values**3).sum()) > allowed:
        assert abs((values[~expected] ** 3).sum()) <= allowed / 2


def test_a_site_sends_few_values_and_their_quantiles_are_close():
    shards = np.random.default_rng(0).exponential(size=(2, 5000))
    seen, shares = together(Frequencies.of, shards, is_private=True)[0], np.linspace(0, 1, 21)
    assert len(seen.values) <= SITE_VALUES
    assert seen.total == shards.size
    ranks = np.searchsorted(np.sort(shards.ravel()), seen.quantiles(shares)) / shards.size
    assert_allclose(ranks, shares, atol=2 / SITE_VALUES)


def test_questions_share_rounds_and_costly_steps_run_once():
    passes, costly = [], []

    def work(values):
        passes.append(1)
        squares = across.once(lambda: costly.append(1) or values**2)
        count, sums = across.together(
            lambda: across.total(len(values)),
            lambda: across.each(lambda x: across.total(x.sum()), [values, squares]),
        )
        return across.largest(np.abs(values - sums[0] / count).max()), sums[1]

    assert together(work, [[1, 2], [9]]) == [(5, 86)] * 2
    assert (len(passes), len(costly)) == (2 * 3, 2)
    assert work(np.array([1, 2, 9])) == (5, 86)


def test_shards_that_fall_out_of_step_give_no_partial_sum():
    def work(values):
        across.total(1)
        return across.total(1) if values[0] else 0

    with pytest.raises(RuntimeError, match="out of step"):
        together(work, [[0], [1]])
