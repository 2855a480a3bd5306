"""`SubjectEffects`, the component."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Pair
from pymsmgam.components.outcomes.arguments import checked_outcomes
from pymsmgam.components.outcomes.component import measures_of
from pymsmgam.components.outcomes.distributions import Parametric
from pymsmgam.components.subjects.arguments import Frailty, Stayers
from pymsmgam.components.subjects.averages import Average
from pymsmgam.components.subjects.effects import Effects
from pymsmgam.components.subjects.likelihood import Mixture
from pymsmgam.components.subjects.profile import Profiler
from pymsmgam.data.rows import Rows
from pymsmgam.design.blocks import Block, plain_formula
from pymsmgam.design.design import Design, Slot
from pymsmgam.design.roles import HasLatent, HasOdds, KnowsFrailty
from pymsmgam.design.specification import Component, Site, Specification
from pymsmgam.errors import IdentifiabilityWarning, ModelError, listing, warn
from pymsmgam.inference.pooling import Pooled
from pymsmgam.inference.posterior import Bootstrap
from pymsmgam.inference.significance import boundary_test
from pymsmgam.likelihood.building import Build, Builder, BuildsLikelihood
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.protocol import ModelEstimate, ModelLikelihood
from pymsmgam.likelihood.roles import UsesRows
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.cohorts import DrawsSubjects
from pymsmgam.prediction.quantities import AveragedOver, Quantity
from pymsmgam.prediction.starting import usual_start
from pymsmgam.record.contents import SD_ROOTS, Record
from pymsmgam.record.roles import Reports

_MOST_NORMALS = 2
_NO_STAYERS = 1e-3  # a statistic below which the share is at its boundary


@dataclass(frozen=True)
class SubjectEffects(
    Component, HasLatent, HasOdds, UsesRows, BuildsLikelihood, Reports, AveragedOver, DrawsSubjects
):
    name, site, preset, remembers = "subjects", Site.SUBJECT, "accurate", True
    remedy = "Hold the subjects' effect fixed, or simplify its formula."

    frailty: Frailty | None
    stayers: Stayers | None
    levels: tuple[str, ...]  # the outcomes that have one

    @classmethod
    def of(cls, given: object, outcomes: object) -> "SubjectEffects | None":
        items = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
        frailties, stayers = (
            [x for x in items if isinstance(x, kind)] for kind in (Frailty, Stayers)
        )
        if len(frailties[:1] + stayers[:1]) < len(items):
            raise ModelError(
                f"subjects takes {say.call('Frailty')}, {say.call('Stayers')}, or a list of one "
                f"of each; not {say.value(given)}."
            )
        levels = tuple(name for name, outcome in checked_outcomes(outcomes) if outcome.level)
        if len(frailties) + len(levels) > _MOST_NORMALS:
            raise ModelError(
                f"A model can have {_MOST_NORMALS} normal effects for each subject, among a "
                "frailty and levels: each more multiplies the work by about twelve. Leave one out."
            )
        frailty, stayer = (cast(Any, x[0] if x else None) for x in (frailties, stayers))
        return cls(frailty, stayer, levels) if items or levels else None

    @property
    def latent(self) -> dict[str, Literal["number", "flag"]]:
        names = ["frailty"] * bool(self.frailty) + [f"level({name})" for name in self.levels]
        return {**dict.fromkeys(names, "number"), **({"stayer": "flag"} if self.stayers else {})}

    @property
    def boundaries(self) -> int:
        """How many of its parameters have a null value at the edge of their range."""
        frailty, stayers = (
            self.frailty and self.frailty.sd is None,
            self.stayers and self.stayers.share is None,
        )
        return bool(frailty) + bool(stayers) + len(self.levels)

    def effects(self, specification: Specification) -> Effects:
        """It needs only the components before this one."""
        inner = replace(
            specification, components=tuple(c for c in specification.components if c != self)
        )
        size, loadings = len(inner.predictors), []
        units, names = (
            np.eye(size),
            [name for name, kind in self.latent.items() if kind == "number"],
        )
        if (frailty := self.frailty) is not None:
            edges = _edges(inner, frailty.on, say.function("Frailty"))
            multipliers = frailty._multipliers or (1.0,) * len(edges)
            pattern = np.array([x or 0.0 for x in multipliers]) @ units[edges]
            loadings.append(("sd of frailty", 0, pattern, frailty.sd if pattern.any() else 0.0))
            loadings += [
                (f"frailty on {inner.predictors[k]}", 0, units[k], None)
                for k, x in zip(edges, multipliers, strict=True)
                if x is None
            ]
        for name, _, model, which in (m for m in measures_of(inner) if m.name in self.levels):
            if not isinstance(model, Parametric) or not np.isnan(model.fixed[0]).all():
                raise ModelError(
                    f"{say.option(level=True)} shifts a location, and that of {name!r} is "
                    "categorical or fixed."
                )
            pattern = units[which][model.free[0] == 0].sum(axis=0)
            loadings.append((f"sd of level({name})", names.index(f"level({name})"), pattern, None))
        stayers = self.stayers or Stayers(on=None, share=0)
        barred = np.isin(
            np.arange(size),
            _edges(inner, stayers.on, say.function("Stayers")) * (stayers.share != 0),
        )
        odds = None if stayers.share is None else special.logit(stayers.share)
        labels, effect, patterns, fixed = ([x[i] for x in loadings] for i in range(4))
        arrays = (
            np.array(effect, dtype=np.intp),
            np.array(patterns).reshape(-1, size),
            np.array([*fixed, odds], dtype=float),
        )
        return Effects(tuple(names), (*map(str, labels), "stayer"), *arrays, barred)

    def predictors(self, specification: Specification) -> list[str]:
        effects = self.effects(specification)
        return [effects.labels[k] for k in effects.estimated]

    def blocks(self, specification: Specification, which: range) -> list[Block]:
        formulas = {"stayer": self.stayers.formula} if self.stayers else {}
        labels = zip(which, specification.predictors[which.start : which.stop], strict=True)
        return [Block(label, plain_formula(formulas.get(label, "1")), (k,)) for k, label in labels]

    def units(self, specification: Specification) -> Floats:
        by_label = {f"sd of level({m.name})": m.outcome._unit for m in measures_of(specification)}
        return np.array([by_label.get(label, 1.0) for label in self.predictors(specification)])

    def odds(self, which: range) -> range:
        return which[-1:] if self.stayers and self.stayers.share is None else which[:0]

    def check(self, specification: Specification) -> None:
        if clash := [name for name in self.latent if name in specification.variables]:
            raise ModelError(
                f"{listing(clash)} names the subjects' unseen effect. Rename that column."
            )

    def rows_used(
        self, specification: Specification, rows: Rows, recorded: Bools, reached: Bools
    ) -> list[Bools]:
        return [rows.enrolment] * len(specification.each[self])

    def likelihood(self, build: Build, options: Builder) -> Build:
        def mixed(design: Design, timeline: Timeline) -> PanelLikelihood:
            whole = design.specification
            inner = replace(whole, components=tuple(c for c in whole.components if c != self))
            plain = replace(design, specification=inner, bases=design.bases[: len(inner.blocks)])
            plain.__dict__["_tables"] = design._tables
            return Mixture.of(build(plain, timeline), design, timeline, self.effects(whole))

        return mixed

    def refitted(self, record: Record, fitted: ModelEstimate) -> Record:
        """With each effect's test of zero, and the profile of its standard deviation."""
        design, profiler, learnt = record.design, Profiler(record, fitted), {}
        effects, root, cov = (
            self.effects(design.specification),
            record.posterior.root.copy(),
            record.posterior.cov,
        )
        unidentified = record.unidentified
        for name, place, slots in self._estimated(design):
            if name == "stayer":
                statistic = profiler.statistic({place: -np.inf})
                learnt["test of stayer"] = np.array(
                    [statistic, sum(record.edf[s.span].sum() for s in slots)]
                )
                if statistic < _NO_STAYERS:  # a share of zero is an answer
                    unidentified = np.setdiff1d(
                        unidentified, np.concatenate([s.indices for s in slots])
                    )
                continue
            if name == "frailty" and _has_prior(design):
                sd, se = abs(record.theta[k := slots[0].span.start]), np.linalg.norm(root[k])
                learnt["sd of frailty"] = sd * np.exp(SD_ROOTS * se / sd)
                continue
            loadings = np.flatnonzero(
                (effects.effect == effects.effect[place]) & np.isnan(effects.fixed[:-1])
            )
            statistic, index = (
                profiler.statistic(dict.fromkeys(loadings.tolist(), 0.0)),
                slots[0].span.start,
            )
            alone = statistic if len(loadings) == 1 else profiler.statistic({place: 0.0})
            unit = design.specification.units[slots[0].block.predictors[0]]
            learnt[f"test of {name}"] = np.array([statistic, len(loadings)])
            learnt[f"sd of {name}"] = values = profiler.deviations(place, index, unit, alone)
            # Near zero the likelihood is far from quadratic, and normal draws must not outrun it.
            reach, se = (
                np.interp(2, SD_ROOTS, values) - abs(record.theta[index]),
                np.linalg.norm(root[index]),
            )
            if (
                abs(record.theta[index]) < 2 * se
                and 0 < reach < 2 * se
                and record.settings.cluster is None
            ):
                root[index] *= reach / (2 * se)
                scale = np.where(record.posterior.ordinary == index, reach / (2 * se), 1)
                cov = cov * np.outer(scale, scale)
        posterior = replace(record.posterior, root=root, cov=cov)
        return replace(
            record, learnt=record.learnt | learnt, posterior=posterior, unidentified=unidentified
        )

    def caution(self, record: Record, timeline: Timeline, likelihood: ModelLikelihood) -> None:
        """One event and no covariate say nothing of who differs, once the hazard is free."""
        design, effects = record.design, self.effects(record.design.specification)
        graph = design.specification.graph
        for name, place, _ in self._estimated(design):
            touched = (
                effects.barred
                if name == "stayer"
                else effects.patterns[effects.effect == effects.effect[place]].any(axis=0)
            )
            if not (edges := np.flatnonzero(touched[design.rates]).tolist()):
                continue
            once = not graph.reach[np.ix_(graph.target[edges], graph.source[edges])].any()
            free = all(
                any(s.basis.is_smooth and s.basis.variables for s in design.slots_of([k]))
                for k in edges
            )
            if once and free and set(design.used_by(edges)) <= {design.time, design.stay}:
                warn(
                    f"The data do not determine the {name} effect: each subject makes at most one "
                    "of its moves, and there is no covariate, so a smooth hazard can mimic any "
                    "value of it. Give the hazard a parametric form, add a covariate, or leave it "
                    "out.",
                    IdentifiabilityWarning,
                )

    def tabulated(
        self, record: Record, name: str, table: pd.DataFrame, level: float
    ) -> pd.DataFrame:
        """The table of ``coefficients`` or ``random_effects``, with its own rows put right."""
        design, effects = record.design, self.effects(record.design.specification)
        if name == "coefficients":
            return table[
                ~table["transition"].isin([effects.labels[k] for k in effects.first])
            ].reset_index(drop=True)
        rows, roots = table.to_numpy().tolist(), special.ndtri((1 + level) / 2) * np.array([-1, 1])
        estimated = {effect: slots[0].span.start for effect, _, slots in self._estimated(design)}
        for effect, place in zip(effects.names, effects.first, strict=True):
            sd, limits = effects.fixed[place], np.full(2, np.nan)
            if effect in estimated and record.search.stated:
                sd = abs(record.theta[estimated[effect]])
            elif effect in estimated:
                sd, limits = (
                    abs(record.theta[estimated[effect]]),
                    np.interp(roots, SD_ROOTS, record.learnt[f"sd of {effect}"]),
                )
                if record.settings.cluster is not None or isinstance(
                    record.posterior, Bootstrap | Pooled
                ):
                    ends = record.linear(np.eye(1), np.array([estimated[effect]]), level)
                    limits = np.sort(
                        np.sign(ends["estimate"]) * np.r_[ends["lower"], ends["upper"]]
                    ).clip(0)
            rows.append(
                (self._acting_on(design, effect), effect, record.totals.subjects, sd, *limits)
            )
        return pd.DataFrame(rows, columns=table.columns)

    def facts(self, record: Record) -> list[tuple[str, str]]:
        facts = []
        for name in self.latent:
            on = self._acting_on(record.design, name)
            text = (
                f"never make {on}"
                if name == "stayer"
                else f"a normal effect of each subject on {on}"
            )
            if name == "frailty" and "sd of frailty" in record.learnt and _has_prior(record.design):
                text += "; not tested, as its prior rules out zero"
            elif (test := record.learnt.get(f"test of {name}")) is None:
                text += "; held fixed"
            elif np.isnan(test[0]):
                text += "; not tested, as a refit did not converge"
            else:
                p_value = boundary_test(test[0], test[1], 1)
                text += f"; against none, likelihood ratio {test[0]:.2f}, p = {p_value:.2g}"
                text += ", at its boundary" * bool(test[0] < _NO_STAYERS)
                text += " (ignoring clusters)" * (record.settings.cluster is not None)
            facts.append(({"frailty": "Frailty", "stayer": "Stayers"}.get(name, "Level"), text))
        return facts

    def averaged(self, record: Record, quantity: Quantity, given: Collection[str]) -> Quantity:
        design, start = record.design, usual_start(record)
        start = design.specification.initial.possible.astype(np.float64) if start is None else start
        effects, which = self.effects(design.specification), design.specification.each[self]
        touched = np.isin(
            np.arange(which.start),
            design.rates if quantity.predictors is None else quantity.predictors,
        )
        asked = (effects.barred & touched).any() and "stayer" not in given
        needs = [*quantity.needs, *(design.covariates(which) if asked else ())]
        if design.specification.origin is not None and quantity.follows_time:
            needs += design.covariates(design.initial)
        return replace(
            quantity,
            compute=Average(effects, which, quantity, touched, start),
            needs=list(dict.fromkeys(needs)),
        )

    def draw_subjects(
        self,
        record: Record,
        predictors: Callable[[], Floats],
        given: Mapping[str, Floats],
        rng: np.random.Generator,
    ) -> tuple[Floats | float, dict[str, Floats]]:
        effects = self.effects(record.design.specification)
        parameters = effects.parameters(estimated := predictors())
        z, shares = (
            rng.standard_normal((len(effects.names), estimated.shape[1])),
            rng.random(estimated.shape[1]),
        )
        parameters, z = effects.given(parameters, z, given)
        stayer = given.get("stayer", 1.0 * (shares < special.expit(parameters[-1])))
        latent = dict(zip(effects.names, z * np.abs(parameters[effects.first]), strict=True))
        offsets = np.vstack([effects.offsets(parameters, z, stayer, -1000), 0 * estimated])
        return offsets, latent | ({"stayer": cast(Floats, stayer > 0)} if self.stayers else {})

    def to_plain(self) -> dict[str, Any]:
        frailty, stayers = self.frailty, self.stayers
        return {
            "frailty": frailty
            and {"on": frailty.on, "multipliers": frailty._multipliers, "sd": frailty.sd},
            "stayers": stayers
            and {"formula": stayers.formula, "on": stayers.on, "share": stayers.share},
            "levels": self.levels,
        }

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> "SubjectEffects":
        frailty = plain["frailty"]
        if frailty:
            multipliers = ("estimate" if x is None else x for x in frailty["multipliers"])
            frailty = Frailty(
                frailty["on"] and dict(zip(frailty["on"], multipliers, strict=True)), frailty["sd"]
            )
        return cls(frailty, plain["stayers"] and Stayers(**plain["stayers"]), plain["levels"])

    def _estimated(self, design: Design) -> Iterator[tuple[str, int, list[Slot]]]:
        """For each standard deviation, and the stayers: its name, parameter and coefficients."""
        effects = self.effects(design.specification)
        names = dict(zip(effects.first.tolist(), effects.names, strict=True)) | {
            len(effects.effect): "stayer"
        }
        for place, k in zip(
            effects.estimated.tolist(), design.specification.each[self], strict=True
        ):
            if place in names:
                yield names[place], place, design.slots_of([k])

    def _acting_on(self, design: Design, name: str) -> str:
        if name.startswith("level("):
            return name[6:-1]
        on = cast(Frailty, self.frailty if name == "frailty" else self.stayers).on
        return ", ".join(
            design.specification.predictors[k] for k in _edges(design.specification, on, name)
        )


def _has_prior(design: Design) -> bool:
    return any(component.on_frailty for component in design.specification.having(KnowsFrailty))


def _edges(specification: Specification, on: Iterable[Pair] | None, owner: str) -> list[int]:
    pairs = [pair for pair, _ in specification.transitions]
    if unknown := [pair for pair in on or () if pair not in pairs]:
        raise ModelError(
            f"{owner} names {listing(unknown)}, but the transitions are {listing(pairs)}."
        )
    return list(map(pairs.index, on or pairs))
