"""`Fit`: a fitted model."""

from collections.abc import Sequence
from importlib import import_module
from numbers import Integral
from os import PathLike
from typing import NoReturn

import pandas as pd

from pymsmgam._types import Label, Seed, Shares, Times, VisitTimes
from pymsmgam.data.columns import Frame, as_frame, column_of
from pymsmgam.data.panel import PanelData, state_labels
from pymsmgam.diagnostics.bootstrap import bootstrap
from pymsmgam.errors import ModelError
from pymsmgam.inference.posterior import Bootstrap
from pymsmgam.io import saved
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.likelihood.sampling_design import clusters_of
from pymsmgam.prediction import cohorts
from pymsmgam.prediction.at import At
from pymsmgam.prediction.intervals import checked_level
from pymsmgam.prediction.mixes import Start
from pymsmgam.prediction.new_groups import NewGroup, Terms
from pymsmgam.prediction.profiles import read_values
from pymsmgam.record import stated
from pymsmgam.record.contents import Record
from pymsmgam.record.stated import Values
from pymsmgam.results import matrices, summary, tables, term_tests
from pymsmgam.results.expectancy_methods import ExpectancyMethods
from pymsmgam.results.limit_methods import LimitMethods
from pymsmgam.results.prediction_methods import PredictionMethods
from pymsmgam.results.read_only import refuse_assignment


class Fit(PredictionMethods, ExpectancyMethods, LimitMethods):
    """A fitted model, from `Model.fit` or `load`. It is immutable and can be pickled.

    Attributes
    ----------
    loglik, edf, aic, bic : float
    converged : bool
    params : Series
    cov : DataFrame
    """

    _warned: Sequence[str] = ()  # while it was fitted; they may name subjects, so are not saved

    def __init__(
        self,
        record: Record,
        data: PanelData | None,
        quadrature: Quadrature | None = None,
        warned: Sequence[str] = (),
    ) -> None:
        self.__dict__.update(_record=record, _data=data, _quadrature=quadrature, _warned=warned)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Fit is immutable. Fit the model again to change it.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        transitions = ", ".join(self.transitions.values())
        return (
            f"Fit({transitions}; loglik={self.loglik:.3f}, edf={self.edf:.2f}, "
            f"converged={self.converged})"
        )

    @property
    def loglik(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._record.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return float(self._record.edf.sum())

    @property
    def aic(self) -> float:
        """-2 loglik + 2 `aic_df`."""
        return self._record.aic

    @property
    def aic_df(self) -> float:
        """`edf`, plus what choosing ``sp`` costs under ``criterion="marginal"``."""
        return self._record.aic_df

    @property
    def loglik_error(self) -> float:
        """The estimated numerical error of `loglik` with ``grid="exact"``; otherwise zero."""
        return self._record.search.error

    @property
    def evaluations(self) -> int | None:
        """How much of its ``budget`` the fit used. None for a file that does not record it."""
        return self._record.search.evaluations

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct maxima found, this fit's first, all under its smoothing parameters.

        The columns are ``loglik``, ``penalised_loglik``, how many ``starts`` led there, and the
        coefficients.
        """
        return tables.optima(self._record)

    @property
    def bic(self) -> float:
        """-2 loglik + log(n) edf, where n is the weighted number of intervals."""
        return self._record.bic

    @property
    def converged(self) -> bool:
        """Whether the penalised gradient vanished and the smoothing parameters were settled."""
        return self._record.search.converged

    @property
    def gradient(self) -> float:
        """The length of the penalised gradient at the estimate, in standard errors."""
        return self._record.search.gradient

    @property
    def smoothing(self) -> str:
        """How ``sp`` came about: "fixed point", "cycle", "given" or "not settled"."""
        return self._record.search.smoothing

    @property
    def history(self) -> pd.DataFrame:
        """Each round of smoothing selection.

        ``score`` is what the rule for cycles minimises, ``movement`` the change in edf that the
        round's search asked for, and ``steps`` the scoring steps so far.
        """
        return tables.history(self._record)

    @property
    def params(self) -> pd.Series:
        """All coefficients, named as in ``"1-2:s(years).3"`` or ``"shared:dage"``."""
        refuse_assignment("params")
        return pd.Series(self._record.theta, self._record.design.names, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`. Past 3,000 coefficients, a random effect's are left out."""
        refuse_assignment("cov")
        posterior = self._record.posterior
        names = pd.Index(self._record.design.names)[posterior.ordinary]
        return pd.DataFrame(posterior.cov, names, names, copy=True)

    @property
    def states(self) -> tuple[Label, ...]:
        """The model's states, in the order of every result."""
        return self._record.design.specification.states

    @property
    def transitions(self) -> dict[tuple[Label, Label], str]:
        """The label that each ``(from, to)`` has in tables."""
        specification = self._record.design.specification
        return {pair: specification.name(pair) for pair, _ in specification.transitions}

    @property
    def versions(self) -> dict[str, str | None]:
        """The versions of pymsmgam, R, mgcv and msm that made the fit."""
        return dict(self._record.versions)

    @property
    def replicates(self) -> pd.DataFrame:
        """The coefficients of each successful bootstrap refit; no rows before `bootstrap`."""
        posterior = self._record.posterior
        values = posterior.replicates.T if isinstance(posterior, Bootstrap) else None
        return pd.DataFrame(values, columns=self._record.design.names, copy=True)

    @property
    def failed_replicates(self) -> tuple[str, ...]:
        """The reason for each bootstrap refit that failed."""
        return getattr(self._record.posterior, "failures", ())

    def summary(self) -> summary.Summary:
        """The data, the fit and its terms.

        Returns
        -------
        Summary
            A string; a notebook shows it as tables.
        """
        return summary.summarise(self._record)

    def state_table(self) -> pd.DataFrame:
        """Count successive pairs of states, over the rows that the fit used.

        Returns
        -------
        DataFrame
            As `PanelData.state_table`.
        """
        return tables.state_table(self._record)

    def dropped_rows(self, data: PanelData | None = None) -> pd.DataFrame:
        """The rows that the fit left out. The summary counts them by reason.

        Parameters
        ----------
        data : PanelData, optional
            The fit's own by default.

        Returns
        -------
        DataFrame
            ``row``, the position in the frame from 0, with ``subject`` and ``time``.
        """
        panel, used = self._panel(data), self._context(data).sample.rows.source
        rows = panel._frame.drop(index=used)
        columns = {"row": rows.index, "subject": rows[panel._subject], "time": rows[panel._time]}
        return pd.DataFrame(columns).reset_index(drop=True)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """The parametric terms, with a shared one listed once.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        DataFrame
            ``transition``, ``term``, ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``, and
            for effects on rates ``hazard_ratio``, ``hazard_ratio_lower``, ``hazard_ratio_upper``.
        """
        return tables.coefficients(self._record, checked_level(level))

    def smooths(self) -> pd.DataFrame:
        """The smooth terms, with a row for each penalty.

        Returns
        -------
        DataFrame
            ``transition``, ``term``, ``edf``, ``sp`` (on mgcv's scale), ``lambda`` (for the
            unscaled penalty, as in the paper) and an approximate ``p_value`` for the term being
            zero. The rows of one term repeat its edf and p-value. An unpenalised smooth has
            one row, with no ``sp``.
        """
        return tables.smooths(self._record)

    def test_terms(self) -> pd.DataFrame:
        """A joint test of each whole term, such as a factor or a smooth.

        Returns
        -------
        DataFrame
            A row for each ``transition`` and ``term``, and one with the transition "all" for a term
            that several have. The columns are those of `test`. A term that can shrink to nothing,
            such as a random effect, has only the ``p_value`` of `smooths`.
        """
        return term_tests.test_terms(self._record)

    def test(
        self, term: str | Sequence[str], on: term_tests.On = None, equal: bool = False
    ) -> pd.DataFrame:
        """A Wald test that a term has no effect on any transition, or the same on each.

        Parameters
        ----------
        term : str or list of str
            A term, as in `test_terms`; or a covariate, which stands for each term of it alone, such
            as ``age`` and ``s(age)``. Name interactions to include them.
        on : list, optional
            Transitions, as ``(from, to)`` or by their labels; by default all.
        equal : bool, default False
            Test that the effect is the same on these transitions.

        Returns
        -------
        DataFrame
            One row, with ``statistic`` on the scale of a chi-square, ``df`` and ``p_value``. For a
            survey or for pooled imputations ``df_residual`` is finite, and the test is an F test.
        """
        return term_tests.test(self._record, term, on, equal)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The standard deviation of each term with ``bs='re'``, of a frailty, and of each level.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        DataFrame
            ``transition``, ``term``, ``levels``, ``sd``, and the ``lower`` and ``upper`` limits
            of its marginal likelihood. There are none where ``sp`` was given.
        """
        return tables.random_effects(self._record, checked_level(level))

    def smooth_curve(
        self, transition: str, term: str, *, points: int = 100, level: float = 0.95
    ) -> pd.DataFrame:
        """One smooth's contribution to the log rate, over the range of its variables.

        Parameters
        ----------
        transition, term : str
            As in `smooths`. A ``by=`` smooth is given for its own level, or per unit.
        points : int, default 100
            For each numeric variable.
        level : float, default 0.95

        Returns
        -------
        DataFrame
            The variables, ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        return tables.smooth_curve(self._record, transition, term, points, checked_level(level))

    def design(self, data: PanelData | Frame | None = None) -> matrices.DesignMatrices:
        """The labelled design and penalty matrices, to check against your own mgcv.

        Parameters
        ----------
        data : PanelData or DataFrame, optional
            By default, the rows that the bases were built from. A DataFrame needs the time
            column and the covariates.

        Returns
        -------
        DesignMatrices
        """
        design = self._record.design
        if data is None or isinstance(data, PanelData):
            return matrices.labelled(design, self._context(data).sample.columns)
        frame = as_frame(data)
        columns = {
            name: read_values(variable, column_of(frame, name, "The design"), "The data")
            for name, variable in design.variables.items()
        }
        return matrices.labelled(design, columns)

    def simulate(
        self,
        n: int | None = None,
        *,
        visits: VisitTimes,
        covariates: At = None,
        initial: Shares | Sequence[Label] = None,
        exact_times: bool = False,
        rng: Seed = None,
        exclude: Terms = None,
        marginal: Terms = None,
    ) -> pd.DataFrame:
        """Simulate panel data from the fitted rates, with the fit's exact deaths and errors.

        Parameters
        ----------
        n, visits, initial, exact_times, rng
            As in `pymsmgam.simulate`.
        covariates : dict or DataFrame, optional
            One profile for everyone, or a row for each subject. Values may follow paths.
        exclude, marginal : str or list of str, optional
            Terms to set to zero, or random effects to draw afresh for each subject.

        Returns
        -------
        DataFrame
            Under the column names of the fitted data. A hidden model gives its outcomes, and
            the true state in a column whose name starts with ``true_``.
        """
        group = NewGroup(self._record, exclude, marginal)
        return cohorts.simulate(
            self._record, n, visits, covariates, initial, exact_times, rng, group
        )

    def with_values(self, values: Values) -> "Fit":
        """This fit with some coefficients set, and no uncertainty: a truth to plan a study by.

        Parameters
        ----------
        values : dict or Series
            By the names of `params`. A name such as ``"1-2:arm"`` or ``"shared:arm"`` that the fit
            lacks adds that numeric covariate. A key ``(from, to)`` sets a rate at covariates of
            zero, on its natural scale.

        Returns
        -------
        Fit
            It holds no data, and predicts and simulates like any other.
        """
        return Fit(stated.changed(self._with_observed_mix(), values), None)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        data: PanelData | None = None,
    ) -> "Fit":
        """Refit to subjects drawn with replacement, as another source of every interval.

        The bases stay fixed, and smoothing parameters that were chosen are chosen again. A fit
        with ``cluster=`` draws whole clusters, within any strata. One seed gives one result,
        whatever the workers.

        Parameters
        ----------
        replicates : int, default 200
        rng : int or numpy Generator, optional
        n_jobs : int, optional
            Workers for joblib. By default, what ``joblib.parallel_config`` says, or else one.
        progress : bool, default True
        data : PanelData, optional
            The data that were fitted.

        Returns
        -------
        Fit
            With the same estimates, whose intervals are percentiles over the refits.

        Warns
        -----
        ConvergenceWarning
            If refits fail. They are counted in the summary and in `failed_replicates`.
        """
        panel, context = self._panel(data), self._context(data)
        settings = self._record.settings
        if settings.replicates is not None:
            raise ModelError(
                "bootstrap would ignore the design that replicates= describes. This fit's own "
                "limits allow for it already."
            )
        units = clusters_of(
            panel, context.sample.rows, settings.cluster or panel._subject, settings.strata
        )
        assert units is not None
        record = bootstrap(context, units, replicates, rng, n_jobs, progress)
        return Fit(record, panel, context.quadrature, self._warned)

    def report(
        self,
        path: str | PathLike[str],
        *,
        by: str | Sequence[str] | None = None,
        at: At = None,
        start: Times | None = None,
        end: float | None = None,
        initial: Start = None,
        title: str = "A multistate analysis",
        level: float = 0.95,
        draws: int = 1000,
        seed: int = 0,
        exclude: Terms = None,
        marginal: Terms = None,
        data: PanelData | None = None,
    ) -> None:
        """Write the analysis as one HTML page, which needs no network and no other file.

        It has the flow of the data, the model, tables, curves, checks, warnings, a paragraph of
        methods with its citations, the versions and the seed. Warnings may name subjects.

        Parameters
        ----------
        path : str or path
        by : str or list of str, optional
            Covariates whose groups are compared. The others are held at their usual values.
        at : dict, DataFrame or Population, optional
            Profiles of your own. The difference between two is decomposed.
        start : float or array, optional
            The ages of the expectancies; by default round ones, across those at entry.
        end : float, optional
            By default the last time in the data.
        initial : label, dict, DataFrame or str, optional
            As in `time_in_states`; by default the observed mix, by any groups.
        title : str, optional
        level : float, default 0.95
        draws : int, default 1000
        seed : int, default 0
        exclude, marginal : str or list of str, optional
            As in any prediction. Without ``at``, random effects are set to zero.
        data : PanelData, optional
            For a saved fit, whose report otherwise lacks the cohort and the checks.
        """
        if not isinstance(seed, Integral):
            raise ModelError(f"seed must be a whole number, so that it can be reported: {seed!r}.")
        options = {"level": level, "draws": draws, "exclude": exclude, "marginal": marginal}
        # The page is made of plots and tables, which lie above this class and import it.
        import_module("pymsmgam.report").write(
            self,
            path,
            str(title),
            at=at,
            by=[str(name) for name in state_labels(by, "by")],
            start=start,
            end=end,
            initial=initial,
            data=data,
            options=options | {"rng": int(seed)},
        )

    def save(self, path: str | PathLike[str], *, subject_labels: bool = False) -> None:
        """Write the fit to one file of plain data, without any row of the data.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is complete.
        subject_labels : bool, default False
            Whether the file may hold the labels of a subject column that a formula uses. Without
            them, a loaded fit predicts with ``exclude=`` or ``marginal=``, and not for a subject.
        """
        saved.save(self._with_observed_mix(), path, subject_labels)


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit
        It holds no data, so the methods that need data take it as ``data=``.

    Raises
    ------
    DataError
        If the file is missing, truncated, too large, not a saved fit, or from a newer format.
    ModelError
        If one of its formulas is not allowed.
    """
    return Fit(saved.load(path), None)
