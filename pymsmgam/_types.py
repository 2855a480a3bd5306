"""Type names shared by all layers."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = Ints | Bools | slice
"""Picks some entries of an array."""
Label: TypeAlias = Hashable
"""A state, subject or factor level, as the user wrote it."""
State = TypeVar("State", bound=Label)
"""A label in a caller's mapping, whose keys may be of any one narrower type."""
Pair: TypeAlias = tuple[Label, Label]
"""A transition, or a true state and its reading."""
Labels: TypeAlias = Label | Iterable[Label]
Shares: TypeAlias = Label | Mapping[Label, float]
"""One state, or a share for each."""
Times: TypeAlias = ArrayLike
"""One time, or a flat list of them."""
VisitTimes: TypeAlias = Sequence[float] | Sequence[ArrayLike] | Floats
"""Times for everyone, or for each subject."""
Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"
Plain: TypeAlias = Any
"""Nested dicts and lists of numpy arrays and tuples of strings: what crosses to and from R."""
Copies: TypeAlias = Ints | Floats  # of each subject in a resample; a survey design scales them
