"""Zarr arrays written in blocks along their last dimension. A block counts only once its commit marker exists."""

from __future__ import annotations

import itertools
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import google_crc32c
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec

from cluster.errors import StoreError
from cluster.markers import Markers
from cluster.strict_store import StrictStore

if TYPE_CHECKING:
    import xarray

__all__ = ["ArraySpec", "BlockStore", "StoreError"]


@dataclass(frozen=True)
class ArraySpec:
    """Blocks split the last dimension, whose chunk size is the block size."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float32"
    attrs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < len(self.dims) == len(self.shape) == len(self.chunks) or min(self.chunks) < 1:
            raise ValueError(f"each dimension needs a name, a size and a positive chunk size: {self}")


class BlockStore:
    """A Zarr 3 group at `root`, with its commit markers in `markers`. Each block must have one writer at a time."""

    def __init__(self, root: Path, markers: Path) -> None:
        self.root = Path(root).resolve()
        self._markers = Markers(Path(markers).resolve())
        if self._markers.folder.is_relative_to(self.root):
            raise ValueError(f"the markers folder {markers} must lie outside the Zarr tree {root}")
        self._opened: dict[str, zarr.Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockStore, (self.root, self._markers.folder)

    def create(
        self, arrays: Mapping[str, ArraySpec], coords: Mapping[str, np.ndarray], attrs: Mapping[str, Any]
    ) -> None:
        """Create whatever does not exist yet. `coords` maps a dimension to its labels."""
        _check_dimensions(arrays, coords)
        group = zarr.open_group(self.root, mode="a", zarr_format=3, use_consolidated=False)
        for name, spec in arrays.items():
            _require_array(group, name, spec)
        for name, labels in coords.items():
            _require_coordinate(group, name, np.asarray(labels))
        group.attrs.update(attrs)
        with warnings.catch_warnings():
            # Not in the Zarr 3 specification, but xarray warns if it is absent and other readers ignore it.
            warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
            zarr.consolidate_metadata(group.store)

    def write_block(self, kind: str, start: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Write `[..., start:start + n]` of each array, then commit them, replacing the marker for (kind, start)."""
        if not arrays:
            raise ValueError("a block needs at least one array")
        targets = {name: self._array(name) for name in arrays}
        for name, target in targets.items():
            _check_block(name, target, start, arrays[name])
        self._markers.revoke(kind, start)
        for name, target in targets.items():
            for position, region in _chunks(target, _block_index(target, start)):
                self._write_chunk(target, position, arrays[name][region[:-1]])
        self._markers.commit(kind, start, list(arrays))

    def committed(self, kind: str) -> set[int]:
        return self._markers.starts(kind)

    def verify(self, kind: str, start: int) -> bool:
        """Whether the block is committed and all its chunks are present with good checksums."""
        names = self._markers.names(kind, start)
        try:
            for name in names:
                self._check_chunks(name, _block_index(self._array(name), start))
        except StoreError:
            return False
        return bool(names)

    def discard(self, kind: str) -> None:
        for start in self._markers.starts(kind):
            self._markers.revoke(kind, start)

    def read(self, name: str, *index: slice | int) -> np.ndarray:
        """Raises `StoreError` if a chunk is missing, damaged or not committed."""
        array = self._array(name)
        try:
            # One chunk at a time is decoded while still in cache, and its buffer is reused for the next.
            with zarr.config.set({"async.concurrency": 1}):
                return np.asarray(array[index])
        except ValueError:
            # Zarr does not say which chunk failed its checksum.
            self._check_chunks(name, index)
            raise

    def open_dataset(self) -> xarray.Dataset:
        """All the arrays, lazily. Loading a chunk that is missing, damaged or not committed raises."""
        import xarray

        if not (self.root / "zarr.json").exists():
            raise StoreError(f"there is no store at {self.root}")
        return xarray.open_zarr(StrictStore(self.root, self._markers), consolidated=True, zarr_format=3)

    def _write_chunk(self, array: zarr.Array, position: tuple[int, ...], values: np.ndarray) -> None:
        """Little-endian bytes and then their crc32c, as Zarr writes them, without its copies and thread hops."""
        dtype = array.dtype.newbyteorder("<")
        if values.shape == array.chunks:
            chunk = np.ascontiguousarray(values, dtype)
        else:
            chunk = np.full(array.chunks, array.fill_value, dtype)
            chunk[tuple(map(slice, values.shape))] = values
        content = chunk.reshape(-1).view(np.uint8)
        path = self.root.joinpath(array.path, "c", *map(str, position))
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            with draft.open("wb") as file:
                file.writelines([content.data, google_crc32c.value(content).to_bytes(4, "little")])
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _array(self, name: str) -> zarr.Array:
        if name not in self._opened:
            store = StrictStore(self.root, self._markers)
            try:
                self._opened[name] = zarr.open_array(store, path=name, mode="r", zarr_format=3)
            except FileNotFoundError as error:
                raise StoreError(f"there is no array {name!r} in {self.root}") from error
        return self._opened[name]

    def _check_chunks(self, name: str, index: Sequence[slice | int]) -> None:
        array = self._array(name)
        for position, region in _chunks(array, index):
            try:
                array[tuple(axis.start for axis in region)]  # one element is enough: the checksum covers the chunk
            except ValueError as error:
                key = "/".join([name, "c", *map(str, position)])
                raise StoreError(f"array {name!r}: chunk {key} in {self.root} is damaged") from error


def _check_dimensions(arrays: Mapping[str, ArraySpec], coords: Mapping[str, np.ndarray]) -> None:
    sizes = {}
    for name, labels in coords.items():
        if np.ndim(labels) != 1:
            raise ValueError(f"coordinate {name!r} must have one dimension")
        sizes[name] = len(labels)
    for name, spec in arrays.items():
        for dim, size in zip(spec.dims, spec.shape, strict=True):
            if sizes.setdefault(dim, size) != size:
                raise ValueError(f"dimension {dim!r} has size {size} in array {name!r} but {sizes[dim]} elsewhere")
    if clashes := arrays.keys() & sizes.keys():
        raise ValueError(f"an array cannot have the name of a dimension: {', '.join(sorted(clashes))}")


def _require_array(group: zarr.Group, name: str, spec: ArraySpec) -> zarr.Array:
    if name not in group:
        return group.create_array(
            name,
            shape=spec.shape,
            chunks=spec.chunks,
            dtype=spec.dtype,
            fill_value=np.nan if np.dtype(spec.dtype).kind == "f" else None,
            compressors=[Crc32cCodec()],
            dimension_names=spec.dims,
            attributes=spec.attrs,
        )
    array = zarr.open_array(group.store, path=name, mode="r+", zarr_format=3)
    found = (array.metadata.to_dict()["dimension_names"], array.shape, array.chunks, array.dtype)
    wanted = (tuple(spec.dims), tuple(spec.shape), tuple(spec.chunks), np.dtype(spec.dtype))
    if found != wanted:
        raise StoreError(f"array {name!r} exists with dimensions, shape, chunks and type {found}, not {wanted}")
    return array


def _require_coordinate(group: zarr.Group, name: str, labels: np.ndarray) -> None:
    if labels.dtype.kind in "UOT":
        dtype = "T"  # variable-length UTF-8, the only string type that Zarr 3 specifies
    elif labels.dtype.kind == "M":
        dtype = "datetime64[us]"  # xarray has no days, and nanoseconds end in 2262
    else:
        dtype = labels.dtype.name
    labels = labels.astype(dtype)
    array = _require_array(group, name, ArraySpec((name,), labels.shape, (max(len(labels), 1),), dtype))
    if not array.nchunks_initialized:
        array.with_config({"write_empty_chunks": True})[:] = labels
    elif not np.array_equal(np.asarray(array[:]), labels):
        raise StoreError(f"coordinate {name!r} exists with other labels")


def _check_block(name: str, array: zarr.Array, start: int, values: np.ndarray) -> None:
    length, block_size = array.shape[-1], array.chunks[-1]
    if start not in range(0, length, block_size):
        raise ValueError(f"array {name!r} has blocks of {block_size} up to {length}; none starts at {start}")
    shape = (*array.shape[:-1], min(block_size, length - start))
    if values.shape != shape:
        raise ValueError(f"block {start} of array {name!r} must have shape {shape}, not {values.shape}")


def _block_index(array: zarr.Array, start: int) -> list[slice]:
    return [slice(None)] * (array.ndim - 1) + [slice(start, start + array.chunks[-1])]


def _chunks(array: zarr.Array, index: Sequence[slice | int]) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """The grid position and the region of each chunk that `index` touches."""
    touched = []
    for axis, (length, chunk) in enumerate(zip(array.shape, array.chunks, strict=True)):
        chosen = range(length)[index[axis] if axis < len(index) else slice(None)]
        touched.append(sorted({i // chunk for i in chosen}) if isinstance(chosen, range) else [chosen // chunk])
    for position in itertools.product(*touched):
        yield position, tuple(slice(i * n, (i + 1) * n) for i, n in zip(position, array.chunks, strict=True))
