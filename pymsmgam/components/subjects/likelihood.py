"""Any likelihood, mixed over the subjects' unseen effects."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import cast

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints
from pymsmgam.components.subjects.effects import Effects
from pymsmgam.components.subjects.integral import SCANNED, SubjectIntegral, Weighed
from pymsmgam.components.subjects.lattice import FIRST_SPACING, Lattice
from pymsmgam.data.columns import changes
from pymsmgam.design.component import Site
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.optima import search_optima
from pymsmgam.inference.protocol import Point
from pymsmgam.inference.scoring import Optimiser
from pymsmgam.likelihood.chunks import Chunk
from pymsmgam.likelihood.continuous import tolerance, total_error, worst
from pymsmgam.likelihood.decoding import Decoded
from pymsmgam.likelihood.features import penalised, row_predictors
from pymsmgam.likelihood.panel import PanelLikelihood, summing
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.starting_values import Starts
from pymsmgam.likelihood.timeline import Timeline

_FIRST_LOADING, _FIRST_ODDS = 0.6, -1.5
_PEAKED, _SPIKED = 0.55, 0.95  # the largest weight along an effect, at which the spacing shrinks
_MOST_ROUNDS = 12


@dataclass(frozen=True)
class Mixture(PanelLikelihood):
    """Its ``gamma`` and ``theta`` are those of the inner likelihood, followed by its own."""

    inner: PanelLikelihood
    effects: Effects
    subject: Predictors  # the estimated parameters of the effects; a row for each subject
    shifts: Floats  # (loadings, inner gamma): the changes that add each one's pattern
    spacing: Floats  # (effects, subjects)
    allowed: float  # error in log L
    held: Mapping[int, float] = field(default_factory=dict)  # by parameter
    known: tuple[tuple[Floats, Ints], ...] = ()  # nodes to start from

    @classmethod
    def of(
        cls, inner: PanelLikelihood, design: Design, timeline: Timeline, effects: Effects
    ) -> "Mixture":
        which, first = (
            design.specification.at(Site.SUBJECT, Site.SUBJECT),
            np.flatnonzero(timeline.sample.rows.first),
        )
        subject, to_gamma = row_predictors(design, which, timeline, first)
        inner_map = inner.coordinates.theta_to_gamma
        inner_map = np.pad(inner_map, ((0, 0), (0, design.size - inner_map.shape[1])))
        coordinates = Coordinates(np.vstack([inner_map, to_gamma]), penalised(design))
        if (shifts := inner.starts.shifting(effects.patterns)) is None:
            raise ModelError(
                "A frailty or a level shifts an intercept, and one of the formulas that it acts on "
                "has none. Add one, or share one."
            )
        # Until the fit shows otherwise, a level is taken to vary as much as a measurement does.
        spacing, rows = (
            np.full((len(effects.names), len(first)), FIRST_SPACING),
            timeline.sample.rows,
        )
        for j, name in enumerate(effects.names):
            if (column := name[6:-1]) in (measured := design.specification.measured):
                counts = np.bincount(
                    rows.number, ~np.isnan(rows.measured[:, measured.index(column)])
                )
                spacing[j] /= np.sqrt(1 + counts)
        arrays = inner.observations, inner.emitted, coordinates
        return cls(*arrays, inner, effects, subject, shifts, spacing, tolerance(timeline))

    @property
    def integral(self) -> SubjectIntegral:
        return cast(SubjectIntegral, self._chunks[0])

    @cached_property
    def starts(self) -> Starts:
        inner, levels = self.inner.starts, np.zeros(len(self.effects.fixed))
        levels[self.effects.first], levels[-1] = _FIRST_LOADING, _FIRST_ODDS
        added = self.subject.nearest(levels[self.effects.estimated])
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
    def quadratures(self) -> int:
        return self.inner.quadratures + 1

    def floored(self, outer: Floats) -> Floats:
        """At a standard deviation of zero every subject's score for it is zero."""
        floor = np.zeros(len(outer))
        for member, _, span in self.subject.each():
            parameter = self.effects.estimated[member]
            floor[-self.subject.size :][span] = (
                parameter < len(self.effects.effect) or parameter in self.held
            )
        return outer + np.diag(self.unit * floor)

    def information(self, phi: Floats) -> Floats:
        to_gamma, weight = self.coordinates.to_gamma, self.observations.subject_weight
        with np.errstate(all="ignore"):
            total = self.integral.information(to_gamma, to_gamma @ phi, self.offsets, weight)
        return (total + total.T) / 2

    def starting_values(self, slowed: float = 0.0) -> Floats:
        """The best maximum without the effects, under moderate smoothing: it is cheap to find."""
        inner, gamma = self.inner, self.starts.crude[0].copy()
        if slowed or not (point := inner.at(inner.starting_values())).finite:
            return super().starting_values(slowed)
        penalties = inner.coordinates.penalties
        penalty = penalties.total(np.exp(penalties.ranges(point.outer, inner.unit)[1]))
        optimiser_at = partial(Optimiser, most_steps=100, tick=bool)
        (optimiser := optimiser_at(inner, point)).maximise(penalty, 1e-2)
        optima = search_optima(optimiser, penalty, None, optimiser_at)
        best = max((x.optimiser for x in optima), key=lambda x: x.objective(penalty)).point.phi
        added = gamma[len(inner.coordinates.to_gamma) :]
        theta: Floats = np.linalg.lstsq(
            self.coordinates.theta_to_gamma[-len(added) or len(gamma) :], added
        )[0].astype(float)
        theta[: len(best)] = inner.coordinates.to_theta @ inner.in_order(best)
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
            return moved if np.isclose(self.at(moved).loglik, self.at(phi).loglik) else phi
        return phi

    def accurate(self, theta: Floats) -> tuple["Mixture", float]:
        """The inner likelihood is made accurate at each subject's posterior mean."""
        gamma = self.coordinates.theta_to_gamma @ theta
        with np.errstate(all="ignore"):
            mixture, weighed, error = self._spaced(gamma)
        integral, size = mixture.integral, self.inner.coordinates.theta_to_gamma.shape[1]
        offsets = self.effects.offsets(integral.parameters(gamma), mixture.moments(weighed)[0], 0.0)
        shifted = self.inner.shifted(
            offsets + (0 if self.offsets is None else self.offsets[: len(offsets)])
        )
        inner, inner_error = shifted.accurate(theta[:size])
        return mixture if inner is shifted else mixture._on(
            inner.shifted(None)
        ), error + inner_error

    def finer(self) -> "Mixture":
        return self if (inner := self.inner.finer()) is self.inner else self._on(inner)

    def resampled(self, copies: Ints, units: Ints | None = None) -> "Mixture":
        return self._on(self.inner.resampled(copies))

    def holding(self, values: Mapping[int, float]) -> "Mixture":
        zero = any(
            value == 0 or place == len(self.effects.effect) for place, value in values.items()
        )
        return replace(self, held=values, known=() if zero else tuple(self.integral.known))

    def moments(self, weighed: Weighed) -> tuple[Floats, Floats, Floats]:
        """The posterior means and standard deviations of z, and the probabilities of a stayer."""
        lattice = self.integral.lattice
        means = summing(lattice.subject(weighed.nodes), self.subjects, weighed.weights)
        first, second = ((means @ lattice.z(weighed.nodes).T ** power).T for power in (1, 2))
        return (
            first,
            np.sqrt(np.maximum(second - first**2, 0)),
            means @ lattice.stayer(weighed.nodes),
        )

    def variants(self, gamma: Floats) -> Iterator[tuple[Floats, PanelLikelihood]]:
        return self.integral.layered(
            self.integral.weighed(gamma, self.offsets), gamma, self.offsets, 1e-7
        )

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
        integral, observations = self.integral, self.observations
        nodes = np.union1d(integral.whole(SCANNED), integral.weighed(gamma, self.offsets).nodes)
        logs = integral.log_prior(nodes, integral.lattice.z(nodes), integral.parameters(gamma))
        prior = integral.normalised(nodes, logs)

        def each() -> Iterator[tuple[Floats, Floats, Floats, Offsets]]:
            for share, shifted in integral.layered(prior, gamma, self.offsets, 0):
                with np.errstate(all="ignore"):
                    probabilities, entries, values = map(np.nan_to_num, shifted.predicted(gamma))
                    values = np.maximum(values, -1e4)
                    before = (
                        pd.Series(values).groupby(observations.subject).cumsum().to_numpy() - values
                    )
                    yield (
                        np.log(share)[observations.subject] + before,
                        probabilities,
                        entries,
                        shifted.offsets,
                    )

        total = reduce(np.logaddexp, (logs for logs, *_ in each()))
        return ((np.exp(logs - total), p, entries, offsets) for logs, p, entries, offsets in each())

    def _on(self, inner: PanelLikelihood) -> "Mixture":
        return replace(
            self, observations=inner.observations, inner=inner, known=tuple(self.integral.known)
        )

    def _spaced(self, gamma: Floats) -> tuple["Mixture", Weighed, float]:
        """Shrink the spacing wherever moving the lattice by half of it changes the integral."""
        mixture, weight = self, self.observations.subject_weight
        weighed = self.integral.weighed(gamma, self.offsets)
        for remaining in range(_MOST_ROUNDS, 0, -1):
            integral, spacing, total = (
                mixture.integral,
                mixture.spacing.copy(),
                np.zeros(self.subjects),
            )
            lattice = integral.lattice
            for j in np.flatnonzero(lattice.active).tolist():
                peak = _peak(lattice, weighed, j) * (weight > 0)
                spacing[j] /= np.select([peak > _SPIKED, peak > _PEAKED], [2.5, 1.4], 1)
            settled = (spacing == mixture.spacing).all()
            for j in np.flatnonzero(lattice.active & settled).tolist():
                moved = mixture.spacing / 2 * (np.arange(len(spacing)) == j)[:, None]
                logs = integral.log_joint(weighed.nodes, gamma, self.offsets, moved=moved)
                errors = (
                    np.nan_to_num(
                        integral.normalised(weighed.nodes, logs).logliks - weighed.logliks
                    )
                    * weight
                    / 2
                )
                total += errors
                if total_error(errors) > self.allowed / len(spacing):
                    spacing[j, worst(errors, self.allowed / len(spacing))] /= 1.4
            before = weighed.logliks
            if remaining > 1 and (spacing < mixture.spacing).any():
                mixture = replace(mixture, spacing=spacing, known=())
                likely = weighed.nodes[weighed.weights > 1e-4]
                nodes = mixture.integral.lattice.at(
                    lattice.subject(likely), lattice.z(likely), lattice.stayer(likely)
                )
                weighed = mixture.integral.weighed(
                    gamma, self.offsets, nodes=mixture.integral.lattice.around(nodes)
                )
                continue
            # Another peak may lie beyond a trough. That is a change too, for the estimate must
            # move.
            weighed = integral.weighed(gamma, self.offsets, nodes=mixture._scanning(weighed))
            if (weighed.logliks - before) @ weight < self.allowed / 10:
                break
            mixture = replace(mixture, known=tuple(integral.known[-1:]))
        return mixture, weighed, total_error(total)

    def _scanning(self, weighed: Weighed) -> Ints:
        lattice = self.integral.lattice
        subject = lattice.subject(weighed.nodes)
        best = weighed.nodes[np.lexsort((-weighed.weights, subject))[changes(subject)]]
        lines = [lattice.across(best, j, SCANNED) for j in np.flatnonzero(lattice.active).tolist()]
        return np.unique(np.concatenate([weighed.nodes, *lines]))

    def _split(self) -> Iterator[Chunk]:
        fixed = np.array([self.held.get(k, x) for k, x in enumerate(self.effects.fixed)])
        active = np.bincount(self.effects.effect, fixed[:-1] != 0, len(self.spacing)) > 0
        lattice = Lattice(self.spacing, active, bool(fixed[-1] != -np.inf))

        integral = SubjectIntegral(self.inner, self.effects, self.subject, lattice, self.shifts)
        integral.held, integral.known = self.held, list(self.known)
        yield integral

    @property
    def _worth_threads(self) -> bool:
        return False


def _peak(lattice: Lattice, weighed: Weighed, j: int) -> Floats:
    """Each subject's largest weight at one place along an effect."""
    cells = pd.Series(weighed.weights).groupby(
        [lattice.subject(weighed.nodes), lattice.places(weighed.nodes)[j]]
    )
    return cells.sum().groupby(level=0).max().to_numpy()
