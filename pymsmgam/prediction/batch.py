"""Feeding a fit's rates, for some profiles and coefficient draws, to the forward solver."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.design.design import Design, Matrices
from pymsmgam.design.parts import Part
from pymsmgam.errors import (
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
)
from pymsmgam.markov.kolmogorov import MOST_STEPS, Equations, Mesh, Output, Rates
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.profiles import Profiles

_LOG_RATE_LIMIT = 200.0
_TAIL_THAT_MATTERS = 1e-3
_STEPS_ACROSS_DATA = 12
_DRIVES = 0.05  # change in an answer, against the largest from the same state
_STRAY = 0.1  # of the range of time


def checked_matrices(
    design: Design, parts: list[Part], columns: dict[str, Floats], notes: Notes
) -> Matrices:
    """Design columns for new rows, noting extrapolation and refusing what is not finite."""
    matrices = design.evaluate(parts, columns, len(columns[design.time]))
    for part, (x, offset) in matrices.items():
        if found := part.not_finite(x, offset):
            where = ", ".join(f"{name} = {columns[name][found[1]][0]:g}" for name in part.variables)
            raise DataError(f"The term {found[0]} is not finite at {where}. Use other values.")
        for name in part.variables if part.is_smooth else ():
            low, high = design.ranges.get(name, (-np.inf, np.inf))
            slack = 1e-9 * (high - low)
            if columns[name].min() < low - slack or columns[name].max() > high + slack:
                notes.add(
                    name,
                    f"The prediction needs {name} outside the data's range, {low:g} to {high:g}, "
                    f"so {part.terms[0]} is extrapolated.",
                    ExtrapolationWarning,
                )
    return matrices


def _take(matrices: Matrices, rows: Ints) -> Matrices:
    return {
        part: (x.take(rows, axis=1), None if offset is None else offset[rows])
        for part, (x, offset) in matrices.items()
    }


def exp_rates(log_rates: Floats) -> Floats:
    return np.exp(np.clip(log_rates, -_LOG_RATE_LIMIT, _LOG_RATE_LIMIT))


@dataclass(frozen=True)
class Horizon:
    """The times that a quantity is wanted over."""

    start: float
    ends: Floats
    step: float | None = None
    hold_from: float | None = None


@dataclass(frozen=True)
class Batch:
    """Some profiles crossed with some draws, the first of which is the estimate.

    With ``window``, each profile runs over its own (start, length), and times are shares of it.
    """

    profiles: Profiles
    coefficients: Floats
    notes: Notes
    window: tuple[Floats, Floats] | None = None
    at_risk: Floats | None = None  # as in `Record`; with it, extrapolation that matters is noted
    _timeless: Matrices = field(default_factory=dict)  # parts with one value for each profile

    @property
    def design(self) -> Design:
        return self.profiles.design

    @property
    def shape(self) -> tuple[int, int]:
        return self.profiles.count, self.coefficients.shape[1]

    def predictors(self, which: range, times: Floats) -> Floats:
        """Of shape (predictors, times, profiles, draws)."""
        rows = len(times) * self.profiles.count
        values = self.design.predict(which, self._matrices(which, times), self.coefficients, rows)
        return values.reshape(len(which), len(times), *self.shape)

    def solve(
        self, horizon: Horizon, output: Output, discount: float = 0.0, kept: Bools | None = None
    ) -> Floats:
        """Of shape (ends, states, states, profiles, draws), with only the ``kept`` edges open."""
        graph = self.design.specification.graph
        kept = np.ones(len(graph.edges), dtype=bool) if kept is None else kept
        equations = Equations(graph.keeping(kept), output, discount)
        endless, hold = np.isinf(horizon.ends), self._hold(horizon)
        mesh = self._mesh(equations, horizon, hold if endless.any() else None, kept)
        rates = self._rates(np.append(mesh.nodes.ravel(), [hold][: int(endless.any())]), kept)

        results = self._results(equations, mesh, rates, hold, horizon.ends)
        results = results.reshape(*results.shape[:3], *self.shape)
        if self.at_risk is not None and self._varying:
            self._note_extrapolation(equations, mesh, hold, kept, horizon.ends, results[..., 0])
        return results

    def _results(
        self, equations: Equations, mesh: Mesh, rates: Rates, hold: float, ends: Floats
    ) -> Floats:
        graph, size, endless = equations.graph, self.shape[0] * self.shape[1], np.isinf(ends)
        results = np.empty((len(endless), graph.n_states, graph.n_states, size))
        if not endless.all():
            results[~endless] = equations.solve(mesh, rates, size, ends[~endless])[0]
        if endless.any():
            (so_far,), p = equations.solve(mesh.until(hold), rates, size, np.array([hold]))
            results[endless] = self._tail(equations, p, so_far, rates(np.array([hold]))[:, 0], hold)
        return results

    def note_beyond_data(self, times: Floats) -> None:
        """For intensities themselves, which may stray a little from their transition's data."""
        for edge in np.flatnonzero(self._beyond(times, _STRAY).any(axis=1)).tolist():
            self._note(edge, "is extrapolated there")

    def _beyond(self, times: Floats, stray: float = _STRAY / 5) -> Bools:
        """(edges, times): where a smooth of time has no data on its transition."""
        design = self.design
        if self.at_risk is None:
            return np.zeros((len(design.rates), len(times)), dtype=bool)
        smooth = [
            any(s.part.is_smooth and design.time in s.part.variables for s in design.slots_of([k]))
            for k in design.rates
        ]
        (low, high), slack = self.at_risk.T[:, :, None], stray * np.ptp(design.ranges[design.time])
        return ((times < low - slack) | (times > high + slack)) & np.array(smooth)[:, None]

    def _note(self, edge: int, consequence: str) -> None:
        assert self.at_risk is not None
        low, high = self.at_risk[edge]
        self.notes.add(
            f"transition {edge}",
            f"Subjects were at risk of {self.design.specification.predictors[edge]} only for "
            f"{self.design.time} from {low:g} to {high:g}. The prediction goes beyond that, and "
            f"the hazard {consequence}. Keep within those times, or give it a simpler formula.",
            ExtrapolationWarning,
        )

    def _note_extrapolation(
        self,
        equations: Equations,
        mesh: Mesh,
        hold: float,
        kept: Bools,
        ends: Floats,
        found: Floats,
    ) -> None:
        """Solve again with each hazard doubled where it has no data, and see if that matters."""
        estimate = replace(self, coefficients=self.coefficients[:, :1])
        times = np.append(mesh.nodes.ravel(), [hold][: int(np.isinf(ends).any())])
        if self.design.time in self.notes.found:
            return  # the prediction is known to leave the data altogether
        for edge in np.flatnonzero(self._beyond(times).any(axis=1) & kept).tolist():
            rates, own = estimate._rates(times, kept), (np.arange(len(kept)) == edge)[kept, None]

            def doubled(at: Floats, rates: Rates = rates, own: Bools = own) -> Floats:
                return rates(at) * (1 + (self._beyond(at)[kept] & own))[:, :, None]

            other = estimate._results(equations, mesh, doubled, hold, ends)
            finite = np.isfinite(found) & np.isfinite(other)
            scale = np.where(finite, found, 0).max(axis=2, keepdims=True)
            with np.errstate(invalid="ignore"):
                if (finite & (np.abs(other - found) > _DRIVES * scale)).any():
                    self._note(edge, "that is extrapolated there drives the answer")

    @property
    def _varying(self) -> bool:
        return self.design.varies_with_time or bool(self.profiles.moving)

    def _hold(self, horizon: Horizon) -> float:
        if not self._varying:
            return horizon.start
        if horizon.hold_from is not None:
            return max(horizon.start, horizon.hold_from)
        return max(horizon.start, self.design.ranges[self.design.time][1], *self.profiles.breaks)

    def _tail(
        self, equations: Equations, p: Floats, so_far: Floats, rates: Floats, hold: float
    ) -> Floats:
        total = equations.for_ever(p, so_far, rates)
        if self._varying and len(rates):
            estimate = slice(None, None, self.shape[1])
            faster = rates[:, estimate] * np.linspace(2, 3, len(rates))[:, None]
            other = equations.for_ever(p[:, :, estimate], so_far[:, :, estimate], faster)
            if not np.allclose(other, total[:, :, estimate], rtol=_TAIL_THAT_MATTERS, atol=0):
                self.notes.add(
                    "the tail",
                    f"This answer depends on rates after {self.design.time} = {hold:g}, which are "
                    "held at their values then. "
                    + "".join(
                        f"{name!r} is held from then on too. " for name in self.profiles.moving
                    )
                    + "Use a finite end, or try other hold_from= values.",
                    ExtrapolationWarning,
                )
            if equations.output != "probability" and self.shape[1] > 1:
                self._note_wild_limits(so_far, total, hold)
        return total

    def _note_wild_limits(self, so_far: Floats, total: Floats, hold: float) -> None:
        """Draws whose held rates are tiny can put an upper limit far beyond any lifetime."""
        before, whole = (
            np.where(np.isfinite(total), own, 0).sum(axis=1).reshape(-1, *self.shape)
            for own in (so_far, total)
        )
        upper, within = (np.quantile(own[..., 1:], 0.975, axis=-1) for own in (whole, before))
        if (upper - within > np.maximum(0.2 * whole[..., 0], 2 * (whole - before)[..., 0])).any():
            self.notes.add(
                "the limits",
                f"The upper limits rest on rates at {self.design.time} = {hold:g}, which the data "
                "hardly determine and which are held for ever after: in some draws they are near "
                "zero. Use a finite end, or an earlier hold_from=.",
                ExtrapolationWarning,
            )

    def _mesh(
        self, equations: Equations, horizon: Horizon, hold: float | None, kept: Bools
    ) -> Mesh:
        start, stops = horizon.start, horizon.ends[np.isfinite(horizon.ends)]
        edges = np.unique(np.r_[start, stops, [] if hold is None else hold])
        if len(edges) == 1 or not self._varying:
            return Mesh.frozen(edges, edges[:-1])
        if horizon.step is not None:
            count = np.ceil((edges[-1] - start) / horizon.step)
            if count > MOST_STEPS:
                raise DataError(f"step makes {count:,.0f} steps, and the limit is {MOST_STEPS:,}.")
            grid = start + horizon.step * np.arange(count)
            edges = np.unique(np.r_[edges, grid[grid < edges[-1]]])
            return Mesh.frozen(edges, grid[np.searchsorted(grid, edges[:-1], side="right") - 1])
        if self.window is None:
            across = np.linspace(*self.design.ranges[self.design.time], _STEPS_ACROSS_DATA + 1)
            seeds = np.r_[
                across, np.linspace(start, edges[-1], 3), self.design.breaks, self.profiles.breaks
            ]
            edges = np.unique(np.r_[edges, seeds[(seeds > start) & (seeds < edges[-1])]])
        estimate = replace(self, coefficients=self.coefficients[:, :1])
        mesh, accurate = equations.adapt(
            edges, lambda times: estimate._rates(times, kept)(times), self.profiles.count
        )
        if not accurate:
            self.notes.add(
                "the mesh",
                "The rates vary too fast to solve to 1e-6. Use a shorter horizon.",
                ConvergenceWarning,
            )
        return mesh

    def _matrices(self, which: range, times: Floats) -> Matrices:
        who, time = np.tile(np.arange(self.shape[0]), len(times)), np.repeat(times, self.shape[0])
        if self.window is not None:
            time = self.window[0][who] + self.window[1][who] * time
        parts, known = self.design.parts_of(which), self._timeless
        fresh = [part for part in parts if part not in known]
        matrices = checked_matrices(
            self.design, fresh, self.profiles.columns(time, who), self.notes
        )
        moving = {self.design.time, *self.profiles.moving}
        timeless = {part: matrices[part] for part in fresh if not moving & set(part.variables)}
        known |= _take(timeless, np.arange(self.shape[0]))
        return _take({part: known[part] for part in parts if part not in fresh}, who) | matrices

    def _rates(self, times: Floats, kept: Bools) -> Rates:
        """Rates at any of these times. R evaluates the bases for all of them in one go."""
        design, (count, draws), times = self.design, self.shape, np.unique(times)
        matrices = self._matrices(design.rates, times) if len(times) else {}

        def rates(wanted: Floats) -> Floats:
            rows = (np.searchsorted(times, wanted)[:, None] * count + np.arange(count)).ravel()
            own = _take(matrices, rows)
            values = exp_rates(
                design.predict(design.rates, own, self.coefficients, len(rows))[kept]
            )
            values = values.reshape(-1, len(wanted), count, draws)
            if self.window is not None:
                values *= self.window[1][:, None]
            return values.reshape(-1, len(wanted), count * draws)

        return rates
