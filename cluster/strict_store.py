"""A read-only Zarr store that refuses absent and uncommitted chunks, which Zarr would read as the fill value."""

import json
from pathlib import Path
from typing import Self

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore, WrapperStore

from cluster.errors import StoreError
from cluster.markers import Markers


class StrictStore(WrapperStore[LocalStore]):
    def __init__(self, root: Path, markers: Markers) -> None:
        super().__init__(LocalStore(root, read_only=True))
        self._root = root
        self._markers = markers
        self._block_sizes: dict[str, int | None] = {}

    def _with_store(self, store: LocalStore) -> Self:
        return type(self)(store.root, self._markers)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        name, is_chunk, position = key.partition("/c/")
        if is_chunk and (block_size := self._block_size(name)):
            start = int(position.rpartition("/")[2]) * block_size
            if not self._markers.covers(name, start):
                raise StoreError(f"array {name!r}: chunk {key} belongs to block {start}, which is not committed")
        value = await super().get(key, prototype, byte_range)
        if is_chunk and value is None:
            raise StoreError(f"array {name!r}: chunk {key} is missing from {self._root}")
        return value

    def _block_size(self, name: str) -> int | None:
        """`None` for a coordinate, which is written with the store and not in blocks."""
        if name not in self._block_sizes:
            metadata = json.loads((self._root / name / "zarr.json").read_bytes())
            is_coordinate = metadata["dimension_names"] == [name]
            chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
            self._block_sizes[name] = None if is_coordinate else chunks[-1]
        return self._block_sizes[name]
