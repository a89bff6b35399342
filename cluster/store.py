"""Zarr arrays written in blocks along their last dimension. A block counts only once its commit marker exists.

The marker is what makes a lost worker harmless. A writer stores a block's chunks first, each atomically and with a
checksum, and the marker last. If it dies in between, the block has no marker, and readers raise `StoreError` rather
than return part of it. `scheduling` gives the task to another worker. A task that is run again, there or by
jobs/recovery.py, asks `BlockStore.holds` or `BlockStore.verify` whether its work is already stored, and if so skips it.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .chunks import ChunkedArray, Position
from .errors import StoreError
from .locations import Location
from .metadata import UNREADABLE, ArraySpec, array_from_metadata, write_metadata

if TYPE_CHECKING:
    import xarray

__all__ = ["ArraySpec", "BlockStore", "StoreError"]


class BlockStore:
    """A Zarr 3 group at `root`. Arrays with the same last dimension are of one kind, and share their blocks.

    `markers/KIND/START.json` commits a block. A block's content must depend on nothing but its place: two writers
    may then race, since each chunk is replaced whole.
    """

    def __init__(self, root: Location, markers: Location) -> None:
        self.root = root
        self._markers = markers
        self._arrays: dict[str, ChunkedArray] = {}

    def create(
        self, arrays: Mapping[str, ArraySpec], coords: Mapping[str, np.ndarray], attrs: Mapping[str, Any]
    ) -> None:
        """Create the store, or restore any metadata that it has lost. `coords` maps a dimension to its labels."""
        write_metadata(self.root, arrays, coords, attrs)

    def write_block(self, start: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Write `[..., start:start + n]` of every array of one kind, then commit them."""
        targets = [self.array(name) for name in arrays]
        if len({target.kind for target in targets}) != 1:
            raise ValueError("a block needs arrays that share their last dimension")
        for target in targets:
            _check_block(target, start, arrays[target.name], {})
        for name, values in arrays.items():
            self.write(name, start, values, {})
        self.commit(start, list(arrays))

    def write(self, name: str, start: int, values: np.ndarray, rows: Mapping[str, range]) -> None:
        """Write part of a block, which cannot be read until the block is committed.

        `rows` narrows the dimensions that it names, and must cover whole chunks.
        """
        array = self.array(name)
        _check_block(array, start, values, rows)
        for position, _, place in array.pieces(array.block(start, rows)):
            array.write(position, values[place])

    def holds(self, name: str, start: int, rows: Mapping[str, range]) -> bool:
        """Return whether this part of a block is present with good checksums, committed or not."""
        try:
            array = self.array(name)
            for position, _, _ in array.pieces(array.block(start, rows)):
                array.read(position)
        except StoreError:
            return False
        return True

    def commit(self, start: int, names: list[str]) -> None:
        """Write the commit marker, which declares a block of these arrays to be whole. They must be of one kind."""
        self._marker(self.array(names[0]).kind, start).write_bytes(json.dumps(names).encode())

    def committed(self, kind: str) -> set[int]:
        """Return the start of every block of this kind that has a commit marker."""
        stems = (name.removesuffix(".json") for name in (self._markers / kind).names())
        return {int(stem) for stem in stems if stem.isdecimal()}

    def verify(self, kind: str, start: int) -> bool:
        """Return whether the block is committed and all its chunks are present with good checksums."""
        try:
            return all(self.holds(name, start, {}) for name in json.loads(self._marker(kind, start).read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return False

    def discard(self, kind: str) -> None:
        """Remove the commit markers of every block of this kind. The chunks stay, but can no longer be read."""
        for start in self.committed(kind):
            self._marker(kind, start).unlink()

    def empty(self) -> None:
        """Remove every block, committed or not. The metadata and the coordinates stay."""
        self._markers.remove_folder()
        for name in self.root.names():
            if name != "zarr.json" and self.array(name).kind != name:
                (self.root / name / "c").remove_folder()

    def read(self, name: str, *index: slice | int) -> np.ndarray:
        """Return `array[index]`. Raise `StoreError` if a chunk of it is missing, damaged or not committed."""
        array = self.array(name)
        # An integer index gives an integer here, and its dimension is dropped at the end.
        chosen = [range(size)[index[k] if k < len(index) else slice(None)] for k, size in enumerate(array.shape)]
        ranges = [axis if isinstance(axis, range) else range(axis, axis + 1) for axis in chosen]
        if any(axis.step != 1 for axis in ranges):
            raise ValueError("slices must have no step")
        out = np.empty([len(axis) for axis in ranges], array.dtype)
        pieces = list(array.pieces(ranges))
        self.require_committed(array, (position for position, _, _ in pieces))
        for position, part, place in pieces:
            out[place] = array.read(position)[part]
        return out.reshape([len(axis) for axis in chosen if isinstance(axis, range)])

    def require_committed(self, array: ChunkedArray, positions: Iterable[Position]) -> None:
        """Raise `StoreError` if any of these chunks belongs to a block that has no commit marker."""
        committed = self.committed(array.kind)
        for position in positions:
            if position[-1] * array.chunks[-1] not in committed:
                raise array.error(position, "belongs to a block that is not committed")

    def open_dataset(self) -> xarray.Dataset:
        """Return all the arrays as a lazy dataset. Loading a chunk that is missing, damaged or not committed raises."""
        import xarray

        from .strict_store import StrictStore

        if not (self.root / "zarr.json").exists():
            raise StoreError(f"there is no store at {self.root}")
        try:
            with self.root.guarded():
                return xarray.open_zarr(StrictStore(self), consolidated=True, zarr_format=3)
        except UNREADABLE as error:
            raise StoreError(f"the description of the store at {self.root} is damaged") from error

    def array(self, name: str) -> ChunkedArray:
        if name not in self._arrays:
            self._arrays[name] = array_from_metadata(self.root, name)
        return self._arrays[name]

    def _marker(self, kind: str, start: int) -> Location:
        return self._markers / kind / f"{start}.json"


def _check_block(array: ChunkedArray, start: int, values: np.ndarray, rows: Mapping[str, range]) -> None:
    """Raise `ValueError` unless `values` fills whole chunks of the block at `start`."""
    length = array.shape[-1]
    block_size = array.chunks[-1]
    if start not in range(0, length, block_size):
        raise ValueError(f"array {array.name!r} has blocks of {block_size} up to {length}; none starts at {start}")
    ranges = array.block(start, rows)
    for written, size, chunk in zip(ranges, array.shape, array.chunks, strict=True):
        if written.start % chunk or (written.stop % chunk and written.stop != size):
            raise ValueError(f"array {array.name!r} has chunks of {chunk}; {written} would write part of one")
    shape = tuple(map(len, ranges))
    if values.shape != shape:
        raise ValueError(f"block {start} of array {array.name!r} must have shape {shape}, not {values.shape}")
