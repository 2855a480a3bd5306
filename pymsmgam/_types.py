"""Type names shared by all layers."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Label: TypeAlias = Hashable
"""A state, subject or factor level, as the user wrote it."""
Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"
Plain: TypeAlias = Any
"""Nested dicts and lists of numpy arrays and tuples of strings: what crosses to and from R."""
