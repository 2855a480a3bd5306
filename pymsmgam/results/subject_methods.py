"""The methods of `Fit` that speak of particular subjects, and that score such forecasts."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import pandas as pd

from pymsmgam import _sizes as sizes
from pymsmgam._runtime import random_generator, serial_blas
from pymsmgam._types import Floats, Labels, Seed, Times
from pymsmgam.components.subjects.tables import subject_effects
from pymsmgam.data.panel import PanelData
from pymsmgam.diagnostics.landmarks import Landmarks, assess, follow_up
from pymsmgam.diagnostics.scores import Scoring
from pymsmgam.errors import DataError, ModelError, require_flag
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.prediction.context import Context, as_fitted
from pymsmgam.prediction.forecasts import Request
from pymsmgam.prediction.intervals import checked_draws, checked_level, with_draws
from pymsmgam.prediction.new_groups import NewGroup, Terms
from pymsmgam.prediction.source import Held, InMemory, Source
from pymsmgam.prediction.subjects import Subjects, standing_in
from pymsmgam.record.contents import Record
from pymsmgam.shards.source import InShards


class SubjectMethods:
    """Each method uses the fit's own data, unless given ``data``. A loaded fit must be given it."""

    _record: Record
    _data: PanelData | None
    _quadrature: Quadrature | None = None  # that the fit ended on; it suits only `_data`

    def _panel(self, data: PanelData | None) -> PanelData:
        if data is not None:
            return as_fitted(self._record, data)
        if self._data is None:
            raise DataError("A saved fit holds no data. Pass it: data=pm.PanelData(...).")
        return self._data

    def _in_shards(self, data: PanelData | None) -> PanelData | None:
        data = self._data if data is None else data
        return data if isinstance(data, PanelData) and data._shards is not None else None

    def _at_sites(self, data: PanelData | None) -> bool:
        sharded = self._in_shards(data)
        return bool(sharded is not None and sharded._shards and sharded._shards.sites)

    @property
    def _client(self) -> object:
        """That of the fit, while it is open. After that, this process takes the shards in turn."""
        shards = None if self._data is None else self._data._shards
        client = shards and shards.client
        return client if getattr(client, "status", None) == "running" else None

    def _has_rows(self, data: PanelData | None) -> bool:
        """Whether rows are at hand. They are not for a loaded fit, or one made in shards."""
        return (data is not None or self._data is not None) and self._in_shards(data) is None

    def _source(
        self,
        data: PanelData | None,
        columns: Iterable[object] = (),
        everyone: bool = False,
        group: NewGroup | None = None,
    ) -> Source:
        """``columns`` are needed beside the model's. ``everyone`` keeps those seen only once."""
        record, warned = self._record, data is None
        stand_in = None if group is None else partial(standing_in, record, group=group)
        if (sharded := self._in_shards(data)) is not None:
            options: dict[str, Any] = {"everyone": everyone, "standing_in": stand_in}
            return InShards.of(record, sharded._on(self._client), columns, warned=warned, **options)
        panel = stand_in(self._panel(data)) if stand_in else self._panel(data)
        quadrature = self._quadrature if warned and not everyone else None
        context = replace(Context.of(record, panel, warned, everyone), quadrature=quadrature)
        return InMemory(Held(context, panel))

    def _of_subjects(
        self,
        data: PanelData | None,
        exclude: Terms,
        marginal: Terms,
        table: Callable[[Subjects], pd.DataFrame],
    ) -> pd.DataFrame:
        group, warned = NewGroup(self._record, exclude, marginal), data is None
        source = self._source(data, everyone=True, group=group)
        return source.by_subject(lambda held: table(Subjects.of(held.context, warned, group)))

    def _context(self, data: PanelData | None) -> Context:
        context = Context.of(self._record, self._panel(data), warned=data is None)
        return replace(context, quadrature=self._quadrature if data is None else None)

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
        return self._of_subjects(data, exclude, marginal, Subjects.decode)

    def forecast(
        self,
        ahead: Times,
        data: PanelData | None = None,
        *,
        draws: int = 0,
        level: float = 0.95,
        rng: Seed = None,
        samples: bool | pd.DataFrame = False,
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
        record = self._record
        if isinstance(samples, pd.DataFrame):
            record, draws, samples = with_draws(record, samples), len(samples), False
        require_flag("samples", samples)
        request, level = Request.of(ahead, time_in_states, quantiles), checked_level(level)
        if len(request.quantiles) and not self._record.design.specification.measured:
            raise ModelError("quantiles= is for outcomes, and this model has none.")
        draws = checked_draws(draws, most=sizes.MOST_FORECAST_DRAWS) or 200 * samples
        with serial_blas():
            thetas = record.draws(draws, random_generator(rng))
            table = methodcaller("table", request, thetas, level, samples)
            return self._of_subjects(data, exclude, marginal, table)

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
            return self._of_subjects(data, None, None, lambda x: subject_effects(x.contexts[0]))

    def _assessed(
        self,
        data: PanelData | None,
        landmarks: Times | None,
        horizons: Times | None,
        exclude: Terms,
        marginal: Terms,
        cause: Labels = None,
    ) -> tuple[Scoring, Floats]:
        group = NewGroup(self._record, exclude, marginal)
        source = self._source(data, group=group)
        marks = source.agreed(lambda held: Landmarks.of(held.context, landmarks, horizons, cause))

        def assessed(held: Held) -> pd.DataFrame:
            fates = follow_up(held.context, marks).rename(columns={"person": "subject"})
            fates["subject"] = pd.Index(held.sample.rows.persons)[fates["subject"]]
            return fates.join(assess(held.context, marks, group).add_prefix("forecast "))

        with serial_blas():
            table = source.by_subject(assessed)
        forecasts = table.filter(like="forecast ")
        fates = table.drop(columns=list(forecasts)).assign(person=pd.factorize(table["subject"])[0])
        return Scoring(fates, marks), forecasts.to_numpy()

    def score(
        self,
        data: PanelData | None = None,
        *,
        landmarks: Times | None = None,
        horizons: Times | None = None,
        replicates: int = 200,
        level: float = 0.95,
        rng: Seed = None,
        exclude: Terms = None,
        marginal: Terms = None,
        cause: Labels = None,
    ) -> pd.DataFrame:
        """How well the fit predicts some subjects.

        Parameters
        ----------
        data : PanelData, optional
            Subjects that the fit has not seen. Its own, the default, flatter it.
        landmarks : float or array, optional
            Times at which those still followed are forecast, from their rows until then. By
            default, the earliest time.
        horizons : float or array, optional
            Times ahead of each landmark by which absorption is predicted. Without them there is
            only the log score.
        replicates : int, default 200
            Resamples of the subjects, for the limits; 0 skips them.
        level : float, default 0.95
        rng : int or numpy Generator, optional
        exclude, marginal : str or list of str, optional
            As in `decode`.
        cause : label or list of labels, optional
            Score the risk of these absorbing states alone. Those who reach another are not cases.

        Returns
        -------
        DataFrame
            ``measure``, ``landmark``, ``horizon``, ``estimate``, ``lower``, ``upper``, and the
            counts of ``subjects`` and ``events``. The measures are ``log_score``, the mean
            log-likelihood of a subject; and ``brier``, ``auc`` and ``calibration_slope``, weighted
            for censoring.
        """
        replicates = checked_draws(replicates, "replicates", sizes.MOST_REPLICATES)
        options = replicates, checked_level(level), random_generator(rng)
        scoring, forecasts = self._assessed(data, landmarks, horizons, exclude, marginal, cause)
        table = scoring.table(forecasts[None], scoring.fates["person"].to_numpy(), *options)
        return table.drop(columns=list(table.filter(like="difference")))
