"""A store's Zarr metadata: the `zarr.json` files that give its arrays' shapes and types, and its coordinates."""

from __future__ import annotations

import json
import warnings
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .chunks import ChunkedArray
from .errors import StoreError
from .locations import Location

if TYPE_CHECKING:
    import zarr

UNREADABLE = (ValueError, KeyError, TypeError)  # what parsing damaged metadata raises


@dataclass(frozen=True)
class ArraySpec:
    """The layout of one array. Blocks split the last dimension, whose chunk size is the block size."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float32"
    attrs: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < len(self.dims) == len(self.shape) == len(self.chunks) or min(self.chunks) < 1:
            raise ValueError(f"each dimension needs a name, a size and a positive chunk size: {self}")


def write_metadata(
    root: Location, arrays: Mapping[str, ArraySpec], coords: Mapping[str, np.ndarray], attrs: Mapping[str, Any]
) -> None:
    """Create the store, or restore any metadata that it has lost. Raise `StoreError` if it holds other arrays.

    Zarr works on a copy in memory: on the store itself it would make hundreds of requests, one after another.
    """
    import zarr
    from zarr.core.buffer.cpu import Buffer
    from zarr.storage import MemoryStore

    _check_dimensions(arrays, coords)
    stored = _readable_files(root, coords)
    files: dict[str, Any] = {key: Buffer.from_bytes(content) for key, content in stored.items()}
    group = zarr.open_group(MemoryStore(files), mode="a", zarr_format=3, use_consolidated=False)
    for name, spec in arrays.items():
        _require_array(group, name, spec)
    for name, labels in coords.items():
        _require_coordinate(group, name, np.asarray(labels))
    group.attrs.update(attrs)
    with warnings.catch_warnings():
        # Not in the Zarr 3 specification, but xarray warns if it is absent and other readers ignore it.
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        zarr.consolidate_metadata(group.store)
    for key in sorted(files, key=lambda key: key == "zarr.json"):  # the root lists the others, so it comes last
        if (content := files[key].to_bytes()) != stored.get(key):
            (root / key).write_bytes(content)


def array_from_metadata(root: Location, name: str) -> ChunkedArray:
    """Return the array that `name/zarr.json` describes. Raise `StoreError` if that file is missing or damaged."""
    try:
        metadata = json.loads((root / name / "zarr.json").read_bytes())
        dims = tuple(metadata["dimension_names"])
        chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        dtype = np.dtype("u1" if dims[-1] == name else metadata["data_type"]).newbyteorder("<")
        return ChunkedArray(root, name, dims, tuple(metadata["shape"]), tuple(chunks), dtype)
    except FileNotFoundError as error:
        raise StoreError(f"there is no array {name!r} in {root}") from error
    except UNREADABLE as error:
        raise StoreError(f"the description of array {name!r} in {root} is damaged") from error


def _check_dimensions(arrays: Mapping[str, ArraySpec], coords: Mapping[str, np.ndarray]) -> None:
    """Raise `ValueError` unless each dimension has one size throughout, and no array has a dimension's name."""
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


def _readable_files(root: Location, coords: Container[str]) -> dict[str, bytes]:
    """Return the content, by key, of each `zarr.json` that can be parsed and of each coordinate's one chunk."""
    names = root.names()
    keys = [name if name == "zarr.json" else f"{name}/zarr.json" for name in names]
    files = {}
    for key in keys + [f"{name}/c/0" for name in names if name in coords]:
        with suppress(FileNotFoundError):
            files[key] = (root / key).read_bytes()
    return {key: content for key, content in files.items() if key not in keys or _is_readable(content)}


def _is_readable(content: bytes) -> bool:
    """Return whether Zarr can parse this `zarr.json`.

    If it cannot, the array's chunks stay, and are valid again once its metadata has been written anew.
    """
    from zarr.core.group import GroupMetadata
    from zarr.core.metadata import ArrayV3Metadata

    try:
        metadata = json.loads(content)
        (GroupMetadata if metadata["node_type"] == "group" else ArrayV3Metadata).from_dict(metadata)
    except (*UNREADABLE, AssertionError):
        return False
    return True


def _require_array(group: zarr.Group, name: str, spec: ArraySpec) -> zarr.Array:
    """Return the array, which is created if it is absent. Raise `StoreError` if it has another layout."""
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
    existing = (array.metadata.to_dict()["dimension_names"], array.shape, array.chunks, array.dtype)
    wanted = (tuple(spec.dims), tuple(spec.shape), tuple(spec.chunks), np.dtype(spec.dtype))
    if existing != wanted:
        raise StoreError(
            f"array {name!r} exists with dimensions, shape, chunks and type {existing}, not {wanted}; "
            f"delete {name}/zarr.json from the store"
        )
    return array


def _require_coordinate(group: zarr.Group, name: str, labels: np.ndarray) -> None:
    """Write a dimension's labels if they are absent or damaged. Raise `StoreError` if it has other labels."""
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
