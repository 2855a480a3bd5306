import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet
from scipy.special import factorial

from pymsmgam.numerics import limits
from pymsmgam.numerics.exponential import METHODS, leaking_propagator, propagator
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.integral import with_integral

LENGTHS = np.logspace(-8, 3, 12)
CHAIN = Graph(4, ((0, 1), (1, 2), (2, 3)))


@st.composite
def chains(draw):
    """A graph, with rates that are equal, nearly equal or far apart."""
    size, cyclic = draw(st.integers(2, 6)), draw(st.booleans())
    pairs = [(i, j) for i in range(size) for j in range(size) if i < j or (cyclic and i != j)]
    edges = draw(st.lists(st.sampled_from(pairs), min_size=1, unique=True))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    rates = np.exp(rng.normal(size=len(edges)) * draw(st.sampled_from([0, 1e-9, 1e-4, 1, 3])))
    return Graph(size, tuple(edges)), rates / rates.max()


def check_against_scipy(graph, rates, method):
    rng, rates = np.random.default_rng(0), np.tile(rates[:, None], len(LENGTHS))
    before, after = rng.random((2, graph.n_states, len(LENGTHS)))
    ours = propagator(graph, rates, LENGTHS, method)
    p, (reached, gradient) = ours.matrices(), ours.sensitivity(before, after)
    for n, exposure in enumerate((rates * LENGTHS).T):
        q = graph.generators(exposure[:, None])[:, :, 0]
        # scipy's shortcut for triangular matrices cancels when diagonal entries nearly tie.
        reference = expm_frechet(q, q)[0] if graph.acyclic else expm(q)
        assert_allclose(p[:, :, n], reference, atol=1e-10, rtol=0)
        assert_allclose(reached[:, n], before[:, n] @ reference, atol=1e-10, rtol=0)
        for edge, way in enumerate(graph.generators(np.diag(exposure)).transpose(2, 0, 1)):
            slope = before[:, n] @ expm_frechet(q, way)[1] @ after[:, n]
            assert gradient[edge, n] == pytest.approx(slope, abs=1e-9)


@given(chains(), st.sampled_from(METHODS))
def test_random_graphs_agree_with_scipy(chain, method):
    check_against_scipy(*chain, method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("graph", "rates"),
    [
        (Graph(3, ((0, 1), (0, 2), (1, 2))), [0.25, 0.25, 0.5]),
        (CHAIN, [1.0, 1.0, 1.0]),
        (Graph(3, ((0, 1), (1, 2), (2, 0))), [1.0, 0.9, 0.8]),
    ],
    ids=["q12 + q13 = q23", "equal chain", "cycle"],
)
def test_repeated_and_complex_eigenvalues(graph, rates, method):
    check_against_scipy(graph, np.array(rates), method)
    p = propagator(graph, np.array(rates)[:, None], np.array([2.0]), method).matrices()[:, :, 0]
    assert_allclose(p, expm(2 * graph.generators(np.array(rates)[:, None])[:, :, 0]), atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_tiny_probabilities_keep_relative_accuracy(method):
    lengths = np.array([1e-8, 1e-4, 1.0, 500.0])
    p = propagator(CHAIN, np.ones((3, 4)), lengths, method).matrices()
    for jumps in range(3):
        assert_allclose(
            p[0, jumps], lengths**jumps * np.exp(-lengths) / factorial(jumps), rtol=1e-10
        )
    unequal = propagator(CHAIN, np.array([[1.0], [2.0], [3.0]]), np.array([1e-9]), method)
    assert unequal.matrices()[0, 3, 0] == pytest.approx(1e-27, rel=1e-8, abs=0)


def test_a_large_batch_equals_its_members():
    rng, graph = np.random.default_rng(1), Graph(6, tuple((i, (i + 1) % 6) for i in range(6)))
    rates, lengths = rng.random((6, 9000)), rng.exponential(3, 9000)
    whole = propagator(graph, rates, lengths).matrices()
    assert_allclose(
        whole[:, :, ::500],
        propagator(graph, rates[:, ::500], lengths[::500]).matrices(),
        atol=1e-13,
    )


@given(chains(), st.sampled_from([0.0, 0.3]), st.sampled_from([1e-6, 0.7, 200.0]))
def test_integral_agrees_with_an_augmented_exponential(chain, decay, length):
    graph, rates = chain
    size, exposure = graph.n_states, rates[:, None] * length
    p, mean = with_integral(graph, exposure, np.array([decay]))
    q = graph.generators(exposure)[:, :, 0] - decay * np.eye(size)
    block = np.block([[q, np.eye(size)], [np.zeros((size, 2 * size))]])
    assert_allclose(
        np.hstack([p[:, :, 0], mean[:, :, 0]]), expm_frechet(block, block)[0][:size], atol=1e-10
    )


@given(chains())
def test_limit_is_the_far_future(chain):
    graph, rates = chain[0], np.maximum(chain[1], 0.1)[:, None]
    far = propagator(graph, rates, np.array([1e9]), "series").matrices()
    assert_allclose(limits.eventual(graph, rates), far, atol=1e-8)


@given(st.integers(2, 5), st.integers(0, 10_000), st.sampled_from([1e-6, 0.1, 3, 300, 1e6]))
def test_the_polynomial_in_q_keeps_the_relative_accuracy_of_the_series(living, seed, scale):
    rng = np.random.default_rng(seed)
    ring = {(i, (i + 1) % living) for i in range(living)} | {(0, living)}
    others = {(i, j) for i in range(living) for j in range(living + 1) if i != j}
    graph = Graph(
        living + 1, tuple(sorted(ring | {x for x in sorted(others) if rng.random() < 0.3}))
    )
    rates = np.exp(rng.normal(size=(len(graph.edges), 6)))
    rates[:, 0] = 1  # repeated and complex eigenvalues
    rates[graph.target == living] /= max(scale, 1)
    arguments = graph, rates, np.full(6, float(scale))
    ours, series = (
        leaking_propagator(*arguments, x, np.zeros(6, bool)) for x in ("auto", "series")
    )
    assert_allclose(ours.matrices(), series.matrices(), rtol=1e-9)
    before, after = np.eye(living)[rng.integers(living, size=(2, 6))].transpose(0, 2, 1)
    (reached, gradient), (wanted, slopes) = (x.sensitivity(before, after) for x in (ours, series))
    value = (wanted * after).sum(axis=0)
    assert_allclose(reached, wanted, rtol=1e-9)
    assert_allclose(gradient / value, slopes / value, atol=1e-8)
