"""Reads and writes Zarr chunks directly, as Zarr's own reader and writer take twice the CPU.

A chunk's file holds its values as little-endian bytes, followed by their CRC-32C checksum.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import google_crc32c
import numpy as np

from .errors import StoreError
from .locations import Location

Position = tuple[int, ...]  # a chunk's index along each dimension


@dataclass(frozen=True)
class ChunkedArray:
    """One array of the store at `root`. It knows its chunks, but nothing of commit markers."""

    root: Location
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype

    @property
    def kind(self) -> str:
        """Return the name of the last dimension. Arrays of one kind are written in the same blocks."""
        return self.dims[-1]

    def write(self, position: Position, values: np.ndarray) -> None:
        """Replace one chunk. A chunk at the array's edge is padded with zeros to the full shape."""
        if values.shape == self.chunks:
            chunk = np.ascontiguousarray(values, self.dtype)
        else:
            chunk = np.zeros(self.chunks, self.dtype)
            chunk[tuple(map(slice, values.shape))] = values
        content = chunk.reshape(-1).view(np.uint8)
        (self.root / self.key(position)).write_bytes(content.data, _checksum(content))

    def read(self, position: Position) -> np.ndarray:
        """Return one chunk, with its padding. Raise `StoreError` if it is missing or fails its checksum."""
        try:
            stored = (self.root / self.key(position)).read_bytes()
        except FileNotFoundError:
            raise self.error(position, "is missing") from None
        content = np.frombuffer(stored, np.uint8)[:-4]
        if content.size != np.prod(self.chunks) * self.dtype.itemsize or _checksum(content) != stored[-4:]:
            raise self.error(position, "is damaged")
        return content.view(self.dtype).reshape(self.chunks)

    def pieces(self, ranges: Sequence[range]) -> Iterator[tuple[Position, tuple[slice, ...], tuple[slice, ...]]]:
        """Return an iterator over the chunks that overlap `ranges`, which has one range for each dimension.

        Each item holds the chunk's position, the overlap as slices of the chunk, and the overlap as slices of an array
        that covers just the ranges.
        """
        axes = []
        for wanted, size in zip(ranges, self.chunks, strict=True):
            numbers = range(wanted.start // size, -(-wanted.stop // size)) if wanted else ()
            overlaps = []
            for number in numbers:
                origin = number * size
                start = max(origin, wanted.start)
                stop = min(origin + size, wanted.stop)
                in_chunk = slice(start - origin, stop - origin)
                in_ranges = slice(start - wanted.start, stop - wanted.start)
                overlaps.append((number, in_chunk, in_ranges))
            axes.append(overlaps)
        return (tuple(zip(*piece, strict=True)) for piece in itertools.product(*axes))  # pyright: ignore[reportReturnType]

    def block(self, start: int, rows: Mapping[str, range]) -> list[range]:
        """Return each dimension's range in the block at `start`. `rows` narrows the dimensions that it names."""
        leading = (rows.get(dim, range(size)) for dim, size in zip(self.dims[:-1], self.shape, strict=False))
        return [*leading, range(start, min(start + self.chunks[-1], self.shape[-1]))]

    def key(self, position: Position) -> str:
        return "/".join([self.name, "c", *map(str, position)])

    def error(self, position: Position, problem: str) -> StoreError:
        return StoreError(f"array {self.name!r}: chunk {self.key(position)} in {self.root} {problem}")


def _checksum(content: np.ndarray) -> bytes:
    return google_crc32c.value(content).to_bytes(4, "little")
