"""Working with R: checking a fit against msm, and taking a fit into R."""

from pymsmgam.r._export import export, helper_path
from pymsmgam.r._msm import compare_with_msm

__all__ = ["compare_with_msm", "export", "helper_path"]
