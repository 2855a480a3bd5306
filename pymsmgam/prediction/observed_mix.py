"""The share of each living state by age, estimated from the rows on which subjects enter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from scipy import interpolate, special

from pymsmgam._types import Floats, Ints
from pymsmgam.data.columns import Variable, distinct_rows, suggestion
from pymsmgam.data.sample import Sample
from pymsmgam.design import portable
from pymsmgam.errors import DataError, ExtrapolationWarning, ModelError, listing
from pymsmgam.inference.multinomial import Multinomial
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import extent
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.source import Held, Source
from pymsmgam.record.contents import Record

_KNOTS = 6
_CELLS = 2000  # across the range of age, within which subjects are alike
_VAGUE_LOGIT, _VAGUE_EFFECT = 20.0, 5.0  # standard deviations; they matter only for a rare state
_STRAY = 0.1  # of the range of age
_KEY = "observed mix: "


@dataclass(frozen=True)
class Entrants:
    """The first rows that have a known living state."""

    row: Ints
    state: Ints  # its place among the model's states
    position: Floats  # the age, rounded, on a scale from 0 to 1
    covariates: dict[str, Floats]
    weight: Floats  # a count, or a sampling weight over the mean of them
    ages: tuple[float, float]  # the least and the greatest

    @classmethod
    def of(cls, record: Record, sample: Sample, by: Sequence[str]) -> "Entrants":
        _require_covariates(record, by)
        specification, rows = record.design.specification, sample.rows
        names, absorbing = specification.states, specification.graph.absorbing
        living = [state for state, dead in zip(names, absorbing, strict=True) if not dead]
        row = np.flatnonzero(rows.enrolment & rows.has_state(living) & (rows.weight > 0))
        places = np.array([names.index(x) if x in living else -1 for x in rows.labels])
        age = sample.columns[age_variable(record)][row]
        (weight, count), (low, high) = across.together(
            lambda: across.total((rows.weight[row].sum(), len(row))), lambda: extent(age)
        )
        position = np.round((age - low) / (high - low or 1.0) * _CELLS) / _CELLS
        covariates = {name: sample.columns[name][row] for name in by}
        weights = rows.weight[row] / (1.0 if rows.counts or not count else weight / count)
        return cls(row, places[rows.state[row]], position, covariates, weights, (low, high))

    def counted(self) -> "Entrants":
        """With those that are alike as one."""
        alike = [self.position, self.state.astype(float), *self.covariates.values()]
        kept, kind = distinct_rows(alike, len(self.row))
        covariates = {name: x[kept] for name, x in self.covariates.items()}
        weight = np.bincount(kind, self.weight, len(kept)).astype(float)
        arrays = self.row[kept], self.state[kept], self.position[kept]
        return Entrants(*arrays, covariates, weight, self.ages)

    @classmethod
    def joined(cls, parts: Sequence["Entrants"]) -> "Entrants":
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("row", "state", "position", "weight")
        }
        covariates = {
            name: np.concatenate([part.covariates[name] for part in parts])
            for name in parts[0].covariates
        }
        return cls(covariates=covariates, ages=parts[0].ages, **arrays).counted()


@dataclass(frozen=True)
class ObservedMix:
    """A multinomial regression of the first state on a smooth of age, and on any covariates.

    Van den Hout, Chan and Matthews (2019, Computer Methods and Programs in Biomedicine 178:11)
    use one with a straight line in age, to which this smooth shrinks.
    """

    states: Floats  # the places of the living states that anyone enters in
    knots: Floats  # only one, if everyone enters at one age
    estimate: Floats
    root: Floats  # times standard normals, gives draws about the estimate
    by: tuple[str, ...] = ()

    @classmethod
    def stored(cls, record: Record) -> "ObservedMix | None":
        if f"{_KEY}states" not in record.learnt:
            return None
        states, knots, estimate, root = (record.learnt[_KEY + x.name] for x in fields(cls)[:-1])
        return cls(states, knots, estimate, root)

    @property
    def for_storing(self) -> dict[str, Floats]:
        """As entries of `Record.learnt`."""
        return {_KEY + x.name: getattr(self, x.name) for x in fields(self)[:-1]}

    @classmethod
    def of(cls, source: Source, by: Sequence[str]) -> "ObservedMix":
        record, by = source.record, tuple(by)
        source = source.changed(lambda x: replace(x, kept=Entrants.of(record, x.sample, by)))
        entrants = source.agreed(lambda x: across.combined(x.kept.counted, Entrants.joined))
        if not len(position := entrants.position):
            raise DataError(
                "No subject's first row has a known living state, so the mix cannot be observed. "
                "Give shares as initial=."
            )
        states, category = np.unique(entrants.state, return_inverse=True)
        covariates, knots = entrants.covariates, np.unique(np.linspace(*entrants.ages, _KNOTS))
        if len(states) == 1:
            return cls(states.astype(float), knots, np.empty(0), np.empty((0, 0)), by)

        chosen, cell = distinct_rows([position, *covariates.values()], len(position))
        effects = _effects(record, {name: x[chosen] for name, x in covariates.items()}, len(chosen))
        counts = np.zeros((len(chosen), len(states)))
        np.add.at(counts, (cell, category), entrants.weight)

        model = _regression(position[chosen], len(knots), effects, counts)
        estimate, information, penalty = model.fit()
        covariance = np.linalg.inv(information)
        if (settings := source.sampling()).cluster is not None:
            meat = source.variance(partial(_scores, states, len(knots), estimate), settings)
            covariance = covariance @ (meat + penalty) @ covariance
        variances, directions = np.linalg.eigh(covariance)
        # The symmetric root is unique, so it does not depend on the order of the rows.
        root = directions * np.sqrt(np.maximum(variances, 0)) @ directions.T
        return cls(states.astype(float), knots, estimate, root, by)

    def shares(self, record: Record, batch: Batch, starts: Floats) -> Floats:
        """Of shape (starts, states, profiles, draws). Its draws are independent of the rates'."""
        count, name = batch.shape[0], age_variable(record)
        who = np.tile(np.arange(count), len(starts))
        columns = batch.profiles.columns(starts.repeat(count), who)
        self._note_beyond(batch, name, columns[name])
        shares = np.zeros((len(starts), len(record.design.specification.states), *batch.shape))
        logits = np.zeros((len(self.states), len(who), batch.shape[1]))
        if len(self.states) > 1:
            normals = np.random.default_rng(batch.seed).standard_normal(
                (batch.shape[1], len(self.estimate))
            )
            normals[0] = 0
            drawn = self.estimate[:, None] + self.root @ normals.T
            effects = _effects(record, {name: columns[name] for name in self.by}, len(who))
            design = np.hstack([_spline(self.knots, columns[name]), effects])
            logits[1:] = design @ drawn.reshape(-1, design.shape[1], batch.shape[1])
        found = special.softmax(logits, axis=0).reshape(-1, len(starts), *batch.shape)
        shares[:, self.states.astype(np.intp)] = found.swapaxes(0, 1)
        return shares

    def _note_beyond(self, batch: Batch, name: str, ages: Floats) -> None:
        low, high = self.knots[[0, -1]]
        slack = _STRAY * (high - low or 0.1 * np.ptp(batch.design.ranges[name]))
        if (outside := (ages < low - slack) | (ages > high + slack)).any():
            batch.notes.add(
                "the mix",
                f"Subjects entered with {name} from {low:g} to {high:g}, so their mix of states "
                f"at {ages[outside][0]:g} is extrapolated. Start within that range, or use "
                "initial='period'.",
                ExtrapolationWarning,
            )


def _scores(states: Ints, knots: int, estimate: Floats, held: Held) -> Floats:
    """Of each subject, in the regression."""
    entrants, rows, count = held.kept, held.sample.rows, len(held.kept.row)
    effects = _effects(held.context.record, entrants.covariates, count)
    design = np.hstack([_spline(np.linspace(0, 1, knots), entrants.position), effects])
    logits = np.column_stack([np.zeros(count), design @ estimate.reshape(-1, design.shape[1]).T])
    residuals = (entrants.state[:, None] == states) - special.softmax(logits, axis=1)
    products = (residuals * entrants.weight[:, None])[:, 1:, None] * design[:, None]
    scores = np.zeros((int(rows.first.sum()), len(estimate)))
    scores[rows.number[entrants.row]] = products.reshape(count, len(estimate))
    return scores


def age_variable(record: Record) -> str:
    """The covariate that the data declare to rise with time, as age does; or else time itself."""
    rising = [name for name in record.totals.rising if name in record.design.variables]
    return rising[0] if rising else record.design.time


def _require_covariates(record: Record, by: Sequence[str]) -> None:
    design = record.design
    derived = {design.time, design.stay, *design.specification.derived_from}
    valid = [name for name in design.variables if name not in derived]
    if unknown := [name for name in by if name not in valid]:
        raise ModelError(
            f"initial= is by {listing(unknown)}, which the model does not use."
            f"{suggestion(unknown[0], valid)} Its covariates are {listing(valid)}."
        )


def _effects(record: Record, covariates: Mapping[str, Floats], n: int) -> Floats:
    """A column for each level but the first, and one for a number, over its range in the data."""

    def columns(variable: Variable, values: Floats) -> Floats:
        if variable.levels:
            return 1.0 * (values[:, None] == np.arange(1, len(variable.levels)))
        low, high = record.design.ranges.get(variable.name, (0.0, 1.0))
        return (values[:, None] - (low + high) / 2) / (high - low or 1.0)

    each = [columns(record.design.variables[name], x) for name, x in covariates.items()]
    return np.hstack([np.empty((n, 0)), *each])


def _regression(position: Floats, knots: int, effects: Floats, counts: Floats) -> Multinomial:
    """``position`` is age, on a scale from 0 to 1."""
    spline, penalty = np.ones((len(position), 1)), np.zeros((1, 1))
    if knots > 1:
        built = portable.call("knot_spline", x=position, knots=np.linspace(0, 1, knots))
        spline, penalty = built["design"], built["penalty"] / np.abs(built["penalty"]).max()
    precisions = np.r_[
        np.full(knots, 1 / (knots * _VAGUE_LOGIT**2)), np.full(effects.shape[1], _VAGUE_EFFECT**-2)
    ]
    roughness = np.pad(penalty, (0, effects.shape[1]))
    return Multinomial(np.hstack([spline, effects]), counts, roughness, np.diag(precisions))


def _spline(knots: Floats, ages: Floats) -> Floats:
    """mgcv's cubic regression spline from its values at the knots. It is straight beyond them."""
    if len(knots) == 1:
        return np.ones((len(ages), 1))
    curve = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    within = np.clip(ages, knots[0], knots[-1])
    return curve(within) + (ages - within)[:, None] * curve(within, 1)
