"""`Entry`."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from pymsmgam._types import Label
from pymsmgam.data.columns import plain_label
from pymsmgam.errors import ModelError


@dataclass(frozen=True)
class Entry:
    """Subjects enter late, having survived from a common origin. For ``Model(entry=)``.

    Without it, a frailty is normal, and the share of stayers and a hidden model's ``initial`` hold,
    on each subject's first row. With it they hold at the origin, and those who enter later are the
    survivors: the frail are fewer among them. Until entry, covariates are as on the first row.

    Parameters
    ----------
    origin : float, default 0
        On the data's scale of time, no later than any first row.
    state : label, optional
        Everyone's state at the origin; by default the first living one. A hidden model takes it
        from ``initial`` instead.
    """

    origin: float = 0.0
    state: Label | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.origin, Real) and np.isfinite(float(self.origin))):
            raise ModelError(f"origin must be a finite number, not {self.origin!r}.")
        object.__setattr__(self, "origin", float(self.origin))
        object.__setattr__(self, "state", plain_label(self.state))
