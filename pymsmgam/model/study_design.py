"""`Design`: how a planned study would follow its subjects."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats, Label, Shares, Times
from pymsmgam.data.columns import Frame, as_frame, is_list
from pymsmgam.errors import ModelError
from pymsmgam.prediction.quantities import checked_times


@dataclass(frozen=True, eq=False)
class Design:
    """A planned study, for `power`.

    Parameters
    ----------
    visits : array
        The scheduled times, starting with enrolment. Follow-up ends at the last visit attended.
    window : float, default 0
        Each later visit falls anywhere within this much of its time.
    missed : float, default 0
        The chance of missing each later visit.
    dropout : float, default 0
        The share of those still followed who leave in each unit of time.
    arms : dict, optional
        A covariate with its value in each arm, the control first. ``{"arm": [0, 1, 1]}`` allocates
        two to one. By default, the effect's own covariate is 0 and 1.
    covariates : dict or DataFrame, optional
        The others: one profile, or rows that subjects are drawn from.
    initial : label or dict, optional
        The state at enrolment, or shares by state.
    """

    visits: Times
    _: KW_ONLY
    window: float = 0.0
    missed: float = 0.0
    dropout: float = 0.0
    arms: Mapping[str, Any] | None = None
    covariates: Mapping[str, Any] | Frame | None = None
    initial: Shares = None

    def __post_init__(self) -> None:
        visits = checked_times(self.visits, "visits")
        if len(visits) < 2 or (np.diff(visits) <= 0).any():
            raise ModelError("visits needs two or more increasing times, starting with enrolment.")
        object.__setattr__(self, "visits", visits)
        limits = {"window": np.diff(visits).min() / 2 + 1e-12, "missed": 1, "dropout": 1}
        for name, limit in limits.items():
            if not (isinstance(value := getattr(self, name), Real) and 0 <= float(value) < limit):
                raise ModelError(f"{name} must be at least 0 and below {limit:.3g}, not {value!r}.")
        arms = self.arms
        if arms is not None and not (
            isinstance(arms, Mapping)
            and len(arms) == 1
            and all(is_list(x) and len(set(x)) > 1 for x in arms.values())
        ):
            raise ModelError(
                f"arms takes one covariate with its values, as in {say.value({'arm': [0, 1]})}."
            )

    def __repr__(self) -> str:
        visits = np.asarray(self.visits)
        losses = [
            f"{x} {getattr(self, x):g}" for x in ("window", "missed", "dropout") if getattr(self, x)
        ]
        return ", ".join([f"{len(visits)} visits to {visits[-1]:g}", *losses])

    def _schedules(self, n: int, rng: np.random.Generator) -> list[Floats]:
        """The visits that each of n subjects would attend, if they lived."""
        visits = np.asarray(self.visits)
        times = visits + rng.uniform(-self.window, self.window, (n, len(visits)))
        times[:, 0] = visits[0]
        staying = (1 - self.dropout) ** (times - visits[0]) >= rng.random((n, 1))
        attended = staying & (rng.random(times.shape) >= self.missed)
        attended[:, 0] = True
        return [row[kept] for row, kept in zip(times, attended, strict=True)]

    def _people(
        self, n: int, arms: Mapping[str, list[Label]], rng: np.random.Generator
    ) -> pd.DataFrame:
        """Their covariates, with the arms filled in turn."""
        given = self.covariates
        if given is None or isinstance(given, Mapping):
            rows = pd.DataFrame(
                dict(given or {}), index=None if any(map(is_list, (given or {}).values())) else [0]
            )
        else:
            rows = as_frame(given, "covariates")
        rows = rows.iloc[rng.integers(len(rows), size=n)].reset_index(drop=True)
        return rows.assign(**{name: (values * n)[:n] for name, values in arms.items()})
