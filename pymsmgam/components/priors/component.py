"""`Priors`, the component."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymsmgam import say
from pymsmgam.components.priors import statements
from pymsmgam.components.priors.arguments import Prior
from pymsmgam.design.design import Design
from pymsmgam.design.roles import KnowsFrailty
from pymsmgam.design.specification import Component, Site, Specification
from pymsmgam.errors import ModelError
from pymsmgam.inference.priors import NormalPriors, Statement
from pymsmgam.likelihood.features import name_terms
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.likelihood.with_prior import AddsPrior
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports

_DECIDED = "decided by a prior"


@dataclass(frozen=True)
class Priors(Component, AddsPrior, KnowsFrailty, Reports):
    name, site, preset = "priors", Site.ENTRY, "accurate"

    given: tuple[Prior, ...]
    weak: bool  # whatever those leave out has a weakly informative one

    @classmethod
    def of(cls, given: object) -> "Priors | None":
        items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
        priors = tuple(item for item in items if isinstance(item, Prior))
        weak = [item for item in items if isinstance(item, str) and item == "weak"]
        if len(priors) + len(weak) < len(items):
            raise ModelError(
                f"priors takes 'weak', or a list of that and {say.function('Prior')}; not "
                f"{say.value(given)}."
            )
        return cls(priors, bool(weak)) if items else None

    @property
    def on_frailty(self) -> bool:
        return self.weak or any(prior.what == "frailty" for prior in self.given)

    def check(self, specification: Specification) -> None:
        for prior in self.given:
            statements.targets(prior, specification)

    def prior(self, design: Design, timeline: Timeline) -> NormalPriors:
        """Of two priors on one thing, that with ``on=`` counts, or else the later."""
        found: dict[object, Statement] = {}
        for prior in sorted(self.given, key=lambda prior: prior.on is not None):
            found |= dict(statements.stated(prior, design))
        covered = sum((x.coefficients for x in found.values()), np.zeros(design.size)) > 0
        weak = statements.weak(design, timeline.sample, covered) if self.weak else ()
        return NormalPriors((*found.values(), *weak))

    def completed(self, record: Record, timeline: Timeline) -> Record:
        """A prior decides more than the data if they take away less than half of its variance."""
        decided, intercepts = [], [term == "(Intercept)" for _, term in record.design.terms]
        for statement in self.prior(record.design, timeline).statements:
            slope = statement.function(record.theta)[1]
            if ((slope @ record.posterior.root) ** 2).sum() > statement.sd**2 / 2:
                involved = statement.coefficients > 0
                decided += np.flatnonzero(involved & intercepts).tolist() or [
                    int(involved.argmax())
                ]
        return replace(record, learnt=record.learnt | {_DECIDED: np.unique(decided) * 1.0})

    def facts(self, record: Record) -> list[tuple[str, str]]:
        parts = [
            f"{x.what}: median {x.median:g}, upper {x.upper:g}"
            + ("" if x.on is None else f", on {list(x.on)}")
            for x in self.given
        ]
        parts += ["weakly informative" + ", for the rest" * bool(parts)] * self.weak
        facts = [("Priors", "; ".join(parts))]
        if (decided := record.learnt.get(_DECIDED)) is not None:
            terms = name_terms(record.design, decided.astype(np.intp))
            text = f"the priors decide more than the data do for {terms}"
            facts.append(
                (
                    "Note",
                    text if terms else "the data decide every estimate more than its prior does",
                )
            )
        return facts

    def to_plain(self) -> dict[str, Any]:
        keys = "what", "median", "upper", "on"
        return {
            "given": [{key: getattr(x, key) for key in keys} for x in self.given],
            "weak": self.weak,
        }

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> "Priors":
        return cls(tuple(Prior(**x) for x in plain["given"]), plain["weak"])
