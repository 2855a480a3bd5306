"""Multistate Markov models with penalised-spline hazards, for interval-censored panel data.

The public interface is the names in ``__all__`` here and in the modules `datasets`, `plot`,
`tables` and `r`. Every other module is internal. Importing the package starts neither R nor
matplotlib.
"""

from pymsmgam import datasets, plot, r, tables
from pymsmgam._version import __version__
from pymsmgam.components.background.arguments import Background, LifeTable
from pymsmgam.components.entry.arguments import Entry
from pymsmgam.components.first_state import Initial
from pymsmgam.components.outcomes.arguments import Outcome
from pymsmgam.components.priors.arguments import Prior
from pymsmgam.components.subjects.arguments import Frailty, Stayers
from pymsmgam.components.visits.arguments import Visits
from pymsmgam.components.visits.check import VisitCheck
from pymsmgam.data.event_histories import from_event_times, from_msdata, from_start_stop
from pymsmgam.data.illness_death import from_illness_death
from pymsmgam.data.panel import PanelData
from pymsmgam.data.waves import from_waves
from pymsmgam.design.arguments import Shared
from pymsmgam.diagnostics.counts import CountCheck
from pymsmgam.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    IdentifiabilityWarning,
    ModelError,
    OptimumWarning,
    PymsmgamError,
    PymsmgamWarning,
    RError,
)
from pymsmgam.io.files.table import read_table
from pymsmgam.likelihood.replicate_weights import Replicates
from pymsmgam.model import Model
from pymsmgam.model.cross_validation import cross_validate
from pymsmgam.model.power import TimeIn, power
from pymsmgam.model.study_design import Design
from pymsmgam.prediction.at import Population, Rising, Steps
from pymsmgam.results.comparison import compare_fits
from pymsmgam.results.fit import Fit, load
from pymsmgam.results.matrices import DesignMatrices
from pymsmgam.results.pooling import pool
from pymsmgam.results.summary import Summary
from pymsmgam.simulation.cohort import simulate

__all__ = [
    "ApproximationWarning",
    "Background",
    "ConvergenceWarning",
    "CountCheck",
    "DataError",
    "DataWarning",
    "Design",
    "DesignMatrices",
    "Entry",
    "ExtrapolationWarning",
    "Fit",
    "Frailty",
    "IdentifiabilityWarning",
    "Initial",
    "LifeTable",
    "Model",
    "ModelError",
    "OptimumWarning",
    "Outcome",
    "PanelData",
    "Population",
    "Prior",
    "PymsmgamError",
    "PymsmgamWarning",
    "RError",
    "Replicates",
    "Rising",
    "Shared",
    "Stayers",
    "Steps",
    "Summary",
    "TimeIn",
    "VisitCheck",
    "Visits",
    "__version__",
    "compare_fits",
    "cross_validate",
    "datasets",
    "from_event_times",
    "from_illness_death",
    "from_msdata",
    "from_start_stop",
    "from_waves",
    "load",
    "plot",
    "pool",
    "power",
    "r",
    "read_table",
    "simulate",
    "tables",
]
