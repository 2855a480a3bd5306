"""`Outcome`: a column that is measured in hidden states, and its distribution."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from pymsmgam import say
from pymsmgam._types import Floats, Label
from pymsmgam.components.outcomes.distributions import Categorical, Distribution, Parametric
from pymsmgam.components.outcomes.families import FAMILIES
from pymsmgam.data.columns import plain_label, suggestion
from pymsmgam.design.arguments import formula_text
from pymsmgam.errors import ModelError, listing, require_flag

CATEGORICAL = "categorical"
_SPELLINGS = {
    "gaussian": "normal", "log_normal": "lognormal", "student": "t", "student_t": "t",
    "students_t": "t", "nbinom": "negative_binomial", "negbin": "negative_binomial",
    "negativebinomial": "negative_binomial", "betabinomial": "beta_binomial",
    "zip": "zero_inflated_poisson", "zinb": "zero_inflated_negative_binomial",
}  # fmt: skip

Ends = tuple[float | None, float | None]
Columns = tuple[tuple[str, "Outcome"], ...]


@dataclass(frozen=True)
class Outcome:
    """A column measured with error, with a distribution in each true state.

    Parameters
    ----------
    family : str
        With its parameters, of which the first is the location: "normal" (mean, sd), "lognormal"
        (median, sdlog), "t" (mean, scale, df), "gamma" (mean, shape), "weibull" (scale, shape),
        "exponential" (mean), "beta" (mean, precision), "poisson" (mean), "negative_binomial"
        (mean, size), "bernoulli" and "binomial" (probability), "beta_binomial" (probability,
        precision), or "categorical" (a probability for each category). "zero_inflated_poisson" and
        "zero_inflated_negative_binomial" add the share ``zero`` of extra zeros; their ``mean`` is
        that of the other values.
    formula : str or dict, default "1"
        For the location, with coefficients of its own in each state; or a formula by state. It is
        on the scale of the log, of the logit for a share, or of the outcome for "normal" and "t".
    shared : str, optional
        Terms of the location whose coefficients are common to the states.
    shared_scale : bool, default False
        Make the parameters after the location common to the states.
    fixed : dict, optional
        By parameter or category, a value for all states or a dict by state, as in
        ``{"sd": 16, "mean": {1: 100}}``.
    truncated : (low, high), optional
        Values beyond these never occur. Either may be None.
    detection : (low, high), optional
        Limits of detection: a value at or beyond one says only that. Either may be None.
    trials : int or str, optional
        For the binomial families: their number, or a column of it.
    states : list, optional
        The states in which it can be measured. By default all but the absorbing states that the
        data show to be deaths.
    categories : list, optional
        Their order; the first is the reference. By default, sorted.
    level : bool, default False
        Give each subject an unseen normal effect on the location, the same in every state.
    repeats : str, optional
        An earlier outcome with the same arguments, of which this is another reading. The two then
        have the same coefficients.
    order : list, optional
        States that only the outcomes tell apart are numbered so that the first outcome's location
        rises along this list. By default it rises along the model's states.
    """

    family: str
    formula: str | Mapping[Any, str] = "1"
    shared: str | None = None
    _: KW_ONLY
    shared_scale: bool = False
    fixed: Mapping[Any, float | Mapping[Any, float]] | None = None
    truncated: Ends | None = None
    detection: Ends | None = None
    trials: int | str | None = None
    states: Sequence[Label] | None = None
    categories: Sequence[Label] | None = None
    level: bool = False
    repeats: str | None = None
    order: Sequence[Label] | None = None
    _unit: float = field(default=1.0, repr=False)

    def __post_init__(self) -> None:
        family = str(self.family).lower().replace("-", "_").replace(" ", "_").replace("'", "")
        family, known = _SPELLINGS.get(family, family), [*FAMILIES, CATEGORICAL]
        if family not in known:
            raise ModelError(
                f"There is no family {self.family!r}.{suggestion(family, known)} "
                f"The families are {listing(known)}."
            )
        require_flag("shared_scale", self.shared_scale)
        require_flag("level", self.level)
        checked = {
            "family": family,
            "formula": _each(
                self.formula, lambda text: formula_text(text, say.function("Outcome"))
            ),
            "shared": None if self.shared is None else formula_text(self.shared, "shared="),
            "fixed": _fixed(self.fixed),
            "truncated": _ends(self.truncated, "truncated"),
            "detection": _ends(self.detection, "detection"),
            "states": _labels(self.states, "states"),
            "categories": _labels(self.categories, "categories"),
            "order": _labels(self.order, "order"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check()

    def __hash__(self) -> int:
        return hash((self.family, self.shared, self.trials))

    def _check(self) -> None:
        counted = self.family != CATEGORICAL and FAMILIES[self.family].has_trials
        given = isinstance(self.trials, str) or (
            isinstance(self.trials, Integral) and self.trials > 0
        )
        if counted != given or (self.trials is not None and not counted):
            raise ModelError(
                "trials= is a positive whole number or a column. The families 'binomial' and "
                "'beta_binomial' need it, and no other takes it."
            )
        if self.family == CATEGORICAL:
            if self.truncated or self.detection:
                raise ModelError("A categorical outcome has no truncation or limit of detection.")
            return
        names = [parameter.name for parameter in FAMILIES[self.family].parameters]
        if self.categories is not None:
            raise ModelError("categories= is only for the family 'categorical'.")
        if unknown := [name for name in self.fixed or {} if name not in names]:
            raise ModelError(
                f"fixed names {listing(unknown)}, but the family {self.family!r} has "
                f"{listing(names)}."
            )
        (least, most), (low, high) = infinite_ends(self.truncated), infinite_ends(self.detection)
        if -np.inf < low <= least or most <= high < np.inf or low >= most or high <= least:
            raise ModelError("The limits of detection must lie within those of truncation.")


def checked_outcomes(outcomes: object) -> Columns:
    if outcomes is None:
        return ()
    if not isinstance(outcomes, Mapping) or not all(
        isinstance(name, str) and isinstance(outcome, Outcome) for name, outcome in outcomes.items()
    ):
        raise ModelError(
            f"outcomes must map columns to {say.function('Outcome')}, as in "
            f"{say.value({'y': say.call('Outcome', 'normal')})}."
        )
    earlier: dict[str | None, Outcome] = {}
    for name, outcome in outcomes.items():
        if outcome.repeats is None:
            earlier[name] = outcome
        elif outcome.level or earlier.get(outcome.repeats) != replace(outcome, repeats=None):
            raise ModelError(
                f"The outcome {name!r} repeats {outcome.repeats!r}, which must come before it, "
                "with the same arguments and no level."
            )
    return tuple(outcomes.items())


def infinite_ends(ends: Ends | None) -> tuple[float, float]:
    low, high = ends or (None, None)
    return -np.inf if low is None else low, np.inf if high is None else high


def distribution_of(column: str, outcome: Outcome, states: tuple[Label, ...]) -> Distribution:
    """Until the data have settled them, an outcome has every state, and two spare categories."""
    measured = [state for state in states if outcome.states is None or state in outcome.states]
    mentioned = [outcome.formula, *(outcome.fixed or {}).values()]
    named = [s for item in mentioned if isinstance(item, Mapping) for s in item]
    named += [*(outcome.states or ()), *(outcome.order or ())]
    if unknown := [state for state in named if state not in measured]:
        raise ModelError(
            f"The outcome {column!r} names the state {listing(unknown)}, but its states are "
            f"{listing(measured)}."
        )
    places = tuple(map(states.index, measured))
    if outcome.family != CATEGORICAL:
        family = FAMILIES[outcome.family]
        fixed = _table(outcome, [p.name for p in family.parameters], measured)
        for parameter, values in zip(family.parameters, fixed, strict=True):
            ends = (values == 0) | (values == 1) if outcome.family == "bernoulli" else False
            high = 1 if parameter.link == "logit" else np.inf
            if (
                parameter.link != "identity"
                and (((values <= 0) | (values >= high)) & ~np.asarray(ends)).any()
            ):
                raise ModelError(
                    f"The fixed {parameter.name} of {column!r} must lie between 0 and {high}."
                )
        for state, value in zip(measured, fixed[0], strict=True):
            text = outcome.formula.get(state, "1") if isinstance(outcome.formula, Mapping) else "1"
            if not np.isnan(value) and text != "1":
                raise ModelError(
                    f"The location of {column!r} in state {state!r} is fixed, so it takes no "
                    "formula."
                )
        limits = infinite_ends(outcome.truncated), infinite_ends(outcome.detection)
        return Parametric(family, places, fixed, *limits, outcome._unit)

    categories = outcome.categories or (*(outcome.fixed or ()), "(one)", "(another)")
    if unknown := [name for name in outcome.fixed or {} if name not in categories]:
        raise ModelError(
            f"fixed names {listing(unknown)}, but {column!r} has {listing(categories)}."
        )
    fixed = _table(outcome, categories, measured)
    total, free = np.nansum(fixed, axis=0), np.isnan(fixed).any(axis=0)
    if (fixed < 0).any() or (total > 1 + 1e-9).any() or (~free & (total < 1 - 1e-9)).any():
        raise ModelError(
            f"In each state, the fixed probabilities of {column!r} must sum to at most 1, and to "
            "exactly 1 if none is left to estimate."
        )
    fixed[np.isnan(fixed) & (total > 1 - 1e-9)] = 0
    return Categorical(tuple(f"P({name})" for name in categories), places, fixed)


def _table(outcome: Outcome, names: Iterable[Label], states: list[Label]) -> Floats:
    given = [(outcome.fixed or {}).get(name, np.nan) for name in names]
    return np.array(
        [
            [value.get(s, np.nan) if isinstance(value, Mapping) else value for s in states]
            for value in given
        ],
        dtype=float,
    )


def _each(value: object, read: Any) -> Any:
    if isinstance(value, Mapping):
        return {plain_label(key): read(item) for key, item in value.items()}
    return read(value)


def _fixed(fixed: object) -> Any:
    def number(value: object) -> float:
        if not (
            isinstance(fixed, Mapping) and isinstance(value, Real) and np.isfinite(float(value))
        ):
            raise ModelError(
                "fixed must map parameters to numbers, or to a number for each state, not "
                f"{say.value(fixed)}."
            )
        return float(value)

    return None if fixed is None else _each(fixed, lambda own: _each(own, number))


def _ends(ends: Any, role: str) -> Ends | None:
    if ends is None:
        return None
    try:
        low, high = map(float, infinite_ends(tuple(ends)))
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ModelError(
            f"{role} takes (low, high), with {say.either('None', 'NA')} for no limit, not "
            f"{say.value(ends)}."
        )
    return low if low > -np.inf else None, high if high < np.inf else None


def _labels(labels: object, role: str) -> tuple[Label, ...] | None:
    if labels is None:
        return None
    if not isinstance(labels, list | tuple) or not 0 < len(set(labels)) == len(labels):
        raise ModelError(f"{role} takes a list of different labels, not {labels!r}.")
    return tuple(map(plain_label, labels))


class Measure(NamedTuple):
    """An outcome within a model."""

    name: str
    outcome: Outcome
    model: Distribution
    which: range  # its predictors

    def repeats(self, other: "Measure") -> bool:
        return self.outcome.repeats == other.name
