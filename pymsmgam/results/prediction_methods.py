"""The prediction methods of `Fit`."""

from collections.abc import Mapping
from typing import Unpack

import numpy as np
import pandas as pd

from pymsmgam._types import Labels, Shares, State, Times
from pymsmgam.components.at_risk import population_hazards
from pymsmgam.components.background.excess import excess_mortality
from pymsmgam.components.background.net import net_survival
from pymsmgam.components.first_state import initial_distribution
from pymsmgam.components.misclassification import error_probabilities
from pymsmgam.components.outcomes.component import fitted_outcomes
from pymsmgam.components.stay.component import with_clock
from pymsmgam.components.subjects.tables import share_of_stayers
from pymsmgam.components.visits.component import visit_rates
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError, ModelError
from pymsmgam.prediction import quantities
from pymsmgam.prediction.at import At, Population
from pymsmgam.prediction.intervals import Options, predict
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.rewards import Rewards, Value
from pymsmgam.prediction.starting import announced_start
from pymsmgam.record.contents import Record
from pymsmgam.results.docstrings import with_parameters
from pymsmgam.simulation.cohort import distribution


class PredictionMethods:
    """Long tables of ``estimate``, ``lower`` and ``upper``, beside each profile's covariates."""

    _record: Record

    def _over(self, start: float, end: Times, hold_from: float | None) -> tuple[Design, Horizon]:
        design = self._record.design
        return design, quantities.horizon(design, start, end, hold_from=hold_from)

    def _predict(self, quantity: quantities.Quantity, at: At, options: Options) -> pd.DataFrame:
        return predict(self._record, quantity, at, **options)

    @with_parameters
    def intensities(self, times: Times, at: At = None, **options: Unpack[Options]) -> pd.DataFrame:
        """Transition intensities (hazards).

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, and transition (``from_state``, ``to_state``). For a
            `Population` it is the hazard of those still at risk, from a ``start`` at the first time
            in the data.
        """
        if isinstance(at, Population) or isinstance(options.get("versus"), Population):
            return self._predict(population_hazards(self._record, times), at, options)
        return self._predict(quantities.intensities(self._record.design, times), at, options)

    @with_parameters
    def hazard_ratios(self, times: Times, at: At, **options: Unpack[Options]) -> pd.DataFrame:
        """The intensities of ``at`` divided by those of ``versus``, which may vary with time.

        Returns
        -------
        DataFrame
            As `intensities`. Here ``versus`` is required, and ``contrast`` is "ratio".
        """
        if options.setdefault("contrast", "ratio") != "ratio":
            raise ModelError(
                "hazard_ratios gives ratios. For differences, use intensities(versus=)."
            )
        return self.intensities(times, at, **options)

    @with_parameters
    def transition_probabilities(
        self,
        start: float,
        end: Times,
        at: At = None,
        step: float | None = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The probability of being in each state at ``end``, given the state at ``start``.

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, ``from_state`` and ``to_state``.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, step, hold_from)
        return self._predict(quantities.between_states(design, span, "probability"), at, options)

    @with_parameters
    def transition_matrix(
        self, start: float, end: float, at: At = None, step: float | None = None
    ) -> pd.DataFrame:
        """The matrix P(start, end) for one end and one profile, without intervals.

        Returns
        -------
        DataFrame
            Square, with a row for each state at ``start`` and a column for each at ``end``.
        """
        states = pd.Index(self._record.design.specification.states)
        values = self.transition_probabilities(start, end, at, step, draws=0)["estimate"].to_numpy()
        if len(values) != len(states) ** 2:
            raise DataError(
                "transition_matrix takes one end and one profile. For several, use "
                "transition_probabilities."
            )
        matrix = values.reshape(len(states), -1)
        return pd.DataFrame(matrix, index=states.rename("from"), columns=states.rename("to"))

    @with_parameters
    def survival(
        self,
        start: float,
        end: Times,
        at: At = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The probability of being in no absorbing state at ``end``.

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and living ``from_state``.
        """
        design, span = self._over(start, end, hold_from)
        return self._predict(quantities.alive(design, span, "probability"), at, options)

    @with_parameters
    def net_survival(
        self,
        start: float,
        end: Times,
        at: At = None,
        *,
        cause: Labels = None,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Survival if the life table's deaths, and any other causes than one, were removed.

        It takes the causes to act independently, given the covariates.

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and living ``from_state``.
        """
        return self._predict(net_survival(*self._over(start, end, hold_from), cause), at, options)

    @with_parameters
    def occupancy(
        self,
        start: float,
        end: Times,
        at: At = None,
        *,
        initial: Shares = None,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The share of a cohort in each state over time.

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and ``to_state``. ``initial`` shows the starting state.
        """
        design, span = self._over(start, end, hold_from)
        shares = (
            announced_start(self._record)
            if initial is None
            else distribution(design.specification, initial)
        )
        return self._predict(quantities.occupancy(design, span, shares), at, options)

    @with_parameters
    def passage_probabilities(
        self,
        start: float,
        end: Times,
        at: At = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The probability of having been in each state at some time up to ``end``.

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, ``from_state`` and ``to_state``. The starting
            state counts as reached.
        """
        design, span = self._over(start, end, hold_from)
        return self._predict(quantities.passage(design, span), at, options)

    @with_parameters
    def expected_entries(
        self,
        start: float,
        end: Times,
        at: At = None,
        *,
        discount: float = 0.0,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The expected number of entries to each state between ``start`` and ``end``.

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, ``from_state`` and ``to_state``. Being in a state
            at ``start`` is not an entry. ``expected_visits`` is another name for this method.
        """
        design, span = self._over(start, end, hold_from)
        return self._predict(
            quantities.between_states(design, span, "visits", discount), at, options
        )

    expected_visits = expected_entries

    @with_parameters
    def sojourn_times(
        self,
        start: float,
        end: Times = np.inf,
        at: At = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The mean length of one stay in each living state, counted from ``start``.

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and living ``from_state``. A finite ``end`` cuts
            the stay short there.
        """
        design, span = self._over(start, end, hold_from)
        return self._predict(quantities.sojourn(design, span), at, options)

    @with_parameters
    def next_state_probabilities(
        self,
        start: float,
        end: Times = np.inf,
        at: At = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The probability that the stay under way at ``start`` ends in each state by ``end``.

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and transition (``from_state``, ``to_state``). With a
            finite ``end`` these are cumulative incidences, and the rest have yet to move.
        """
        design, span = self._over(start, end, hold_from)
        return self._predict(quantities.next_state(design, span), at, options)

    @with_parameters
    def rewards(
        self,
        start: float,
        end: Times = np.inf,
        at: At = None,
        *,
        per_time: Mapping[State, Value] | None = None,
        per_move: Mapping[tuple[State, State], Value] | None = None,
        discount: float = 0.0,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """An expected total, such as quality-adjusted years or costs, from ``start`` to ``end``.

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and living ``from_state``.
        """
        design, span = self._over(start, end, hold_from)
        values = Rewards.of(design.specification, per_time, per_move)
        record = with_clock(self._record) if values.run_on("stay") else self._record
        return predict(
            record, quantities.rewards(record.design, span, values, discount), at, **options
        )

    @with_parameters
    def first_passage_times(
        self,
        start: float,
        end: Times = np.inf,
        at: At = None,
        *,
        to: Labels,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The mean time from ``start`` until any of some states is first reached.

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and ``from_state``. The mean is infinite if the
            states may never be reached; a finite ``end`` cuts the wait short there.
        """
        design, span = self._over(start, end, hold_from)
        return self._predict(quantities.first_passage(design, span, to), at, options)

    @with_parameters
    def misclassification(
        self, at: At = None, *, times: Times | None = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The probability of each reading of each true state.

        ``times`` is needed only if an error's formula uses time.

        Returns
        -------
        DataFrame
            A row for each profile, ``true_state`` and possible ``observed_state``.
        """
        return self._predict(error_probabilities(self._record.design, times), at, options)

    @with_parameters
    def initial_distribution(
        self, at: At = None, *, times: Times | None = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """A hidden model's distribution of the true state on a first row.

        ``at`` and ``times`` are needed only if the formula of `Initial` uses them.

        Returns
        -------
        DataFrame
            A row for each profile and ``state``.
        """
        return self._predict(initial_distribution(self._record.design, times), at, options)

    @with_parameters
    def fitted_outcomes(
        self, at: At = None, *, times: Times | None = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The distribution of each outcome in each state, on its natural scale.

        ``times`` is needed only if an outcome's formula uses time.

        Returns
        -------
        DataFrame
            A row for each profile, ``outcome``, ``state`` and ``parameter``, as `Outcome` names
            them. They describe the distribution before any truncation.
        """
        return self._predict(fitted_outcomes(self._record.design, times), at, options)

    @with_parameters
    def stayers(
        self, at: At = None, *, times: Times | None = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The share of stayers among subjects on their first row.

        ``at`` and ``times`` are needed only if the formula of `Stayers` uses them.

        Returns
        -------
        DataFrame
            A row for each profile.
        """
        return self._predict(share_of_stayers(self._record.design, times), at, options)

    @with_parameters
    def visit_rates(
        self, times: Times | None = None, at: At = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The rate at which subjects seek visits in each living state.

        ``at`` gives ``since_visit`` and ``last_seen`` too, if the formulas use them.

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and ``state``.
        """
        return self._predict(visit_rates(self._record.design, times), at, options)

    @with_parameters
    def excess_mortality(
        self,
        start: float,
        end: Times = np.inf,
        at: At = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """Deaths split into background and excess, and the years lost against the population.

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, living ``from_state`` and ``measure``. The
            probabilities ``background_deaths`` and ``excess_deaths`` add up to that of death.
            ``population_years`` is the life expectancy under the table alone, and ``years_lost``
            how far the fitted one falls short. Both are in the data's unit of time.
        """
        return self._predict(excess_mortality(*self._over(start, end, hold_from)), at, options)
