"""What a fit expects of the subjects in some data, at times when nothing was seen.

Rows that say nothing of the state are added at those times, and the likelihood decodes them. So
these predictions serve any kind of model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.columns import changes, distinct_rows
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.data.sample import Sample
from pymsmgam.errors import DataWarning
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.quadrature import SHRINKING
from pymsmgam.numerics.refinement import Assessment, refine
from pymsmgam.prediction.batch import at_estimate
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes
from pymsmgam.record.contents import Record

_TOLERANCE = 1e-4  # change from one refinement; a halved mesh errs by a sixteenth of it
_ROWS_AT_ONCE, _MOST_REFINEMENTS = 20_000, 6

_Pair: TypeAlias = tuple[ModelLikelihood, ModelLikelihood]


def occupancy(context: Context, times: Floats, until: Floats, notes: Notes) -> Floats:
    """State probabilities (states, times, subjects), from each entry until a time of its own.

    Outside that span they stay at the starting ones. Of the later rows only the covariates count.
    """
    design, sample, rows = context.record.design, context.sample, context.sample.rows
    for name in design.specification.inputs(design.covariates(design.moves)):
        if (lacking := sample.lacking(name)).any():
            notes.add(
                name,
                f"The column {name!r} is never given for {rows.named(lacking)}. The fit did not "
                "need it there, but their expected states do, so another subject's value stands "
                "in.",
                DataWarning,
            )
    columns = [
        values for name, values in sample.columns.items() if name not in (design.time, design.stay)
    ]
    kept = rows.first | (changes(rows.number, *columns) & ~rows.last)
    # Subjects whose covariates never change need one prediction for each kind of first row.
    alone = np.where(np.bincount(rows.number, kept) > 1, np.arange(len(until)), -1)
    keys = [x[rows.first] * 1.0 for x in (rows.time, rows.state, rows.first_stay, *columns)]
    chosen, twin = distinct_rows([alone, *keys], len(until))
    longest = np.full(len(chosen), -np.inf)
    np.maximum.at(longest, twin, until)
    shown = rows.first & (not design.specification.hidden)
    entry, start = rows.time[rows.first], context.starting()
    stop, who = np.nonzero((times[:, None] > entry[chosen]) & (times[:, None] <= longest))
    reached = np.zeros((len(start), len(times), len(chosen)))
    if len(who):
        for future in futures(
            context.record, sample.take(kept), shown[kept], chosen[who], times[stop]
        ):
            variants = future.variants(context.record.theta)
            reached[:, stop[future.index], who[future.index]] = sum(p for p, _ in variants)
        latest = sample.at(np.flatnonzero(rows.first)[chosen[who[-1:]]], times[stop[-1:]])
        at_estimate(context.record, design.rates, latest, notes)  # for its notes of extrapolation
    within = (times[:, None] > entry) & (times[:, None] <= until)
    return np.where(within, reached[:, :, twin], start[:, None])


@dataclass(frozen=True)
class Future:
    """Some subjects' rows, with blank ones added at the times that are wanted."""

    context: Context
    index: Ints  # which of all the wanted times these are
    rows: Ints  # their rows

    @cached_property
    def _likelihoods(self) -> _Pair:
        """One for the estimate, and a coarser one for draws.

        A blank row leaves log L as it is, however coarse the mesh, and says nothing of the lattice
        of an unseen effect. So each is refined until the probabilities on such rows settle.
        """
        # A lattice converges so fast that the last change is the error of the coarser one.
        first = self._settled(self.context.likelihood, _closer_nodes)[1]
        return self._settled(first, lambda likelihood: likelihood.finer())

    def _settled(
        self, first: ModelLikelihood, refined: Callable[[ModelLikelihood], ModelLikelihood]
    ) -> _Pair:
        """The last two in a run of refinements, the finer first."""
        if (finer := refined(first)) is first:
            return first, first
        theta = self.context.record.theta
        values = [np.sum([p for p, _ in self._on(first, theta)], axis=0)]

        def assess(pair: _Pair) -> Assessment:
            values.append(np.sum([p for p, _ in self._on(pair[0], theta)], axis=0))
            change = float(np.abs(values[-1] - values[-2]).max())
            return Assessment(change, np.array([change >= _TOLERANCE]))

        def further(pair: _Pair, _: Bools) -> _Pair | None:
            return None if (finer := refined(pair[0])) is pair[0] else (finer, pair[0])

        return refine((finer, first), assess, further, _MOST_REFINEMENTS - 1)[0]

    def variants(self, theta: Floats, draw: bool = False) -> list[tuple[Floats, Floats]]:
        """For each value of any unseen effect, its probability with each state, and offsets."""
        return self._on(self._likelihoods[draw], theta)

    def _on(self, whole: ModelLikelihood, theta: Floats) -> list[tuple[Floats, Floats]]:
        context, (likelihood, gamma) = self.context, whole.given(theta)
        subject, variants = context.sample.rows.number[self.rows], []
        for weight, variant in likelihood.variants(gamma):
            probabilities = context.by_row(variant.decoded(gamma).probabilities)[:, self.rows]
            unseen = context.unseen(variant.offsets, likelihood.offsets, subject)
            variants.append((probabilities * weight[subject], unseen))
        return variants


def _closer_nodes(likelihood: ModelLikelihood) -> ModelLikelihood:
    """On a finer lattice; this very one if it has none."""
    if (rules := likelihood.quadrature).spacing is None or not rules.spacing.size:
        return likelihood
    return likelihood.on(replace(rules, spacing=rules.spacing / SHRINKING, nodes=()))


def futures(
    record: Record, sample: Sample, shown: Bools, subject: Ints, time: Floats
) -> Iterator[Future]:
    """For subjects by number, each at a time, given what the ``shown`` rows say. In batches."""
    rows, states = sample.rows, record.design.specification.states
    record = replace(record, settings=replace(record.settings, continuous=True, cuts=None))
    # Complex numbers sort by their real part first.
    wanted, given = subject + 1j * time, rows.number + 1j * rows.time
    added = np.setdiff1d(wanted, given)
    order = np.argsort(keys := np.r_[given, added], kind="stable")
    source = np.r_[np.arange(len(rows)), np.searchsorted(given, added) - 1][order]
    keys, blank = keys[order], (order >= len(rows)) | ~shown[source]
    extended = replace(
        sample,
        rows=replace(rows.take(source), time=keys.imag).blanked(blank),
        columns=sample.at(source, keys.imag),
        censored=sample.censored | {UNKNOWN: states},
    )
    number, row = extended.rows.number, np.searchsorted(keys, wanted, side="right") - 1
    batch = (np.flatnonzero(extended.rows.enrolment) // _ROWS_AT_ONCE)[extended.rows.person_number]
    batch[~np.isin(number, subject)] = -1
    for value in np.unique(batch[row]):
        index, some = np.flatnonzero(batch[row] == value), batch == value
        yield Future(Context(record, extended.take(some)), index, (np.cumsum(some) - 1)[row[index]])
