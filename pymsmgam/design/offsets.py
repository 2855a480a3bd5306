"""Known parts of a log rate, such as a life table's, which need no R and have no coefficient."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.data.columns import Variable
from pymsmgam.design.basis import Basis
from pymsmgam.design.blocks import Block, Formula


@dataclass(frozen=True, eq=False)
class KnownOffset(Basis):
    """It is rebuilt from its component, and so is never saved."""

    needs: tuple[str, ...]
    function: Callable[[Mapping[str, Floats]], Floats | float]

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return self.needs

    @property
    def has_offset(self) -> bool:
        return True

    def matrix(
        self, columns: Mapping[str, Floats], variables: Mapping[str, Variable], n: int
    ) -> tuple[Floats, Floats | None]:
        return np.empty((0, n)), np.zeros(n) + self.function(columns)


def known_block(
    label: str,
    predictors: tuple[int, ...],
    needs: tuple[str, ...],
    function: Callable[[Mapping[str, Floats]], Floats | float],
) -> Block:
    none = np.empty(0)
    basis = KnownOffset({"columns": []}, (), (), (), none, none, none, needs, function)
    formula = Formula("0", needs, False, False)
    return Block(label, formula, predictors, (1.0,) * len(predictors), basis)
