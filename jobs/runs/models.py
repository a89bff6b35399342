"""Trained models: one NumPy archive per metric and date, with no pickle. They are also the checkpoints."""

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cluster.errors import StoreError
from cluster.locations import Location


@dataclass(frozen=True)
class ModelFolder:
    root: Location

    def save(self, metric: str, date: int, arrays: Mapping[str, np.ndarray]) -> None:
        """A sound model is never replaced: a stalled driver's late one would not be the one that was validated."""
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        path = self._path(metric, date)
        if not path.create(buffer.getvalue()) and not self._is_sound(metric, date):
            path.write_bytes(buffer.getbuffer())

    def load(self, metric: str, date: int) -> dict[str, np.ndarray]:
        path = self._path(metric, date)
        try:
            with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
                return dict(archive)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise StoreError(f"the model {path} is missing or damaged") from error

    def finished(self) -> frozenset[tuple[str, int]]:
        """The (metric, date) of every model that can be read."""
        files = [(name, file.removesuffix(".npz")) for name in self.root.names() for file in (self.root / name).names()]
        found = [(name, int(stem)) for name, stem in files if stem.isdecimal()]
        return frozenset(key for key in found if self._is_sound(*key))

    def _is_sound(self, metric: str, date: int) -> bool:
        try:
            self.load(metric, date)
        except StoreError:
            return False
        return True

    def _path(self, metric: str, date: int) -> Location:
        return self.root / metric / f"{date:05}.npz"
