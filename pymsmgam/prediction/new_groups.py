"""Predictions for a new centre or subject: terms set to zero, or averaged over."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np
from scipy import special

from pymsmgam._types import Floats
from pymsmgam.data.panel import state_labels
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError, listing
from pymsmgam.record.contents import Record

Terms = str | Iterable[str] | None

_MOST_NODES = {1: 21, 2: 9, 3: 5}  # for each effect, by their number
_SCATTERED = 128  # points that take the place of a grid for more effects than that


class NewGroup:
    """With all its coefficients equal, a random effect is the same at any level of its factor."""

    def __init__(self, record: Record, exclude: Terms, marginal: Terms) -> None:
        self._record, design = record, record.design
        self._excluded = _places(design, exclude, "exclude")
        self._averaged, spreads = _places(design, marginal, "marginal"), record.random_effects()
        if set(self._excluded) & set(self._averaged):
            raise ModelError("Name each term in exclude= or in marginal=, not in both.")
        self._sd = [spreads.get(place, np.inf) for place in self._averaged]
        if not np.isfinite(self._sd).all():
            raise ModelError("marginal= takes only penalised random effects, of bs='re'.")

    @property
    def stand_ins(self) -> dict[str, float]:
        """A valid value for each variable that no longer matters."""
        design, used = self._record.design, set()
        for place, slot in enumerate(design.slots):
            if place in self._averaged:
                by = slot.basis.recipe["smooth"][".value"]["by"]
                kept = [
                    e for n, e in slot.basis.recipe["columns"].items() if not e["levels"] or n in by
                ]
                used |= {name for expression in kept for name in expression["variables"]}
            elif place not in self._excluded:
                used |= set(slot.basis.variables)
        unused = (
            {name for s in design.slots for name in s.basis.variables} - used - design.worked_out
        )
        return {name: design.ranges.get(name, (0.0,))[0] for name in unused}

    def mixture(self, draws: Floats, rng: np.random.Generator) -> list[tuple[float, Floats]]:
        """Weights, each with values for the averaged effects: (effects, draws)."""
        sd = np.repeat(np.reshape(self._sd, (-1, 1)), draws.shape[1], axis=1)
        for row, place in zip(sd, self._averaged, strict=True):
            drawn = self._record.random_sd_at(place, rng.standard_normal(len(row) - 1))
            row[1:] = np.where(np.isnan(drawn), row[0], drawn)
        return [(weight, sd * node[:, None]) for weight, node in self._rule()]

    def for_subjects(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Columns of coefficients, and each subject's weights on them: their own drawn effects."""
        units = np.eye(len(self._sd), 1 + len(self._sd), 1)
        coefficients = self.coefficients(
            self._record.theta[:, None].repeat(units.shape[1], 1), units
        )
        effects = np.reshape(self._sd, (-1, 1)) * rng.standard_normal((len(self._sd), count))
        return coefficients, np.vstack([1 - effects.sum(axis=0), effects])

    def coefficients(self, draws: Floats, effects: Floats) -> Floats:
        if not self._excluded and not self._averaged:
            return draws
        slots, changed = self._record.design.slots, draws.copy()
        for place in self._excluded:
            changed[slots[place].span] = 0
        for place, effect in zip(self._averaged, effects, strict=True):
            changed[slots[place].span] = effect
        return changed

    def _rule(self) -> Iterator[tuple[float, Floats]]:
        count = len(self._sd)
        if count > max(_MOST_NODES):
            from scipy.stats import qmc  # slow to import, and rarely needed

            half = special.ndtri(qmc.Sobol(count, seed=0).random(_SCATTERED // 2))
            half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
            yield from ((1 / _SCATTERED, node) for node in np.vstack([half, -half]))
            return
        sizes = [min(int(5 + 6 * sd), _MOST_NODES[count]) for sd in self._sd]
        for chosen in product(*(np.transpose(special.roots_hermitenorm(n)) for n in sizes)):
            node, weight = np.reshape(chosen, (count, 2)).T
            yield float(np.prod(weight / np.sqrt(2 * np.pi))), node


def _places(design: Design, terms: Terms, role: str) -> list[int]:
    """A term is named as in `Fit.smooths`, or with its transition as in ``"1-2:s(centre)"``."""
    named: list[int] = []
    for written in state_labels(terms, role):
        wanted = str(written).replace(" ", "")
        places = [
            place
            for place, slot in enumerate(design.slots)
            if slot.basis.is_smooth
            for term in {slot.basis.terms[0], slot.basis.terms[0].partition("):")[0] + ")"}
            if wanted in (term.replace(" ", ""), f"{slot.block.label}:{term}".replace(" ", ""))
        ]
        if not places:
            known = dict.fromkeys(slot.basis.terms[0] for slot in design.smooths)
            raise ModelError(f"{role} names {written!r}, but the smooths are {listing(known)}.")
        named += places
    return sorted(set(named))
