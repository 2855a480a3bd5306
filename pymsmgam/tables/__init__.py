"""Tables for a paper. Each is a DataFrame of text that saves as HTML, LaTeX or Word."""

from pymsmgam.tables._cohort import cohort
from pymsmgam.tables._data import flow, moves
from pymsmgam.tables._results import expectancies, hazard_ratios
from pymsmgam.tables._table import Table

__all__ = ["Table", "cohort", "expectancies", "flow", "hazard_ratios", "moves"]
