"""`Model`: the transitions and their formulas, and the arguments of a fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NoReturn, cast

import numpy as np

from pymsmgam import rbridge, say
from pymsmgam._runtime import progress_bar, serial_blas
from pymsmgam._types import Floats, Label, Pair, State, Times
from pymsmgam.components import with_components
from pymsmgam.components.background.arguments import Background
from pymsmgam.components.entry.arguments import Entry
from pymsmgam.components.first_state import Initial
from pymsmgam.components.outcomes.arguments import Outcome
from pymsmgam.components.priors.arguments import Prior
from pymsmgam.components.priors.component import Priors
from pymsmgam.components.subjects.arguments import Frailty, Stayers
from pymsmgam.components.visits.arguments import Visits
from pymsmgam.data.panel import PanelData, checked_panel
from pymsmgam.design.arguments import Shared
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, collected, require_choice
from pymsmgam.inference.budget import MOST_EVALUATIONS, Budget, Stage
from pymsmgam.inference.driver import MOST_STEPS
from pymsmgam.likelihood.chunks import default_threads
from pymsmgam.likelihood.replicate_weights import Replicates
from pymsmgam.model.in_memory import fit_in_memory
from pymsmgam.model.settings import Method, Preset, checked_count, given_sp
from pymsmgam.model.unfitted import design_of
from pymsmgam.numerics.exponential import METHODS
from pymsmgam.prediction.context import Context
from pymsmgam.record import stated
from pymsmgam.record.contents import Settings
from pymsmgam.record.stated import Values
from pymsmgam.results.fit import Fit
from pymsmgam.shards.fitting import Request, fit_in_shards


class Model:
    """A multistate Markov model. It is immutable and holds no data.

    Parameters
    ----------
    transitions : dict
        For each allowed ``(from, to)``, the right-hand side of an mgcv formula for its log
        intensity, with or without ``~``. ``"1"`` is a constant rate. A pair such as ``(2, 2)`` is a
        dated event that recurs within a state.
    shared : str, Shared or list of them, optional
        Terms whose coefficients are common to all transitions, or to chosen ones.
    misclassification : list or dict, optional
        The ``(true, observed)`` errors whose probabilities are estimated. In a dict, each has
        a formula for its log odds against a correct reading, or a number that fixes it.
    initial : "estimate", list, dict or Initial, optional
        With misclassification or outcomes, the true state on a subject's first row: estimated
        among all states but certain death or among those listed; fixed, as in
        ``{1: 0.9, 2: 0.1}``; a mix, as in ``{1: "estimate", 2: "estimate", 3: 0.1}``; or by
        covariates, with `Initial`. By default everyone starts in the first living state.
    knots : dict, optional
        Knot positions by variable, as in mgcv. "events" puts each transition's at the quantiles
        of its own observed moves, for a hazard with a sharp peak.
    select : bool, default False
        Penalise each smooth's straight line too, so that it can shrink to nothing, as in mgcv.
    duration : str, optional
        A name, such as "stay", for the time since the present state was entered. The transitions'
        formulas may then use it like a covariate, which makes the model semi-Markov.
    outcomes : dict, optional
        For each column that is measured in place of the state, or beside it, an `Outcome`. They
        are independent given the state, and any may be missing.
    subjects : Frailty, Stayers or a list of both, optional
        Unseen differences between subjects, which the likelihood integrates over.
    visits : str or Visits, optional
        A formula for the log rate, in each living state, of the visits that subjects seek. The
        data mark those with ``initiated=``.
    background : Background, optional
        The population's mortality, from a life table.
    entry : Entry, optional
        Condition on survival from an origin to each first row. It matters where subjects enter
        late and the model has ``subjects=`` or hidden states.
    priors : "weak", or list of Prior, optional
        What is believed before the data are seen; the fit is then the posterior mode. "weak" gives
        weakly informative priors that are scaled to the data, and in a list it covers the rest.

    Raises
    ------
    ModelError
        For an invalid graph, or a formula that is not valid or not allowed.
    RError
        If R, which parses the formulas, cannot start.

    Examples
    --------
    >>> spline = "s(years, bs='cr', k=10)"
    >>> model = Model({(1, 2): spline, (1, 3): spline, (2, 3): spline}, shared="dage + ihd")
    """

    _specification: Specification

    def __init__(
        self,
        transitions: Mapping[tuple[State, State], str],
        *,
        shared: str | Shared | Iterable[str | Shared] | None = None,
        misclassification: Iterable[Pair] | Mapping[tuple[State, State], str | float] | None = None,
        initial: Literal["estimate"]
        | Sequence[Label]
        | Mapping[State, float | str]
        | Initial
        | None = None,
        knots: Mapping[str, Iterable[float] | Literal["events"]] | None = None,
        select: bool = False,
        duration: str | None = None,
        outcomes: Mapping[str, Outcome] | None = None,
        subjects: Frailty | Stayers | Sequence[Frailty | Stayers] | None = None,
        visits: str | Visits | None = None,
        background: Background | None = None,
        entry: Entry | None = None,
        priors: Literal["weak"] | Prior | Sequence[Prior | Literal["weak"]] | None = None,
    ) -> None:
        rbridge.call("allowed_functions")  # a new model needs R, so its absence is told at once
        core = Specification.of(transitions, shared, knots, select)
        self.__dict__["_specification"] = with_components(
            core,
            initial,
            duration=duration,
            misclassification=misclassification,
            outcomes=outcomes,
            subjects=subjects,
            visits=visits,
            background=background,
            entry=entry,
            priors=priors,
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Model is immutable. Make a new one to change it.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._specification == other._specification

    def __hash__(self) -> int:
        return hash(self._specification)

    def __repr__(self) -> str:
        blocks = ", ".join(f"{b.label}: {b.formula.text}" for b in self._specification.blocks)
        return f"Model({blocks})"

    @property
    def states(self) -> tuple[Label, ...]:
        """Numbers in increasing order; other labels as the transitions first leave them."""
        return self._specification.states

    @property
    def transitions(self) -> dict[tuple[Label, Label], str]:
        """The formula of each transition."""
        return dict(self._specification.transitions)

    def fit(
        self,
        data: PanelData,
        *,
        sp: Sequence[float | None] | Floats | float | None = None,
        preset: Literal["paper", "accurate"] | None = None,
        criterion: Literal["ubre", "reml", "marginal"] | None = None,
        information: Literal["outer", "observed"] | None = None,
        grid: Times | Literal["exact"] | Preset | None = Preset.GRID,
        starts: int | None = None,
        method: Literal["auto", "eigen", "series"] = "auto",
        cluster: bool | str | None = None,
        max_iter: int = MOST_STEPS,
        threads: int | None = None,
        progress: bool = True,
        strata: str | None = None,
        budget: int = MOST_EVALUATIONS,
        replicates: Replicates | None = None,
        client: object = None,
    ) -> Fit:
        """Fit by penalised maximum likelihood. No starting values are needed.

        Parameters
        ----------
        data : PanelData
        sp : list of float, optional
            Fixed smoothing parameters on mgcv's scale, in the order of ``fit.smooths()``.
            An entry of None is chosen automatically, as all are by default.
        preset : {"paper", "accurate"}, optional
            "accurate" is ``grid="exact", criterion="marginal", information="observed"``: use it
            for results that you report. "paper" is ``grid=None, criterion="ubre",
            information="outer"``. With no preset the paper's method is used, with an
            `ApproximationWarning` where that matters; but a model with ``duration=``,
            ``outcomes=``, ``subjects=``, ``visits=``, ``background=``, ``priors=`` or `Initial`
            defaults to "accurate". The next three
            arguments override it.
        criterion : {"ubre", "reml", "marginal"}, optional
            How smoothing parameters are chosen. "marginal" is the Laplace marginal likelihood
            with the observed information; its intervals and AIC allow for their uncertainty.
        information : {"outer", "observed"}, optional
            The matrix behind edf and covariance: the paper's outer product of scores, or the
            observed information that msm reports. The estimates are the same.
        grid : "exact", float, array or None, optional
            "exact" lets rates vary continuously, on a mesh that is chosen and checked for you.
            A step or cut points make cells common to all subjects, with rates at their
            midpoints. None freezes rates at the start of each interval.
        starts : int, optional
            Climb from this many starting points, keep the best, and list the maxima found in
            ``fit.optima``. By default there is one, and a cheap search with ``grid="exact"``.
        method : {"auto", "eigen", "series"}, default "auto"
            How matrix exponentials are computed. "eigen" still hands ill-conditioned intervals
            to the series.
        cluster : True or str, optional
            Use a sandwich covariance, clustered by subject or by this column.
        max_iter : int, default 500
            The most scoring steps for any one set of smoothing parameters.
        threads : int, optional
            For large data; by default up to four. Results do not depend on it.
        progress : bool, default True
            Show the stage in a terminal or notebook once the fit has taken two seconds.
        strata : str, optional
            A column of sampling strata, for the sandwich and the bootstrap. Clusters lie within
            them, and are subjects unless ``cluster`` names a column.
        budget : int, default 10,000
            The most evaluations of the likelihood for the whole fit, and for each later refit. If
            they run out, the best fit so far is returned, with a `ConvergenceWarning`.
            ``fit.evaluations`` is the number used.
        replicates : Replicates, optional
            A survey's replicate weights, in place of ``cluster`` and ``strata``. The model is
            refitted under each, and every limit and test follows from their spread. The weights are
            scaled to average one.
        client : distributed.Client, optional
            For data in shards: the Dask cluster whose workers hold them. By default they are taken
            in turn by this process, in bounded memory.

        Returns
        -------
        Fit

        Raises
        ------
        DataError
            If the data contradict the model; the message names the subjects.
        ModelError
            For collinear terms, too large a ``k``, a bad option, or a size past the limits.

        Warns
        -----
        ConvergenceWarning, IdentifiabilityWarning, DataWarning
        ApproximationWarning, OptimumWarning
        """
        require_choice("method", method, METHODS)
        threads = checked_count("threads", default_threads() if threads is None else threads)
        max_iter, data = checked_count("max_iter", max_iter), checked_panel(data)
        budget = checked_count("budget", budget)
        if replicates is not None and (cluster or strata or not isinstance(replicates, Replicates)):
            raise ModelError(
                f"replicates= takes {say.call('Replicates', say.Code('columns, kind'))}. The "
                "weights hold the design, so leave cluster= and strata= out."
            )
        if client is not None and data._shards is None:
            raise ModelError("client= is for data in shards: a Dask frame, Parquet files or sites.")
        if replicates is not None and data._shards is not None:
            raise ModelError(
                "replicates= needs data in memory. For shards, use cluster= and strata=."
            )
        replicated = None if replicates is None else replicates._plain(data)
        how = Method.of(self._specification, preset, grid, criterion, information, starts)
        by_subject = cluster is True or replicated or (strata and not cluster)
        column = data._subject if by_subject else cast(str | None, cluster or None)
        with (
            collected() as warned,
            serial_blas(),
            progress_bar(progress, "Fitting", "evaluations") as bar,
        ):

            def report(stage: Stage, evaluations: int) -> None:
                bar.set_description(f"Fitting, {stage}", refresh=False)
                bar.update(evaluations)

            def settings_for(design: Design) -> Settings:
                cuts = how.cuts(np.array(design.ranges[design.time]))
                chosen = how.settings(design, given_sp(design, sp), method, max_iter, cuts, column)
                return replace(chosen, strata=strata, budget=budget, replicates=replicated)

            request = Request(settings_for, column, strata, threads, Budget(budget, report))
            if data._shards is not None:
                record = fit_in_shards(self._specification, data := data._on(client), request)
                return Fit(record, data, None, warned)
            return fit_in_memory(self._specification, data, request, replicated, warned)

    def with_values(
        self, values: Values, data: PanelData | None = None, *, time: str = "time"
    ) -> Fit:
        """The model at given coefficients, with no uncertainty, as with msm's ``fixedpars``.

        Parameters
        ----------
        values : dict, Series or list
            For every coefficient, by the names that ``fit.params`` would have, such as "1-2:arm".
            A key ``(from, to)`` gives a rate at covariates of zero, on its natural scale.
        data : PanelData, optional
            It supplies factors' levels, bases and the scheme of observation, and ``loglik`` is then
            its log-likelihood. Without it every covariate is a number, and deaths are dated.
        time : str, default "time"
            The formulas' name for time, where there are no data.

        Returns
        -------
        Fit
            It predicts and simulates like any other.

        Examples
        --------
        >>> model = Model({(1, 2): "arm", (1, 3): "1", (2, 3): "1"})
        >>> truth = model.with_values({(1, 2): 0.2, (1, 3): 0.05, (2, 3): 0.3, "1-2:arm": -0.4})
        """
        design, totals, timeline = design_of(self._specification, data, time)
        record = stated.record_of(
            design, totals, stated.coefficients(design, stated.by_name(design, values))
        )
        if data is not None:
            likelihood, gamma = Context(record, timeline.sample).likelihood.given(record.theta)
            record = replace(record, loglik=float(likelihood.by_interval(gamma).sum()))
        return Fit(record, data)

    def prior(self, data: PanelData | None = None, *, time: str = "time") -> Fit:
        """The model under its priors alone, to see what they imply before fitting.

        Parameters
        ----------
        data, time
            As in `with_values`. Weak priors need data to be scaled to.

        Returns
        -------
        Fit
            Its predictions are at the priors' medians, and their limits are the priors' own. Any
            smooth is flat.
        """
        priors = self._specification.require(Priors, "This model has no priors=.")
        if priors.weak and data is None:
            raise ModelError("Weak priors are scaled to the data. Pass those as data=.")
        design, totals, timeline = design_of(self._specification, data, time)
        return Fit(stated.from_priors(design, totals, priors.prior(design, timeline)), None)
