"""The only importer of rpy2. R starts at the first `call`, never at import."""

from pymsmgam.rbridge.frames import dataset, from_r_frame, is_r_frame
from pymsmgam.rbridge.session import call, failure, helpers_directory, versions

__all__ = [
    "call",
    "dataset",
    "failure",
    "from_r_frame",
    "helpers_directory",
    "is_r_frame",
    "versions",
]
