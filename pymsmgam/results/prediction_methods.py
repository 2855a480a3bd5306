"""The prediction methods of `Fit`."""

from collections.abc import Callable
from typing import Any, TypeVar, Unpack

import numpy as np
import pandas as pd

from pymsmgam.errors import DataError
from pymsmgam.prediction import quantities
from pymsmgam.prediction.intervals import Options, predict
from pymsmgam.record.contents import Record
from pymsmgam.simulation.cohort import distribution

Method = TypeVar("Method", bound=Callable[..., Any])

_SHARED = {
    "{span}": """start : float
    The time at which ``from_state`` is occupied.
end : float or array
    The horizons. ``np.inf`` holds the rates fixed from ``hold_from`` on.""",
    "{at}": """at : dict, DataFrame or Population, optional
    Covariates: one profile, a row for each profile, or subjects to average over. A value may
    be a function of time, such as `Rising` or `Steps`.""",
    "{discount}": """discount : float, default 0
    A continuous rate: what happens at time t counts ``exp(-discount * (t - start))``.""",
    "{hold}": """hold_from : float, optional
    For an infinite horizon; by default the last time in the data. An `ExtrapolationWarning`
    says when the answer depends on the rates after it.""",
    "{options}": """level : float, default 0.95
draws : int, default 1000
    Simulated coefficient vectors behind the intervals; 0 skips them. A bootstrapped fit uses
    all its refits instead.
rng : int or numpy Generator, optional
simultaneous : bool, default False
    Widen each curve's band to cover it at all the given times at once.
versus : dict, DataFrame or Population, optional
    Compare ``at`` with this, draw by draw.
contrast : {"difference", "ratio"}, default "difference\"""",
}


def _documented(method: Method) -> Method:
    """Fill in the parameters that the predictions have in common."""
    for mark, text in _SHARED.items():
        doc = method.__doc__ or ""
        indent = doc.partition(mark)[0].rpartition("\n")[2]
        method.__doc__ = doc.replace(mark, text.replace("\n", "\n" + indent))
    return method


class PredictionMethods:
    """Long tables of ``estimate``, ``lower`` and ``upper``, beside each profile's covariates."""

    _record: Record

    @_documented
    def intensities(self, times: Any, at: Any = None, **options: Unpack[Options]) -> pd.DataFrame:
        """Transition intensities (hazards).

        Parameters
        ----------
        times : float or array
        {at}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, and transition (``from_state``, ``to_state``).
        """
        return predict(
            self._record, quantities.intensities(self._record.design, times), at, **options
        )

    @_documented
    def hazard_ratios(self, times: Any, at: Any, **options: Unpack[Options]) -> pd.DataFrame:
        """The intensities of ``at`` divided by those of ``versus``, which may vary with time.

        Parameters
        ----------
        times : float or array
        {at}
        {options}

        Returns
        -------
        DataFrame
            As `intensities`. Here ``versus`` is required, and ``contrast`` is "ratio".
        """
        options["contrast"] = "ratio"
        return self.intensities(times, at, **options)

    @_documented
    def transition_probabilities(
        self,
        start: float,
        end: Any,
        at: Any = None,
        step: float | None = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The probability of being in each state at ``end``, given the state at ``start``.

        Parameters
        ----------
        {span}
        {at}
        step : float, optional
            Freeze the rates at the left end of steps of this length, as the paper does. By
            default the answer is accurate to 1e-6.
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, ``from_state`` and ``to_state``.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, step, hold_from)
        return predict(
            self._record, quantities.between_states(design, span, "probability"), at, **options
        )

    def transition_matrix(
        self, start: float, end: float, at: Any = None, step: float | None = None
    ) -> pd.DataFrame:
        """The matrix P(start, end) for one profile, without intervals.

        Parameters
        ----------
        start, end, at, step
            As in `transition_probabilities`, with one end and one profile or population.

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

    @_documented
    def time_in_states(
        self,
        start: float,
        end: Any,
        at: Any = None,
        *,
        discount: float = 0.0,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The expected total time in each state between ``start`` and ``end``.

        Parameters
        ----------
        {span}
        {at}
        {discount}
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, ``from_state`` and ``to_state``. Undiscounted time
            in an absorbing state is infinite at an infinite horizon.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, hold_from=hold_from)
        return predict(
            self._record, quantities.between_states(design, span, "time", discount), at, **options
        )

    @_documented
    def life_expectancy(
        self,
        start: float,
        end: Any = np.inf,
        at: Any = None,
        *,
        discount: float = 0.0,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The expected time before absorption: whole, or restricted to a finite ``end``.

        Parameters
        ----------
        {span}
        {at}
        {discount}
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and living ``from_state``.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, hold_from=hold_from)
        return predict(
            self._record, quantities.alive(design, span, "time", discount), at, **options
        )

    @_documented
    def survival(
        self,
        start: float,
        end: Any,
        at: Any = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The probability of being in no absorbing state at ``end``.

        Parameters
        ----------
        {span}
        {at}
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and living ``from_state``.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, hold_from=hold_from)
        return predict(self._record, quantities.alive(design, span, "probability"), at, **options)

    @_documented
    def occupancy(
        self,
        start: float,
        end: Any,
        at: Any = None,
        *,
        initial: Any = None,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The share of a cohort in each state over time.

        Parameters
        ----------
        {span}
        {at}
        initial : label or dict, optional
            The state at ``start``, or shares by state. By default the first living state, or a
            misclassification model's own initial distribution.
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and ``to_state``.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, hold_from=hold_from)
        own = initial is None and design.specification.initial_distribution is not None
        shares = None if own else distribution(design.specification, initial)
        return predict(self._record, quantities.occupancy(design, span, shares), at, **options)

    @_documented
    def passage_probabilities(
        self,
        start: float,
        end: Any,
        at: Any = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The probability of having been in each state at some time up to ``end``.

        Parameters
        ----------
        {span}
        {at}
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, ``from_state`` and ``to_state``. The starting
            state counts as reached.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, hold_from=hold_from)
        return predict(self._record, quantities.passage(design, span), at, **options)

    @_documented
    def expected_visits(
        self,
        start: float,
        end: Any,
        at: Any = None,
        *,
        discount: float = 0.0,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The expected number of entries to each state between ``start`` and ``end``.

        Parameters
        ----------
        {span}
        {at}
        {discount}
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time``, ``from_state`` and ``to_state``. Being in a state
            at ``start`` is not an entry.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, hold_from=hold_from)
        return predict(
            self._record, quantities.between_states(design, span, "visits", discount), at, **options
        )

    @_documented
    def sojourn_times(
        self,
        start: float,
        end: Any = np.inf,
        at: Any = None,
        *,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The mean length of one stay in each living state, counted from ``start``.

        Parameters
        ----------
        {span}
        {at}
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and living ``from_state``. A finite ``end`` cuts
            the stay short there.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, hold_from=hold_from)
        return predict(self._record, quantities.sojourn(design, span), at, **options)

    @_documented
    def first_passage_times(
        self,
        start: float,
        end: Any = np.inf,
        at: Any = None,
        *,
        to: Any,
        hold_from: float | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The mean time from ``start`` until any of some states is first reached.

        Parameters
        ----------
        {span}
        {at}
        to : label or list of labels
        {hold}
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``time`` and ``from_state``. The mean is infinite if the
            states may never be reached; a finite ``end`` cuts the wait short there.
        """
        design = self._record.design
        span = quantities.horizon(design, start, end, hold_from=hold_from)
        return predict(self._record, quantities.first_passage(design, span, to), at, **options)

    @_documented
    def misclassification(
        self, at: Any = None, *, times: Any = None, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The probability of each reading of each true state.

        Parameters
        ----------
        {at}
        times : float or array, optional
            Needed only if an error's formula uses time.
        {options}

        Returns
        -------
        DataFrame
            A row for each profile, ``true_state`` and possible ``observed_state``.
        """
        return predict(
            self._record, quantities.misclassification(self._record.design, times), at, **options
        )

    def initial_distribution(self, **options: Unpack[Options]) -> pd.DataFrame:
        """A misclassification model's distribution of the true state on a first row.

        Parameters
        ----------
        **options
            ``level``, ``draws`` and ``rng``, as in `intensities`.

        Returns
        -------
        DataFrame
            A row for each ``state``.
        """
        return predict(
            self._record, quantities.initial_distribution(self._record.design), None, **options
        )
