"""A model's statement, checked and arranged: its states, and the formulas of each predictor.

A *predictor* is one linear predictor. The log rates come first, in the order of the transitions,
and then those of each `Component`: an optional part, such as the stay or misclassification.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np

from pymsmgam import say
from pymsmgam._types import Floats, Ints, Label, Pair
from pymsmgam.data.columns import label_order, plain_label
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows, Signal
from pymsmgam.data.sample import Sample
from pymsmgam.design.arguments import Knots, Shared, checked_knots, checked_pairs, formula_text
from pymsmgam.design.blocks import Block, plain_formula, shared_block
from pymsmgam.design.initial import InitialDistribution
from pymsmgam.design.roles import Clock, HasLatent, HasOrigin, HidesStates, Measures, Misreads
from pymsmgam.errors import ModelError, listing, require_flag
from pymsmgam.numerics.graph import Graph

MAX_STATES = 50
Role = TypeVar("Role")


class Site(IntEnum):
    """Where a component's linear predictors act. They are numbered in this order."""

    RATE = 0  # at every moment, as the transitions' do
    ROW = 1  # on what a row shows
    FIRST = 2  # on the state of a first row
    SUBJECT = 3  # once for each subject, by the covariates of their first row
    ENTRY = 4  # before the first row, or before any data


@dataclass(frozen=True)
class Component(ABC):
    """What every component has. All else that it does, it does through roles; see `roles`.

    Subclasses are frozen dataclasses, so that models can be compared and hashed.
    """

    name: ClassVar[str]  # its argument of `Model`, and its kind in a saved file
    site: ClassVar[Site]
    remembers: ClassVar[bool] = False  # a known state does not tell all that the past does
    remedy: ClassVar[str] = ""  # for one of its coefficients that is not identified

    @property
    def preset(self) -> str | None:
        """The default that it gives `Model.fit`."""
        return None

    def predictors(self, specification: "Specification") -> list[str]:
        """The labels of its linear predictors."""
        return []

    def blocks(self, specification: "Specification", which: range) -> list[Block]:
        """Their coefficients. ``which`` numbers them among all the model's predictors."""
        return []

    def units(self, specification: "Specification") -> Floats:
        """The size of a large change in each."""
        return np.ones(len(self.predictors(specification)))

    def check(self, specification: "Specification") -> None:
        """Refuse a statement that makes no sense."""
        return

    @abstractmethod
    def to_plain(self) -> dict[str, Any]:
        """For a saved file. These keys are part of its format."""

    @classmethod
    @abstractmethod
    def from_plain(cls, specification: "Specification", plain: dict[str, Any]) -> "Component": ...


class AddsRates(ABC):
    """The role of a component whose predictors are log rates."""

    @abstractmethod
    def edges(self, specification: "Specification") -> list[tuple[int, int]]:
        """For each: a loop for events within a state, or the transition that it adds to."""


class SetsFirstState(ABC):
    @abstractmethod
    def initial(self, specification: "Specification") -> InitialDistribution: ...


class ReadsData(ABC):
    """The role of a component that takes something from the data, beside covariates."""

    def settled(self, specification: "Specification", data: PanelData) -> Component | None:
        """A copy with whatever it left for the training data to decide, if anything."""
        return None

    @abstractmethod
    def read(self, data: PanelData, warned: bool) -> Rows:
        """The data's rows, with its columns or marks."""


class DerivesVariables(ABC):
    """The role of a component that works out variables for the formulas."""

    @property
    def derived_from(self) -> dict[str, tuple[str, ...]]:
        """Those that a prediction works out too, and the columns of a first row that each needs."""
        return {}

    @abstractmethod
    def extend(self, specification: "Specification", sample: Sample) -> Sample:
        """With those variables."""

    def renewed(self, specification: "Specification", sample: Sample) -> Sample:
        """With those that depend on the rows' times and states, for rows that were simulated."""
        return sample

    def ranges(self, sample: Sample) -> dict[str, tuple[float, float]]:
        """Their ranges, where the rows' are too narrow."""
        return {}

    def typical(self, sample: Sample) -> dict[str, Floats]:
        """Values to build bases on, where those at the rows are not typical of all times."""
        return {}


@dataclass(frozen=True)
class Specification:
    """A model's arguments in one canonical, hashable form."""

    transitions: tuple[tuple[Pair, str], ...]
    shared: tuple[Shared, ...]
    knots: Knots = ()
    select: bool = False
    components: tuple[Component, ...] = ()  # in order of their sites

    @classmethod
    def of(
        cls, transitions: object, shared: object = None, knots: Any = None, select: bool = False
    ) -> "Specification":
        if not isinstance(transitions, Mapping) or not transitions:
            raise ModelError(
                "transitions must map each (from, to) pair to a formula, as in "
                "{(1, 2): 's(time)', (1, 3): '1'}."
            )
        require_flag("select", select)
        pairs = checked_pairs(transitions, "transitions")
        texts = [formula_text(text, f"The transition {pair}") for pair, text in transitions.items()]
        several = shared if isinstance(shared, list | tuple) else [] if shared is None else [shared]
        common = [
            x if isinstance(x, Shared) else Shared(formula_text(x, say.function("Shared")))
            for x in several
        ]
        return cls(
            tuple(zip(pairs, texts, strict=True)), tuple(common), checked_knots(knots), bool(select)
        )

    def including(self, components: Iterable[Component]) -> "Specification":
        """The whole model, checked."""
        whole = replace(self, components=tuple(sorted(components, key=lambda c: c.site)))
        whole._check()
        return whole

    def settled(self, data: PanelData) -> "Specification":
        """With what the components leave for the training data to decide."""
        settled = (
            (c.settled(self, data) or c) if isinstance(c, ReadsData) else c for c in self.components
        )
        return replace(self, components=tuple(settled))

    def extended(self, sample: Sample) -> Sample:
        for component in self.having(DerivesVariables):
            sample = component.extend(self, sample)
        return sample

    def having(self, role: type[Role]) -> list[Role]:
        """The components that have some role, or are of some class."""
        return [c for c in self.components if isinstance(c, role)]

    def numbered(self, role: type[Role]) -> dict[Role, range]:
        """The same, with the numbers of their predictors."""
        return {c: which for c, which in self.each.items() if isinstance(c, role)}

    def find(self, role: type[Role]) -> Role | None:
        return next(iter(self.having(role)), None)

    def require(self, role: type[Role], refusal: str) -> Role:
        if (component := self.find(role)) is None:
            raise ModelError(refusal)
        return component

    @cached_property
    def each(self) -> dict[Component, range]:
        """Every component, with the numbers of its predictors."""
        ends = accumulate((len(c.predictors(self)) for c in self.components), initial=self.n_rates)
        return {c: range(*span) for c, span in zip(self.components, pairwise(ends), strict=True)}

    def at(self, first: Site, last: Site) -> range:
        """The predictors of some sites."""
        before = sum(len(which) for c, which in self.each.items() if c.site < first)
        through = sum(len(which) for c, which in self.each.items() if c.site <= last)
        return range(self.n_rates + before, self.n_rates + through)

    @cached_property
    def duration(self) -> str | None:
        """The formulas' name for the stay."""
        return None if (component := self.find(Clock)) is None else component.clock

    @property
    def latent(self) -> dict[str, Literal["number", "flag"]]:
        return {name: kind for c in self.having(HasLatent) for name, kind in c.latent.items()}

    @property
    def hidden(self) -> bool:
        return self.find(HidesStates) is not None

    @property
    def measured(self) -> list[str]:
        return [name for c in self.having(Measures) for name in c.measured]

    @cached_property
    def initial(self) -> InitialDistribution:
        """How subjects start unless a prediction says otherwise; by default, all alike."""
        if (component := self.find(SetsFirstState)) is not None:
            return component.initial(self)
        first = int(np.argmin(self.graph.absorbing))
        if (late := self.find(HasOrigin)) is not None and late.first_state is not None:
            first = self.place(late.first_state, say.function("Entry"))
        return InitialDistribution(np.eye(len(self.states))[first], ())

    @property
    def origin(self) -> float | None:
        """The time at which `initial` and any unseen effects hold, if not on each first row."""
        return None if (late := self.find(HasOrigin)) is None else late.origin

    @cached_property
    def units(self) -> Floats:
        return np.concatenate([np.ones(self.n_rates), *(c.units(self) for c in self.components)])

    @cached_property
    def states(self) -> tuple[Label, ...]:
        """Numbers in increasing order; other labels as the transitions first mention them."""
        pairs = [pair for pair, _ in self.transitions]
        seen = list(dict.fromkeys([*(a for a, _ in pairs), *(b for _, b in pairs)]))
        numeric = all(isinstance(state, int | float) for state in seen)
        return tuple(sorted(seen, key=label_order) if numeric else seen)

    @cached_property
    def graph(self) -> Graph:
        return Graph(len(self.states), tuple(self.edge(pair) for pair, _ in self.transitions))

    @cached_property
    def process(self) -> Graph:
        """The likelihood's graph, with an edge for every log rate: the components' come last."""
        added = (edge for c in self.having(AddsRates) for edge in c.edges(self))
        return Graph(len(self.states), (*self.graph.edges, *added))

    @cached_property
    def signals(self) -> Ints:
        """The `Signal` of each edge of `process`."""
        transition = np.arange(len(self.process.edges)) < self.n_rates
        of_loop = np.where(transition, Signal.RECURRENCE, Signal.VISIT)
        return np.where(self.process.loops, of_loop, Signal.MOVE)

    @cached_property
    def summands(self) -> dict[int, int]:
        """The components' rates that add to a transition's, each with that transition."""
        edges = list(enumerate(self.process.edges))[self.n_rates :]
        return {k: self.graph.edges.index((i, j)) for k, (i, j) in edges if i != j}

    @cached_property
    def derived_from(self) -> dict[str, tuple[str, ...]]:
        return {
            name: x for c in self.having(DerivesVariables) for name, x in c.derived_from.items()
        }

    def inputs(self, variables: Iterable[str]) -> list[str]:
        """Some variables, with each that is derived from columns replaced by those."""
        sources = (x for name in variables for x in self.derived_from.get(name) or [name])
        return list(dict.fromkeys(sources))

    @cached_property
    def absorbing(self) -> tuple[Label, ...]:
        return tuple(self.states[i] for i in np.flatnonzero(self.graph.absorbing))

    @cached_property
    def final(self) -> tuple[Label, ...]:
        """The absorbing states that are never confused with another, and have no outcome."""
        uncertain = {state for c in self.having(HidesStates) for state in c.uncertain}
        return tuple(state for state in self.absorbing if state not in uncertain)

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The label of each predictor."""
        labels = [self.name(pair) for pair, _ in self.transitions]
        return (*labels, *(label for c in self.components for label in c.predictors(self)))

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """Each transition's block, the shared ones, then those of the components."""
        separate = [self.separate_block(k, text) for k, (_, text) in enumerate(self.transitions)]
        added = [b for c, which in self.each.items() for b in c.blocks(self, which)]
        # With no baseline at all, the first factor has a column for every level.
        based = {block.predictors[0] for block in separate + added if block.formula.contrasts}
        shared = [
            b
            if based & set(b.predictors)
            else replace(b, formula=replace(b.formula, contrasts=False))
            for b in self._shared_blocks
        ]
        return (*separate, *shared, *added)

    def separate_block(self, predictor: int, text: str) -> Block:
        """That of one predictor alone, which may take its intercept from a shared one."""
        based = any(b.formula.intercept and predictor in b.predictors for b in self._shared_blocks)
        return Block(self.predictors[predictor], plain_formula(text, based), (predictor,))

    @property
    def n_rates(self) -> int:
        return len(self.transitions)

    @cached_property
    def variables(self) -> list[str]:
        """The names that the formulas use."""
        return list(dict.fromkeys(name for b in self.blocks for name in b.formula.variables))

    def name(self, pair: Pair) -> str:
        """A transition's label in tables, such as "1-2"."""
        joint = " -> " if any("-" in str(state) for state in self.states) else "-"
        return f"{pair[0]}{joint}{pair[1]}"

    def place(self, state: Label, role: str) -> int:
        """A state's position."""
        if plain_label(state) not in self.states:
            raise ModelError(
                f"{role} names the state {state!r}, which the model does not have. "
                f"Its states are {listing(self.states, MAX_STATES)}."
            )
        return self.states.index(plain_label(state))

    def edge(self, pair: Pair) -> tuple[int, int]:
        return self.place(pair[0], "misclassification"), self.place(pair[1], "misclassification")

    @cached_property
    def _shared_blocks(self) -> list[Block]:
        rates = {pair: k for k, (pair, _) in enumerate(self.transitions)}
        errors = {
            pair: k
            for component, which in self.numbered(Misreads).items()
            for pair, k in zip(component.estimated, which, strict=True)
        }
        return [
            shared_block(item, errors if item.errors else rates, self.predictors)
            for item in self.shared
        ]

    def _check(self) -> None:
        if len(self.states) > MAX_STATES:
            raise ModelError(
                f"The model has {len(self.states)} states, and the limit is {MAX_STATES}: work "
                "and memory grow with the cube of that number. Merge some states."
            )
        if len({str(state) for state in self.states}) < len(self.states):
            raise ModelError(f"The states {listing(self.states)} mix numbers with the same text.")
        for component in self.components:
            component.check(self)
        used = self.variables
        for name, _ in self.knots:
            if name not in used and "(" not in name:
                raise ModelError(f"knots names {name!r}, but the formulas use {listing(used)}.")
