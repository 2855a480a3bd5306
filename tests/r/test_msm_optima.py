"""The optima that msm 1.7 reaches when carefully tuned, from our default starting values."""

import pytest
from support import FOUR_STATES, ILLNESS_DEATH, MISREAD, PROGRESSIVE, model, panel

import pymsmgam as pm


def three(own):
    return own.fit(panel(pm.datasets.cav_illness_death()))


def four(own, **options):
    return own.fit(panel(pm.datasets.load("cav")), **options)


def tied():
    groups = [FOUR_STATES[:2], FOUR_STATES[2:5], FOUR_STATES[5:]]
    return four(model(FOUR_STATES, "0", shared=[pm.Shared("1", on=own) for own in groups]))


def censored():
    frame = pm.datasets.load("cav")
    frame.loc[frame.index[frame["state"] == 4][:50], "state"] = 99
    return model(FOUR_STATES).fit(panel(frame, censored={99: [1, 2, 3]}))


def psor():
    data = pm.PanelData(pm.datasets.load("psor"), subject="ptnum", time="months", state="state")
    shared = ["hieffusn", pm.Shared("ollwsdrt", on=[(1, 2), (2, 3)])]
    return pm.Model({(1, 2): "1", (2, 3): "1", (3, 4): "ollwsdrt"}, shared=shared).fit(data)


def bos():
    frame = pm.datasets.load("bos")
    data = pm.PanelData(frame, subject="ptnum", time="time", state="state", exact_times=True)
    return model([(1, 2), (1, 5), (2, 3), (2, 5), (3, 4), (3, 5), (4, 5)]).fit(data)


OPTIMA = {
    "constant": (2979.543765, lambda: three(model(ILLNESS_DEATH))),
    "covariates": (2893.172464, lambda: three(model(ILLNESS_DEATH, "years + dage + ihd"))),
    "shared": (2916.953291, lambda: three(model(ILLNESS_DEATH, "years", shared="dage + ihd"))),
    "four states": (3968.797881, lambda: four(model(FOUR_STATES))),
    "sex": (3954.777004, lambda: four(model(FOUR_STATES, "sex"))),
    "age": (3933.088347, lambda: four(model(FOUR_STATES, "age"))),
    "tied baselines": (4116.226864, tied),
    "change at five years": (
        3919.9960,
        lambda: four(model(FOUR_STATES, "I(years >= 5)"), grid=[5]),
    ),
    "censored": (3737.628333, censored),
    "psor": (1114.899461, psor),
    "bos": (3025.473165, bos),
    "misclassified": (3951.829199, lambda: four(model(PROGRESSIVE, misclassification=MISREAD))),
}


@pytest.mark.filterwarnings("ignore::pymsmgam.DataWarning")
@pytest.mark.filterwarnings("ignore::pymsmgam.IdentifiabilityWarning")
@pytest.mark.parametrize("name", OPTIMA)
def test_reaches_the_optimum_and_msm_confirms_it(name):
    deviance, fit = OPTIMA[name][0], OPTIMA[name][1]()
    assert fit.converged
    assert -2 * fit.loglik == pytest.approx(deviance, abs=1e-3)
    confirmed = pm.r.compare_with_msm(fit, refit=False)["msm"].item()
    assert confirmed == pytest.approx(-2 * fit.loglik, rel=1e-8)
