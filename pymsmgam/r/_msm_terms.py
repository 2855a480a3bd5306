"""A fit's coefficients as msm's parameters."""

from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.design.design import Design, Matrices
from pymsmgam.r._msm_rows import cannot_express

ZERO, ONE = -1, -2  # in place of a coefficient: an effect fixed at zero, and an offset


@dataclass(frozen=True)
class Terms:
    """Some predictors as msm sees them: a baseline each, and every covariate on all of them.

    Covariates are standardised, which msm needs in order not to overflow.
    """

    baselines: Ints  # the coefficient of each predictor's intercept
    effects: Ints  # (predictors, covariates): a coefficient, ZERO or ONE
    columns: Floats  # (covariates, rows), standardised
    centres: Floats
    scales: Floats
    signs: Floats  # like ``effects``: -1 where a shared effect is reversed

    @classmethod
    def of(cls, design: Design, predictors: list[int], matrices: Matrices, rows: int) -> "Terms":
        """``predictors`` are in msm's order."""
        baselines = np.full(len(predictors), ZERO)
        columns: list[Floats] = []
        effects: list[Ints] = []
        reversals: dict[tuple[int, int], float] = {}

        def add(column: Floats, on: list[int], coefficient: int) -> None:
            for other, own in zip(columns, effects, strict=True):
                if (own[on] == ZERO).all() and np.array_equal(other, column):
                    own[on] = coefficient
                    return
            columns.append(column)
            effects.append(np.where(np.isin(np.arange(len(predictors)), on), coefficient, ZERO))

        for slot in design.slots_of(predictors):
            on = [predictors.index(k) for k in slot.block.predictors]
            (x, offset) = matrices[slot.basis]
            if (multipliers := set(slot.block.multipliers)) != {1}:
                if multipliers - {1, -1} or offset is not None or slot.block.formula.intercept:
                    raise cannot_express(
                        "these multipliers", "It allows 1 and -1, on effects only."
                    )
                for k, sign in zip(on, slot.block.multipliers, strict=True):
                    reversals |= {(k, own): sign for own in slot.indices}
            for coefficient, name, column in zip(slot.indices, slot.basis.names, x, strict=True):
                if name == "(Intercept)" and (baselines[on] == ZERO).all():
                    baselines[on] = coefficient
                else:
                    add(column, on, coefficient)
            if offset is not None:
                add(offset, on, ONE)
        if (baselines == ZERO).any():
            label = design.specification.predictors[predictors[int(np.argmin(baselines))]]
            raise cannot_express(f"{label} without an intercept", "Give it one, or share one.")
        x = np.reshape(columns, (len(columns), rows))
        table = np.reshape(effects, (len(columns), len(predictors))).T.astype(np.intp)
        # Centring moves each baseline by its own amount, which tied baselines must not do.
        tied = len(set(baselines)) < len(baselines)
        centres, scales = x.mean(axis=1) * (not tied), np.where(x.std(axis=1) > 0, x.std(axis=1), 1)
        signs = np.array([[reversals.get((k, c), 1.0) for c in row] for k, row in enumerate(table)])
        standardised = (x - centres[:, None]) / scales[:, None]
        return cls(baselines, table, standardised, centres, scales, signs.reshape(table.shape))

    @property
    def relative_signs(self) -> Floats:
        """Against the first transition that has the same effect, whose value msm estimates."""
        first = (self.effects[:, None] == self.effects[None]).argmax(axis=1)
        return self.signs * np.take_along_axis(self.signs, first, axis=0)

    def values(self, theta: Floats) -> tuple[Floats, Floats]:
        """msm's baselines and effects, at some coefficients."""
        slopes = np.r_[theta, 1.0, 0.0][self.effects] * self.signs
        return theta[self.baselines] + slopes @ self.centres, slopes * self.scales

    def to_theta(self, standardised: Floats) -> Floats:
        """Undo the standardising, in a vector ordered like the coefficients."""
        theta = standardised.copy()
        slopes = np.r_[standardised, 0.0, 0.0][self.effects] / self.scales
        slopes[self.effects == ONE] = 1
        slopes *= self.relative_signs
        theta[self.effects[self.effects >= 0]] = (slopes * self.signs)[self.effects >= 0]
        theta[self.baselines] = standardised[self.baselines] - slopes @ self.centres
        return theta


def ties(coefficients: Ints) -> Ints:
    """msm's constraint: equal numbers for equal parameters, counting up from 1."""
    order = list(dict.fromkeys(coefficients.tolist()))
    return np.array([order.index(own) + 1 for own in coefficients.tolist()])
