"""Running the package's own work on each shard: without R, and with its warnings brought back."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pymsmgam._runtime import serial_blas
from pymsmgam.data.panel import ENTERED, RECURRED, PanelData
from pymsmgam.data.persons import PERSON
from pymsmgam.data.rows import anonymous
from pymsmgam.data.workers import Handle, Workers, workers_for
from pymsmgam.design.portable import sparing_r
from pymsmgam.design.roles import Measures
from pymsmgam.design.specification import Specification
from pymsmgam.errors import Warned, collected, warn

T = TypeVar("T")


@dataclass(frozen=True)
class _Task(Generic[T]):
    work: Callable[[Any], T]
    is_private: bool

    def __call__(self, value: object) -> tuple[T, list[Warned]]:
        with sparing_r(), serial_blas(), anonymous(self.is_private), collected(True) as warned:
            return self.work(value), warned

    def keeping(self, value: object) -> tuple[Any, tuple[Any, list[Warned]]]:
        both: Any
        both, warned = self(value)
        return both[0], (both[1], warned)


@dataclass(frozen=True)
class Tasks:
    """As `Workers`. Of warnings that several shards give, the first stands for the rest."""

    workers: Workers
    is_private: bool  # the shards are sites, whose subjects no message may name

    @classmethod
    def of(cls, data: PanelData, threads: int = 1) -> "Tasks":
        assert data._shards is not None
        return cls(workers_for(data._shards.client, threads), bool(data._shards.sites))

    def ask(self, work: Callable[[Any], T], handles: Sequence[Handle]) -> list[T]:
        return _answers(self.workers.ask(_Task(work, self.is_private), handles))

    def derive(
        self, work: Callable[[Any], tuple[Any, T]], handles: Sequence[Handle]
    ) -> tuple[list[Handle], list[T]]:
        kept, results = self.workers.derive(_Task(work, self.is_private).keeping, handles)
        return kept, _answers(results)

    def frames(
        self, data: PanelData, specification: Specification, others: Iterable[object] = ()
    ) -> tuple[list[Handle], int]:
        """The shards with the columns that a model needs, and their number of rows."""
        assert data._shards is not None
        named = [
            *data._options.values(),
            *data._rising,
            *specification.variables,
            *specification.inputs(specification.variables),
            *(name for sources in specification.derived_from.values() for name in sources),
            *specification.measured,
            *(name for part in specification.having(Measures) for name in part.needed_to_simulate),
            *(ENTERED, RECURRED, PERSON, *others),
        ]
        columns = [name for name in named if isinstance(name, str)]
        return data._shards.frames(self.workers, data._subject, columns)


def _answers(results: Sequence[tuple[T, list[Warned]]]) -> list[T]:
    alike: dict[str, list[Warned]] = {}
    for _, warned in results:
        for message in warned:
            opening = re.split(r"\bsubjects?\b", message)[0]
            alike.setdefault(re.sub(r"[\d,.]+|s\b", "", opening)[:40], []).append(message)
    for first, *rest in alike.values():
        others = f" That is for one shard, and {len(rest)} more have the like." * bool(rest)
        warn(first + others, first.category)
    return [answer for answer, _ in results]
