"""Feeding rates that depend on the stay to the renewal equations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.components.stay.formulas import semi_markov, stay_breaks
from pymsmgam.components.stay.renewal import Cohort, Renewal
from pymsmgam.components.stay.rewards import SpellValues
from pymsmgam.errors import ConvergenceWarning, DataError, ModelError
from pymsmgam.numerics.mesh import Mesh
from pymsmgam.numerics.quadrature import SIZES, Rule, gauss_rule
from pymsmgam.numerics.refinement import Assessment, refine
from pymsmgam.prediction import extrapolation
from pymsmgam.prediction.batch import Batch, exp_rates
from pymsmgam.prediction.clocks import Dials
from pymsmgam.prediction.problem import Problem
from pymsmgam.prediction.rewards import Rewards

_TOLERANCE = 1e-5  # of the estimate, against the largest answer from the same state
_DRAWS_TOLERANCE = 3e-4  # far below the Monte Carlo error of a limit
_CELLS_ACROSS_DATA, _CELLS_ACROSS_HORIZON = 8, 4
_PLAIN_NODES = 12  # past this, nodes crowded at the ends are tried instead
_PEAKS, _PEAK_ROUNDS = 1e-4, 8  # error of a cumulative hazard that halves a cell, and how often
_SAFETY = 3
_SPELL_NODES = 6
_FAR = 10  # ranges of the data, within which an endless reward is searched for jumps
_MOST_NODES, _MOST_CELLS = 1500, 400
_ENTRIES_AT_ONCE = 400_000  # points times profiles times draws


def solve_renewal(problem: Problem) -> Floats:
    batch, horizon, name = problem.batch, problem.horizon, problem.batch.design.stay
    if horizon.step is not None:
        raise ModelError("step= freezes rates in time, and these depend on the stay. Leave it out.")
    stays = batch.profiles.values[name]
    if name in batch.profiles.moving or (stays < 0).any():
        raise DataError(
            f"{name!r} is the time already spent in the state at start: give a number, zero or "
            "more. It then rises by itself."
        )
    states = problem.graph.n_states
    results = np.empty((len(horizon.ends), states, states, *batch.shape))
    for stay in np.unique(stays).tolist():
        alike = replace(batch, profiles=batch.profiles.take(stays == stay))
        for ends in (~problem.endless, problem.endless):
            if ends.any():
                part = replace(
                    problem, batch=alike, horizon=replace(horizon, ends=horizon.ends[ends])
                )
                answers = _Solver(part, stay).with_clocks_agreeing().solved()
                for end, values in zip(np.flatnonzero(ends), answers, strict=True):
                    results[end][:, :, stays == stay] = values
    return results


@dataclass(frozen=True)
class _Solver:
    """For one stay at the start, and ends that are all finite or all infinite."""

    problem: Problem
    stay: float

    def solved(self) -> Floats:
        problem, batch = self.problem, self.problem.batch
        estimate, coarse, fine = self._refined()
        so_far, results = np.empty((2, *estimate.shape[:3], *batch.shape))
        points = len(coarse) ** 2 * len(self._edges)
        size = max(_ENTRIES_AT_ONCE // (points * batch.shape[0]), 1)
        for first in range(0, batch.shape[1], size) if batch.shape[1] > 1 else ():
            draws = slice(first, first + size)
            solution = self._at(coarse, replace(batch, coefficients=batch.coefficients[:, draws]))
            so_far[..., draws], results[..., draws] = (
                x.reshape(*x.shape[:3], batch.shape[0], -1) for x in solution
            )
        results[..., 0] = estimate

        def changed(factors: extrapolation.Multiplier) -> Floats:
            return self._at(coarse, batch.estimate, factors)[1]

        extrapolation.note_driven(problem, self._edges, estimate, changed)
        if problem.endless.any():
            before, faster = self._at(fine, batch.estimate, hasten=True)
            time = f"{batch.design.time} = {problem.hold:g} and " * problem.varying
            beyond = f"{time}{batch.design.stay} = {self._longest:g}"
            extrapolation.note_tail_if_it_matters(
                problem, beyond, before[0], estimate[0], faster[0]
            )
            flat = (total[0].reshape(*total.shape[1:3], -1) for total in (so_far, results))
            extrapolation.note_wild_limits(problem, *flat)
        return results

    def _refined(self) -> tuple[Floats, Rule, Rule]:
        """The estimate, a rule that is good enough for the draws, and the estimate's own."""
        batch = self.problem.batch
        graded = batch.design.may_be_singular([batch.design.time, *batch.profiles.moving])
        climb = self._climbed(graded, np.inf if graded else _PLAIN_NODES)
        if not graded and not climb[0] < _DRAWS_TOLERANCE:  # a peak just after entry, most likely
            climb = min(climb, self._climbed(True, np.inf), key=lambda attempt: attempt[0])
        if not (error := climb[0]) < _DRAWS_TOLERANCE:
            batch.notes.add(
                "the mesh",
                f"The rates vary so fast that the answer is good only to about {error:.1g} of its "
                "size. Use a shorter horizon, or a smooth in place of a jump in the stay.",
                ConvergenceWarning,
            )
        return climb[1:]

    def _climbed(self, graded: bool, most: float) -> tuple[float, Floats, Rule, Rule]:
        """Through ever larger rules. The error left comes first, then what `_refined` gives."""
        batch = self.problem.batch
        rules = [gauss_rule(n, graded) for n in SIZES[2 * graded :] if n <= most]
        values, errors = self._at(rules[0], batch.estimate)[1], [0.0]

        def assess(place: int) -> Assessment:
            nonlocal values
            earlier, values = values, self._at(rules[place], batch.estimate)[1]
            finite = np.isfinite(values)
            scale = np.where(finite, np.abs(values), 0).max(axis=(0, 2), keepdims=True)
            change = np.subtract(values, earlier, out=np.zeros_like(values), where=finite)
            errors.append(float((np.abs(change) / np.maximum(scale, 1e-12)).max()))
            return Assessment(errors[-1], np.array([not errors[-1] < _TOLERANCE]))

        def larger(place: int, _: Bools) -> int | None:
            too_many = 1.5 * len(rules[place]) * len(self._edges) > _MOST_NODES
            return None if too_many else place + 1

        place, assessment = refine(1, assess, larger, len(rules) - 2)
        for_draws = next((k for k in range(place) if errors[k + 1] < _DRAWS_TOLERANCE), place - 1)
        # Where convergence is slow or erratic, one change understates the error.
        slow = assessment.error >= _DRAWS_TOLERANCE
        error = _SAFETY * max(errors[-2:]) if slow else assessment.error
        return error, values, rules[for_draws], rules[place]

    @cached_property
    def _longest(self) -> float:
        """An infinite horizon holds the stay from here on, as it does time."""
        design, horizon = self.problem.batch.design, self.problem.horizon
        if not self.problem.endless.any():
            return np.inf
        asked = 0 if horizon.hold_from is None else horizon.hold_from - horizon.start + self.stay
        return max(design.ranges[design.stay][1], asked)

    @cached_property
    def _marks(self) -> Floats:
        """The start, the ends, and the times at which a jump in the stay leaves a kink."""
        problem, start = self.problem, self.problem.horizon.start
        edges = np.unique(
            np.r_[start, np.where(problem.endless, problem.hold, problem.horizon.ends)]
        )
        if len(edges) > _MOST_CELLS:
            raise DataError(
                f"With duration=, the work grows with the square of the number of ends, and the "
                f"limit is {_MOST_CELLS}. Ask for fewer, and interpolate."
            )
        breaks = stay_breaks(problem.batch.design)
        jumps = np.r_[start - self.stay + np.r_[breaks, self._longest], edges[-1] - breaks]
        if len(self._reward_jumps):  # the value of a spell has a kink where a jump meets an end
            jumps = np.r_[
                jumps, (np.r_[edges[1:], problem.jumps][:, None] - self._reward_jumps).ravel()
            ]
        jumps = np.unique(jumps[(jumps > start) & (jumps < edges[-1])])
        jumps = jumps[np.abs(jumps[:, None] - edges).min(axis=1) > 1e-9 * np.ptp(edges)]
        jumps = jumps[np.diff(jumps, prepend=-np.inf) > 1e-9 * np.ptp(edges)]
        return np.unique(np.r_[edges, jumps[:_MOST_CELLS]])

    def with_clocks_agreeing(self) -> "_Solver":
        """At its marks, where profiles have clocks."""
        if self.problem.own_steps is None:
            return self
        steps = np.r_[self.problem.steps, self._marks]
        return replace(self, problem=replace(self.problem, steps=steps))

    @cached_property
    def _edges(self) -> Floats:
        problem, edges = self.problem, self._marks
        many = len(edges) > 2 * _CELLS_ACROSS_DATA and np.diff(edges).max() < np.ptp(edges) / 8
        edges = problem.seeded(
            edges, *((0, 0) if many else (_CELLS_ACROSS_DATA, _CELLS_ACROSS_HORIZON))
        )
        smooth = len(edges) > 1 and not problem.batch.design.may_be_singular(
            [problem.batch.design.time]
        )
        return self._around_peaks(edges) if smooth else edges

    def _around_peaks(self, edges: Floats) -> Floats:
        """Halve the few cells in which the rates of those who have not yet moved are roughest."""
        problem, batch = self.problem, self.problem.batch.estimate
        rules = gauss_rule(3, False), gauss_rule(6, False)
        nodes = np.r_[rules[0].nodes, rules[1].nodes]
        weights = np.r_[rules[0].weights, -rules[1].weights]
        rates_at = self._renewal(rules[0], batch, self._dials(batch)).rates

        def assess(mesh: Mesh) -> Assessment:
            times = (mesh.left[:, None] + np.outer(mesh.length, nodes)).ravel()
            rates = rates_at(np.arange(problem.kept.sum()), times, times - edges[0] + self.stay)
            rates = rates.reshape(len(rates), len(mesh), len(nodes), -1).swapaxes(2, 3)
            error = np.abs(rates @ weights) / (rates.mean(axis=3) + 1 / mesh.length[:, None])
            error = error.max(axis=(0, 2))
            return Assessment(error.max(), error > max(_PEAKS, np.sort(error)[-4:][0] * 0.999))

        mesh = refine(Mesh.across(edges), assess, Mesh.halved, _PEAK_ROUNDS)[0]
        return np.r_[mesh.left, edges[-1]]

    def _at(
        self,
        rule: Rule,
        batch: Batch,
        factors: extrapolation.Multiplier | None = None,
        hasten: bool = False,
    ) -> tuple[Floats, Floats]:
        """The output up to each end, or up to the hold; and the same with any tail."""
        problem, dials = self.problem, self._dials(batch)
        renewal = self._renewal(rule, batch, dials, factors, hasten)
        flows, cohorts = renewal.flows(self._edges, self.stay)
        if problem.rewards is not None and problem.rewards.run_on("stay"):
            return self._by_spell(problem.rewards, renewal, flows, cohorts)
        ends = np.where(problem.endless, problem.hold, problem.horizon.ends)
        p, totals = (
            total[np.searchsorted(self._edges, ends)] for total in self._totals(rule, flows, dials)
        )
        if not problem.endless.any():
            return totals, totals
        if dials is None:
            tail = self._beyond(renewal, cohorts)
        else:  # each profile's cohorts have stays of their own by then
            rows = np.arange(batch.shape[0])[:, None]
            alone = (replace(batch, profiles=batch.profiles.take(k)) for k in rows)
            each = (
                self._beyond(self._renewal(rule, one, None, factors, hasten), theirs)
                for one, theirs in zip(alone, _by_profile(cohorts, dials), strict=True)
            )
            tail = [np.concatenate(parts, axis=-1) for parts in zip(*each, strict=True)]
        return totals, np.broadcast_to(self._for_ever(tail, p[0], totals[0]), totals.shape)

    def _dials(self, batch: Batch) -> Dials | None:
        clocks = self.problem.clocks
        return None if clocks is None else clocks.of_profiles(batch.profiles)

    def _renewal(
        self,
        rule: Rule,
        batch: Batch,
        dials: Dials | None,
        factors: extrapolation.Multiplier | None = None,
        hasten: bool = False,
    ) -> Renewal:
        """With ``dials`` its times and stays are the common ones, and each rate takes the pace."""
        problem, numbers = self.problem, np.flatnonzero(self.problem.kept)
        clocked = semi_markov(batch.design.specification)

        def rates(edges: Ints, time: Floats, stay: Floats) -> Floats:
            now, pace = (time, None) if dials is None else dials.read(time)
            held = np.minimum(stay if dials is None else dials.since(time, stay), self._longest)
            values = exp_rates(batch.predictors(tuple(numbers[edges].tolist()), now, held))
            values = values if pace is None else values * pace[:, :, None]
            values = values.reshape(len(edges), len(time), -1)
            if factors is not None:
                values *= factors(time)[edges, :, None]
            if hasten:
                late = (stay >= self._longest) & clocked[problem.graph.source[edges[0]]]
                late |= (time >= problem.hold) & problem.varying
                faster = np.where(late, extrapolation.tail_factors(len(numbers))[edges], 1)
                values *= faster[:, :, None]
            return values

        return Renewal(problem.graph, clocked, rule, rates, batch.size)

    def _beyond(self, renewal: Renewal, cohorts: dict[int, Cohort]) -> Sequence[Floats]:
        return renewal.beyond(self.problem.hold, cohorts, self._longest, self.problem.discount)

    @cached_property
    def _reward_jumps(self) -> Floats:
        problem, design = self.problem, self.problem.batch.design
        if problem.rewards is None:
            return np.empty(0)
        times = problem.horizon.start, problem.last
        beyond = _FAR * np.ptp(design.ranges[design.time]) * problem.endless.any()
        return problem.rewards.jumps("stay", times, self.stay + times[1] - times[0] + beyond)

    def _by_spell(
        self, rewards: Rewards, renewal: Renewal, flows: Floats, cohorts: dict[int, Cohort]
    ) -> tuple[Floats, Floats]:
        """`_at`, for rewards that depend on the stay."""
        problem, design, cuts, rule = (
            self.problem,
            self.problem.batch.design,
            self._edges,
            renewal.rule,
        )
        graph, endless, start = problem.graph, problem.endless.any(), problem.horizon.start
        jumps = np.r_[self._reward_jumps, stay_breaks(design), [self._longest][: int(endless)]]
        typical = float(np.ptp(design.ranges[design.time])) if endless else None
        within = gauss_rule(max(len(rule), _SPELL_NODES), design.may_be_singular(()))
        arguments = renewal.rates, renewal.batch, within, cuts, jumps
        values = SpellValues(graph, rewards, *arguments, problem.discount, typical)
        times = (cuts[:-1, None] + np.outer(np.diff(cuts), rule.nodes)).ravel()
        entries = np.einsum("se,fepkb->fspkb", graph.entering, flows).reshape(
            *(graph.n_states,) * 2, len(times), renewal.batch
        )
        entries *= np.exp(-problem.discount * (times - start))[:, None]
        first = np.eye(graph.n_states)[:, :, None, None].repeat(renewal.batch, axis=3)
        later = np.zeros_like(first)
        if endless:  # every entry after the hold is worth the same
            counting = replace(self, problem=replace(problem, output="visits", rewards=None))
            counting.__dict__.update(_edges=cuts)
            counting.problem.__dict__.update(hold=problem.hold)
            p, so_far = (total[-1] for total in counting._totals(rule, flows))
            later = (counting._for_ever(self._beyond(renewal, cohorts), p, so_far) - so_far)[
                :, :, None
            ]
        masses = np.concatenate([first, entries, later], axis=2)
        times, stays = np.r_[start, times, cuts[-1]], np.r_[self.stay, 0 * times, 0]
        totals = np.zeros((len(cuts) + endless, *first.shape[:2], renewal.batch))
        for state in range(graph.n_states):
            used = np.flatnonzero(masses[:, state].any(axis=(0, 2)))
            worth, mass = values(state, times[used], stays[used]), masses[:, state, used]
            totals[:, :, state] = np.einsum(
                "cnb,fnb->cfb", np.clip(worth, -1e150, 1e150), np.minimum(mass, 1e150)
            )
        totals[np.abs(totals) > 1e100] *= np.inf
        so_far = totals[
            np.searchsorted(cuts, np.where(problem.endless, problem.hold, problem.horizon.ends))
        ]
        return so_far, np.broadcast_to(totals[-1], so_far.shape) if endless else so_far

    def _values(self, times: Floats, dials: Dials | None) -> tuple[Floats, Floats]:
        """What the output counts for time in each state, and for each move, with discounting.

        Their last axis has a place for each profile, or one for them all.
        """
        problem, graph = self.problem, self.problem.graph
        now, pace = (times.reshape(-1, 1), 1.0) if dials is None else dials.read(times.ravel())
        by_state = np.full((graph.n_states, *now.shape), float(problem.output == "time"))
        by_edge = np.full((len(graph.edges), *now.shape), float(problem.output == "visits"))
        if problem.rewards is not None:
            by_state, by_edge = problem.rewards.for_profiles(problem.batch.profiles, now)
        decay = np.exp(-problem.discount * (now - problem.horizon.start))
        by_state, by_edge = by_state * decay * pace, by_edge * decay
        shape = *times.shape, by_state.shape[-1]
        return by_state.reshape(len(by_state), *shape), by_edge.reshape(len(by_edge), *shape)

    @property
    def _credit(self) -> Floats:
        """(states, edges): a move counts as a visit to its end, or as a reward of its start."""
        graph = self.problem.graph
        return graph.entering if self.problem.output == "visits" else graph.leaving

    def _totals(
        self, rule: Rule, flows: Floats, dials: Dials | None = None
    ) -> tuple[Floats, Floats]:
        """P and the output, at each edge of the cells: (edges, starting states, states, batch)."""
        graph, left, length = self.problem.graph, self._edges[:-1], np.diff(self._edges)
        net, start = graph.entering - graph.leaving, np.eye(graph.n_states)[None, :, :, None]
        start = np.broadcast_to(start, (1, *start.shape[1:3], flows.shape[-1]))
        change = net @ flows.sum(axis=3).transpose(2, 0, 1, 3)
        p = np.clip(np.cumsum(np.concatenate([start, change]), axis=0), 0, 1)
        if self.problem.output == "probability":
            return p, p
        # A move changes the time in two states by what is left of its cell.
        plain, lengths = gauss_rule(8, False), np.outer(length, np.r_[1, rule.rest])
        times = self._edges[1:, None, None] - lengths[:, :, None] * plain.nodes
        left_over = plain.weights @ self._values(times, dials)[0] * lengths[:, :, None]
        moves = self._values(left[:, None] + np.outer(length, rule.nodes), dials)[1]
        per_flow = np.einsum("se,spkc->sepkc", net, left_over[:, :, 1:])
        per_flow += np.einsum("se,epkc->sepkc", self._credit, moves)
        by_profile = moves.shape[-1], flows.shape[-1] // moves.shape[-1]
        before, flows = (x.reshape(*x.shape[:-1], *by_profile) for x in (p[:-1], flows))
        gained = before * left_over[:, :, 0].swapaxes(0, 1)[:, None, :, :, None]
        gained += np.einsum("sepkc,fepkcb->pfscb", per_flow, flows, optimize=True)
        return p, np.cumsum(np.concatenate([0 * start, gained.reshape(p[:-1].shape)]), axis=0)

    def _for_ever(self, tail: Sequence[Floats], p: Floats, so_far: Floats) -> Floats:
        """``tail`` is from `Renewal.beyond`."""
        problem, graph, hold = self.problem, self.problem.graph, np.array([self.problem.hold])
        spent, moves, rates = tail
        by_state, by_edge = (
            x[:, 0].repeat(p.shape[-1] // x.shape[-1], axis=-1) for x in self._values(hold, None)
        )
        so_far = so_far + spent * by_state + self._credit @ (moves * by_edge)
        entered = graph.entering @ moves + p * graph.absorbing[:, None]
        if problem.rewards is not None:
            earning = problem.rewards.earning(graph, problem.batch.profiles, hold, rates[:, None])
            rates = np.vstack([rates, earning[:, 0]])
        decay = np.exp(-problem.discount * (problem.hold - problem.horizon.start))
        return replace(problem.equations, paced=False).for_ever(entered * decay, so_far, rates)


def _by_profile(cohorts: dict[int, Cohort], dials: Dials) -> Iterator[dict[int, Cohort]]:
    """Those at the last knot, with each profile's own stays."""
    count, last = dials.times.shape[1], dials.knots[-1]
    stays = {state: dials.since(last + 0 * x.stay, x.stay) for state, x in cohorts.items()}
    masses = {state: np.split(x.mass, count, axis=2) for state, x in cohorts.items()}
    for k in range(count):
        yield {state: Cohort(stays[state][:, k], masses[state][k]) for state in cohorts}
