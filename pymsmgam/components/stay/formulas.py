"""What a model's formulas do with the stay."""

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification


def semi_markov(specification: Specification) -> Bools:
    """The states with an exit that depends on the stay."""
    using = (b for b in specification.blocks if specification.duration in b.formula.variables)
    edges = [k for block in using for k in block.predictors]
    return np.isin(np.arange(len(specification.states)), specification.graph.source[edges])


def stay_breaks(design: Design) -> Floats:
    """Stays at which a rate may jump."""
    return design.jumps_in(design.stay)
