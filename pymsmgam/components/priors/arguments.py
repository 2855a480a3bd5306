"""`Prior`."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from pymsmgam._types import Label, Pair
from pymsmgam.data.panel import state_labels
from pymsmgam.design.arguments import checked_pairs
from pymsmgam.errors import ModelError

KINDS = ("rate", "sojourn", "misclassification", "frailty")


@dataclass(frozen=True)
class Prior:
    """What is believed of one kind of quantity, for ``Model(priors=)``.

    The prior is log-normal, or logit-normal for a probability.

    Parameters
    ----------
    what : str
        "rate", of a transition; "sojourn", the mean stay in a state; "misclassification", the
        probability of an error; "frailty", its standard deviation; or the name of a term or of one
        of its coefficients, for its hazard ratio. The first three are at covariates of zero, and
        where any smooth is at its average.
    median : float
        For a hazard ratio it is 1 by default.
    upper : float
        The 97.5% point. The 2.5% point is as far below the median, on that scale.
    on : list, optional
        Transitions, as ``(from, to)``; states, for "sojourn"; or ``(true, observed)`` errors. By
        default, all that it can apply to.

    Examples
    --------
    >>> priors = [Prior("rate", median=0.1, upper=2), Prior("sex", upper=5, on=[(1, 2)])]
    """

    what: str
    _: KW_ONLY
    median: float | None = None
    upper: float
    on: Iterable[Pair] | Iterable[Label] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.what, str):
            raise ModelError(
                f"A prior is on one of {KINDS}, or on a term by name; not {self.what!r}."
            )
        median: Any = 1.0 if self.median is None and self.what not in KINDS else self.median
        top = 1 if self.what == "misclassification" else np.inf
        if not (
            all(isinstance(x, Real) for x in (median, self.upper)) and 0 < median < self.upper < top
        ):
            raise ModelError(
                f"The prior on {self.what!r} needs 0 < median < upper{' < 1' * (top == 1)}, on the "
                f"natural scale and not that of logs. They were {median!r} and {self.upper!r}."
            )
        if self.on is not None and self.what == "frailty":
            raise ModelError("The frailty has one standard deviation, so leave on= out.")
        read: Any = state_labels if self.what == "sojourn" else checked_pairs
        object.__setattr__(self, "on", None if self.on is None else read(self.on, "on="))
        object.__setattr__(self, "median", float(median))
        object.__setattr__(self, "upper", float(self.upper))

    @property
    def _normal(self) -> tuple[float, float]:
        """The mean and the standard deviation of its logarithm or its logit."""
        link = special.logit if self.what == "misclassification" else np.log
        middle, top = link(np.array([self.median, self.upper]))
        return float(middle), float((top - middle) / special.ndtri(0.975))
