"""Launches the CUDA kernels through CuPy."""

from importlib.resources import files
from typing import Any

import numpy as np

from .tables import CLOCK_BINS, GROUPS, TILE, Draws, SamplingArrays, SamplingTables, StepTables, ValueTables

SOURCE = files("xva_cluster._xva.kernels").joinpath("kernels.cu").read_text()
OPTIONS = ("--std=c++17", f"-DTILE={TILE}", f"-DCLOCK_BINS={CLOCK_BINS}")
_THREADS_PER_BLOCK = 256


class CudaKernels:
    """The GPU's implementation of `Kernels`, which device.py describes."""

    batch_bytes = 2**30  # large batches keep the device busy

    def __init__(self) -> None:
        import cupy  # pyright: ignore[reportMissingImports]

        self.xp = cupy
        self._module = cupy.RawModule(code=SOURCE, options=OPTIONS)

    def empty(self, shape: tuple[int, ...]) -> Any:
        return self.xp.empty(shape, dtype=np.float32)

    def exponentials(self, seed: int, stream: int, step: int, factors: Any, first_tile: int, tiles: int) -> Any:
        out = self.xp.empty((len(factors), tiles * TILE), dtype=np.float32)
        self._launch("exponentials", out.size // 4, out, np.uint64(seed), stream, step, factors, first_tile, tiles)
        return out

    def normals(self, seed: int, stream: int, step: int, factors: Any, first_tile: int, tiles: int) -> Any:
        out = self.empty((tiles, len(factors), TILE))
        counters = (np.uint64(seed), stream, step, factors, first_tile, tiles)
        self._launch("normals", out.size // 4, out, len(factors), 0, *counters)
        return out

    def advance(self, state: Any, tables: StepTables, draws: Draws, first: int, last: int) -> None:
        tiles, dates, rows, _ = state.shape
        gaussians = tables.gaussians
        linear = len(tables.out_rows)
        names = tables.cir.shape[1]
        noises = len(tables.noise_ids)
        inputs = self.empty((tiles, gaussians + noises, TILE))
        for step in range(first, last):
            inputs[:, :gaussians] = state[:, step, :gaussians]
            counters = (np.uint64(draws.seed), draws.stream, step, tables.noise_ids, draws.first_tile, tiles)
            self._launch("normals", noises * tiles * GROUPS, inputs, gaussians + noises, gaussians, *counters)
            if draws.mirrored:
                inputs[:, gaussians:, 1::2] = -inputs[:, gaussians:, ::2]
            self._launch(
                "step_factors",
                (linear + names) * tiles * TILE,
                *(state, dates * rows, rows, step, inputs, gaussians + noises, tiles, gaussians, names, linear),
                *(tables.out_rows, tables.drift[step], tables.starts, tables.columns),
                *(tables.coefficients[step], tables.cir[step]),
            )

    def value(
        self, out: Any, state: Any, tables: ValueTables, widest: int, first: int, first_path: int, onto: Any = None
    ) -> None:
        tiles, dates, rows, _ = state.shape
        sets, paths = out.shape[1:]
        basis = self.xp.empty((tiles, widest, TILE), dtype=np.float32)
        for date in range(first, first + len(out)):
            earlier = None if onto is None else onto[date - first].copy()
            self._launch(
                "fill_basis",
                basis.size,
                *(basis, widest, state, dates * rows, rows, date, tiles, len(tables.fx_rows) + 1),
                *(tables.fx_rows, tables.term_starts, tables.term_fx, tables.offsets),
                *(tables.form_starts, tables.cells, tables.coefficients),
            )
            self._launch(
                "weigh_basis",
                sets * tiles * TILE,
                *(out[date - first], paths, first_path, basis, widest, tiles),
                *(tables.weight_starts[date * sets :], tables.columns, tables.weights),
            )
            if earlier is not None:
                out[date - first] += earlier

    def sample(
        self,
        arrays: SamplingArrays,
        state: Any,
        tables: SamplingTables,
        rows: tuple[int, int],
        first: int,
        first_path: int,
    ) -> None:
        tiles, dates, state_rows, _ = state.shape
        count, sets, paths = arrays.value.shape
        self._launch(
            "sample_steps",
            sets * tiles * TILE,
            *(state, dates * state_rows, state_rows, *rows, tiles, first, count - 1),
            *(sets, arrays.closeout.shape[1], paths, arrays.value_paid.shape[2], first_path),
            *tables,
            *arrays,
        )

    def export(
        self, out: Any, state: Any, first: int, first_row: int, first_path: int, shift: Any, exponentiate: bool
    ) -> None:
        dates = slice(first, first + out.shape[0])
        rows = slice(first_row, first_row + out.shape[1])
        paths = len(state) * TILE
        values = state[:, dates, rows].transpose(1, 2, 0, 3).reshape(*out.shape[:2], paths) + shift[dates, rows, None]
        out[..., first_path : first_path + paths] = self.xp.exp(values) if exponentiate else values

    def _launch(self, name: str, threads: int, *arguments: Any) -> None:
        """Run a kernel of kernels.cu on this many threads. Python integers are passed as int64."""
        if threads:
            typed = tuple(np.int64(value) if isinstance(value, int) else value for value in (threads, *arguments))
            blocks = (threads + _THREADS_PER_BLOCK - 1) // _THREADS_PER_BLOCK
            self._module.get_function(name)((blocks,), (_THREADS_PER_BLOCK,), typed)
