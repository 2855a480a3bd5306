"""Data that lie in parts, and their arrangement into *shards*: frames of whole subjects."""

import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam.data.columns import column_of
from pymsmgam.data.persons import PERSON
from pymsmgam.data.workers import Cluster, Handle, Workers
from pymsmgam.errors import DataError, ModelError, listing

Paths = str | PathLike[str] | Iterable[str | PathLike[str]]
ROWS_PER_SHARD = 500_000  # where the files leave a choice


@dataclass(frozen=True)
class Shards:
    """One of the first three is given. Nothing is read until `frames` is called."""

    dask: Any = None  # a DataFrame
    fragments: tuple[Any, ...] = ()  # of Parquet files, each with the folder's schema
    sites: tuple[tuple[str, str], ...] = ()  # the name of a worker, and the path of its file
    client: Any = None  # that a fit was given, and that its checks use again

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"client": None}

    @classmethod
    def of(cls, frame: object) -> "Shards | None":
        if isinstance(frame, Shards):
            return frame
        is_dask = hasattr(frame, "to_delayed") and hasattr(type(frame), "npartitions")
        return cls(dask=frame) if is_dask else None

    @classmethod
    def of_parquet(cls, path: Paths) -> "Shards":
        try:
            import pyarrow
            from pyarrow import dataset
        except ImportError:
            raise DataError("Parquet files need pyarrow: pip install 'pymsmgam[dask]'") from None
        paths = fspath(path) if isinstance(path, str | PathLike) else [fspath(x) for x in path]
        try:
            folder = dataset.dataset(paths, format="parquet", partitioning="hive")
            files = list(folder.get_fragments())
            schemas = [*(file.physical_schema for file in files), folder.schema]
            schema = pyarrow.unify_schemas(schemas, promote_options="permissive")
        except (OSError, pyarrow.ArrowException) as error:
            raise DataError(
                f"Cannot read {path} as Parquet ({error}). Give a file, a list of files, or a "
                "folder that holds no other kind, with the same types of column in each."
            ) from None
        if not files:
            raise DataError(f"There is no Parquet file in {path}.")
        return cls(fragments=tuple((part, schema) for file in files for part in _in_parts(file)))

    @classmethod
    def of_sites(cls, files: Mapping[str, str | PathLike[str]]) -> "Shards":
        if not isinstance(files, Mapping) or not files:
            raise DataError(
                "files must map the name of each site's worker to the path of its file."
            )
        return cls(sites=tuple((name, fspath(path)) for name, path in files.items()))

    def on(self, client: object) -> "Shards":
        return replace(self, client=client)

    def parts(self, workers: Workers, columns: Sequence[str]) -> list[Handle]:
        """As they lie, with those of some columns that they have."""
        if self.sites:
            _require_workers(workers, [name for name, _ in self.sites])
            return [
                workers.lazy(partial(_from_file, path, columns), site=name)
                for name, path in self.sites
            ]
        if self.dask is None:
            return [workers.lazy(partial(_from_fragment, x, y, columns)) for x, y in self.fragments]
        parts = self.dask[[name for name in self.dask.columns if name in columns]].to_delayed()
        if isinstance(workers, Cluster):
            return [workers.computed(part) for part in parts]
        return [workers.lazy(part.compute) for part in parts]

    def names(self) -> list[str] | None:
        """Of the columns, where they are known without asking a worker."""
        if self.sites:
            return None
        return list(self.fragments[0][1].names if self.dask is None else self.dask.columns)

    def frames(
        self, workers: Workers, subject: str, columns: Sequence[str]
    ) -> tuple[list[Handle], int]:
        """The shards, and how many rows they have in all. Each site's subjects are its own."""
        key = PERSON if PERSON in (self.names() or ()) else subject
        if self.sites:
            parts = self.parts(workers, columns)
            return parts, sum(workers.ask(len, parts))
        spans = workers.ask(partial(_span, key), self.parts(workers, [key]))
        parts = self.parts(workers, [key, *columns])
        if not (total := sum(rows for rows, _ in spans)):
            raise DataError("There are no intervals: the data have no rows.")
        held = [(ends, part) for (rows, ends), part in zip(spans, parts, strict=True) if rows]
        try:
            held.sort(key=itemgetter(0))
            in_order = all(a[1] <= b[0] for (a, _), (b, _) in pairwise(held))
        except TypeError:  # the labels have no order
            in_order = False
        if in_order:
            return _joined_at_ends(workers, key, held), total
        return _shuffled(workers, key, [part for _, part in held]), total


def _in_parts(file: Any) -> list[Any]:
    """Runs of its row groups."""
    sizes = np.array([group.num_rows for group in file.row_groups], dtype=np.int64)
    part = (np.cumsum(sizes) - sizes) // ROWS_PER_SHARD
    return [file.subset(row_group_ids=np.flatnonzero(part == k).tolist()) for k in np.unique(part)]


def _from_fragment(fragment: Any, schema: Any, columns: Sequence[str]) -> pd.DataFrame:
    chosen = [name for name in schema.names if name in columns]
    return fragment.to_table(schema=schema, columns=chosen, use_threads=False).to_pandas()


def _from_file(path: str, columns: Sequence[str]) -> pd.DataFrame:
    if not Path(path).exists():
        raise DataError(f"The site's worker has no file {path}.")
    frame = pd.read_csv(path) if path.lower().endswith(".csv") else pd.read_parquet(path)
    return frame[[name for name in frame.columns if name in columns]]


def _require_workers(workers: Workers, names: list[str]) -> None:
    """A task that waits for an absent worker would wait for ever."""
    if not isinstance(workers, Cluster):
        raise ModelError("Each site's file is read by its own worker, so pass client=.")
    present = workers.client.run(lambda dask_worker: dask_worker.name)
    if absent := [name for name in names if name not in {*present, *present.values()}]:
        raise ModelError(
            f"The cluster has no worker {listing(absent)}. It has {listing(present.values())}."
        )


def _labels(frame: pd.DataFrame, key: str) -> pd.Series:
    column = column_of(frame, key, "subject=")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(object)
    return column


def _span(key: str, frame: pd.DataFrame) -> tuple[int, Any]:
    """The number of rows, and the least and the greatest label; None if there are no such."""
    labels = _labels(frame, key).dropna()
    try:
        return len(frame), (labels.min(), labels.max()) if len(labels) else None
    except TypeError:
        return len(frame), None


def _joined_at_ends(workers: Workers, key: str, held: list[tuple[Any, Handle]]) -> list[Handle]:
    """In sorted data only the subjects at the ends can lie in two parts. They go to the first."""
    shards = []
    for k, (ends, part) in enumerate(held):
        given_up = [ends[0]] if k and held[k - 1][0][1] == ends[0] else []
        rest = [
            workers.lazy(partial(_rows_of, key, ends[1]), later)
            for others, later in held[k + 1 :]
            if others[0] == ends[1] and ends[1] not in given_up
        ]
        shards.append(workers.lazy(partial(_completed, key, given_up), part, *rest))
    return shards


def _rows_of(key: str, label: object, frame: pd.DataFrame) -> pd.DataFrame:
    return frame[_labels(frame, key).isin([label]).to_numpy()]


def _completed(key: str, given_up: list[Any], frame: pd.DataFrame, *rest: pd.DataFrame) -> Any:
    if given_up:
        frame = frame[~_labels(frame, key).isin(given_up).to_numpy()]
    return stacked([frame, *rest])


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    some = [frame for frame in frames if len(frame)] or frames[:1]
    return some[0] if len(some) == 1 else pd.concat(some, ignore_index=True)


def _shuffled(workers: Workers, key: str, parts: list[Handle]) -> list[Handle]:
    """Each subject goes to the shard that a hash of their label names."""
    dealt, _ = workers.derive([(partial(_dealt, key, len(parts)), part) for part in parts])
    return [
        workers.lazy(_gathered, *(workers.lazy(itemgetter(k), hands) for hands in dealt))
        for k in range(len(parts))
    ]


def _gathered(*hands: Any) -> pd.DataFrame:
    return stacked(list(map(pickle.loads, hands)))


def _dealt(key: str, count: int, frame: pd.DataFrame) -> tuple[list[Any], None]:
    """The rows for each shard, as bytes, so that one shard's can be read without the others."""
    codes, labels = pd.factorize(_labels(frame, key))
    numeric = pd.api.types.infer_dtype(labels) in ("integer", "floating", "mixed-integer-float")
    values = np.asarray(labels, dtype=float) + 0 if numeric else np.asarray(labels.map(str), object)
    shard = np.append(pd.util.hash_array(values) % count, 0).astype(np.intp)[codes]
    order = np.argsort(shard, kind="stable")
    hands = np.split(order, np.searchsorted(shard[order], np.arange(1, count)))
    return [np.frombuffer(pickle.dumps(frame.iloc[rows]), np.uint8) for rows in hands], None
