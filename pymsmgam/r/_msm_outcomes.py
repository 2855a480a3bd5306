"""A fit's outcomes as msm's hidden Markov model."""

from collections.abc import Callable
from typing import cast

import numpy as np

from pymsmgam._types import Floats, Plain
from pymsmgam.components.misclassification import Misclassification
from pymsmgam.components.outcomes.arguments import Measure, Outcome
from pymsmgam.components.outcomes.component import measures_of
from pymsmgam.components.outcomes.distributions import Categorical, Distribution
from pymsmgam.components.outcomes.emission import Measurements
from pymsmgam.design.design import Slot
from pymsmgam.likelihood.observations import Kind
from pymsmgam.prediction.context import Context
from pymsmgam.r._msm_rows import MsmRows, cannot_express

_DEATH_CODE = -987654321.0  # plus the state's number
_PLACEHOLDER = 0.5  # the probability of the column that says only "alive"

# msm's constructor, its arguments from ours, and the sign of an effect on its location.
_FAMILIES: dict[str, tuple[str, Callable[..., dict[str, float]], int]] = {
    "normal": ("hmmNorm", lambda n, mean, sd: {"mean": mean, "sd": sd}, 1),
    "lognormal": ("hmmLNorm", lambda n, median, sd: {"meanlog": np.log(median), "sdlog": sd}, 1),
    "t": ("hmmT", lambda n, mean, scale, df: {"mean": mean, "scale": scale, "df": df}, 1),
    "gamma": ("hmmGamma", lambda n, mean, shape: {"rate": shape / mean, "shape": shape}, -1),
    "weibull": ("hmmWeibull", lambda n, scale, shape: {"scale": scale, "shape": shape}, 1),
    "exponential": ("hmmExp", lambda n, mean: {"rate": 1 / mean}, -1),
    "beta": ("hmmBeta", lambda n, p, size: {"shape1": p * size, "shape2": (1 - p) * size}, 0),
    "poisson": ("hmmPois", lambda n, mean: {"rate": mean}, 1),
    "negative_binomial": (
        "hmmNBinom",
        lambda n, m, size: {"prob": size / (size + m), "disp": size},
        -1,
    ),
    "bernoulli": ("hmmBinom", lambda n, p: {"prob": p, "size": n}, 1),
    "binomial": ("hmmBinom", lambda n, p: {"prob": p, "size": n}, 1),
    "beta_binomial": (
        "hmmBetaBinom",
        lambda n, p, size: {"meanp": p, "sdp": 1 / size, "size": n},
        1,
    ),
}
_SCALES = ("sd", "sdlog", "df", "shape", "disp", "sdp")


class MsmOutcomes:
    """A death becomes a code in every column.

    msm drops a row without outcomes, and miscounts one that lacks the first. So where the first is
    incomplete, a placeholder goes before it, and its constant probability is taken off again.
    """

    def __init__(self, context: Context, rows: MsmRows) -> None:
        self._design = design = context.record.design
        self._specification, observations = design.specification, context.timeline.observations
        self._measures = measures_of(design.specification)
        self._living = self._measures[0].model.states
        measured = cast(Measurements, observations.emission.parts[-1]).parts
        sets = observations.sets[:, observations.end[rows.interval]] > 0
        living = np.isin(np.arange(len(sets)), self._living)
        single, dead = sets.sum(axis=0) == 1, ~sets[living].any(axis=0)
        y = np.array([own.values[rows.interval] for own in measured])
        y += np.array([isinstance(own.model, Categorical) for own in measured])[:, None]
        bare = np.isnan(y).all(axis=0) & ~dead
        self._refuse_unless(
            {
                "outcomes beside misclassification": not self._specification.find(
                    Misclassification
                ),
                "outcomes on a grid, or of a subject with one row": len(rows.interval)
                == len(observations),
                "outcomes that differ in their states": all(
                    own.model.states == self._living for own in measured
                ),
                "outcomes with exactly timed moves": (observations.kind != Kind.EXACT).all(),
                "outcomes beside a state that is confirmed or narrowed down": (
                    (single & dead) | sets[living].all(axis=0)
                ).all(),
                "a row without outcomes that may be a death": not sets[~living][:, bare].any(),
            }
        )
        self._placeholder = bool(np.isnan(y[0, ~dead]).any())
        self.correction = 2 * np.log(_PLACEHOLDER) * float(rows.weight @ ~dead) * self._placeholder
        y = np.vstack([np.ones(y.shape[1]), y]) if self._placeholder else y
        y = np.where(dead, _DEATH_CODE + sets.argmax(axis=0), y)

        matrices = design.matrices(
            design.emitted, context.timeline.closing_columns(), len(observations)
        )
        self.columns = {f"y{i}": own for i, own in enumerate(y)}
        for slot in design.slots_of(k for m in self._measures for k in m.which):
            self._refuse_unless({"an offset in an outcome": not slot.basis.has_offset})
            for index in self._effects(slot):
                self.columns[f"h{index}"] = matrices[slot.basis][0][
                    index - slot.span.start, rows.interval
                ]
        self._check_outcomes(len(y), any(name.startswith("h") for name in self.columns))
        self.responses = tuple(f"y{i}" for i in range(len(y)))

    def values(self, theta: Floats) -> dict[str, Plain]:
        """For each state, its distributions and the effects on the first one's location."""
        design, specification = self._design, self._specification
        states: list[Plain] = []
        levels = np.zeros(len(specification.predictors))
        for slot in design.slots:
            levels[list(slot.block.predictors)] += theta[
                np.setdiff1d(slot.indices, self._effects(slot))
            ].sum()
        each = self._measures
        for state in range(len(specification.states)):
            if state not in self._living:
                ident = {"make": "hmmIdent", "arguments": {"x": _DEATH_CODE + state}}
                states.append({"distributions": [ident], "covariates": (), "effects": np.empty(0)})
                continue
            place = self._living.index(state)
            own = [
                _tied(m, _distribution(m.outcome, m.model, levels[list(m.which)], place))
                for m in each
            ]
            own[:0] = [
                {"make": "hmmBinom", "arguments": {"size": 1.0, "prob": _PLACEHOLDER}}
            ] * self._placeholder
            _, outcome, model, which = each[0]
            location = [
                k for k, p, s in zip(which, *model.free, strict=True) if (p, s) == (0, place)
            ]
            index = [i for slot in design.slots_of(location) for i in self._effects(slot)]
            sign = _FAMILIES[outcome.family][2] if index else 0
            states.append(
                {
                    "distributions": own,
                    "covariates": tuple(f"h{i}" for i in index),
                    "effects": sign * theta[index],
                }
            )
        tied = {
            name
            for state in states
            for x in state["distributions"]
            for name in x.get("tie", ())[1:]
        }
        return {"hidden": states, "tied": tuple(sorted(tied))}

    @staticmethod
    def _effects(slot: Slot) -> list[int]:
        return [
            int(i)
            for i, name in zip(slot.indices, slot.basis.names, strict=True)
            if name != "(Intercept)"
        ]

    def _check_outcomes(self, responses: int, covariates: bool) -> None:
        for _, own, *_ in self._measures:
            self._refuse_unless(
                {
                    "a zero-inflated outcome": own.family in (*_FAMILIES, "categorical"),
                    "limits of detection": own.detection is None,
                    "truncation of any family but the normal": own.truncated is None
                    or own.family == "normal",
                    "a number of trials that varies": not isinstance(own.trials, str),
                    "covariates on several outcomes, or on an incomplete one": not covariates
                    or responses == 1,
                    f"covariates on a {own.family} outcome": not covariates
                    or own.family not in ("beta", "categorical"),
                }
            )

    @staticmethod
    def _refuse_unless(conditions: dict[str, Plain]) -> None:
        for what, holds in conditions.items():
            if not holds:
                raise cannot_express(what, "Compare a fit without that.")


def _distribution(outcome: Outcome, model: Distribution, levels: Floats, place: int) -> Plain:
    values = [float(own[place, 0]) for own in model.parameters(levels[:, None]).values()]
    if isinstance(model, Categorical):
        base = (
            np.isnan(model.fixed[:, place]).argmax()
            if np.isnan(model.fixed[:, place]).any()
            else np.argmax(values)
        )
        return {"make": "hmmCat", "arguments": {"prob": np.array(values), "basecat": int(base) + 1}}
    make, arguments, _ = _FAMILIES[outcome.family]
    own = arguments(float(outcome.trials or 1), *values)
    if outcome.truncated:
        make, own = "hmmTNorm", own | dict(zip(("lower", "upper"), model.truncated, strict=True))
    return {"make": make, "arguments": {name: float(value) for name, value in own.items()}}


def _tied(measure: Measure, distribution: Plain) -> Plain:
    """With a key for the outcome, and then the parameters that its states share."""
    scales = (*_SCALES, "scale") if measure.outcome.family == "t" else _SCALES
    names = [
        name
        for name in distribution["arguments"]
        if name in scales and measure.outcome.shared_scale
    ]
    return distribution | {"tie": (f"outcome {measure.name}", *names)}
