"""Penalised multinomial logistic regression, for the states that subjects are first seen in."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pymsmgam._types import Floats

_LOG_SP_BOUNDS = -8.0, 16.0
_MOST_STEPS, _MOST_HALVINGS = 100, 30
_SETTLED = 1e-10  # the gain in log L that a Newton step promises


@dataclass(frozen=True)
class Multinomial:
    """Each category but the first has a logit against the first, with one design and penalty.

    Coefficients run through the design's columns for one logit, then for the next.
    """

    design: Floats  # (cells, columns)
    counts: Floats  # (cells, categories)
    roughness: Floats  # (columns, columns): the penalty whose weight is chosen
    ridge: Floats  # (columns, columns): a fixed penalty, which keeps a rare category finite

    def probabilities(self, coefficients: Floats) -> Floats:
        """Of shape (cells, categories)."""
        logits = self.design @ coefficients.reshape(-1, self.design.shape[1]).T
        return special.softmax(np.pad(logits, ((0, 0), (1, 0))), axis=1)

    def fit(self) -> tuple[Floats, Floats, Floats]:
        """The estimate, the penalised information there, and the penalty.

        The smoothing parameter maximises Laplace's approximation to the marginal likelihood
        (Wood, Pya and Säfken, 2016, JASA 111:1548).
        """

        def cost(log_sp: float) -> float:
            estimate, information, penalty = self._at(log_sp)
            volumes = np.linalg.slogdet(information)[1] - np.linalg.slogdet(penalty)[1]
            return volumes / 2 - self._objective(estimate, penalty)

        if not self.roughness.any():
            return self._at(0.0)
        search = optimize.minimize_scalar(cost, bounds=_LOG_SP_BOUNDS, options={"xatol": 0.01})
        return self._at(search.x)

    def _objective(self, coefficients: Floats, penalty: Floats) -> float:
        loglik = special.xlogy(self.counts, self.probabilities(coefficients)).sum()
        return float(loglik - coefficients @ penalty @ coefficients / 2)

    def _at(self, log_sp: float) -> tuple[Floats, Floats, Floats]:
        """Newton's method, with steps halved until they climb."""
        logits, totals = self.counts.shape[1] - 1, self.counts.sum(axis=1, keepdims=True)
        penalty = np.kron(np.eye(logits), np.exp(log_sp) * self.roughness + self.ridge)
        coefficients = np.zeros(len(penalty))
        for _ in range(_MOST_STEPS):
            p = self.probabilities(coefficients)[:, 1:]
            gradient = ((self.counts[:, 1:] - totals * p).T @ self.design).ravel()
            gradient -= penalty @ coefficients
            information = penalty + np.block(
                [
                    [
                        (self.design.T * (totals[:, 0] * p[:, j] * ((j == k) - p[:, k])))
                        @ self.design
                        for k in range(logits)
                    ]
                    for j in range(logits)
                ]
            )
            step = np.linalg.solve(information, gradient)
            if step @ gradient < _SETTLED:
                break
            height = self._objective(coefficients, penalty)
            for _ in range(_MOST_HALVINGS):
                if self._objective(coefficients + step, penalty) >= height:
                    break
                step /= 2
            coefficients = coefficients + step
        return coefficients, information, penalty
