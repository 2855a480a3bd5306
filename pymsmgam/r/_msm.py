"""Checking an unpenalised fit against msm."""

import numpy as np
import pandas as pd

from pymsmgam import rbridge
from pymsmgam._types import Floats, Plain
from pymsmgam.components.first_state import FirstState
from pymsmgam.components.misclassification import Misclassification
from pymsmgam.components.outcomes.component import Outcomes, measures_of
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import ModelError, listing
from pymsmgam.prediction.context import Context
from pymsmgam.r._msm_outcomes import MsmOutcomes
from pymsmgam.r._msm_rows import MsmRows, cannot_express
from pymsmgam.r._msm_terms import ZERO, Terms, ties
from pymsmgam.results.fit import Fit
from pymsmgam.results.tables import penalty_names

_START_ERROR_ODDS = 0.1
_NUDGE = 1e-3  # standard errors


def compare_with_msm(
    fit: Fit, data: PanelData | None = None, *, refit: bool = True
) -> pd.DataFrame:
    """Translate an unpenalised model for msm, and set the two fits side by side.

    msm starts from its own crude values, or from ours if there are outcomes, for which it has none.
    Its likelihood is also evaluated at our estimates: if
    that row agrees while the first does not, the likelihoods are the same and an optimiser
    stopped early. msm's standard errors match those of ``information="observed"``.

    Parameters
    ----------
    fit : Fit
    data : PanelData, optional
        The data that were fitted; needed only for a loaded fit.
    refit : bool, default True
        False skips msm's own fit, which can take minutes, and compares only the likelihoods.

    Returns
    -------
    DataFrame
        Columns ``quantity``, ``pymsmgam``, ``msm`` and ``difference``. The rows are
        ``-2 log L``, ``-2 log L at our estimates``, then ``estimate <name>`` and ``se <name>``
        for each coefficient.

    Raises
    ------
    ModelError
        If msm cannot express the model, as with a penalised smooth.
    """
    for component in fit._record.design.specification.components:
        if not isinstance(component, Misclassification | FirstState | Outcomes):
            raise cannot_express(f"{component.name}=", "Compare the model without it.")
    if fit._record.design.specification.graph.loops.any():
        raise cannot_express("an event within a state", "Compare the model without it.")
    specification = fit._record.design.specification
    if any(x.errors for x in specification.shared) or any(
        measure.outcome.repeats for measure in measures_of(specification)
    ):
        raise ModelError(
            "Shared errors and repeated outcomes are not translated for msm. Fit the model with "
            "msmgam() in R, which takes msm's own arguments, and compare it there."
        )
    if fit._record.sp.any():
        names = listing(penalty_names(fit._record.design), 3)
        raise cannot_express(f"penalised smooths ({names})", "Use fx=TRUE, or parametric terms.")
    context = fit._context(data)
    if context.likelihood.quadrature.mesh is not None:
        raise cannot_express(
            "rates that vary continuously", "Compare a fit with grid=None or a step."
        )
    context.at_optimum()
    translation, ours = _Translation(context), -2 * fit.loglik
    (at_ours,) = rbridge.call(
        "msm_deviance", model=translation.model, values=translation.values(fit._record.theta)
    )
    rows = [("-2 log L at our estimates", ours, at_ours + translation.correction)]
    if refit:
        deviance, theta, cov = translation.refit(fit._record.theta, fit._record.posterior.cov)
        rows.insert(0, ("-2 log L", ours, deviance + translation.correction))
        for kind, mine, theirs in (
            ("estimate", fit._record.theta, theta),
            ("se", np.sqrt(np.diag(fit._record.posterior.cov)), np.sqrt(np.diag(cov))),
        ):
            rows += zip((f"{kind} {name}" for name in fit.params.index), mine, theirs, strict=True)
    table = pd.DataFrame(rows, columns=["quantity", "pymsmgam", "msm"])
    return table.assign(difference=table["pymsmgam"] - table["msm"])


class _Translation:
    """msm lists transitions and errors row by row of their matrices, and so do we here."""

    def __init__(self, context: Context) -> None:
        self._design = design = context.record.design
        timeline, observations = context.timeline, context.timeline.observations
        graph, rows = observations.graph, MsmRows.of(timeline)
        misread = design.specification.find(Misclassification)
        self._misclassification = misread.matrix if misread else None
        order = sorted(design.rates, key=graph.edges.__getitem__)
        matrices = design.matrices(order, timeline.piece_columns(), len(observations.length))
        self._rates = Terms.of(design, order, matrices, len(observations.length))
        self._pace = float(1 / observations.length.mean() / 10)
        covariates = {f"x{i}": column[rows.piece] for i, column in enumerate(self._rates.columns)}
        self.model: dict[str, Plain] = {
            "states": graph.n_states,
            "transitions": np.array([graph.edges[k] for k in order]) + 1,
            "ties": ties(self._rates.baselines),
            "covariates": tuple(covariates),
            "effect_ties": np.array([ties(column) for column in self._rates.effects.T]).T.reshape(
                self._rates.effects.shape
            )
            * self._rates.relative_signs.astype(int),
            "censor": np.array(list(rows.sets), dtype=int),
            "sets": list(rows.sets.values()),
        }
        # The coefficient behind each of msm's distinct parameters; negative where it is fixed.
        self._parameters = [
            entry
            for column in (self._rates.baselines, *self._rates.effects.T)
            for entry in dict.fromkeys(column)
        ]
        self._errors: Terms | None = None
        self._outcomes, self.correction = None, 0.0
        if design.specification.measured:
            self._outcomes = MsmOutcomes(context, rows)
            covariates = covariates | self._outcomes.columns
            self.correction = self._outcomes.correction
            self.model |= {"responses": self._outcomes.responses, "censor": np.empty(0, dtype=int)}
            self._add_initial()
        elif self._misclassification is not None:
            covariates |= self._add_errors(context, rows)
        self.model["fixed"] = np.flatnonzero(np.array(self._parameters) < 0) + 1
        self.model["data"] = rows.table(covariates)

    def _add_initial(self) -> None:
        specification = self._design.specification
        if (initial := specification.initial).count and specification.blocks[
            -1
        ].formula.text != "1":
            raise cannot_express(
                "this formula in pm.Initial", "Compare a fit with initial='estimate'."
            )
        if initial.estimated and initial.fixed.any():
            raise cannot_express("initial probabilities that are partly fixed", "Fix all, or none.")
        if initial.estimated and initial.estimated[0] != 0:
            raise cannot_express(
                "an estimated initial distribution without the first state", "Include it."
            )
        self.model["estimate_initial"] = bool(initial.estimated[1:])

    def _add_errors(self, context: Context, rows: MsmRows) -> dict[str, Floats]:
        design = self._design
        misread = self._misclassification
        n = len(context.timeline.observations)
        initial = design.specification.initial
        assert misread is not None
        if any(misread.fixed[true].any() for true, _ in misread.errors):
            raise cannot_express(
                "fixed and estimated errors for one true state", "Fix both, or neither."
            )
        self._add_initial()
        self._pairs = sorted({*misread.errors, *map(tuple, np.argwhere(misread.fixed).tolist())})
        self._estimated = np.array([pair in misread.errors for pair in self._pairs])
        order = [design.emitted[misread.errors.index(pair)] for pair in sorted(misread.errors)]
        matrices = design.matrices(order, context.timeline.closing_columns(), n)
        self._errors = errors = Terms.of(design, order, matrices, n)
        table = np.full((len(self._pairs), 1 + len(errors.columns)), ZERO)
        table[self._estimated] = np.column_stack([errors.baselines, errors.effects])
        self._parameters += [*table[:, 0], *table[:, 1:].ravel()]
        self._parameters += range(design.size - len(initial.estimated[1:]), design.size)
        covariates = {f"e{i}": column[rows.interval] for i, column in enumerate(errors.columns)}
        self.model["errors"] = np.array(self._pairs) + 1
        self.model["error_covariates"] = tuple(covariates)
        return covariates

    def values(self, theta: Floats) -> dict[str, Plain]:
        """msm's parameters at some coefficients."""
        baselines, effects = self._rates.values(theta)
        values = {"rates": np.exp(baselines), "effects": effects}
        if self._design.specification.hidden:
            start = self._design.specification.initial
            values["initial"] = start.probabilities(theta[len(theta) - start.count :, None])[:, 0]
        if self._errors is not None:
            values |= self._error_values(*self._errors.values(theta))
        return values if self._outcomes is None else values | self._outcomes.values(theta)

    def refit(self, theta: Floats, cov: Floats) -> tuple[float, Floats, Floats]:
        """msm's own -2 log L, estimates and covariance, as our coefficients."""
        if self._outcomes is None:
            found = rbridge.call("msm_fit", model=self.model, start=self.start())
            return found["deviance"][0], *self.from_msm(found["estimates"], found["cov"])
        # msm shows its parameters at any of ours, so differences give the map between the two.
        steps = np.diag(_NUDGE * np.minimum(np.sqrt(cov.diagonal()), 1))
        nearby = [self.values(theta + step) for step in (*steps, *-steps)]
        found = rbridge.call(
            "msm_hidden_fit", model=self.model, start=self.values(theta), nearby=nearby
        )
        up, down = np.hsplit(found["nearby"], 2)
        back = np.linalg.inv((up - down) / (2 * steps.diagonal()))
        return found["deviance"][0], theta + back @ found["change"], back @ found["cov"] @ back.T

    def start(self) -> dict[str, Floats]:
        """No effects, one reading in ten wrong, and rates for where msm has no crude ones."""
        values = self.values(np.zeros(self._design.size))
        values["rates"] = np.full_like(values["rates"], self._pace)
        if self._errors is not None:
            logits, effects = self._errors.values(np.zeros(self._design.size))
            values |= self._error_values(np.full_like(logits, np.log(_START_ERROR_ODDS)), effects)
        return values

    def _error_values(self, logits: Floats, effects: Floats) -> dict[str, Floats]:
        assert self._misclassification is not None
        ours = logits[
            [
                sorted(self._misclassification.errors).index(pair)
                for pair in self._misclassification.errors
            ]
        ]
        matrix = self._misclassification.matrices(ours[:, None])[:, :, 0]
        every = np.zeros((len(self._pairs), effects.shape[1]))
        every[self._estimated] = effects
        return {"errors": np.array([matrix[pair] for pair in self._pairs]), "error_effects": every}

    def from_msm(self, estimates: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """msm's free parameters and their covariance, as our coefficients."""
        free = [parameter for parameter in self._parameters if parameter >= 0]

        def convert(values: Floats) -> Floats:
            theta = np.empty(self._design.size)
            theta[free] = values
            theta = self._rates.to_theta(theta)
            return theta if self._errors is None else self._errors.to_theta(theta)

        slopes = np.array([convert(unit) - convert(0 * unit) for unit in np.eye(len(free))])
        return convert(estimates), slopes.T @ cov @ slopes
