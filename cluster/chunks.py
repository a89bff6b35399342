"""One Zarr chunk: little-endian bytes, then their crc32c. Zarr's own reader and writer take twice the CPU."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import google_crc32c
import numpy as np

from .errors import StoreError
from .locations import Location

Position = tuple[int, ...]


@dataclass(frozen=True)
class ChunkedArray:
    root: Location
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype

    @property
    def kind(self) -> str:
        return self.dims[-1]

    def write(self, position: Position, values: np.ndarray) -> None:
        if values.shape == self.chunks:
            chunk = np.ascontiguousarray(values, self.dtype)
        else:
            chunk = np.zeros(self.chunks, self.dtype)
            chunk[tuple(map(slice, values.shape))] = values
        content = chunk.reshape(-1).view(np.uint8)
        (self.root / self.key(position)).write_bytes(content.data, _checksum(content))

    def read(self, position: Position) -> np.ndarray:
        try:
            stored = (self.root / self.key(position)).read_bytes()
        except FileNotFoundError:
            raise self.error(position, "is missing") from None
        content = np.frombuffer(stored, np.uint8)[:-4]
        if content.size != np.prod(self.chunks) * self.dtype.itemsize or _checksum(content) != stored[-4:]:
            raise self.error(position, "is damaged")
        return content.view(self.dtype).reshape(self.chunks)

    def pieces(self, ranges: Sequence[range]) -> Iterator[tuple[Position, tuple[slice, ...], tuple[slice, ...]]]:
        """For each chunk that the ranges touch: its position, the part of it, and that part's place in the ranges."""
        axes = []
        for wanted, size in zip(ranges, self.chunks, strict=True):
            numbers = range(wanted.start // size, -(-wanted.stop // size)) if wanted else ()
            ends = [(k, max(k * size, wanted.start), min(k * size + size, wanted.stop)) for k in numbers]
            axes.append(
                [(k, slice(a - k * size, b - k * size), slice(a - wanted.start, b - wanted.start)) for k, a, b in ends]
            )
        return (tuple(zip(*piece, strict=True)) for piece in itertools.product(*axes))

    def block(self, start: int, rows: Mapping[str, range]) -> list[range]:
        leading = (rows.get(dim, range(size)) for dim, size in zip(self.dims[:-1], self.shape, strict=False))
        return [*leading, range(start, min(start + self.chunks[-1], self.shape[-1]))]

    def key(self, position: Position) -> str:
        return "/".join([self.name, "c", *map(str, position)])

    def error(self, position: Position, problem: str) -> StoreError:
        return StoreError(f"array {self.name!r}: chunk {self.key(position)} in {self.root} {problem}")


def _checksum(content: np.ndarray) -> bytes:
    return google_crc32c.value(content).to_bytes(4, "little")
