"""Running the package's own work on each shard: without R, and with its warnings brought back."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from pymsmgam._runtime import serial_blas
from pymsmgam.data.entries import ENTERED
from pymsmgam.data.panel import RECURRED, PanelData
from pymsmgam.data.persons import PERSON
from pymsmgam.data.rows import anonymous
from pymsmgam.data.workers import Call, Handle, Local, Workers, workers_for
from pymsmgam.design.portable import sparing_r
from pymsmgam.design.roles import Measures
from pymsmgam.design.specification import Specification
from pymsmgam.errors import Warned, collected, warn
from pymsmgam.numerics import across
from pymsmgam.shards.allocator import give_back, reusing_memory

T = TypeVar("T")
MOST_ROWS = 200_000  # of which every value may be sent
FEWEST_VALUES, SITE_VALUES = 2000, 200  # of one variable, that a shard or a site may send beyond


@dataclass(frozen=True)
class _Reply:
    """From one pass of one shard: its answer, or else what it must know first."""

    answer: Any
    asked: dict[across.Key, tuple[across.Combine, Any]]
    warned: list[Warned]


@dataclass(frozen=True)
class Tasks:
    """Of warnings that several shards give, the first stands for the rest."""

    workers: Workers
    is_private: bool  # the shards are sites, whose subjects no message may name
    rows: int = 0  # in all the shards, once that is known

    @classmethod
    def of(cls, data: PanelData, threads: int = 1) -> "Tasks":
        assert data._shards is not None
        return cls(workers_for(data._shards.client, threads), bool(data._shards.sites))

    @property
    def is_exact(self) -> bool:
        """Whether quantiles and bases may rest on the values of all the rows."""
        return not self.is_private and self.rows <= MOST_ROWS

    @property
    def in_turn(self) -> "Tasks":
        """For work on likelihoods. They are large, so one process takes one at a time."""
        return replace(self, workers=Local()) if isinstance(self.workers, Local) else self

    def ask(self, work: Callable[[Any], T], handles: Sequence[Handle]) -> list[T]:
        """Each shard's answer from its own rows alone."""
        replies = self.workers.ask(partial(_alone, work, self.is_private), handles)
        _give([reply.warned for reply in replies])
        return [reply.answer for reply in replies]

    def call(self, calls: Sequence[Call]) -> list[Any]:
        """The same, with different work for each, which may take several handles."""
        each = [(partial(_alone_keeping_nothing, work, self.is_private), *x) for work, *x in calls]
        return [reply.answer for reply in self.workers.derive(each)[1]]

    def together(self, work: Callable[[Any], T], handles: Sequence[Handle]) -> list[T]:
        """Each shard's answer, for work that may ask questions `across` all of them."""
        return self.derive(partial(_keeping_nothing, work), handles)[1]

    def agreed(self, work: Callable[[Any], T], handles: Sequence[Handle]) -> T:
        """The same, for an answer that is alike in all. Only the first shard sends it."""
        return self.together(partial(_from_first, work), handles)[0]  # type: ignore[return-value]

    def derive(
        self, work: Callable[[Any], tuple[Any, T]], handles: Sequence[Handle]
    ) -> tuple[list[Handle], list[T]]:
        """As `together`, for work that also gives a value to keep. None is not kept.

        A shard that ends without a question, as an empty one may, takes no part in the answers.
        """
        most = MOST_ROWS if self.is_exact else SITE_VALUES if self.is_private else FEWEST_VALUES
        answers: dict[across.Key, Any] = {}
        kept: list[Handle] = [None] * len(handles)  # a shard's notes, and in the end its value
        replies: dict[int, _Reply] = {}
        warned: list[dict[Warned, None]] = [{} for _ in handles]
        waiting = list(range(len(handles)))
        while waiting:
            if isinstance(self.workers, Local) and not self.is_exact:
                give_back()  # the last pass over large shards has freed much in this process
            known = dict(answers), most, self.is_exact
            one_pass = self.workers.shared(partial(_one_pass, work, self.is_private, *known))
            calls = [
                (partial(one_pass, place), handles[k], *filter(None, [kept[k]]))
                for place, k in enumerate(waiting)
            ]
            for k, new, reply in zip(waiting, *self.workers.derive(calls), strict=True):
                kept[k], replies[k] = (new or kept[k]) if reply.asked else new, reply
                warned[k] |= dict.fromkeys(reply.warned)
            asking = [k for k in waiting if replies[k].asked]
            shares = [replies[k].asked for k in (waiting if answers and asking else asking)]
            answers, waiting = answers | _combined(shares), asking
        _give(warned)
        return kept, [replies[k].answer for k in range(len(handles))]

    def frames(
        self, data: PanelData, specification: Specification, others: Iterable[object] = ()
    ) -> tuple["Tasks", list[Handle]]:
        """These tasks with the number of rows, and the shards with the columns of a model."""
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
        frames, rows = data._shards.frames(self.workers, data._subject, columns)
        return replace(self, rows=rows), frames


@contextmanager
def _on_a_shard(is_private: bool) -> Iterator[list[Warned]]:
    with (
        sparing_r(),
        serial_blas(),
        reusing_memory(),
        anonymous(is_private),
        collected(True) as warned,
    ):
        yield warned


def _alone(work: Callable[..., object], is_private: bool, *values: object) -> _Reply:
    with _on_a_shard(is_private) as warned:
        return _Reply(work(*values), {}, warned)


def _alone_keeping_nothing(*arguments: Any) -> tuple[None, _Reply]:
    return None, _alone(*arguments)


def _one_pass(
    work: Callable[[Any], tuple[Any, object]],
    is_private: bool,
    answers: Mapping[across.Key, Any],
    most_values: int,
    is_exact: bool,
    place: int,
    value: object,
    notes: Mapping[across.Key, Any] = {},
) -> tuple[Any, _Reply]:
    run = across.Run(answers, dict(notes), place, most_values, is_exact)
    with _on_a_shard(is_private) as warned, across.running(run):
        try:
            kept, answer = work(value)
        except across.Waiting:
            return run.notes if len(run.notes) > len(notes) else None, _Reply(
                None, run.asked, warned
            )
    return kept, _Reply(answer, {}, warned)


def _keeping_nothing(work: Callable[[Any], T], value: object) -> tuple[None, T]:
    return None, work(value)


def _from_first(work: Callable[[Any], T], value: object) -> T | None:
    answer, run = work(value), across.present_run()
    return answer if run is not None and run.shard == 0 else None


def _combined(asked: Sequence[Mapping[across.Key, tuple[across.Combine, Any]]]) -> dict[Any, Any]:
    if any(one.keys() != asked[0].keys() for one in asked):
        raise RuntimeError("The shards are out of step. That is a fault in pymsmgam: report it.")
    return {
        key: combine([one[key][1] for one in asked])
        for key, (combine, _) in (asked[0] if asked else {}).items()
    }


def _give(warned: Iterable[Iterable[Warned]]) -> None:
    alike: dict[str, list[Warned]] = {}
    for message in (message for messages in warned for message in messages):
        opening = re.split(r"\bsubjects?\b", message)[0]
        alike.setdefault(re.sub(r"[\d,.]+|s\b", "", opening)[:40], []).append(message)
    for first, *rest in alike.values():
        differ = any(other != first for other in rest)
        others = f" That is for one shard, and {len(rest)} more have the like." * differ
        warn(first + others, first.category)
