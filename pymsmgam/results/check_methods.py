"""The methods of `Fit` that check it against data."""

from collections.abc import Callable, Sequence

import pandas as pd

from pymsmgam._runtime import serial_blas
from pymsmgam._types import Pair, Seed, Times
from pymsmgam.components.outcomes import residuals
from pymsmgam.components.stay import markov_assumption
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.components.visits.check import VisitCheck, check_visits
from pymsmgam.data.panel import PanelData
from pymsmgam.diagnostics import (
    aalen_johansen,
    basis_size,
    counts,
    incidence,
    influence,
    prevalence,
    survival,
)
from pymsmgam.diagnostics.groups import By, apart, names_in
from pymsmgam.prediction.intervals import checked_level
from pymsmgam.results.subject_methods import SubjectMethods


class CheckMethods(SubjectMethods):
    """Each method uses the fit's own data, unless given ``data``. A loaded fit must be given it."""

    def pseudo_residuals(self, *, rng: Seed = None, data: PanelData | None = None) -> pd.DataFrame:
        """Each measurement's normal quantile in its forecast from the subject's earlier rows.

        Under the model, those of one outcome are independent and standard normal.

        Parameters
        ----------
        rng : int or numpy Generator, optional
            A discrete or censored value is spread at random over its range of quantiles.
        data : PanelData, optional
            The fit's own by default; other data give an external check.

        Returns
        -------
        DataFrame
            ``subject``, ``time``, ``outcome``, ``value`` and ``residual``.
        """
        with serial_blas():
            return residuals.pseudo_residuals(self._source(data), rng)

    def prevalence(
        self,
        times: Times | None = None,
        *,
        follow_up: float | str | None = None,
        by: By = None,
        data: PanelData | None = None,
    ) -> pd.DataFrame:
        """Observed against expected numbers in each state over time.

        A subject counts from their first row to their last, in the state last seen, and is
        predicted from their own first row and covariates. Between visits the observed numbers
        lag, so compare near visit times.

        Parameters
        ----------
        times : array, optional
            By default, eleven across the data.
        follow_up : float or str, optional
            When follow-up would have ended, or a column with that time for each subject. The
            dead stop counting then. By default they count for ever, as in msm, which inflates
            their observed share once the living start to leave.
        by : str or list of str, optional
            Columns with one value for each subject, whose groups are checked apart.
        data : PanelData, optional
            The fit's own by default; other data give an external check.

        Returns
        -------
        DataFrame
            ``time``, ``state``, the ``total`` counted, ``observed``, ``expected``,
            ``observed_share``, ``expected_share`` and any group.
        """
        source = self._source(data, [follow_up, *names_in(by)])
        return prevalence.prevalence(source, by, times, follow_up)

    def check_incidence(
        self,
        periods: int | Times = 5,
        *,
        on: Sequence[Pair] | None = None,
        by: By = None,
        level: float = 0.95,
        data: PanelData | None = None,
    ) -> pd.DataFrame:
        """Each transition's rate by period, as the data give it and as the fit does.

        It needs no schedule of visits, so it suits data that say only "last seen well, first seen
        ill". The limits take the fit as given, so on its own data they hold it more often than
        their level says.

        Parameters
        ----------
        periods : int or array, default 5
            How many periods, with about equal numbers of moves seen in each; or cut points.
        on : list of (from, to), optional
            By default every transition, but those that depend on the stay or have a background.
        by : str or list of str, optional
            Columns with one value for each subject, whose groups are checked apart.
        level : float, default 0.95
        data : PanelData, optional
            The fit's own by default; other data give an external check.

        Returns
        -------
        DataFrame
            ``from_state``, ``to_state``, ``period_start``, ``period_end``, ``time_at_risk``, the
            ``fitted`` rate of those at risk, the ``observed`` one with its ``lower`` and ``upper``,
            their ``ratio``, and any group. A rate that is estimated as zero has no upper limit.
        """
        source = self._source(data, names_in(by))
        design, level = self._record.design, checked_level(level)
        design.require_dense("check_incidence")
        specification = design.specification
        clocked = semi_markov(specification)[specification.graph.source]
        edges = incidence.edges_of(specification, on, clocked)
        cuts = source.agreed(lambda held: incidence.cut_points(periods, held.sample.rows))
        with serial_blas():
            return apart(source, by, lambda x: incidence.check_incidence(x, cuts, edges, level))

    def check_counts(
        self,
        periods: int | Times = 4,
        *,
        by: By = None,
        replicates: int = 200,
        rng: Seed = None,
        progress: bool = True,
        data: PanelData | None = None,
    ) -> counts.CountCheck:
        """Observed against expected transition counts by period, with a test of fit.

        The p-value comes from simulating the fit on each subject's own visits and covariates,
        and refitting with the same smoothing parameters. Visits that the dead would have had
        are drawn from those of the others, so even the table depends a little on ``rng``.
        Exactly timed moves are set against the fitted exposure to them in each period.

        Parameters
        ----------
        periods : int or array, default 4
            How many periods, with about equal numbers of intervals starting in each; or cut points.
        by : str or list of str, optional
            Columns with one value for each subject. The table is split by their groups, so the one
            test also finds differences between them that the model lacks.
        replicates : int, default 200
            Simulated data sets; 0 gives the table alone.
        rng : int or numpy Generator, optional
        progress : bool, default True
        data : PanelData, optional
            The data that were fitted.

        Returns
        -------
        CountCheck
        """
        source = self._source(data, names_in(by))
        with serial_blas():
            return counts.check_counts(source, by, periods, replicates, rng, progress)

    def kaplan_meier(
        self, *, by: By = None, level: float = 0.95, data: PanelData | None = None
    ) -> pd.DataFrame:
        """Kaplan-Meier survival beside the fit's, both allowing for delayed entry.

        Parameters
        ----------
        by : str or list of str, optional
            Columns with one value for each subject, whose groups are checked apart.
        level : float, default 0.95
            For Greenwood's limits on the log-log scale.
        data : PanelData, optional
            The fit's own by default; other data give an external check.

        Returns
        -------
        DataFrame
            ``time``, ``at_risk``, ``kaplan_meier`` with its ``lower`` and ``upper``, any group, and
            ``fitted``: the curve from the death rates that the fit expects of those at risk.
        """
        return self._in_groups(data, by, survival.kaplan_meier, checked_level(level))

    def _in_groups(
        self, data: PanelData | None, by: By, check: Callable[..., pd.DataFrame], *options: object
    ) -> pd.DataFrame:
        """``check`` takes a `Context`, and then the ``options``."""
        source = self._source(data, names_in(by))
        with serial_blas():
            return apart(source, by, lambda x: x.agreed(lambda held: check(held.context, *options)))

    def aalen_johansen(
        self,
        start: float | None = None,
        *,
        times: Times | None = None,
        by: By = None,
        level: float = 0.95,
        data: PanelData | None = None,
    ) -> pd.DataFrame:
        """Nonparametric state probabilities beside the fit's, for exactly timed data.

        Both allow for delayed entry. The first are those of R's ``survfit``.

        Parameters
        ----------
        start : float, optional
            Begin here, from the shares of those then at risk. Under delayed entry, this leaves
            out early times at which few were. A move at exactly this time has already happened,
            whereas ``survfit(start.time=)`` counts it.
        times : array, optional
            By default, those of the moves and some between.
        by : str or list of str, optional
            Columns with one value for each subject, whose groups are checked apart.
        level : float, default 0.95
            For the infinitesimal jackknife's limits, on the log scale.
        data : PanelData, optional
            The fit's own by default; other data give an external check.

        Returns
        -------
        DataFrame
            ``time``, ``state``, ``at_risk``, ``aalen_johansen`` with its ``lower`` and ``upper``,
            any group, and ``fitted``: the same product of the fitted intensities of those at risk.
        """
        options = start, times, checked_level(level)
        return self._in_groups(data, by, aalen_johansen.aalen_johansen, *options)

    def check_markov(self, data: PanelData | None = None) -> pd.DataFrame:
        """Test, for each transition, whether its hazard depends on the time spent in its state.

        The hazard is multiplied by a power of ``stay + shift``, and the model is refitted with
        the exact likelihood and the same smoothing parameters. The shift is a quarter of the
        median stay. The test is a likelihood ratio, or Wald's for a fit with ``cluster=``.

        Parameters
        ----------
        data : PanelData, optional
            The data that were fitted.

        Returns
        -------
        DataFrame
            ``transition``; the power's ``estimate`` (negative if the hazard falls with the stay)
            and ``se``; ``shift``, ``statistic``, ``df``, ``p_value`` and a ``note``, which says
            why a transition has no test, or who was left out of it.
        """
        with serial_blas():
            return markov_assumption.check_markov(self._source(data))

    def check_visits(self, data: PanelData | None = None) -> VisitCheck:
        """Test whether the timing of visits depends on the unseen state, given what was seen.

        The model is refitted with a visit rate: a smooth of the time since the last visit for each
        state recorded there, which stands for booking, times a ratio for the present state. It
        uses the visits marked in ``initiated=``, or else all of them.

        Parameters
        ----------
        data : PanelData, optional
            The data that were fitted.

        Returns
        -------
        VisitCheck
        """
        with serial_blas():
            return check_visits(self._source(data))

    def influence(self, data: PanelData | None = None) -> pd.DataFrame:
        """How much each subject moves the fit, approximately.

        Parameters
        ----------
        data : PanelData, optional
            The data that were fitted.

        Returns
        -------
        DataFrame
            ``subject``, ``rows``, ``loglik``, ``influence`` (the squared distance, in standard
            errors, that the estimate would move without the subject), and the change in each
            parametric coefficient, named as in ``params``.
        """
        return influence.influence(self._source(data))

    def check_k(self, data: PanelData | None = None) -> pd.DataFrame:
        """Check that each basis is large enough, and that its knots are where they are needed.

        One refit doubles every ``k``, and another moves the knots of time to the events.

        Parameters
        ----------
        data : PanelData, optional
            The data that were fitted.

        Returns
        -------
        DataFrame
            For each smooth: its ``size`` (coefficients) and ``edf``, the same when doubled, the
            whole model's ``aic_change``, and ``enough``. That is False when AIC falls by more
            than 2 and the larger smooth uses over 90% of the present size, or when knots at the
            events lower AIC (``events_aic_change``) by more than 10 through this smooth.
            ``advice`` then names the remedy.
        """
        with serial_blas():
            return basis_size.check_k(self._source(data))
