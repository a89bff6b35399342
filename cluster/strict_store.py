"""A read-only Zarr store that refuses absent and uncommitted chunks, which Zarr would read as the fill value."""

from collections.abc import Iterable
from typing import Protocol, Self

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from .chunks import ChunkedArray, Position
from .locations import Location


class CommittedBlocks(Protocol):
    """The part of a `BlockStore` that knows which chunks may be read."""

    root: Location

    def array(self, name: str) -> ChunkedArray: ...

    def require_committed(self, array: ChunkedArray, positions: Iterable[Position]) -> None: ...


class StrictStore(WrapperStore[Store]):
    """The Zarr store through which xarray reads a `BlockStore`."""

    def __init__(self, blocks: CommittedBlocks) -> None:
        super().__init__(blocks.root.zarr_reader())
        self._blocks = blocks

    def _with_store(self, store: Store) -> Self:
        return type(self)(self._blocks)

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        name, is_chunk, numbers = key.partition("/c/")
        value = await super().get(key, prototype, byte_range)
        if is_chunk:
            array = self._blocks.array(name)
            position = tuple(map(int, numbers.split("/")))
            if array.kind != name:  # a coordinate is written with the store, not in blocks
                self._blocks.require_committed(array, [position])
            if value is None:
                raise array.error(position, "is missing")
        return value
