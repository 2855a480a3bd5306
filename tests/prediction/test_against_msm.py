"""Each quantity under constant rates, against msm's own functions at the same rates."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FOUR_STATES, generator, in_r, model, panel, square

import pymsmgam as pm


@cache
def both():
    frame = pm.datasets.load("cav")
    fit = model(FOUR_STATES).fit(panel(frame))
    q = generator(FOUR_STATES, np.exp(fit.params), 4)
    theirs = in_r(
        f"""
        m <- msm::msm(state ~ years, PTNUM, d, matrix(c{tuple(q.T.ravel().tolist())}, 4),
            deathexact = 4, fixedpars = TRUE)
        each <- function(f, ...) t(sapply(1:3, function(i) f(m, start = i, ...)))
        seen <- msm::prevalence.msm(m, times = c(0, 2, 5, 10))
        lapply(list(
            p = msm::pmatrix.msm(m, 5), sojourn = unlist(msm::sojourn.msm(m, ci = "none")),
            time = each(msm::totlos.msm, tot = 10), life = each(msm::totlos.msm),
            discounted = each(msm::totlos.msm, tot = 10, discount = 0.03),
            passage = msm::ppass.msm(m, tot = 10), wait = msm::efpt.msm(m, tostate = 4),
            either = msm::efpt.msm(m, tostate = 3:4), never = msm::efpt.msm(m, tostate = 3),
            visits = each(msm::envisits.msm, tot = 10),
            observed = seen$Observed[, 1:4], expected = seen$Expected[, 1:4]
        ), function(x) as.numeric(t(unclass(x))))
        """,
        d=frame.drop(columns="pdiag"),
    )
    return fit, theirs


def living(table):
    return square(table)[:3].ravel()


QUANTITIES = {
    "p": lambda fit: fit.transition_probabilities(1, 6, draws=0)["estimate"],
    "sojourn": lambda fit: fit.sojourn_times(0, draws=0)["estimate"],
    "time": lambda fit: living(fit.time_in_states(0, 10, draws=0)),
    "life": lambda fit: living(fit.time_in_states(0, np.inf, draws=0)),
    "discounted": lambda fit: living(fit.time_in_states(0, 10, discount=0.03, draws=0)),
    "passage": lambda fit: fit.passage_probabilities(0, 10, draws=0)["estimate"],
    "wait": lambda fit: fit.first_passage_times(0, to=4, draws=0)["estimate"],
    "either": lambda fit: fit.first_passage_times(0, to=[3, 4], draws=0)["estimate"],
    "never": lambda fit: fit.first_passage_times(0, to=3, draws=0)["estimate"],
    "visits": lambda fit: living(fit.expected_visits(0, 10, draws=0)),
    "observed": lambda fit: fit.prevalence([0, 2, 5, 10])["observed"],
    "expected": lambda fit: fit.prevalence([0, 2, 5, 10])["expected"],
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_equals_msm(name):
    fit, theirs = both()
    assert_allclose(QUANTITIES[name](fit), theirs[name], rtol=1e-4, atol=1e-12)


def test_life_expectancy_is_the_wait_for_death():
    fit, theirs = both()
    assert_allclose(fit.life_expectancy(0, draws=0)["estimate"], theirs["wait"][:3], rtol=1e-10)
