"""Every entry and every pair of the conformance suite, in shards and in memory."""

import pytest
from components.conformance import EVERY, PAIRS, Case
from pandas.testing import assert_frame_equal
from shards.dealing import assert_same, both

import pymsmgam as pm

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::UserWarning")]
OF_ALL = {
    "influence": lambda fit, data: fit.influence(data),
    "prevalence": lambda fit, data: fit.prevalence([2, 4], data=data),
    "population": lambda fit, data: fit.occupancy(0, 4, pm.Population(data), draws=0),
}
OF_EACH = {  # each shard refines its own quadrature for these
    "check_incidence": lambda fit, data: fit.check_incidence(2, on=[(1, 2)], data=data),
    "decode": lambda fit, data: fit.decode(data),
    "forecast": lambda fit, data: fit.forecast([1], data=data, draws=0),
    "score": lambda fit, data: fit.score(data=data, landmarks=1.5, horizons=2, replicates=0),
}


def fits_of(name, folder, **options):
    case = Case(name.split("+"))
    return both(case.model(), case.cohort(), folder, case.scheme, **options)


@pytest.mark.parametrize("name", [*EVERY, *map("+".join, PAIRS)])
def test_the_fit_and_its_answers_are_those_in_memory(name, tmp_path):
    """Shards do not keep the fit's quadrature, so their answers are those of a loaded fit."""
    ours, theirs = fits_of(name, tmp_path)
    assert_same(ours, theirs)
    theirs.save(tmp_path / "fit.json", subject_labels=True)
    joined = (ours, ours._data), (pm.load(tmp_path / "fit.json"), theirs._data)
    for questions, allowed in ((OF_ALL, 1e-6), (OF_EACH, max(theirs.loglik_error, 1e-6))):
        for question, ask in questions.items():
            assert_frame_equal(*(ask(*x) for x in joined), rtol=1e-5, atol=allowed, obj=question)


@pytest.mark.parametrize("name", EVERY)
def test_robust_errors_are_those_in_memory(name, tmp_path):
    assert_same(*fits_of(name, tmp_path, cluster=True))
