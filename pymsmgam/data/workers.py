"""Where shards are kept and worked on: in this process, or on a Dask cluster.

A *handle* stands for something that stays with the workers. Only what `Workers.ask` and
`Workers.derive` return comes back.
"""

import mmap
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

import cloudpickle

from pymsmgam.errors import ModelError

T = TypeVar("T")
Handle = Any
Call = tuple[Any, ...]  # some work, and then the handles of its arguments
MOST_KEPT = 400 * 2**20  # bytes that one process holds in memory; the rest goes to a file
_ALIGNMENT = 64


class Workers(Protocol):
    def lazy(self, make: Callable[..., object], *inputs: Handle, site: str | None = None) -> Handle:
        """What ``make`` gives for some handles' values. It may be made again at each use."""

    def shared(self, work: Callable[..., T]) -> Callable[..., T]:
        """The same work, in a form that is cheap to send with many tasks."""

    def ask(self, work: Callable[[Any], T], handles: Sequence[Handle]) -> list[T]:
        """The answer for each."""

    def derive(self, calls: Sequence[Call]) -> tuple[list[Handle], list[Any]]:
        """Each call gives a value to keep, and an answer. A value of None is not kept."""


def workers_for(client: object, threads: int = 1) -> Workers:
    if client is None:
        return Local(threads)
    if not all(hasattr(client, name) for name in ("submit", "gather", "scheduler_info")):
        raise ModelError(f"client takes a distributed.Client, not a {type(client).__name__}.")
    return Cluster(client)


def _taken_apart(value: object) -> tuple[bytes, list[memoryview]]:
    """A pickle, and the arrays that it leaves out. They are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    skeleton = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return skeleton, [buffer.raw() for buffer in buffers]


class _InMemory:
    used = 0  # bytes, by all of these
    _lock = threading.RLock()

    def __init__(self, value: object, size: int) -> None:
        self._value = value
        self._count(size)
        weakref.finalize(self, self._count, -size)

    @classmethod
    def _count(cls, size: int) -> None:
        with cls._lock:
            cls.used += size

    def __call__(self) -> object:
        return self._value


class _OnDisk:
    """Its arrays are mapped from a temporary file, so only those that a task reads take memory."""

    def __init__(self, skeleton: bytes, buffers: list[memoryview]) -> None:
        self._spans = []
        with tempfile.NamedTemporaryFile(prefix="pymsmgam-", delete=False) as file:
            self._path = file.name
            weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
            for buffer in (memoryview(skeleton), *buffers):
                file.write(bytes(-file.tell() % _ALIGNMENT))
                self._spans.append(slice(file.tell(), file.tell() + buffer.nbytes))
                file.write(buffer)

    def __call__(self) -> object:
        with open(self._path, "rb") as file:
            whole = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        skeleton, *buffers = (whole[span] for span in self._spans)
        return pickle.loads(skeleton, buffers=buffers)


@dataclass(frozen=True)
class Local:
    """It takes a few shards at a time, so its memory does not grow with the data."""

    threads: int = 1

    def lazy(self, make: Callable[..., object], *inputs: Handle, site: str | None = None) -> Handle:
        return lambda: make(*(handle() for handle in inputs))

    def shared(self, work: Callable[..., T]) -> Callable[..., T]:
        return work

    def ask(self, work: Callable[[Any], T], handles: Sequence[Handle]) -> list[T]:
        if self.threads == 1 or len(handles) == 1:
            return [work(handle()) for handle in handles]
        pool = ThreadPoolExecutor(self.threads)
        try:
            tasks = [pool.submit(copy_context().run, self.lazy(work, x)) for x in handles]
            return [task.result() for task in tasks]
        finally:
            pool.shutdown(cancel_futures=True)

    def derive(self, calls: Sequence[Call]) -> tuple[list[Handle], list[Any]]:
        """One value is written to its file while the next is made, unless it is very large."""
        writing: list[Future[_OnDisk]] = []

        def keeping(both: tuple[object, T]) -> tuple[Handle, T]:
            kept, answer = both
            if kept is None:
                return None, answer
            skeleton, buffers = _taken_apart(kept)
            size = len(skeleton) + sum(buffer.nbytes for buffer in buffers)
            if _InMemory.used + size <= MOST_KEPT:
                return _InMemory(kept, size), answer
            if writing:
                writing[-1].result()  # values must not pile up in memory behind a slow disk
            writing.append(file := writer.submit(_OnDisk, skeleton, buffers))
            if size > MOST_KEPT:
                file.result()  # there is no room to hold it while the next is made
            return file, answer

        with ThreadPoolExecutor(1) as writer:
            results = self.ask(keeping, [self.lazy(*call) for call in calls])
        handles = [kept.result() if isinstance(kept, Future) else kept for kept, _ in results]
        return handles, [answer for _, answer in results]


@dataclass(frozen=True)
class _Box:
    """It tells Dask its true size, so that tasks go to the data and not the other way."""

    value: object
    answer: object
    size: int

    def __sizeof__(self) -> int:
        return self.size


@dataclass(frozen=True)
class _Remote:
    future: Any
    site: str | None  # the one worker that may hold it


@dataclass(frozen=True)
class Cluster:
    """Dask remembers how each value was made, and makes it again if its worker is lost."""

    client: Any

    def lazy(self, make: Callable[..., object], *inputs: Handle, site: str | None = None) -> Handle:
        site = site or next((x.site for x in inputs if x.site), None)
        only = {} if site is None else {"workers": [site], "allow_other_workers": False}
        futures = [x.future for x in inputs]
        return _Remote(self.client.submit(_Task(make), *futures, pure=False, **only), site)

    def computed(self, delayed: object) -> Handle:
        return _Remote(self.client.compute(delayed), None)

    def shared(self, work: Callable[..., T]) -> Callable[..., T]:
        """Dask would pickle it afresh for each task, and a design takes long to pickle."""
        return partial(_unpickled, cloudpickle.dumps(work))

    def ask(self, work: Callable[[Any], T], handles: Sequence[Handle]) -> list[T]:
        work = self.shared(work)
        return list(self.client.gather([self.lazy(work, handle).future for handle in handles]))

    def derive(self, calls: Sequence[Call]) -> tuple[list[Handle], list[Any]]:
        boxes = [self.lazy(partial(_boxed, work), *inputs) for work, *inputs in calls]
        opened = [self.client.submit(_opened, x.future, pure=False, workers=x.site) for x in boxes]
        results = self.client.gather(opened)
        kept = [box if is_kept else None for box, (is_kept, _) in zip(boxes, results, strict=True)]
        return kept, [answer for _, answer in results]


@dataclass(frozen=True)
class _Task:
    work: Callable[..., object]

    def __call__(self, *inputs: object) -> object:
        return self.work(*(x.value if isinstance(x, _Box) else x for x in inputs))


def _unpickled(work: bytes, *arguments: object) -> Any:
    return pickle.loads(work)(*arguments)


def _boxed(work: Callable[..., tuple[Any, object]], *values: object) -> _Box:
    kept, answer = work(*values)
    skeleton, buffers = _taken_apart(kept)
    return _Box(kept, answer, len(skeleton) + sum(buffer.nbytes for buffer in buffers))


def _opened(box: _Box) -> tuple[bool, object]:
    return box.value is not None, box.answer
