"""Trained models, checkpoints and compiled tables, as NumPy archives with no pickle.

The models are the checkpoints of training. The backward sweep saves each date's model as soon as it is fitted. After a
lost worker (see cluster/together.py and jobs/recovery.py), `stages.learn` asks `ModelFolder.finished` which are there.
The new sweep evaluates those to rebuild its labels, and fits only the rest, so only the fit that was under way is lost.
An archive needs no commit marker, as it is one file, written atomically, with checksums of its own.
"""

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
    """A folder with one archive for each metric and date, at `METRIC/DATE.npz`.

    Other long tasks keep their checkpoints in such a folder too, under a name and a number; see `load_or_compute`.
    """

    root: Location

    def save(self, name: str, date: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Save a model, unless a readable one is already there.

        A stalled driver's late model must not replace the one that was validated.
        """
        path = self._path(name, date)
        content = archive_bytes(arrays)
        if not path.create(bytes(content)) and not _is_sound(path):
            path.write_bytes(content)

    def load(self, name: str, date: int) -> dict[str, np.ndarray]:
        """Return a model's arrays. Raise `StoreError` if it is missing or damaged."""
        return read_archive(self._path(name, date), "model")

    def load_or_compute(
        self, name: str, number: int, compute: Callable[[], Mapping[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """Return a checkpoint's arrays, which are first computed and saved if they are missing or damaged."""
        with suppress(StoreError):
            return self.load(name, number)
        arrays = dict(compute())
        self.save(name, number, arrays)
        return arrays

    def remove(self, metric: str) -> None:
        (self.root / metric).remove_folder()

    def finished(self) -> frozenset[tuple[str, int]]:
        """Return the (metric, date) of every model that can be read."""
        files = [(name, file.removesuffix(".npz")) for name in self.root.names() for file in (self.root / name).names()]
        keys = [(name, int(stem)) for name, stem in files if stem.isdecimal()]
        return frozenset(key for key in keys if _is_sound(self._path(*key)))

    def _path(self, metric: str, date: int) -> Location:
        return self.root / metric / f"{date:05}.npz"


@dataclass(frozen=True)
class TableFolder:
    """A folder with one archive of compiled tables for each shard of the book."""

    root: Location

    def save(self, shard: int, tables: Tables) -> None:
        self._path(shard).write_bytes(archive_bytes(tables_to_arrays(tables)))

    def load(self, shard: int) -> Tables:
        return tables_from_arrays(read_archive(self._path(shard), "compiled shard"))

    def holds(self, shard: int) -> bool:
        """Return whether the shard's archive is there and can be read."""
        return _is_sound(self._path(shard))

    def _path(self, shard: int) -> Location:
        return self.root / f"{shard:05}.npz"


def archive_bytes(arrays: Mapping[str, np.ndarray]) -> memoryview:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getbuffer()


def read_archive(path: Location, kind: str) -> dict[str, np.ndarray]:
    """Return an archive's arrays. If it cannot be read, raise a `StoreError` that calls it a `kind`."""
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
