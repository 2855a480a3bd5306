"""The posterior of fits to several imputed data sets."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymsmgam._types import Floats, Ints
from pymsmgam.inference.algebra import qr_triangle
from pymsmgam.inference.posterior import LevelCovariance, Posterior


@dataclass(frozen=True)
class Pooled(Posterior):
    """Draws come from each fit in turn. Linear functions follow Rubin (1987, chapter 3)."""

    centres: Floats  # (coefficients, fits)
    roots: Floats  # (fits, coefficients, any)
    df: float  # with complete data

    @classmethod
    def over(cls, centres: Floats, roots: Floats, df: float) -> "Pooled":
        count = len(roots)
        spread = (centres - centres.mean(axis=1, keepdims=True)) * np.sqrt(
            (1 + 1 / count) / (count - 1)
        )
        root = qr_triangle(np.hstack([*roots / np.sqrt(count), spread]).T).T
        return cls(root @ root.T, root, LevelCovariance.none(), centres, roots, df)

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        source = rng.permutation(len(self.roots))[np.arange(count) % len(self.roots)]
        normals, draws = rng.standard_normal((count, self.roots.shape[2])), self.centres[:, source]
        for fit, root in enumerate(self.roots):
            draws[:, source == fit] += root @ normals[source == fit].T
        return draws

    def linear(
        self, theta: Floats, weights: Floats, span: slice | Ints, level: float
    ) -> dict[str, Floats]:
        values = super().linear(theta, weights, span, level)
        between = (weights @ self.centres[span]).var(axis=1, ddof=1)
        df, missing = barnard_rubin(len(self.roots), values["se"] ** 2, between, self.df)
        half = special.stdtrit(df, (1 + level) / 2) * values["se"]
        return values | {
            "lower": values["estimate"] - half,
            "upper": values["estimate"] + half,
            "df": df,
            "fmi": missing,
        }

    def source(self, usual: str) -> str:
        return f"Rubin's rules, over {len(self.roots)} imputations; in each, {usual}"

    def notes(self) -> list[str]:
        return [
            "The log-likelihood, edf and smoothing parameters are averages over the fits, and "
            "each smooth's p-value is their median."
        ]


def barnard_rubin(
    count: int, total: Floats, between: Floats, complete: float
) -> tuple[Floats, Floats]:
    """Degrees of freedom, and the fraction of missing information (1999, Biometrika 86:948)."""
    share = np.minimum((1 + 1 / count) * between / np.maximum(total, 1e-300), 1 - 1e-12)
    observed = complete * (1 - share) / (1 + 2 / (complete + 1))
    df = 1 / np.maximum(share**2 / (count - 1) + 1 / observed, 1e-300)
    return df, share + 2 * (1 - share) / (df + 3)
