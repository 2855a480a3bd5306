"""The rules that a likelihood has been refined to, and the error that they must keep within."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.observations import Observations
from pymsmgam.likelihood.predictors import Offsets
from pymsmgam.numerics import across
from pymsmgam.numerics.mesh import Mesh

_TOLERANCE = 0.002  # in log L
_ORDINARY = 2500  # intervals; past this the tolerance grows as the sampling error of log L does
MARGIN = 0.75  # a rule that had to change is taken this far within, as the estimate will move
SHRINKING = 1.4  # of a lattice's spacing, in one refinement

Blend: TypeAlias = Sequence[tuple[Floats, Offsets]]
"""Offsets over which an error is averaged, each with its share of every subject."""


@dataclass(frozen=True)
class Quadrature:
    """Enough to build a fit's likelihood again on the same data, with no further refinement."""

    mesh: Mesh | None = None
    sizes: Ints | None = None  # of Gauss rules, as places in `SIZES`
    graded: bool = False  # those rules crowd their nodes at the ends
    spacing: Floats | None = None  # of a lattice
    nodes: tuple[tuple[Floats, Ints], ...] = ()  # of it, each set with the gamma that it served


def tolerance(observations: Observations) -> float:
    """The error in log L that one rule may leave."""
    intervals, unit = across.together(
        lambda: across.total(observations.originals.sum()), lambda: observations.unit
    )
    return float(_TOLERANCE * unit * max(1.0, np.sqrt(intervals / _ORDINARY)))
