"""The methods of `Fit` that need data."""

import pandas as pd

from pymsmgam._runtime import random_generator, serial_blas
from pymsmgam._types import Seed, Times
from pymsmgam.components.outcomes import residuals
from pymsmgam.components.stay import markov_assumption
from pymsmgam.components.subjects.tables import subject_effects
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import cluster_codes
from pymsmgam.diagnostics import aalen_johansen, basis_size, counts, influence, prevalence, survival
from pymsmgam.errors import DataError, ModelError, require_flag
from pymsmgam.prediction.context import Context, as_fitted
from pymsmgam.prediction.forecasts import Request
from pymsmgam.prediction.intervals import checked_draws, checked_level
from pymsmgam.prediction.new_groups import NewGroup, Terms
from pymsmgam.prediction.subjects import Subjects
from pymsmgam.record.contents import Record


class CheckMethods:
    """Each method uses the fit's own data, unless given ``data``. A loaded fit must be given it."""

    _record: Record
    _data: PanelData | None

    def _panel(self, data: PanelData | None) -> PanelData:
        if data is not None:
            return as_fitted(self._record, data)
        if self._data is None:
            raise DataError("A saved fit holds no data. Pass it: data=pm.PanelData(...).")
        return self._data

    def _subjects(self, data: PanelData | None, exclude: Terms, marginal: Terms) -> Subjects:
        group = NewGroup(self._record, exclude, marginal)
        return Subjects.of(self._record, self._panel(data), data is None, group)

    def _context(self, data: PanelData | None) -> Context:
        return Context.of(self._record, self._panel(data), warned=data is None)

    def decode(
        self, data: PanelData | None = None, *, exclude: Terms = None, marginal: Terms = None
    ) -> pd.DataFrame:
        """The true states behind outcomes, or misread or censored rows, given each whole history.

        Parameters
        ----------
        data : PanelData, optional
            The fit's own by default; other subjects may be decoded too.
        exclude, marginal : str or list of str, optional
            For a centre that the fit has not seen: terms to set to zero, or random effects to
            average over, given each subject's own rows.

        Returns
        -------
        DataFrame
            For each row used: ``subject``, ``time``, ``observed``, ``decoded`` (the most likely
            path, by Viterbi's algorithm), and the probability ``p_<state>`` of each state. With
            ``duration=``, ``decoded`` is each row's likeliest state.
        """
        return self._subjects(data, exclude, marginal).decode()

    def forecast(
        self,
        ahead: Times,
        data: PanelData | None = None,
        *,
        draws: int = 0,
        level: float = 0.95,
        rng: Seed = None,
        samples: bool = False,
        time_in_states: bool = False,
        quantiles: Times | None = None,
        exclude: Terms = None,
        marginal: Terms = None,
    ) -> pd.DataFrame:
        """Each subject's future, given all their rows: the hidden state, the stay and their own
        effects.

        Covariates keep their last values, or rise if the fit's data declared them ``rising``.

        Parameters
        ----------
        ahead : float or array
            Times counted from each subject's last row. Zero gives the present state.
        data : PanelData, optional
            The fit's own by default; new subjects may be given instead, with one row or many.
        draws : int, default 0
            Draws of the coefficients, for limits. 200 is usually enough.
        level, rng, samples
            As in `intensities`. ``samples`` takes 200 draws unless told otherwise.
        time_in_states : bool, default False
            Add the expected time in each state, from the last row on.
        quantiles : list of float, optional
            Add these quantiles of each numeric outcome, such as ``[0.1, 0.9]``.
        exclude, marginal : str or list of str, optional
            As in `decode`.

        Returns
        -------
        DataFrame
            ``subject``, ``ahead`` and ``time``. Without draws, a column for each result: the
            probability ``p_<state>``, ``time_<state>``, and ``mean_<outcome>`` and
            ``q0.1_<outcome>``, given that the outcome can still be measured. That mean ignores
            truncation, and is for one trial if their number is a column. With draws, a row for
            each: its ``quantity`` and ``state``, with ``estimate``, ``lower`` and ``upper``.
        """
        require_flag("samples", samples)
        request, level = Request.of(ahead, time_in_states, quantiles), checked_level(level)
        if len(request.quantiles) and not self._record.design.specification.measured:
            raise ModelError("quantiles= is for outcomes, and this model has none.")
        thetas = self._record.draws(checked_draws(draws) or 200 * samples, random_generator(rng))
        with serial_blas():
            return self._subjects(data, exclude, marginal).table(request, thetas, level, samples)

    def subject_effects(self, data: PanelData | None = None) -> pd.DataFrame:
        """What each subject's rows say of their own unseen effects, at the estimated coefficients.

        Parameters
        ----------
        data : PanelData, optional
            The fit's own by default; new subjects may be given instead.

        Returns
        -------
        DataFrame
            ``subject``; the posterior mean of each effect, under its name such as ``frailty`` or
            ``level(fev)``, and its standard deviation, such as ``frailty_sd``; and the probability
            ``stayer``.
        """
        with serial_blas():
            return subject_effects(self._subjects(data, None, None).contexts[0])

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
            return residuals.pseudo_residuals(self._context(data), rng)

    def prevalence(
        self,
        times: Times | None = None,
        *,
        follow_up: float | str | None = None,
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
        data : PanelData, optional
            The fit's own by default; other data give an external check.

        Returns
        -------
        DataFrame
            ``time``, ``state``, the ``total`` counted, ``observed``, ``expected``,
            ``observed_share`` and ``expected_share``.
        """
        return prevalence.prevalence(self._context(data), self._panel(data), times, follow_up)

    def check_counts(
        self,
        periods: int | Times = 4,
        *,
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
        with serial_blas():
            return counts.check_counts(self._context(data), periods, replicates, rng, progress)

    def kaplan_meier(self, *, level: float = 0.95, data: PanelData | None = None) -> pd.DataFrame:
        """Kaplan-Meier survival beside the fit's, both allowing for delayed entry.

        Parameters
        ----------
        level : float, default 0.95
            For Greenwood's limits on the log-log scale.
        data : PanelData, optional
            The fit's own by default; other data give an external check.

        Returns
        -------
        DataFrame
            ``time``, ``at_risk``, ``kaplan_meier`` with its ``lower`` and ``upper``, and
            ``fitted``: the curve from the death rates that the fit expects of those at risk.
        """
        return survival.kaplan_meier(self._context(data), checked_level(level))

    def aalen_johansen(
        self,
        start: float | None = None,
        *,
        times: Times | None = None,
        by: str | None = None,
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
        by : str, optional
            A column with one value for each subject, whose groups are estimated apart.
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
        with serial_blas():
            options = start, times, checked_level(level)
            return aalen_johansen.by_group(self._context(data), self._panel(data), by, *options)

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
        context, column = self._context(data), self._record.settings.cluster
        clusters = cluster_codes(self._panel(data), context.sample.rows, column) if column else None
        with serial_blas():
            return markov_assumption.check_markov(context, clusters)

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
        return influence.influence(self._context(data))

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
            return basis_size.check_k(self._context(data))
