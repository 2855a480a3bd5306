"""Plots of a fit. Each takes matplotlib axes to draw on, or makes them, and returns them.

matplotlib is imported at the first plot, and its settings are left alone.
"""

from pymsmgam.plot._checks import aalen_johansen, incidence, prevalence, survival
from pymsmgam.plot._curves import intensities, occupancy, transition_probabilities
from pymsmgam.plot._diagram import state_diagram
from pymsmgam.plot._expectancies import decomposition, expectancies
from pymsmgam.plot._forecasts import calibration, forecast
from pymsmgam.plot._outcomes import pseudo_residuals, subject
from pymsmgam.plot._power import power
from pymsmgam.plot._stays import intensities_by_stay
from pymsmgam.plot._subjects import subject_effects
from pymsmgam.plot._terms import forest, smooths
from pymsmgam.plot._visits import visit_rates

__all__ = [
    "aalen_johansen",
    "calibration",
    "decomposition",
    "expectancies",
    "forecast",
    "forest",
    "incidence",
    "intensities",
    "intensities_by_stay",
    "occupancy",
    "power",
    "prevalence",
    "pseudo_residuals",
    "smooths",
    "state_diagram",
    "subject",
    "subject_effects",
    "survival",
    "transition_probabilities",
    "visit_rates",
]
