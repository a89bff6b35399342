"""Trained models and compiled tables, as NumPy archives with no pickle. They are also the checkpoints."""

import io
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from xva_cluster._cluster.errors import StoreError
from xva_cluster._cluster.locations import Location
from xva_cluster._xva.exposure.compiled_book import Tables, tables_from_arrays, tables_to_arrays


@dataclass(frozen=True)
class ModelFolder:
    """One archive per metric and date."""

    root: Location

    def save(self, metric: str, date: int, arrays: Mapping[str, np.ndarray]) -> None:
        """A sound model is never replaced: a stalled driver's late one would not be the one that was validated."""
        path = self._path(metric, date)
        content = archive_bytes(arrays)
        if not path.create(bytes(content)) and not _is_sound(path):
            path.write_bytes(content)

    def load(self, metric: str, date: int) -> dict[str, np.ndarray]:
        return read_archive(self._path(metric, date), "model")

    def kept(self, name: str, number: int, compute: Callable[[], Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """The archive, which is computed and saved first if it is missing or damaged."""
        with suppress(StoreError):
            return self.load(name, number)
        self.save(name, number, arrays := dict(compute()))
        return arrays

    def remove(self, metric: str) -> None:
        (self.root / metric).remove_folder()

    def finished(self) -> frozenset[tuple[str, int]]:
        """The (metric, date) of every model that can be read."""
        files = [(name, file.removesuffix(".npz")) for name in self.root.names() for file in (self.root / name).names()]
        found = [(name, int(stem)) for name, stem in files if stem.isdecimal()]
        return frozenset(key for key in found if _is_sound(self._path(*key)))

    def _path(self, metric: str, date: int) -> Location:
        return self.root / metric / f"{date:05}.npz"


@dataclass(frozen=True)
class TableFolder:
    """One archive per shard of the book."""

    root: Location

    def save(self, shard: int, tables: Tables) -> None:
        self._path(shard).write_bytes(archive_bytes(tables_to_arrays(tables)))

    def load(self, shard: int) -> Tables:
        return tables_from_arrays(read_archive(self._path(shard), "compiled shard"))

    def holds(self, shard: int) -> bool:
        return _is_sound(self._path(shard))

    def _path(self, shard: int) -> Location:
        return self.root / f"{shard:05}.npz"


def archive_bytes(arrays: Mapping[str, np.ndarray]) -> memoryview:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getbuffer()


def read_archive(path: Location, kind: str) -> dict[str, np.ndarray]:
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise StoreError(f"the {kind} {path} is missing or damaged") from error


def _is_sound(path: Location) -> bool:
    try:
        read_archive(path, "archive")
    except StoreError:
        return False
    return True
