"""The mesh, the loop that refines it, and the search for jumps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymsmgam as pm
from pymsmgam.numerics.jumps import jumps_of
from pymsmgam.numerics.mesh import Mesh
from pymsmgam.numerics.refinement import assess_sum, refine


@given(st.integers(0, 1000))
def test_dividing_a_mesh_keeps_each_interval_whole(seed):
    rng = np.random.default_rng(seed)
    start = rng.uniform(0, 5, 6)
    end = start + rng.uniform(0.1, 2, 6)
    mesh = Mesh.between(start, end, rng.integers(6, size=20), rng.uniform(0, 7, 20))
    finer = mesh.divided(parts := rng.integers(1, 5, len(mesh)))
    assert len(finer) == parts.sum()
    assert (finer.length > 0).all()
    same = np.diff(finer.interval) == 0
    assert (finer.left[1:] == finer.right[:-1])[same].all()
    assert_allclose(np.bincount(finer.interval, finer.length), end - start)


def midpoints(mesh, power):
    """The midpoint rule for the integral of t to a power, on each interval."""
    return np.bincount(mesh.interval, ((mesh.left + mesh.right) / 2) ** power * mesh.length)


@pytest.mark.parametrize("power", [-0.5, 0.5, 2])
def test_the_error_is_right_whatever_the_order_of_convergence(power):
    """A halving cuts the error 1.4, 2.8 and 4 times, and never the 16 of a fourth-order rule."""
    end = np.linspace(0.5, 1, 8)

    def assess(mesh):
        def next_changes(some):
            return (midpoints(halved.halved(), power) - midpoints(halved, power))[some]

        changes = midpoints(halved := mesh.halved(), power) - midpoints(mesh, power)
        return assess_sum(changes, np.ones(len(changes)), 0.05 if power < 0 else 1e-3, next_changes)

    first = Mesh(np.arange(8), 0 * end, end)
    mesh, assessment = refine(first, assess, lambda x, rough: x.halved(rough[x.interval]), 20)
    error = abs((midpoints(mesh, power) - end ** (power + 1) / (power + 1)).sum())
    assert not assessment.rough.any()
    assert assessment.error == pytest.approx(error, rel=0.1)


@given(st.lists(st.integers(1, 99), min_size=1, max_size=5, unique=True), st.booleans())
def test_jumps_are_found_on_a_slope_and_between_steps(places, stepwise):
    times = np.sort(places) / 10 + 0.0123

    def function(t):
        return (t[:, None] >= times).sum(axis=1) + (0 if stepwise else np.sin(t))

    assert_allclose(jumps_of(function, 0, 10, stepwise), times, atol=1e-12)


def test_a_smooth_function_has_no_jump_and_an_endless_staircase_is_refused():
    assert not len(jumps_of(np.sqrt, 0, 10))
    with pytest.raises(pm.ModelError, match="jumps more than 400 times"):
        jumps_of(lambda t: np.floor(50 * t), 0, 10)
