"""Array types, and the way to write code once for NumPy and CuPy."""

import sys
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
DeviceArray: TypeAlias = Any  # a NumPy or a CuPy array


def namespace(array: DeviceArray) -> ModuleType:
    """Return the library that owns `array`: NumPy or CuPy."""
    return np if isinstance(array, np.ndarray) else sys.modules["cupy"]


def to_host(array: DeviceArray) -> np.ndarray:
    """Return a NumPy array, copying from the GPU if need be."""
    return array if isinstance(array, np.ndarray) else array.get()


def ramps(counts: Integers) -> Integers:
    """Return 0, ..., count - 1 for each count, end to end: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def starts_run(labels: Integers) -> Mask:
    """Mark each label that starts a run of equal ones. No label may be negative."""
    return np.diff(labels, prepend=-1) != 0


def ends_run(labels: Integers) -> Mask:
    """Mark each label that ends a run of equal ones. No label may be negative."""
    return np.diff(labels, append=-1) != 0


def sums_by(group: Integers, values: np.ndarray, count: int = 0) -> Floats:
    """Return the sum of the values in each group, for at least `count` groups."""
    return np.bincount(group, values, count).astype(np.float64, copy=False)
