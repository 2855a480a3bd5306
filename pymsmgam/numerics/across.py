"""Sums across all the data, by code that may see only one shard of them.

In memory these functions are plain arithmetic. For data in shards, the same code runs on every
shard. When it needs something from all of them it hands in its own share and stops, by raising
`Waiting`. The client combines the shares, and runs the code again from the top with the answers so
far. No task waits for another, so shards can take turns in one process, or be rebuilt after a loss.

That asks two things of the code. Every shard must ask the same questions in the same order, so
whatever decides a branch around a question must itself be an answer. And costly steps belong in
`once`, so that they are not repeated.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass, field
from functools import reduce, wraps
from typing import Any, TypeAlias, TypeVar, cast, overload

import numpy as np

T = TypeVar("T")
U = TypeVar("U")
Key: TypeAlias = tuple[int, ...]  # a question's place in the run, as in the numbering of sections
Combine: TypeAlias = Callable[[list[Any]], Any]


class Waiting(BaseException):
    """A shard needs answers. It is no `Exception`, so that no handler takes it for an error."""


@dataclass
class Run:
    """One pass of one shard through some code."""

    answers: Mapping[Key, Any]
    notes: dict[Key, Any]  # the results of `once`, from earlier passes too
    shard: int  # its place among those that take part
    most_values: int  # distinct ones, that it may hand in for one variable
    is_exact: bool  # no shard has more rows than that
    asked: dict[Key, tuple[Combine, Any]] = field(default_factory=dict)
    kept: dict[tuple[int, str], Any] = field(default_factory=dict)
    place: list[int] = field(default_factory=lambda: [0])

    def next_key(self) -> Key:
        self.place[-1] += 1
        return tuple(self.place)


_RUN: ContextVar[Run | None] = ContextVar("run", default=None)


def present_run() -> Run | None:
    return _RUN.get()


@contextmanager
def running(run: Run | None) -> Iterator[None]:
    """With None, the rows at hand are taken to be all that there are."""
    token = _RUN.set(run)
    try:
        yield
    finally:
        _RUN.reset(token)


def combined(share: Callable[[], T], combine: Callable[[list[T]], U]) -> U:
    """``combine`` of every shard's share. It goes to the client, so it must hold no data."""
    if (run := _RUN.get()) is None:
        return combine([share()])
    if (key := run.next_key()) in run.answers:
        return cast(U, deepcopy(run.answers[key]))
    with running(None):
        run.asked[key] = combine, share()
    raise Waiting


def once(work: Callable[[], T]) -> T:
    """Work on the shard's own rows. Its result stays there, and must not be changed."""
    if (run := _RUN.get()) is None:
        return work()
    if (key := run.next_key()) not in run.notes:
        with running(None):
            run.notes[key] = work()
    return cast(T, run.notes[key])


def each(work: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """As `map`, for items that do not depend on one another. They ask in the same rounds."""
    if (run := _RUN.get()) is None:
        return list(map(work, items))
    run.next_key()
    results, depth, waiting = [], len(run.place), False
    for number, item in enumerate(items):
        run.place[depth:] = [number, 0]
        try:
            results.append(work(item))
        except Waiting:
            waiting = True
    del run.place[depth:]
    if waiting:
        raise Waiting
    return results


def together(*steps: Callable[[], Any]) -> list[Any]:
    """As `each`, for different steps."""
    return each(lambda step: step(), steps)


def cached(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """A method that asks questions, with its result kept. A shard keeps it for one pass only.

    Otherwise a shard that had been rebuilt would ask what the others no longer do.
    """

    @wraps(method)
    def keeping(owner: Any) -> T:
        if (run := _RUN.get()) is None:
            if (name := f"_kept_{method.__name__}") not in owner.__dict__:
                owner.__dict__[name] = method(owner)
            return cast(T, owner.__dict__[name])
        if (key := (id(owner), method.__name__)) not in run.kept:
            # The owner is held too, so that its id stays its own.
            run.kept[key] = owner, each(method, [owner])[0]
        else:
            run.next_key()  # as `each` would have taken
        return cast(T, run.kept[key][1])

    return keeping


@overload
def total(share: Callable[[], T]) -> T: ...
@overload
def total(share: T) -> T: ...
def total(share: Any) -> Any:
    """The sum of a number, of an array, or of each entry of a tuple of those.

    A costly share is given as a function, which a later pass does not call.
    """
    return combined(share if callable(share) else lambda: share, _added)


def largest(share: T) -> T:
    return combined(lambda: share, _greatest)


def smallest(share: T) -> T:
    return combined(lambda: share, _least)


def anywhere(flag: object) -> bool:
    return combined(lambda: bool(flag), any)


def _added(shares: Sequence[Any]) -> Any:
    if isinstance(shares[0], tuple):
        return tuple(map(_added, zip(*shares, strict=True)))
    return sum(shares[1:], shares[0])


def _greatest(shares: Sequence[Any]) -> Any:
    return reduce(np.maximum, shares)


def _least(shares: Sequence[Any]) -> Any:
    return reduce(np.minimum, shares)
