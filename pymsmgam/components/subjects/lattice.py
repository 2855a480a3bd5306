"""Nodes for each subject's integral: a lattice in z, of which only the likely part is used.

The trapezoid rule on an even lattice converges geometrically for a smooth density, however skewed
and with any number of peaks (Trefethen and Weideman, 2014, SIAM Review 56:385). A node is one
integer, which packs its subject, its place along up to two effects, and whether it is a stayer.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.numerics.mesh import ranges

FIRST_SPACING = 0.9
_REACH = 2047  # places on either side of zero
_WIDTH = 2 * _REACH + 2
_STRIDES = np.array([2 * _WIDTH, 2])


@dataclass(frozen=True)
class Lattice:
    spacing: Floats  # (effects, subjects)
    active: Bools  # the effects that are not held at zero
    stayers: bool

    def subject(self, nodes: Ints) -> Ints:
        return nodes // (2 * _WIDTH**2)

    def stayer(self, nodes: Ints) -> Ints:
        return nodes % 2

    def places(self, nodes: Ints) -> Ints:
        return nodes // _STRIDES[: len(self.spacing), None] % _WIDTH - _REACH

    def z(self, nodes: Ints) -> Floats:
        return self.places(nodes) * self.spacing[:, self.subject(nodes)]

    def log_weights(self, nodes: Ints, z: Floats) -> Floats:
        spacing = self.spacing[:, self.subject(nodes)]
        return (np.log(spacing / np.sqrt(2 * np.pi)) - z**2 / 2)[self.active].sum(axis=0)

    def at(self, subject: Ints, z: Floats, stayer: Ints | int = 0) -> Ints:
        """The nodes nearest to some points."""
        places = np.zeros((2, len(subject)), dtype=np.int64)
        places[: len(z)] = np.round(z / self.spacing[:, subject]) * self.active[:, None]
        return (
            subject.astype(np.int64) * 2 * _WIDTH**2
            + _STRIDES @ (np.clip(places, -_REACH, _REACH) + _REACH)
            + stayer
        )

    def around(self, nodes: Ints, steps: int = 1) -> Ints:
        """These nodes, those within some steps along each effect, and their twins in the other
        class.
        """
        near = [nodes, nodes ^ 1][: 1 + self.stayers]
        for j, step in product(np.flatnonzero(self.active), range(1, steps + 1)):
            inside = nodes[np.abs(self.places(nodes)[j]) + step <= _REACH]
            near += [inside + step * _STRIDES[j], inside - step * _STRIDES[j]]
        return np.unique(np.concatenate(near))

    def across(self, nodes: Ints, j: int, limit: float) -> Ints:
        """Whole lines along one effect, through some nodes, out to a limit of z."""
        reach = np.minimum(limit / self.spacing[j, self.subject(nodes)], _REACH).astype(np.intp)
        centres = nodes - self.places(nodes)[j] * _STRIDES[j]
        return np.unique(
            centres.repeat(2 * reach + 1) + ranges(-reach, 2 * reach + 1) * _STRIDES[j]
        )

    def layers(self, nodes: Ints) -> list[Ints]:
        """Sets of places among some sorted nodes, with at most one for each subject."""
        subject = self.subject(nodes)
        rank = np.arange(len(nodes)) - np.searchsorted(subject, subject)
        order = np.argsort(rank, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(rank[order])) + 1) if len(nodes) else []
