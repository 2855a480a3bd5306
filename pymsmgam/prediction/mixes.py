"""The mix of states that a population starts in: given, observed, or the period prevalence."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Label, Shares
from pymsmgam.data.columns import numbers
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError, DataWarning, ModelError, listing, warn
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.observed_mix import ObservedMix
from pymsmgam.prediction.period import period_prevalence
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.profiles import read_values
from pymsmgam.prediction.quantities import AveragedOver, Composite, Quantity, described, labels
from pymsmgam.prediction.starting import announced_start, at_origin, survivors
from pymsmgam.record.contents import Record
from pymsmgam.simulation.cohort import distribution

Start: TypeAlias = Shares | pd.DataFrame
"""What ``initial=`` takes where a population's mix may be estimated."""
_OBSERVED = re.compile(r"observed(?:\s+by\s+(.+))?")


@dataclass(frozen=True)
class Mix:
    """``shares`` takes a batch and some starts, and gives (starts, states, profiles, draws).

    They need not add up to one until they have been averaged over any unseen effects.
    """

    label: Label
    possible: Bools  # the states that anyone starts in
    shares: Callable[[Batch, Floats], Floats]
    needs: Sequence[str] = ()
    estimated: bool = False
    from_rates: bool = False

    @classmethod
    def of(
        cls, record: Record, initial: Start, observed: Callable[[Sequence[str]], ObservedMix]
    ) -> "Mix":
        """None is the usual cohort. A state whose label is one of the words is that state."""
        design = record.design
        if isinstance(initial, pd.DataFrame):
            return _from_table(design, initial)
        if isinstance(initial, str) and initial not in design.specification.states:
            if initial == "period":
                return _period(record)
            if not (asked := _OBSERVED.fullmatch(initial.strip())):
                raise ModelError(
                    f"initial is {initial!r}. Give one of the states "
                    f"{listing(design.specification.states)}, shares by state, 'observed', "
                    "'observed by sex + region' or 'period'."
                )
            by = [name.strip() for name in re.split(r"[+,]", asked[1])] if asked[1] else []
            if design.specification.hidden:
                return _observed_but_hidden(record, by)
            mix = observed(by)
            possible = np.isin(np.arange(len(design.specification.states)), mix.states)
            ageing = [name for name in record.totals.rising if name in design.variables]
            return cls(initial, possible, partial(mix.shares, record), [*by, *ageing[:1]], True)
        shares = (
            announced_start(record)
            if initial is None
            else distribution(design.specification, initial)
        )
        if shares is None:
            return _fitted(design)

        def alike(batch: Batch, starts: Floats) -> Floats:
            return shares[:, None, None] * np.ones((len(starts), 1, *batch.shape))

        return cls(described(design, shares), shares > 0, alike)

    def reachable(self, design: Design) -> Bools:
        return self.possible @ design.specification.graph.reach

    def applied(self, design: Design, span: Horizon, by_start: Quantity) -> Quantity:
        """The average of a quantity whose cells run through each living ``from_state`` in turn."""
        living = ~design.specification.graph.absorbing
        if (self.possible & ~living).any():
            raise ModelError(
                f"initial includes {listing(labels(design, self.possible & ~living))}, which no "
                "one leaves. Give shares of the living."
            )
        mix = Quantity(
            {"state": labels(design, living)},
            span.ends,
            lambda batch: self.shares(batch, span.each_start)[:, living],
            list(self.needs),
            start=span.start,
            predictors=None if self.from_rates else (),
        )

        def combine(batch: Batch, values: Callable[[Batch], Floats], shares: Callable) -> Floats:
            weights = shares(batch)[:, :, None]
            each = values(batch).reshape(*weights.shape[:2], -1, *batch.shape)
            return (np.where(weights > 0, each, 0) * weights).sum(axis=1) / weights.sum(axis=1)

        count = len(by_start.cells["from_state"]) // int(living.sum())
        cells = {name: x[:count] for name, x in by_start.cells.items() if name != "from_state"}
        return Composite.of([by_start, mix], combine, cells=cells, given={"initial": self.label})


def _from_origin(design: Design, label: str) -> Mix:
    """The survivors of the cohort that a model of late entry describes."""
    specification, graph = design.specification, design.specification.graph

    def shares(batch: Batch, starts: Floats) -> Floats:
        return np.stack([survivors(batch, start) for start in starts.tolist()])

    possible = (specification.initial.possible @ graph.reach) & ~graph.absorbing
    return Mix(label, possible, shares, design.covariates(design.initial), True, from_rates=True)


def _fitted(design: Design) -> Mix:
    """A hidden model's own distribution of the true state."""
    specification = design.specification
    if specification.origin is not None:
        return _from_origin(design, "fitted")

    def shares(batch: Batch, starts: Floats) -> Floats:
        return np.stack([at_origin(batch, start) for start in starts.tolist()])

    possible = specification.initial.possible & ~specification.graph.absorbing
    return Mix("fitted", possible, shares, design.covariates(design.initial))


def _observed_but_hidden(record: Record, by: Sequence[str]) -> Mix:
    """Recorded states are not true ones, so the mix comes from the model of the first state."""
    design, entry = record.design, record.totals.entry
    used = design.used_by(design.initial)
    wanted = [*[design.time] * bool(entry and entry[0] < entry[-1]), *by]
    if design.specification.origin is None and (lacking := [x for x in wanted if x not in used]):
        warn(
            "The true states are hidden, so the mix is the model's initial distribution, and "
            f"that does not depend on {listing(lacking)}. To let it, fit with "
            f"{_formula_of_first_state(wanted)}.",
            DataWarning,
        )
    return _fitted(design)


def _period(record: Record) -> Mix:
    design, specification = record.design, record.design.specification
    if specification.origin is not None:
        return _from_origin(design, "period")
    refusals = {
        "duration=: the rates of those in a state depend on when they entered it": design.stay,
        (
            "subjects= or a level: the survivors depend on when the cohort set out, which only "
            f"{say.option(entry=say.call('Entry', ...))} says"
        ): specification.having(AveragedOver),
        "background=: the life table does not reach back that far": specification.summands
        or specification.derived_from,
    }
    for reason in (reason for reason, applies in refusals.items() if applies):
        raise ModelError(f"initial='period' does not go with {reason}. Use 'observed', or shares.")
    graph, first = specification.graph, distribution(specification, None)
    possible = (first @ graph.reach > 0) & ~graph.absorbing
    shares = partial(period_prevalence, first=first)
    return Mix("period", possible, shares, estimated=True, from_rates=True)


def _from_table(design: Design, table: pd.DataFrame) -> Mix:
    """Shares in a column for each state, by ``start`` and by any covariates."""
    states = design.specification.states
    places = {str(state): place for place, state in enumerate(states)}
    keys = [name for name in table.columns if str(name) not in places]
    allowed = {"start", *design.variables}
    if (unknown := [name for name in keys if name not in allowed]) or len(keys) == table.shape[1]:
        raise DataError(
            f"initial needs a column of shares for each living state ({listing(states)}), beside "
            f"any of {listing(sorted(allowed))}." + f" It has {listing(unknown)}." * bool(unknown)
        )
    given = np.zeros((len(table), len(states)))
    for name in table.columns.drop(keys):
        given[:, places[str(name)]] = numbers(table[name])
    if not ((given >= 0).all() and np.isfinite(given).all() and given.any(axis=1).all()):
        raise DataError("Each row of initial needs shares that are not negative, nor all zero.")
    names = [design.time if name == "start" else name for name in keys]
    values = [
        read_values(design.variables[name], table[key], "initial")
        for name, key in zip(names, keys, strict=True)
    ]

    def shares(batch: Batch, starts: Floats) -> Floats:
        count = batch.shape[0]
        columns = batch.profiles.columns(
            starts.repeat(count), np.tile(np.arange(count), len(starts))
        )
        matches = np.ones((len(starts) * count, len(table)), dtype=bool)
        for name, own in zip(names, values, strict=True):
            matches &= np.isclose(columns[name][:, None], own, rtol=1e-9, atol=0)
        if len(wrong := np.flatnonzero(matches.sum(axis=1) != 1)):
            where = ", ".join(
                f"{name} = {design.variables[name].labels(columns[name])[wrong[0]]}"
                for name in names
            )
            raise DataError(
                f"initial has {matches[wrong[0]].sum()} rows for {where or 'everyone'}. "
                "Give exactly one for each start and profile."
            )
        found = given[matches.argmax(axis=1)].reshape(len(starts), count, -1).swapaxes(1, 2)
        return found[..., None] * np.ones(batch.shape)

    return Mix("table", given.sum(axis=0) > 0, shares, [x for x in names if x != design.time])


def _formula_of_first_state(covariates: Sequence[str]) -> str:
    formula = " + ".join(covariates)
    return say.either(f"initial=pm.Initial({formula!r})", f"initcovariates = ~ {formula}")
