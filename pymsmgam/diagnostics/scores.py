"""Scores of forecasts, with limits from resampling subjects.

Those whose fate at a horizon is known are weighted by the inverse of their probability of still
being followed (Graf and others, 1999, Stat. Med. 18:2529; Uno and others, 2007, JASA 102:527).
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.columns import changes
from pymsmgam.data.rounding import snapped
from pymsmgam.diagnostics.landmarks import Landmarks
from pymsmgam.errors import DataWarning, warn
from pymsmgam.inference.clusters import Clusters

MEASURES = ("brier", "auc", "calibration_slope")
_NEWTON_STEPS = 30
# Subjects who are alike get risks that differ by the error of their meshes, which is about this
# much in the logit at most. The lattice of a frailty may leave more.
_TIED = 2.5e-5


def censoring_weights(time: Floats, dead: Bools, weight: Floats, horizon: float) -> Floats:
    """Zero for those lost before the horizon. At one time, deaths come before losses."""
    marks, place = np.unique(time, return_inverse=True)
    lost, leaving = np.bincount(place, weight * ~dead), np.bincount(place, weight)
    exposed = np.cumsum(leaving[::-1])[::-1] - leaving + lost
    followed = np.r_[1, np.cumprod(1 - lost / np.maximum(exposed, 1e-300))]
    before = followed[np.searchsorted(marks, np.minimum(time, horizon))]
    return weight * (dead | (time >= horizon)) / np.maximum(before, 1e-12)


def measures(risk: Floats, case: Bools, weight: Floats) -> list[float]:
    """`MEASURES`; NaN where they need both a case and a control."""
    cases, controls = float(weight @ case), float(weight @ ~case)
    brier = float(weight @ (case - risk) ** 2) / (cases + controls) if cases + controls else np.nan
    if not (cases and controls):
        return [brier, np.nan, np.nan]
    logits = special.logit(np.clip(risk, 1e-9, 1 - 1e-9))
    auc = _concordant(logits, case, weight) / (cases * controls)
    return [brier, auc, _slope(logits, case, weight)]


def _concordant(logits: Floats, case: Bools, weight: Floats) -> float:
    """The weight of the pairs in which the case has the higher risk, and half that of the ties."""
    order = np.argsort(logits)
    logits, case, weight = logits[order], case[order], weight[order]
    controls = np.r_[0, np.cumsum(weight * ~case)]
    lower, not_higher = (
        controls[np.searchsorted(logits, logits[case] + x)] for x in (-_TIED, _TIED)
    )
    return float(weight[case] @ (lower + not_higher) / 2)


def _slope(logits: Floats, case: Bools, weight: Floats) -> float:
    """Of a logistic regression of the outcome on the forecast's logit (Cox, 1958)."""
    if np.ptp(logits[weight > 0]) < _TIED:
        return np.nan
    x, b = (
        np.stack([np.ones(len(logits)), logits - np.average(logits, weights=weight)]),
        np.zeros(2),
    )
    for _ in range(_NEWTON_STEPS):
        p = special.expit(b @ x)
        step = np.linalg.lstsq((x * weight * p * (1 - p)) @ x.T, x @ (weight * (case - p)))[0]
        b += step
        if np.abs(step).max() < 1e-8:
            return float(b[1])
    return np.nan


@dataclass(frozen=True)
class Scoring:
    """Some subjects' fates, against which any number of models' forecasts are set."""

    fates: pd.DataFrame  # from `follow_up`
    landmarks: Landmarks

    def outcomes(
        self, landmark: float, horizon: float, weight: Floats
    ) -> tuple[Bools, Bools, Floats]:
        """Who is at risk; and of those, who is a case by the horizon, and their weights.

        Death of another cause is a known fate, and makes a control (Blanche, Dartigues and
        Jacqmin-Gadda, 2013, Stat. Med. 32:5381).
        """
        entry, end, dead = (self.fates[name].to_numpy() for name in ("entry", "end", "dead"))
        at_risk = (entry <= landmark) & (end > landmark)
        stop = float(snapped(np.array([landmark + horizon]), self.landmarks.ends)[0])
        end, dead = self.fates["exit"].to_numpy()[at_risk], dead[at_risk]
        weights = censoring_weights(end, dead, weight[at_risk], stop) if at_risk.any() else end
        # With no one followed to the horizon, the survivors have no one to stand for them.
        case = dead & (end <= stop) & self.fates["case"].to_numpy()[at_risk]
        return at_risk, case, weights * (dead.all() or (end >= stop).any())

    def scores(self, forecasts: Floats, weight: Floats) -> Floats:
        """(models, scores), from each model's `assess`: (models, subjects, columns)."""
        persons = weight @ changes(self.fates["person"].to_numpy())
        values = [(forecasts[:, weight > 0, 0] @ weight[weight > 0] / persons)[:, None]]
        for k, pair in enumerate(product(self.landmarks.times, self.landmarks.horizons), 1):
            at_risk, case, weights = self.outcomes(*pair, weight)
            values.append(np.array([measures(x[at_risk, k], case, weights) for x in forecasts]))
        return np.hstack(values)

    def table(
        self,
        forecasts: Floats,
        units: Ints,
        replicates: int,
        level: float,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """A block of rows for each model, with its paired differences from the first."""
        weight, counts = (self.fates[name].to_numpy() for name in ("weight", "copies"))
        codes = np.unique(units, return_inverse=True)[1]
        clusters = Clusters.of_subjects(codes, None if (counts == 1).all() else counts)
        copies = [np.ones(len(weight)), *(clusters.drawn(rng) for _ in range(replicates))]
        values = np.array([self.scores(forecasts, weight * x) for x in copies])
        persons = self.fates.drop_duplicates("person")
        cells = [
            (
                "log_score",
                np.nan,
                np.nan,
                round(persons["copies"].sum()),
                round(persons["copies"] @ persons["dead"]),
            )
        ]
        for landmark, horizon in product(self.landmarks.times, self.landmarks.horizons):
            at_risk, case, weights = self.outcomes(landmark, horizon, weight)
            cells += [
                (name, landmark, horizon, round(counts @ at_risk), round(counts[at_risk] @ case))
                for name in MEASURES
            ]
            if not weights.any():
                warn(
                    f"No one at risk at {landmark:g} is followed for {horizon:g} more, so those "
                    "scores are missing.",
                    DataWarning,
                )
        table = pd.DataFrame(
            cells * len(forecasts), columns=["measure", "landmark", "horizon", "subjects", "events"]
        )
        for names, each in (
            ("estimate lower upper", values),
            ("difference difference_lower difference_upper", values - values[:, :1]),
        ):
            flat = pd.DataFrame(each.reshape(len(each), -1))
            limits = flat.iloc[1:].quantile([(1 - level) / 2, (1 + level) / 2])
            table[names.split()] = np.vstack([flat.iloc[0], limits]).T
        return table[[*table.columns[:3], *table.columns[5:], *table.columns[3:5]]]
