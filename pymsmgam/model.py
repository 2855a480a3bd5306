"""`Model`: the transitions and their formulas, and the fitting algorithm in outline."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Literal, NoReturn

import numpy as np

from pymsmgam._runtime import progress_bar, serial_blas
from pymsmgam._types import Floats, Label, Pair, State, Times
from pymsmgam.assembly.features import estimable
from pymsmgam.assembly.grid import cell_edges
from pymsmgam.assembly.timeline import Timeline, sample_for
from pymsmgam.data.panel import PanelData
from pymsmgam.data.sample import cluster_codes
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Shared, Specification
from pymsmgam.errors import ModelError, listing, require_choice
from pymsmgam.estimation.covariance import covariance
from pymsmgam.estimation.criteria import CRITERIA
from pymsmgam.estimation.estimate import MOST_STEPS, estimate
from pymsmgam.estimation.likelihoods.markov import default_threads
from pymsmgam.markov.exponential import METHODS
from pymsmgam.record.contents import Settings
from pymsmgam.record.from_estimate import make_record
from pymsmgam.results.fit import Fit
from pymsmgam.results.tables import penalty_names

_LARGEST_SP = 1e100


class Model:
    """A multistate Markov model. It is immutable and holds no data.

    Parameters
    ----------
    transitions : dict
        For each allowed ``(from, to)``, the right-hand side of an mgcv formula for its log
        intensity, with or without ``~``. ``"1"`` is a constant rate.
    shared : str, Shared or list of them, optional
        Terms whose coefficients are common to all transitions, or to chosen ones.
    misclassification : list or dict, optional
        The ``(true, observed)`` errors whose probabilities are estimated. In a dict, each has
        a formula for its log odds against a correct reading, or a number that fixes it.
    initial : "estimate", list or dict, optional
        With misclassification, the true state on a subject's first row: estimated among all
        living states or those listed, or fixed, as in ``{1: 0.9, 2: 0.1}``. By default everyone
        starts in the first living state.
    knots : dict, optional
        Knot positions by variable, as in mgcv.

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
        initial: Literal["estimate"] | Sequence[Label] | Mapping[State, float] | None = None,
        knots: Mapping[str, Iterable[float]] | None = None,
    ) -> None:
        specification = Specification.of(transitions, shared, misclassification, initial, knots)
        self.__dict__["_specification"] = specification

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
        criterion: Literal["ubre", "reml"] = "ubre",
        information: Literal["outer", "observed"] = "outer",
        grid: Times | None = None,
        method: Literal["auto", "eigen", "series"] = "auto",
        cluster: bool | str | None = None,
        max_iter: int = MOST_STEPS,
        threads: int | None = None,
        progress: bool = True,
    ) -> Fit:
        """Fit by penalised maximum likelihood. No starting values are needed.

        Parameters
        ----------
        data : PanelData
        sp : list of float, optional
            Fixed smoothing parameters on mgcv's scale, in the order of ``fit.smooths()``.
            An entry of None is chosen automatically, as all are by default.
        criterion : {"ubre", "reml"}, default "ubre"
            How smoothing parameters are chosen. REML smooths more, and more stably.
        information : {"outer", "observed"}, default "outer"
            The matrix behind edf and covariance: the paper's outer product of scores, or the
            observed information that msm reports. The estimates are the same.
        grid : float or array, optional
            A step or cut points, for cells common to all subjects with rates at their
            midpoints. By default rates are frozen at the start of each interval.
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
            Show a bar in a terminal or notebook once the fit has taken two seconds.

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
        """
        require_choice("criterion", criterion, tuple(CRITERIA))
        require_choice("information", information, ("outer", "observed"))
        require_choice("method", method, METHODS)
        threads = default_threads() if threads is None else threads
        for name, count in (("max_iter", max_iter), ("threads", threads)):
            if not isinstance(count, Integral) or count < 1:
                raise ModelError(f"{name} must be a positive whole number, not {count!r}.")

        with serial_blas(), progress_bar(progress, "Fitting", "steps") as bar:
            sample = sample_for(self._specification, data)
            column = data._subject if cluster is True else cluster or None
            clusters = None if column is None else cluster_codes(data, sample.rows, column)
            edges = cell_edges(grid, sample.rows.time)
            timeline = Timeline.of(self._specification, sample, edges)
            design = Design.learn(self._specification, sample)
            given = _given_sp(design, sp)

            likelihood = estimable(design, timeline, method, threads)
            found = estimate(likelihood, given, criterion, max_iter, tick=bar.update)
            spread = covariance(likelihood, found, information, clusters)

        settings = Settings(given, criterion, information, method, int(max_iter), edges, column)
        record = make_record(
            design, settings, data, timeline, likelihood.coordinates, found, spread
        )
        return Fit(record, data)


def _given_sp(design: Design, sp: Sequence[float | None] | Floats | float | None) -> Floats:
    """One for each penalty, from the argument or else from the formulas; NaN to be chosen."""
    written = np.concatenate([np.empty(0), *(slot.part.sp for slot in design.smooths)])
    written = np.where(written < 0, np.nan, written)
    if sp is None:
        return written
    entries = np.atleast_1d(np.asarray(sp, dtype=object)).tolist()
    # The table of smooths has a row without sp for each unpenalised one; accept its column whole.
    rows = [bool(s.part.penalties) for s in design.smooths for _ in s.part.penalties or [0]]
    if len(entries) == len(rows):
        entries = [entry for entry, penalised in zip(entries, rows, strict=True) if penalised]
    try:
        valid = all(entry is None or 0 <= entry <= _LARGEST_SP for entry in entries)
    except (TypeError, ValueError):
        valid = False
    if not valid or len(entries) != len(written):
        raise ModelError(
            f"sp needs {len(written)} finite numbers, zero or more (or None to choose one), for: "
            f"{listing(penalty_names(design))}. It was {sp!r}."
        )
    given = np.array(entries, dtype=float)
    return np.where(np.isnan(given), written, given)
