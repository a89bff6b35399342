"""Zarr arrays written in blocks along their last dimension. A block counts only once its commit marker exists."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from xva_cluster._cluster.chunks import ChunkedArray, Position
from xva_cluster._cluster.errors import StoreError
from xva_cluster._cluster.locations import Location, guarded

if TYPE_CHECKING:
    import xarray
    import zarr

__all__ = ["ArraySpec", "BlockStore", "StoreError"]

_UNREADABLE = (ValueError, KeyError, TypeError)  # what parsing damaged metadata raises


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
    """A Zarr 3 group at `root`. Arrays with the same last dimension are of one kind, and share their blocks.

    `markers/KIND/START.json` commits a block. A block's content must depend on nothing but its place: two writers
    may then race, since each chunk is replaced whole.
    """

    def __init__(self, root: Location, markers: Location) -> None:
        self.root, self._markers = root, markers
        self._arrays: dict[str, ChunkedArray] = {}

    def create(
        self, arrays: Mapping[str, ArraySpec], coords: Mapping[str, np.ndarray], attrs: Mapping[str, Any]
    ) -> None:
        """Create whatever does not exist yet, or cannot be read. `coords` maps a dimension to its labels."""
        import zarr

        _check_dimensions(arrays, coords)
        for node in (self.root, *(self.root / name for name in [*arrays, *coords])):
            _remove_if_damaged(node / "zarr.json")
        with guarded(self.root), warnings.catch_warnings():
            group = zarr.open_group(self.root.zarr_store(False), mode="a", zarr_format=3, use_consolidated=False)
            for name, spec in arrays.items():
                _require_array(group, name, spec)
            for name, labels in coords.items():
                _require_coordinate(group, name, np.asarray(labels))
            group.attrs.update(attrs)
            # Not in the Zarr 3 specification, but xarray warns if it is absent and other readers ignore it.
            warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
            zarr.consolidate_metadata(group.store)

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
        """Write part of a block: whole chunks, at these `rows` of some dimensions. It counts once it is committed."""
        array = self.array(name)
        _check_block(array, start, values, rows)
        for position, _, place in array.pieces(array.block(start, rows)):
            array.write(position, values[place])

    def holds(self, name: str, start: int, rows: Mapping[str, range]) -> bool:
        """Whether this part of a block is present with good checksums, committed or not."""
        try:
            array = self.array(name)
            for position, _, _ in array.pieces(array.block(start, rows)):
                array.read(position)
        except StoreError:
            return False
        return True

    def commit(self, start: int, names: list[str]) -> None:
        """Declare a block of these arrays, which are of one kind, to be whole."""
        self._marker(self.array(names[0]).kind, start).write_bytes(json.dumps(names).encode())

    def committed(self, kind: str) -> set[int]:
        stems = (name.removesuffix(".json") for name in (self._markers / kind).names())
        return {int(stem) for stem in stems if stem.isdecimal()}

    def verify(self, kind: str, start: int) -> bool:
        """Whether the block is committed and all its chunks are present with good checksums."""
        try:
            return all(self.holds(name, start, {}) for name in json.loads(self._marker(kind, start).read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return False

    def discard(self, kind: str) -> None:
        for start in self.committed(kind):
            self._marker(kind, start).unlink()

    def empty(self) -> None:
        """Remove every block, committed or not. The descriptions and coordinates stay."""
        self._markers.remove_folder()
        for name in self.root.names():
            if name != "zarr.json" and self.array(name).kind != name:
                (self.root / name / "c").remove_folder()

    def read(self, name: str, *index: slice | int) -> np.ndarray:
        """Raises `StoreError` if a chunk is missing, damaged or not committed."""
        array = self.array(name)
        chosen = [range(size)[index[k] if k < len(index) else slice(None)] for k, size in enumerate(array.shape)]
        ranges = [axis if isinstance(axis, range) else range(axis, axis + 1) for axis in chosen]
        if any(axis.step != 1 for axis in ranges):
            raise ValueError("slices must have no step")
        out, pieces = np.empty([len(axis) for axis in ranges], array.dtype), list(array.pieces(ranges))
        self.require_committed(array, (position for position, _, _ in pieces))
        for position, part, place in pieces:
            out[place] = array.read(position)[part]
        return out.reshape([len(axis) for axis in chosen if isinstance(axis, range)])

    def require_committed(self, array: ChunkedArray, positions: Iterable[Position]) -> None:
        committed = self.committed(array.kind)
        for position in positions:
            if position[-1] * array.chunks[-1] not in committed:
                raise array.error(position, "belongs to a block that is not committed")

    def open_dataset(self) -> xarray.Dataset:
        """All the arrays, lazily. Loading a chunk that is missing, damaged or not committed raises."""
        import xarray

        from xva_cluster._cluster.strict_store import StrictStore

        if not (self.root / "zarr.json").exists():
            raise StoreError(f"there is no store at {self.root}")
        try:
            with guarded(self.root):
                return xarray.open_zarr(StrictStore(self), consolidated=True, zarr_format=3)
        except _UNREADABLE as error:
            raise StoreError(f"the description of the store at {self.root} is damaged") from error

    def array(self, name: str) -> ChunkedArray:
        if name not in self._arrays:
            try:
                metadata = json.loads((self.root / name / "zarr.json").read_bytes())
                dims, chunks = (
                    tuple(metadata["dimension_names"]),
                    metadata["chunk_grid"]["configuration"]["chunk_shape"],
                )
                dtype = np.dtype("u1" if dims[-1] == name else metadata["data_type"]).newbyteorder("<")
                self._arrays[name] = ChunkedArray(self.root, name, dims, tuple(metadata["shape"]), tuple(chunks), dtype)
            except FileNotFoundError as error:
                raise StoreError(f"there is no array {name!r} in {self.root}") from error
            except _UNREADABLE as error:
                raise StoreError(f"the description of array {name!r} in {self.root} is damaged") from error
        return self._arrays[name]

    def _marker(self, kind: str, start: int) -> Location:
        return self._markers / kind / f"{start}.json"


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


def _remove_if_damaged(description: Location) -> None:
    """The chunks stay, and are valid again once it has been written anew."""
    from zarr.core.group import GroupMetadata
    from zarr.core.metadata import ArrayV3Metadata

    try:
        metadata = json.loads(description.read_bytes())
        (GroupMetadata if metadata["node_type"] == "group" else ArrayV3Metadata).from_dict(metadata)
    except FileNotFoundError:
        pass
    except (*_UNREADABLE, AssertionError):
        description.unlink()


def _require_array(group: zarr.Group, name: str, spec: ArraySpec) -> zarr.Array:
    import zarr
    from zarr.codecs import Crc32cCodec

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
        raise StoreError(
            f"array {name!r} exists with dimensions, shape, chunks and type {found}, not {wanted}; "
            f"delete {name}/zarr.json from the store"
        )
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
    try:
        stored = np.asarray(array[:]) if array.nchunks_initialized else None
    except ValueError:  # a bad checksum
        stored = None
    if stored is None:
        array.with_config({"write_empty_chunks": True})[:] = labels
    elif not np.array_equal(stored, labels):
        raise StoreError(f"coordinate {name!r} exists with other labels")


def _check_block(array: ChunkedArray, start: int, values: np.ndarray, rows: Mapping[str, range]) -> None:
    length, block_size = array.shape[-1], array.chunks[-1]
    if start not in range(0, length, block_size):
        raise ValueError(f"array {array.name!r} has blocks of {block_size} up to {length}; none starts at {start}")
    ranges = array.block(start, rows)
    for own, size, chunk in zip(ranges, array.shape, array.chunks, strict=True):
        if own.start % chunk or (own.stop % chunk and own.stop != size):
            raise ValueError(f"array {array.name!r} has chunks of {chunk}; {own} would write part of one")
    if values.shape != (shape := tuple(map(len, ranges))):
        raise ValueError(f"block {start} of array {array.name!r} must have shape {shape}, not {values.shape}")
