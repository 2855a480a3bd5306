"""Any likelihood, mixed over the subjects' unseen effects."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import cast

import numpy as np
import pandas as pd

from pymsmgam._types import Bools, Copies, Floats, Ints
from pymsmgam.components.subjects.effects import Effects
from pymsmgam.components.subjects.integral import SCANNED, SubjectIntegral, Weighed
from pymsmgam.components.subjects.lattice import FIRST_SPACING, Lattice
from pymsmgam.data.columns import changes
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Site
from pymsmgam.errors import ModelError
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.chunks import Chunk
from pymsmgam.likelihood.decoding import Decoded
from pymsmgam.likelihood.features import penalised, row_predictors
from pymsmgam.likelihood.panel import PanelLikelihood, summing
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.quadrature import SHRINKING, Blend, Quadrature
from pymsmgam.likelihood.starting_values import Starts
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.numerics.refinement import Assessment, Errors, refine, total_error

_FIRST_LOADING, _FIRST_ODDS = 0.6, -1.5
_PEAKED, _SPIKED = 0.55, 0.95  # the largest weight along an effect, at which the spacing shrinks
_MOST_ROUNDS = 11
_WORTH_SCANNING = 1.0  # in log L; a check that allows more looks for no other peaks
_UNLIKELY = 1e-4  # a layer with no greater weight is left out of the inner error


@dataclass(frozen=True)
class Mixture(PanelLikelihood):
    """Its ``gamma`` and ``theta`` are those of the inner likelihood, followed by its own."""

    inner: PanelLikelihood
    effects: Effects
    subject: Predictors  # the estimated parameters of the effects; a row for each person
    shifts: Floats  # (loadings, inner gamma): the changes that add each one's pattern
    spacing: Floats  # (effects, persons)
    person: Ints  # of each subject, counting up from zero; see `Rows`
    floor: float  # under M; the shards have a share each
    held: Mapping[int, float] = field(default_factory=dict)  # by parameter
    known: tuple[tuple[Floats, Ints], ...] = ()  # nodes to start from

    @classmethod
    def of(
        cls, inner: PanelLikelihood, design: Design, timeline: Timeline, effects: Effects
    ) -> "Mixture":
        rows, which = timeline.sample.rows, design.specification.at(Site.SUBJECT, Site.SUBJECT)
        first = np.flatnonzero(rows.enrolment)
        (subject, to_gamma), smooths, starts, unit, shards = across.together(
            lambda: row_predictors(design, which, timeline, first),
            lambda: penalised(design),
            lambda: inner.starts,
            lambda: inner.unit,
            lambda: across.total(1),
        )
        inner_map = inner.coordinates.theta_to_gamma
        inner_map = np.pad(inner_map, ((0, 0), (0, design.size - inner_map.shape[1])))
        coordinates = Coordinates(np.vstack([inner_map, to_gamma]), smooths)
        if (shifts := starts.shifting(effects.patterns)) is None:
            raise ModelError(
                "A frailty or a level shifts an intercept, and one of the formulas that it acts on "
                "has none. Add one, or share one."
            )
        # Until the fit shows otherwise, a level is taken to vary as much as a measurement does.
        spacing = np.full((len(effects.names), len(first)), FIRST_SPACING)
        for j, name in enumerate(effects.names):
            if (column := name[6:-1]) in (measured := design.specification.measured):
                counts = np.bincount(
                    rows.person_number, ~np.isnan(rows.measured[:, measured.index(column)])
                )
                spacing[j] /= np.sqrt(1 + counts)
        arrays = inner.observations, inner.emitted, coordinates
        person, floor = rows.person_number[rows.first], unit / shards
        return cls(*arrays, inner, effects, subject, shifts, spacing, person, floor)

    @property
    def integral(self) -> SubjectIntegral:
        return cast(SubjectIntegral, self._chunks[0])

    @property
    @across.cached
    def starts(self) -> Starts:
        inner, own = across.together(lambda: self.inner.starts, self.subject.levels)
        levels = np.zeros(len(self.effects.fixed))
        levels[self.effects.first], levels[-1] = _FIRST_LOADING, _FIRST_ODDS
        added = own.nearest(levels[self.effects.estimated])
        return replace(
            inner,
            crude=[np.r_[crude, added] for crude in inner.crude],
            slowing=np.pad(inner.slowing, (0, len(added))),
            constants=np.pad(inner.constants, ((0, 0), (0, len(added)))),
        )

    @property
    def information_cost(self) -> int:
        return self.inner.information_cost + self.subject.size + 2

    @property
    def tolerance(self) -> float:
        """Half of it is for the lattice, and half for the inner likelihood."""
        return 2 * self.inner.tolerance

    def floored(self, outer: Floats) -> Floats:
        """At a standard deviation of zero every subject's score for it is zero."""
        floor = np.zeros(len(outer))
        for member, _, span in self.subject.each():
            parameter = self.effects.estimated[member]
            floor[-self.subject.size :][span] = (
                parameter < len(self.effects.effect) or parameter in self.held
            )
        return outer + np.diag(self.floor * floor)

    @property
    def pilot(self) -> PanelLikelihood:
        return self.inner

    def from_pilot(self, phi: Floats) -> Floats:
        inner, gamma = self.inner, self.starts.crude[0]
        added = gamma[len(inner.coordinates.to_gamma) :]
        theta: Floats = np.linalg.lstsq(
            self.coordinates.theta_to_gamma[-len(added) or len(gamma) :], added
        )[0].astype(float)
        theta[: len(phi)] = inner.coordinates.to_theta @ phi
        return self.coordinates.phi_of(theta)

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        """The search that is made unasked was made without the effects."""
        return [] if most is None else super().other_starts(point, most)

    def in_order(self, phi: Floats) -> Floats:
        """With positive standard deviations, and with states in order if the effects allow it."""
        coordinates, inner = self.coordinates, self.inner.coordinates
        theta, size = coordinates.to_theta @ phi, inner.theta_to_gamma.shape[1]
        signs = self.effects.signs(self.integral.parameters(coordinates.to_gamma @ phi)[:, 0])
        signs = signs[self.effects.estimated[self.effects.estimated < len(signs)]]
        if (signs < 0).any():
            theta[size : size + len(signs)] *= signs
            phi = coordinates.phi_of(theta)
        if (
            inner.relabellings
            and (ordered := self.inner.in_order(head := inner.phi_of(theta[:size]))) is not head
        ):
            moved = coordinates.phi_of(np.r_[inner.to_theta @ ordered, theta[size:]])
            both = across.total(lambda: (self.at(moved).loglik, self.at(phi).loglik))
            return moved if np.isclose(*both) else phi
        return phi

    def accurate(
        self, theta: Floats, allowed: float, blend: Blend | None = None
    ) -> tuple["Mixture", float]:
        """The inner likelihood's error is averaged over each subject's posterior."""
        gamma = self.coordinates.theta_to_gamma @ theta
        with np.errstate(all="ignore"):
            spacing = _Spacing(self, gamma, allowed / 2)
            mixture, assessment = refine(self, spacing.assess, spacing.finer, _MOST_ROUNDS)
        layers = mixture.integral.layered(spacing.weighed, gamma, self.offsets, _UNLIKELY)
        size = self.inner.coordinates.theta_to_gamma.shape[1]
        blend = [(share[self.person], shifted.offsets) for share, shifted in layers]
        inner, error = self.inner.accurate(theta[:size], allowed / 2, blend)
        return mixture if inner is self.inner else mixture._with(inner), assessment.error + error

    @property
    def quadrature(self) -> Quadrature:
        return replace(
            self.inner.quadrature, spacing=self.spacing, nodes=tuple(self.integral.known)
        )

    def on(self, quadrature: Quadrature) -> "Mixture":
        assert quadrature.spacing is not None
        return replace(
            self._with(self.inner.on(quadrature)),
            spacing=quadrature.spacing,
            known=quadrature.nodes,
        )

    def finer(self) -> "Mixture":
        return self if (inner := self.inner.finer()) is self.inner else self._with(inner)

    def detached(self) -> "Mixture":
        return self._with(self.inner.detached())

    def resampled(self, copies: Copies, units: Ints | None = None) -> "Mixture":
        """A person is copied whole, as often as their first stretch."""
        return self._with(self.inner.resampled(copies[changes(self.person)][self.person]))

    def holding(self, values: Mapping[int, float]) -> "Mixture":
        """With some parameters of the effects held fixed, for a profile likelihood."""
        zero = any(
            value == 0 or place == len(self.effects.effect) for place, value in values.items()
        )
        return replace(self, held=values, known=() if zero else tuple(self.integral.known))

    def moments(self, weighed: Weighed) -> tuple[Floats, Floats, Floats]:
        """The posterior means and standard deviations of z, and the probabilities of a stayer."""
        lattice = self.integral.lattice
        means = summing(lattice.subject(weighed.nodes), self.integral.count, weighed.weights)
        first, second = ((means @ lattice.z(weighed.nodes).T ** power).T for power in (1, 2))
        return (
            first,
            np.sqrt(np.maximum(second - first**2, 0)),
            means @ lattice.stayer(weighed.nodes),
        )

    def variants(self, gamma: Floats) -> Iterator[tuple[Floats, PanelLikelihood]]:
        weighed = self.integral.weighed(gamma, self.offsets)
        for share, shifted in self.integral.layered(weighed, gamma, self.offsets, 1e-7):
            yield share[self.person], shifted

    def decoded(self, gamma: Floats) -> Decoded:
        """The path is the likeliest one at each subject's likeliest effects."""
        subject = self.observations.subject
        each = ((share[subject], x.decoded(gamma)) for share, x in self.variants(gamma))
        share, first = next(each)
        return Decoded(
            sum((w * x.probabilities for w, x in each), share * first.probabilities), first.path
        )

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats, Floats]:
        raise NotImplementedError("Each variant has its own; see `sequential`.")

    def sequential(self, gamma: Floats) -> Iterator[tuple[Floats, Floats, Floats, Offsets]]:
        """Early rows say little of the effects, so this takes the whole lattice."""
        integral, person = self.integral, self.person[self.observations.subject]
        nodes = np.union1d(integral.whole(SCANNED), integral.weighed(gamma, self.offsets).nodes)
        logs = integral.log_prior(nodes, integral.lattice.z(nodes), integral.parameters(gamma))
        prior = integral.normalised(nodes, logs)

        def each() -> Iterator[tuple[Floats, Floats, Floats, Offsets]]:
            for share, shifted in integral.layered(prior, gamma, self.offsets, 0):
                with np.errstate(all="ignore"):
                    probabilities, entries, values = map(np.nan_to_num, shifted.predicted(gamma))
                    values = np.maximum(values, -1e4)
                    before = pd.Series(values).groupby(person).cumsum().to_numpy() - values
                    yield (
                        np.log(share)[person] + before,
                        probabilities,
                        entries,
                        shifted.offsets,
                    )

        total = reduce(np.logaddexp, (logs for logs, *_ in each()))
        return ((np.exp(logs - total), p, entries, offsets) for logs, p, entries, offsets in each())

    def _with(self, inner: PanelLikelihood) -> "Mixture":
        return replace(
            self, observations=inner.observations, inner=inner, known=tuple(self.integral.known)
        )

    def _split(self) -> Iterator[Chunk]:
        fixed = np.array([self.held.get(k, x) for k, x in enumerate(self.effects.fixed)])
        active = np.bincount(self.effects.effect, fixed[:-1] != 0, len(self.spacing)) > 0
        lattice = Lattice(self.spacing, active, bool(fixed[-1] != -np.inf))

        integral = SubjectIntegral(
            self.inner, self.effects, self.subject, lattice, self.shifts, self.person
        )
        integral.held, integral.known = self.held, list(self.known)
        yield integral

    @property
    def _worth_threads(self) -> bool:
        return False


class _Spacing:
    """Shrinks the lattice wherever moving it by half its spacing changes a subject's integral."""

    def __init__(self, mixture: Mixture, gamma: Floats, allowed: float) -> None:
        self._gamma, self._allowed = gamma, allowed
        self._weight = mixture.integral.weight
        self._shrinking, self._only_scanned = np.ones_like(mixture.spacing), False
        self.weighed = mixture.integral.weighed_once(gamma, mixture.offsets)

    def assess(self, mixture: Mixture) -> Assessment:
        """The parts are the subjects."""
        lattice, total = mixture.integral.lattice, np.zeros(mixture.integral.count)
        effects = np.flatnonzero(lattice.active)
        allowed = self._allowed / max(len(lattice.active), 1)
        self._shrinking[:] = 1
        for j in effects.tolist():
            peak = across.once(partial(_peak, lattice, self.weighed, j)) * (self._weight > 0)
            self._shrinking[j] = np.select([peak > _SPIKED, peak > _PEAKED], [2.5, SHRINKING], 1)
        peaked = self._shrinking.max(axis=0, initial=1) > 1
        if across.anywhere(peaked.any()):  # too few nodes for the error to be worth measuring
            return self._to_shrink(self._allowed, True)
        is_rough = False
        for j in effects.tolist():
            total += (found := across.once(partial(self._errors, mixture, j)))
            if (errors := Errors.of(found, self._weight)).total > allowed:
                self._shrinking[j, errors.worst(allowed)], is_rough = SHRINKING, True
        error, unit = across.together(lambda: total_error(total), lambda: mixture.unit)
        if is_rough or self._allowed >= _WORTH_SCANNING * unit:
            return self._to_shrink(error, is_rough)
        # Another peak may lie beyond a trough. Finding it is a change too.
        before, nodes = self.weighed.logliks, across.once(lambda: _scanning(lattice, self.weighed))
        self.weighed = mixture.integral.weighed_once(self._gamma, mixture.offsets, nodes)
        gains = (self.weighed.logliks - before) * self._weight
        gain, self._only_scanned = float(across.total(gains.sum())), True
        is_rough = gain >= self._allowed / 10
        return Assessment(error + abs(gain), (gains > 0) & is_rough, is_rough)

    def _to_shrink(self, error: float, is_rough: bool) -> Assessment:
        self._only_scanned = False
        return Assessment(error, self._shrinking.max(axis=0, initial=1) > 1, is_rough)

    def finer(self, mixture: Mixture, rough: Bools) -> Mixture:
        if self._only_scanned:
            return replace(mixture, known=tuple(mixture.integral.known[-1:]))
        old, likely = mixture.integral.lattice, self.weighed.nodes[self.weighed.weights > 1e-4]
        mixture = replace(mixture, spacing=mixture.spacing / self._shrinking, known=())
        new = mixture.integral.lattice
        nodes = across.once(
            lambda: new.around(new.at(old.subject(likely), old.z(likely), old.stayer(likely)))
        )
        self.weighed = mixture.integral.weighed_once(self._gamma, mixture.offsets, nodes)
        return mixture

    def _errors(self, mixture: Mixture, effect: int) -> Floats:
        """The lattice that is moved errs as far the other way, so each is half the difference."""
        integral, nodes = mixture.integral, self.weighed.nodes
        moved = mixture.spacing / 2 * (np.arange(len(mixture.spacing)) == effect)[:, None]
        logs = integral.log_joint(nodes, self._gamma, mixture.offsets, moved=moved)
        change = integral.normalised(nodes, logs).logliks - self.weighed.logliks
        return np.nan_to_num(change) * self._weight / 2


def _scanning(lattice: Lattice, weighed: Weighed) -> Ints:
    """The present nodes, and whole lines through each subject's likeliest one."""
    subject = lattice.subject(weighed.nodes)
    best = weighed.nodes[np.lexsort((-weighed.weights, subject))[changes(subject)]]
    lines = [lattice.across(best, j, SCANNED) for j in np.flatnonzero(lattice.active).tolist()]
    return np.unique(np.concatenate([weighed.nodes, *lines]))


def _peak(lattice: Lattice, weighed: Weighed, j: int) -> Floats:
    """Each subject's largest weight at one place along an effect."""
    cells = pd.Series(weighed.weights).groupby(
        [lattice.subject(weighed.nodes), lattice.places(weighed.nodes)[j]]
    )
    return cells.sum().groupby(level=0).max().to_numpy()
