"""A fit as an .rds file."""

from os import PathLike
from pathlib import Path

import numpy as np

from pymsmgam import rbridge
from pymsmgam._files import replacing
from pymsmgam.errors import ModelError
from pymsmgam.results.fit import Fit


def export(fit: Fit, path: str | PathLike[str]) -> None:
    """Write a fit for use in R, without Python.

    Parameters
    ----------
    fit : Fit
    path : str or path
        An ``.rds`` file. It holds a list with ``coefficients``, ``covariance``, ``smooths`` (real
        mgcv objects), ``sp``, ``transitions``, and the ``terms`` and ``variables`` that the
        functions in `helper_path` predict from.
    """
    record = fit._record
    design, labels = record.design, record.design.specification.predictors
    design.require_dense("An export to R")
    if any(slot.basis.parts or slot.block.known for slot in design.slots):
        raise ModelError(
            "mgcv cannot predict from pooled bases, a background or a fixed ratio of visit "
            "rates. Use the R package msmgam."
        )
    content = {
        "coefficients": record.theta,
        "covariance": record.posterior.cov,
        "names": tuple(design.names),
        "sp": record.sp,
        "loglik": fit.loglik,
        "edf": fit.edf,
        "time": design.time,
        "states": tuple(map(str, fit.states)),
        "transitions": {
            "from": tuple(str(start) for start, _ in fit.transitions),
            "to": tuple(str(end) for _, end in fit.transitions),
            "label": tuple(fit.transitions.values()),
        },
        "variables": {
            name: {"kind": variable.kind, "levels": variable.r_levels}
            for name, variable in design.variables.items()
        },
        "terms": [
            {
                "recipe": slot.basis.recipe,
                "transitions": tuple(labels[k] for k in slot.block.predictors),
                "multipliers": np.array(slot.block.multipliers),
                "coefficients": tuple(design.names[slot.span]),
            }
            for slot in design.slots
        ],
        "versions": fit.versions,
    }
    with replacing(path) as temporary:
        rbridge.call("export_fit", path=str(temporary), fit=content)


def helper_path() -> Path:
    """The R file that predicts from an exported fit.

    Returns
    -------
    Path
        ``source()`` it in R for ``pymsmgam_intensities(fit, newdata)`` and
        ``pymsmgam_design(fit, newdata)``. It stands alone, so it can be copied anywhere.
    """
    return rbridge.helpers_directory() / "intensities.R"
