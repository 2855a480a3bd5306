"""The methods of `Fit` for life expectancy, and for what demographers derive from it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, Unpack, cast

import numpy as np
import pandas as pd

from pymsmgam._runtime import serial_blas
from pymsmgam._types import Times
from pymsmgam.data.columns import is_list
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import DataError, ModelError, require_choice, require_flag
from pymsmgam.prediction import decomposition, expectancies, quantities
from pymsmgam.prediction.at import At, Population
from pymsmgam.prediction.episodes import episodes
from pymsmgam.prediction.intervals import Options, predict
from pymsmgam.prediction.mixes import Mix, Start
from pymsmgam.prediction.observed_mix import ObservedMix
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.quantities import AveragedOver, Quantity
from pymsmgam.record.contents import Record
from pymsmgam.results.docstrings import with_parameters
from pymsmgam.results.subject_methods import SubjectMethods


class ExpectancyMethods(SubjectMethods):
    """Each takes a list of starting ages, and a mix of states to make it population-based."""

    @with_parameters
    def time_in_states(
        self,
        start: Times,
        end: Times,
        at: At = None,
        *,
        initial: Start = None,
        share: bool = False,
        discount: float = 0.0,
        hold_from: float | None = None,
        data: PanelData | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The expected total time in each state between ``start`` and ``end``.

        Returns
        -------
        DataFrame
            A row for each profile, ``start``, ``time``, ``to_state`` and, without ``initial``,
            ``from_state``. With ``initial``, ``share`` or a list of starts, the rows that must be
            zero are left out. Undiscounted time in an absorbing state is infinite at an infinite
            horizon.
        """
        require_flag("share", share)
        design = self._record.design
        mix = None if initial is None else self._mix(initial, data)

        def make(span: Horizon) -> Quantity:
            if share:
                return expectancies.share_of_life(design, span, discount, mix)
            if mix is None and not is_list(start):
                return quantities.between_states(design, span, "time", discount)
            every = np.ones(len(design.specification.states), dtype=bool)
            return expectancies.time_by_state(design, span, discount, mix, every)

        return self._from_starts(make, start, end, hold_from, at, options)

    @with_parameters
    def life_expectancy(
        self,
        start: Times,
        end: Times = np.inf,
        at: At = None,
        *,
        initial: Start = None,
        discount: float = 0.0,
        hold_from: float | None = None,
        data: PanelData | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The expected time before absorption: whole, or restricted to a finite ``end``.

        Returns
        -------
        DataFrame
            A row for each profile, ``start``, ``time`` and, without ``initial``, living
            ``from_state``.
        """
        design = self._record.design
        mix = None if initial is None else self._mix(initial, data)

        def make(span: Horizon) -> Quantity:
            return expectancies.whole_life(design, span, discount, mix)

        return self._from_starts(make, start, end, hold_from, at, options)

    @with_parameters
    def episodes(
        self,
        start: Times,
        end: Times = np.inf,
        at: At = None,
        *,
        initial: Start = None,
        hold_from: float | None = None,
        data: PanelData | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Lifetime risk, mean age at onset, and the number and length of episodes in each state.

        Without ``initial`` the cohort starts as in `occupancy`.

        Returns
        -------
        DataFrame
            A row for each profile, ``start``, ``time``, ``state`` and ``measure``. ``risk`` is the
            chance of ever being in the state, and ``number`` the mean number of episodes; both
            count being there at ``start``. ``age_at_first_entry`` is on the model's time scale, for
            those who start elsewhere and enter by ``end``. ``length`` is the time in the state for
            each episode, within the horizon.
        """
        design, mix = self._record.design, self._mix(initial, data)
        return self._from_starts(
            lambda span: episodes(design, span, mix), start, end, hold_from, at, options
        )

    @with_parameters
    def decompose(
        self,
        start: Times,
        end: Times = np.inf,
        at: At = None,
        *,
        by: Literal["transition", "age"] = "transition",
        bands: Times | None = None,
        initial: Start = None,
        discount: float = 0.0,
        hold_from: float | None = None,
        data: PanelData | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Split the difference between ``at`` and ``versus`` in the time in each living state.

        Without ``initial`` the cohort starts as in `occupancy`.

        Returns
        -------
        DataFrame
            A row for each profile, ``start``, ``time``, ``state`` and ``part``: a transition or an
            age band, or "starting mix" where the groups may differ at ``start``. A state's parts
            add up to its difference in `time_in_states`.
        """
        require_choice("by", by, ("transition", "age"))
        if options.get("versus") is None or options.get("contrast") not in (None, "difference"):
            raise ModelError("decompose splits a difference. Give versus=, and no other contrast.")
        if isinstance(at, Population) or isinstance(options["versus"], Population):
            raise ModelError(
                "decompose swaps rates between two profiles, and the members of a Population have "
                "no partners. Give a profile for each group, or two frames of matching rows."
            )
        if bands is not None and by != "age":
            raise ModelError("bands goes with by='age'.")
        design, mix = self._record.design, self._mix(initial, data)
        unseen = design.stay or design.specification.having(AveragedOver)
        mixed = bool(mix.estimated or mix.needs or unseen)
        whole = quantities.horizons(design, start, end, None)
        edges = decomposition.age_bands(design, whole, bands) if by == "age" else None
        if edges is not None and (whole.starts is not None or len(whole.ends) > 1):
            raise ModelError("by='age' takes one start and one end, as its bands lie between them.")

        def make(span: Horizon) -> Quantity:
            return decomposition.decomposition(design, span, discount, mix, edges, mixed)

        return self._from_starts(make, start, end, hold_from, at, options)

    def _from_starts(
        self,
        make: Callable[[Horizon], Quantity],
        start: Times,
        end: Times,
        hold_from: float | None,
        at: At,
        options: Options,
    ) -> pd.DataFrame:
        record = self._record
        span = quantities.horizons(record.design, start, end, hold_from)
        return predict(record, expectancies.for_each_start(record, span, make), at, **options)

    def _mix(self, initial: Start, data: PanelData | None) -> Mix:
        return Mix.of(self._record, initial, lambda by: self._observed_mix(by, data))

    def _observed_mix(self, by: Sequence[str], data: PanelData | None) -> ObservedMix:
        record = self._record
        if not by and data is None and (stored := ObservedMix.stored(record)) is not None:
            return stored
        if data is None and self._data is None:
            raise DataError(
                "This fit holds no data, from which to observe that mix. Pass them: "
                "data=pm.PanelData(...)."
            )
        if self._at_sites(data):
            raise ModelError(
                "initial='observed' needs the ages and states of first rows, which may not leave "
                "a site. Give shares as initial=, or initial='period'."
            )
        mixes = vars(self).setdefault("_mixes", {}) if data is None else {}
        if tuple(by) not in mixes:
            # Those who were seen once say nothing of the rates, but do count towards prevalence.
            with serial_blas():
                mixes[tuple(by)] = ObservedMix.of(self._source(data, everyone=True), by)
        return cast(ObservedMix, mixes[tuple(by)])

    def _with_observed_mix(self) -> Record:
        """The record, with what it needs for ``initial="observed"`` once the data are gone."""
        record = self._record
        is_at_hand = self._has_rows(None) or () in vars(self).get("_mixes", ())
        if not is_at_hand or record.design.specification.hidden:
            return record
        try:
            mix = self._observed_mix((), None)
        except DataError:  # no first row has a known state, and asking for the mix will say so
            return record
        return replace(record, learnt=record.learnt | mix.for_storing)
