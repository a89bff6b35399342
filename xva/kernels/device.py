"""The interface that both kernel back ends meet, and the choice between them."""

from typing import Any, Protocol

import numpy as np

from ..arrays import DeviceArray, namespace
from ..errors import DeviceError
from .tables import Draws, SamplingArrays, SamplingTables, StepTables, ValueTables


class Kernels(Protocol):
    """The kernels of one back end. tables.py gives their equations and the layout of the state."""

    xp: Any  # numpy or cupy; every array passed to the kernels is of this kind
    batch_bytes: int  # how much state to give them at a time

    def empty(self, shape: tuple[int, ...]) -> DeviceArray:
        """Return an uninitialised float32 array that the kernels can write to."""
        ...

    def exponentials(
        self, seed: int, stream: int, step: int, factors: DeviceArray, first_tile: int, tiles: int
    ) -> DeviceArray:
        """Return draws from Exp(1), as [factor, path]."""
        ...

    def normals(
        self, seed: int, stream: int, step: int, factors: DeviceArray, first_tile: int, tiles: int
    ) -> DeviceArray:
        """Return standard normals, as [tile, factor, TILE]."""
        ...

    def advance(self, state: DeviceArray, tables: StepTables, draws: Draws, first: int, last: int) -> None:
        """Fill dates first + 1..last of the state from date `first`."""
        ...

    def value(
        self,
        out: DeviceArray,
        state: DeviceArray,
        tables: ValueTables,
        widest: int,
        first: int,
        first_path: int,
        onto: DeviceArray = None,
    ) -> None:
        """Write the netting sets' values on the state's paths to out[date - first, set, first_path:].

        No date has more than `widest` basis rows. Where `out` has just the state's paths, the values can be added
        `onto` an array of its shape, or onto `out` itself.
        """
        ...

    def sample(
        self,
        arrays: SamplingArrays,
        state: DeviceArray,
        tables: SamplingTables,
        rows: tuple[int, int],
        first: int,
        first_path: int,
    ) -> None:
        """Fill the sampled arrays and the collateral at [date - first, :, first_path:], for the dates after `first`.

        `rows` are the state's rows of ln(discount) and of the clock.
        """
        ...

    def export(
        self,
        out: DeviceArray,
        state: DeviceArray,
        first: int,
        first_row: int,
        first_path: int,
        shift: DeviceArray,
        exponentiate: bool,
    ) -> None:
        """Fill out[date - first, row - first_row, first_path:] with state + shift[date, row], or its exponential."""
        ...


def expm1(values: DeviceArray) -> DeviceArray:
    """Replace a contiguous float32 array by exp(values) - 1, and return it.

    NumPy's function is ten times slower, as it does not vectorise everywhere.
    """
    if not isinstance(values, np.ndarray):
        return namespace(values).expm1(values, out=values)
    from .cpu import expm1_in_place

    expm1_in_place(values.reshape(-1, copy=False))
    return values


def add_scaled(out: DeviceArray, start: DeviceArray, values: DeviceArray, factors: DeviceArray) -> DeviceArray:
    """Set out = start + values * factors, and return it.

    The arrays are contiguous and [date, row, path], but for `factors`, which is [date, path].
    """
    if not isinstance(out, np.ndarray):
        return namespace(out).add(start, values * factors[:, None], out=out)
    from .cpu import add_scaled_rows

    add_scaled_rows(out, start, np.may_share_memory(out, start), values, factors)
    return out


def weighted_excess(values: DeviceArray, factors: DeviceArray, weights: DeviceArray) -> DeviceArray:
    """Return the sum over dates of max(values, 0) * factors * weights, as [row, path].

    `values` and `weights` are [date, row, path], and `factors` is [date, path]. The weights' last axis may have length
    1.
    """
    if not isinstance(values, np.ndarray):
        return (namespace(values).maximum(values, 0) * factors[:, None] * weights).sum(axis=0)
    from .cpu import add_weighted_excess

    total = np.zeros(values.shape[1:], dtype=np.float32)
    add_weighted_excess(total, *map(np.ascontiguousarray, (values, factors, weights)))
    return total


def kernels_for(gpu: bool) -> Kernels:
    """Return the GPU's or the CPU's kernels. A worker that was given a GPU never drops back to the CPU."""
    if not gpu:
        from .cpu import CpuKernels

        return CpuKernels()
    problem = gpu_problem()
    if problem:
        raise DeviceError(f"this worker was given a GPU, but {problem}")
    from .cuda import CudaKernels

    return CudaKernels()


def gpu_problem() -> str | None:
    """Return the reason why no GPU can be used here, or None if one can."""
    try:
        import cupy  # pyright: ignore[reportMissingImports]
    except ImportError:
        return "CuPy is not installed (install the `gpu` extra)"
    return None if cupy.cuda.is_available() else "CuPy finds no CUDA device"
