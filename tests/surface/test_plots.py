"""Plots draw the fit's own numbers, under the user's labels."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import AT, FOUR_STATES, ILLNESS_DEATH, model, panel

import pymsmgam as pm


def texts(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return {item.get_text() for item in figure.findobj(plt.Text)}


def test_intensities_have_curves_bands_and_a_rug(fit):
    axes = pm.plot.intensities(fit, at=AT, rng=0)
    assert [ax.get_title() for ax in axes] == ["1 → 2", "1 → 3", "2 → 3"]
    for place, ax in enumerate(axes):
        times, curve = ax.lines[0].get_data()
        times, curve = times[np.isfinite(curve)], curve[np.isfinite(curve)]
        assert len(times) > 50
        with warnings.catch_warnings(action="ignore", category=pm.ExtrapolationWarning):
            assert_allclose(curve, fit.intensities(times, AT, draws=0)["estimate"][place::3])
        assert len(ax.collections) == 2
        assert max(curve) < ax.get_ylim()[1] < 2.5 * max(curve)  # wide tails do not flatten it


def test_fits_and_profiles_are_overlaid(fit, cav):
    fits = {"spline": fit, "linear": model(ILLNESS_DEATH, "years", shared="ihd").fit(panel(cav))}
    given = plt.subplots(1, 3)[1]
    axes = pm.plot.intensities(fits, {"dage": 26, "ihd": [0, 1]}, axes=given, draws=0, log=True)
    assert list(axes) == list(given)
    assert {"spline, ihd = 0", "linear, ihd = 1"} <= texts(axes)
    with pytest.raises(pm.ModelError, match="3 panels"):
        pm.plot.intensities(fit, AT, axes=given[:2])


def test_probabilities_occupancy_and_survival(fit):
    matrix = fit.transition_matrix(0, 5, AT)
    axes = pm.plot.transition_probabilities(fit, 0, 5, AT, draws=20, rng=0)
    assert_allclose([line.get_ydata()[-1] for line in axes[0].lines], matrix.loc[1], atol=1e-6)
    layer = pm.plot.occupancy(fit, 0, 5, AT).collections[0].get_paths()[0].vertices
    assert layer[layer[:, 0] == 5, 1].max() == pytest.approx(matrix.loc[1, 1], abs=1e-6)
    (curve,) = pm.plot.survival(fit, 0, 5, AT, from_state=2, draws=0).lines
    assert curve.get_ydata()[-1] == pytest.approx(matrix.loc[2, 2], abs=1e-6)


def test_checks_diagram_and_forest(fit):
    assert_allclose(pm.plot.survival(fit).lines[0].get_ydata(), fit.kaplan_meier()["kaplan_meier"])
    assert_allclose(
        pm.plot.prevalence(fit)[1].lines[1].get_ydata(), fit.prevalence()["observed_share"][1::3]
    )
    assert {"223", "136", "105", "1\n1,314 stayed"} <= texts(pm.plot.state_diagram(fit))
    assert "1.32 (1.09 to 1.59)" in texts(pm.plot.forest(fit))


def test_an_unidentified_effect_does_not_stretch_the_forest(cav4):
    with pytest.warns(pm.IdentifiabilityWarning):
        ax = pm.plot.forest(model(FOUR_STATES, "sex").fit(panel(cav4)))
    assert "not identified" in texts(ax)
    assert ax.get_xlim()[1] < 100


def test_every_kind_of_smooth_is_drawn(cav):
    frame = cav.assign(group=np.array(list("ab"))[cav["PTNUM"] % 2])
    formulas = {
        (1, 2): "te(years, dage, k=3)",
        (1, 3): "s(group, bs='re')",
        (2, 3): "s(years, by=group, k=4)",
    }
    fit = pm.Model(formulas).fit(panel(frame), sp=[1.0] * 5)
    surface, levels, _, curve = pm.plot.smooths(fit)
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("years", "dage")
    assert_allclose(levels.lines[1].get_ydata(), fit.params.filter(like="s(group)"))
    rows = frame.assign(group="b", years=curve.lines[1].get_xdata()[-1]).iloc[:1]
    x = fit.design(rows).X["2-3"].filter(like="groupb").iloc[0]
    assert curve.lines[1].get_ydata()[-1] == pytest.approx(x @ fit.params[x.index])


def test_labels_are_not_read_as_mathematics(cav):
    names = {1: r"$\nope$", 2: "_ill", 3: "dead"}
    frame = cav.assign(state=cav["state"].map(names)).rename(columns={"dage": "$^$"})
    own = model(
        [(names[i], names[j]) for i, j in ILLNESS_DEATH], shared="ihd:`$^$` + s(`$^$`, k=4)"
    )
    fit, at = own.fit(panel(frame, exact_death="dead")), {"$^$": 30, "ihd": 1}
    for draw in (pm.plot.intensities, pm.plot.transition_probabilities, pm.plot.occupancy):
        assert any("_ill" in text for text in texts(draw(fit, at=at)))
    for draw in (pm.plot.prevalence, pm.plot.state_diagram, pm.plot.forest, pm.plot.smooths):
        assert any(r"\$" in text for text in texts(draw(fit)))
