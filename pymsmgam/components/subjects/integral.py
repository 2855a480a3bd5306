"""Each subject's likelihood, integrated over their unseen effects.

With the share p of stayers and the likelihood L(z, c) of a subject with effects z in class c,

    L = integral of [(1 - p) L(z, mover) + p L(z, stayer)] phi(z) dz.

The score is the posterior mean of the scores given z and c (Fisher's identity), and the information
is the posterior mean of theirs less the posterior variance of those scores (Louis, 1982, JRSS B
44:226). One call of the inner likelihood serves a *layer*: one node for every subject.

Here a subject is a whole person. The inner likelihood may hold them as several stretches of
follow-up, whose terms are added before the integral is taken.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import special

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.components.subjects.effects import Effects
from pymsmgam.components.subjects.lattice import Lattice
from pymsmgam.data.columns import changes
from pymsmgam.likelihood.chunks import DIFFERENCE_STEP
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.numerics import across

_GROWS, _KEPT = 2e-5, 2e-6  # posterior weights at which a node needs neighbours, and keeps them
_NEGLIGIBLE = 2e-6  # a layer with no greater weight adds nothing to the information
_MOST_ROUNDS, _MOST_STEPS = 14, 16
_REMEMBERED, _SAME_POINT = 3, 1e-9
_WASTEFUL, _MOST_SUBSETS = 1.6, 8  # rows computed for each one wanted; subsets kept to avoid that
_FEW_ROWS = 800  # they cost no more than fewer would
SCANNED = 4.6  # in z


@dataclass(frozen=True)
class Weighed:
    """Nodes in order, with their posterior weights."""

    nodes: Ints
    weights: Floats
    logliks: Floats  # of each subject


class SubjectIntegral:
    """The one `Chunk` of a mixture. It starts from the nodes that served at a nearby ``gamma``."""

    def __init__(
        self,
        inner: PanelLikelihood,
        effects: Effects,
        subject: Predictors,
        lattice: Lattice,
        shifts: Floats,
        person: Ints,
    ) -> None:
        """``person`` numbers, from zero and in order, the owner of each inner subject."""
        self.inner, self.effects, self.subject, self.lattice = inner, effects, subject, lattice
        self._shifts, self._inner_size = shifts, shifts.shape[1]
        self._person, self._heads = person, np.flatnonzero(changes(person))
        self.index = np.flatnonzero(inner.observations.first)[self._heads]
        self.count, self.weight = len(self._heads), inner.observations.weight[self.index]
        self.size = self._inner_size + subject.size
        self.held: Mapping[int, float] = {}
        self.known: list[tuple[Floats, Ints]] = []
        self._rows = np.bincount(person[inner.observations.subject])
        self._subsets: list[tuple[Bools, PanelLikelihood]] = []

    def parameters(self, gamma: Floats) -> Floats:
        parameters = self.effects.parameters(self.subject.values(gamma[self._inner_size :]))
        for place, value in self.held.items():
            parameters[place] = value
        return parameters

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        return self.weighed(gamma, offsets).logliks

    def terms(
        self, gamma: Floats, offsets: Offsets, nodes: Ints | None = None
    ) -> tuple[Floats, Floats]:
        sums = _Sums(self.count, self._inner_size + len(self.effects.fixed))
        logliks = self.weighed(gamma, offsets, sums, nodes).logliks
        scores = sums.mean().T
        gradient = scores[self._inner_size :]
        gradient[-1] -= special.expit(self.parameters(gamma)[-1])
        gradient[list(self.held)] = 0
        return logliks, np.vstack(
            [scores[: self._inner_size], self.subject.scores(gradient[self.effects.estimated])]
        )

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        """The rows of the effects' few coefficients come from differences of the score."""
        size, weighed = self._inner_size, self.weighed_once(gamma, offsets)
        means = np.zeros((self.count, size))
        curvature = np.zeros((self.size, self.size))
        least = _NEGLIGIBLE / (20 if self.lattice.active.sum() > 1 else 1)
        for share, whole in self.layered(weighed, gamma, offsets, least):
            shifted = self._covering(np.flatnonzero(share)).shifted(whole.offsets)
            by_stretch = (weight * share)[self._person]
            curvature[:size, :size] += shifted.weighted_information(gamma[:size], by_stretch)
            scores = self._joined(shifted.subject_terms(gamma[:size], shifted.offsets)[1])
            scores = np.where(share[:, None] > 0, scores, 0)
            curvature[:size, :size] -= (scores.T * (weight * share)) @ scores
            means += scores * share[:, None]
        curvature[:size, :size] += (means.T * weight) @ means
        # Both ends of a difference need the same nodes, or it would magnify the lattice's error.
        base = self.terms(gamma, offsets, weighed.nodes)[1] @ weight
        for k in range(size, self.size):
            moved = gamma + DIFFERENCE_STEP * (np.arange(self.size) == k)
            change = self.terms(moved, offsets, weighed.nodes)[1] @ weight - base
            curvature[k] = curvature[:, k] = -change / DIFFERENCE_STEP
        return curvature

    def layered(
        self, weighed: Weighed, gamma: Floats, offsets: Offsets, least: float
    ) -> Iterator[tuple[Floats, PanelLikelihood]]:
        """The inner likelihood at each layer, with the posterior weight of each subject there.

        The first layer has every subject's likeliest node, the second their next, and so on. Layers
        in which no weight is above ``least`` are left out.
        """
        subject, parameters = self.lattice.subject(weighed.nodes), self.parameters(gamma)
        order = np.lexsort((-weighed.weights, subject))
        layers = [order[x] for x in self.lattice.layers(weighed.nodes)]
        layers = layers[: across.largest(sum(weighed.weights[x].max() > least for x in layers))]
        used = np.concatenate(layers)
        totals = np.bincount(subject[used], weighed.weights[used])
        for layer in layers:
            share = np.zeros(self.count)
            share[subject[layer]] = (
                np.where((x := weighed.weights[layer]) > 1e-12, x, 0) / totals[subject[layer]]
            )
            nodes = weighed.nodes[layer]
            yield (
                share,
                self.inner.shifted(
                    self._offsets(parameters, nodes, self.lattice.z(nodes), offsets)
                ),
            )

    def weighed(
        self,
        gamma: Floats,
        offsets: Offsets,
        sums: "_Sums | None" = None,
        nodes: Ints | None = None,
    ) -> Weighed:
        """Add nodes until every likely one has all its neighbours."""
        lattice, nodes = self.lattice, self._start(gamma) if nodes is None else nodes
        logs = self.log_joint(nodes, gamma, offsets, sums)
        for attempt in range(_MOST_ROUNDS):
            weighed = self.normalised(nodes, logs)
            likely = nodes[weighed.weights > _GROWS]
            added = np.setdiff1d(lattice.around(likely), nodes, assume_unique=True)
            if not len(added) or attempt == _MOST_ROUNDS - 1:
                break
            if attempt:  # a posterior that has moved far is followed in longer strides
                far = np.isin(lattice.subject(likely), lattice.subject(added))
                near = lattice.around(
                    likely[far], min(2**attempt, _MOST_STEPS) // lattice.active.sum().clip(1)
                )
                added = np.setdiff1d(near, nodes, assume_unique=True)
            nodes, logs = (
                np.r_[nodes, added],
                np.r_[logs, self.log_joint(added, gamma, offsets, sums)],
            )
            order = np.argsort(nodes)
            nodes, logs = nodes[order], logs[order]
        if np.isfinite(weighed.logliks).all():
            kept = np.intersect1d(
                nodes, lattice.around(nodes[weighed.weights > _KEPT]), assume_unique=True
            )
            self.known = [*self.known[1 - _REMEMBERED :], (gamma, kept)]
        return weighed

    def weighed_once(self, gamma: Floats, offsets: Offsets, nodes: Ints | None = None) -> Weighed:
        """As `weighed`, for code that a shard may run several times."""
        weighed, self.known = across.once(
            lambda: (self.weighed(gamma, offsets, nodes=nodes), self.known)
        )
        return weighed

    def normalised(self, nodes: Ints, logs: Floats) -> Weighed:
        subject = self.lattice.subject(nodes)
        top = np.maximum.reduceat(logs, np.flatnonzero(changes(subject)))
        with np.errstate(invalid="ignore", divide="ignore"):
            weights = np.nan_to_num(np.exp(logs - top[subject]))
            totals = np.bincount(subject, weights)
            return Weighed(nodes, weights / np.maximum(totals, 1)[subject], top + np.log(totals))

    def log_prior(self, nodes: Ints, z: Floats, parameters: Floats) -> Floats:
        odds = parameters[-1, self.lattice.subject(nodes)] * (2 * self.lattice.stayer(nodes) - 1)
        return self.lattice.log_weights(nodes, z) + special.log_expit(odds)

    def log_joint(
        self,
        nodes: Ints,
        gamma: Floats,
        offsets: Offsets,
        sums: "_Sums | None" = None,
        moved: Floats | float = 0.0,
    ) -> Floats:
        """Each node's term of its subject's integral. ``moved`` shifts z, by effect and subject."""
        lattice, parameters, inner = self.lattice, self.parameters(gamma), gamma[: self._inner_size]
        subject, signs = lattice.subject(nodes), self.effects.signs(parameters[:, 0])
        z = lattice.z(nodes) + np.broadcast_to(moved, lattice.spacing.shape)[:, subject]
        logs = self.log_prior(nodes, z, parameters)

        def offsets_of(layer: Ints) -> Floats:
            return self._offsets(parameters, nodes[layer], z[:, layer], offsets)

        def terms(shifted: PanelLikelihood) -> Floats:
            if sums is None:
                return shifted.subject_values(inner, shifted.offsets)[:, None]
            return np.column_stack(shifted.subject_terms(inner, shifted.offsets))

        layers = lattice.layers(nodes)
        each = (
            self._joined(found)
            for covering, alike in _runs(layers, lambda layer: self._covering(subject[layer]))
            for found in covering.at_offsets(map(offsets_of, alike), terms)
        )
        for layer, found in zip(layers, each, strict=True):
            who = subject[layer]
            values, scores = found[who, 0], found[who, 1:]
            logs[layer] += np.nan_to_num(values, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            if sums is not None:
                by_loading = scores @ self._shifts.T * signs * z[self.effects.effect][:, layer].T
                sums.add(
                    who,
                    logs[layer],
                    np.column_stack([scores, by_loading, lattice.stayer(nodes[layer])]),
                )
        return logs

    def _joined(self, terms: Floats) -> Floats:
        """Summed over each person's stretches."""
        return terms if len(terms) == self.count else np.add.reduceat(terms, self._heads)

    def _covering(self, who: Ints) -> PanelLikelihood:
        """The inner likelihood of these subjects, and of not many others.

        Few subjects have wide posteriors, so the last layers are nearly empty.
        """
        wanted = np.zeros(len(self._rows), dtype=bool)
        wanted[who] = True
        wanted &= self.weight > 0
        enough = max(_WASTEFUL * self._rows[wanted].sum(), _FEW_ROWS)
        if not wanted.any() or self._rows.sum() <= enough:
            return self.inner
        covering = [x for x in self._subsets if x[0][wanted].all() and self._rows @ x[0] <= enough]
        subset = (
            covering[-1] if covering else (wanted, self.inner.resampled(1 * wanted[self._person]))
        )
        others = [x for x in self._subsets if x is not subset]
        self._subsets = [*others[1 - _MOST_SUBSETS :], subset]
        return subset[1]

    def _offsets(self, parameters: Floats, nodes: Ints, z: Floats, outer: Offsets) -> Floats:
        who = self.lattice.subject(nodes)
        offsets = np.zeros((len(self.effects.barred), self.count))
        offsets[:, who] = self.effects.offsets(
            parameters[:, who], z, self.lattice.stayer(nodes).astype(float)
        )
        offsets = offsets if self.count == len(self._person) else offsets[:, self._person]
        return offsets if outer is None else offsets + outer[: len(offsets)]

    def _start(self, gamma: Floats) -> Ints:
        """The nodes of the nearest known point. Of several at one point the last are the best, as
        they hold what a scan for other peaks found, so rounding must not choose among them.
        """

        def distance(known: tuple[Floats, Ints]) -> float:
            """A fit's own ``gamma`` is shorter than this one if some columns are collinear."""
            return float(np.abs(known[0] - gamma).sum()) if len(known[0]) == len(gamma) else np.inf

        if not self.known:
            return self.whole(SCANNED)
        least = min(map(distance, self.known))
        return next(x[1] for x in self.known[::-1] if distance(x) <= least + _SAME_POINT)

    def whole(self, limit: float) -> Ints:
        """Every node within a distance of zero."""
        lattice = self.lattice
        nodes = lattice.at(np.arange(self.count), 0 * lattice.spacing)
        for j in np.flatnonzero(lattice.active).tolist():
            nodes = lattice.across(nodes, j, limit)
        nodes = nodes[(lattice.z(nodes) ** 2).sum(axis=0) <= limit**2]
        return np.unique(np.r_[nodes, nodes ^ lattice.stayers])


def _runs(
    layers: list[Ints], covering: Callable[[Ints], PanelLikelihood]
) -> Iterator[tuple[PanelLikelihood, list[Ints]]]:
    """Successive layers that one likelihood covers."""
    for _, run in groupby(zip(map(covering, layers), layers, strict=True), lambda x: id(x[0])):
        likelihoods, alike = zip(*run, strict=True)
        yield likelihoods[0], list(alike)


class _Sums:
    """Weighted means for each subject, gathered a layer at a time so that no layer is kept."""

    def __init__(self, subjects: int, size: int) -> None:
        self._top, self._total, self._sums = (
            np.full(subjects, -1e300),
            np.zeros(subjects),
            np.zeros((subjects, size)),
        )

    def add(self, who: Ints, logs: Floats, values: Floats) -> None:
        top = np.maximum(self._top[who], logs)
        old, new = np.exp(self._top[who] - top), np.exp(logs - top)
        values[(new < 1e-14) & ~np.isfinite(values).all(axis=1)] = 0
        self._sums[who] = self._sums[who] * old[:, None] + values * new[:, None]
        self._top[who], self._total[who] = top, self._total[who] * old + new

    def mean(self) -> Floats:
        return self._sums / self._total[:, None]
