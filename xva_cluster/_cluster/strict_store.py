"""A read-only Zarr store that refuses absent and uncommitted chunks, which Zarr would read as the fill value."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

if TYPE_CHECKING:
    from xva_cluster._cluster.store import BlockStore


class StrictStore(WrapperStore[Store]):
    def __init__(self, blocks: BlockStore) -> None:
        super().__init__(blocks.root.zarr_reader())
        self._blocks = blocks

    def _with_store(self, store: Store) -> Self:
        return type(self)(self._blocks)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        name, is_chunk, numbers = key.partition("/c/")
        value = await super().get(key, prototype, byte_range)
        if is_chunk:
            array, position = self._blocks.array(name), tuple(map(int, numbers.split("/")))
            if array.kind != name:  # a coordinate is written with the store, not in blocks
                self._blocks.require_committed(array, [position])
            if value is None:
                raise array.error(position, "is missing")
        return value
