"""The arrays of paths.zarr, their chunks, and the memory and disk that follow from them."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cluster.store import ArraySpec
from jobs.spec.load import LoadedJob
from xva.adjustments.settings import DIAGNOSTICS, OUTCOMES, PROCESSES
from xva.market.credit import Cir

_BLOCK_BYTES = 192 * 2**20
_SLAB_BYTES = 512 * 2**20  # a chunk's dates across all paths, which learning and the reductions read at once
_MOST_BLOCK_PATHS = 8192
_MOST_CHUNK_DATES = 16
_MOST_CHUNK_ROWS = 64
_CHECK_BLOCK_PATHS = 512
_PATH_MULTIPLE = 256  # the kernels work on this many paths at a time
_WORKER_BYTES = 450 * 2**20  # the interpreter with Numba, PyTorch and Ray loaded

_PATH_ARRAYS = {
    "short_rate": (("time", "currency"), "short rate, continuously compounded"),
    "fx": (("time", "foreign_currency"), "base units per foreign unit"),
    "equity": (("time", "equity_name"), "price in its own currency"),
    "discount": (("time",), "exp(-int r) in the base currency"),
    "intensity": (("time", "credit_name"), "default intensity of the CIR names"),
    "hazard": (("chunk_time", "credit_name"), "integral of the intensity, at the first date of each chunk"),
    "value": (("time", "netting_set"), "value in base currency, undiscounted"),
    "collateral": (("time", "margined_set"), "balance, held by us if positive"),
    "exposure": (("time", "margined_set"), "value at the end of the margin period, less the collateral"),
    "adjustment": (("metric", "netting_set"), "discounted sum along the path, whose mean is the adjustment"),
    "allocated_cva": (("trade",), "each trade's share of the path's CVA, in the order of npv.csv"),
}
_FRESH_ARRAYS = {
    "learned": (("time", "series"), "learned processes, in the first default scenario"),
    "diagnostics": (("time", "diagnostic"), "discounted loss since time 0, and exceedance of VaR; scenario means"),
    "outcomes": (("outcome", "scenario"), "discounted sums whose means are the time-0 values; the loss behind EC"),
}


@dataclass(frozen=True)
class StoreLayout:
    arrays: dict[str, ArraySpec]
    coords: dict[str, np.ndarray]
    series: list[tuple[str, str]]  # (metric, counterparty) of each learned process; the portfolio's has no name

    @classmethod
    def of(cls, loaded: LoadedJob) -> Self:
        job, market, parties = loaded.job, loaded.market, loaded.trades.parties
        series = [(metric, "") for metric in ("cva", *(PROCESSES if loaded.stack else ()))]
        series = series + [("cva", name) for name in parties.counterparties] if job.learns else []
        labels: dict[str, Any] = {
            "time": loaded.times,
            "currency": market.currencies,
            "foreign_currency": market.currencies[1:],
            "credit_name": [name for name in loaded.credit_drivers if isinstance(market.credit[name].intensity, Cir)],
            "netting_set": parties.netting_sets,
            "equity_name": market.equity_names,
            "margined_set": [parties.netting_sets[k] for k in sorted(loaded.csas)],
            "metric": job.path_sums,
            "trade": range(len(loaded.trades.ids) if "allocation" in job.metrics else 0),
            "series": [f"{metric}.{name}" if name else metric for metric, name in series],
            "diagnostic": DIAGNOSTICS if loaded.stack else (),
            "outcome": OUTCOMES if loaded.stack else (),
            "scenario": range(loaded.stack.scenarios if loaded.stack else 0),
            **{f"{method}_time": loaded.times[list(check.dates)] for method, check in loaded.checks.items()},
        }
        sizes = {dim: len(values) for dim, values in labels.items()}
        rows = 2 * (sizes["currency"] + sizes["credit_name"] + sizes["margined_set"])
        rows += sizes["netting_set"] + sizes["equity_name"]
        dates, paths = sizes["time"], job.simulation.paths
        slab_dates = _even(dates, min(max(_SLAB_BYTES // (4 * rows * paths), 1), _MOST_CHUNK_DATES))
        labels["chunk_time"] = loaded.times[::slab_dates] if sizes["credit_name"] else ()
        sizes["chunk_time"] = len(labels["chunk_time"])
        coords = {dim: np.array(values) for dim, values in labels.items() if len(values)}

        def spec(dims: tuple[str, ...], meaning: str, path_dim: str, count: int, block: int) -> ArraySpec:
            chunks = [
                {"time": slab_dates, "chunk_time": 1, "metric": 1}.get(d) or _even(sizes[d], _MOST_CHUNK_ROWS)
                for d in dims
            ]
            shape = (*(sizes[d] for d in dims), count)
            return ArraySpec((*dims, path_dim), shape, (*chunks, min(block, count)), attrs={"description": meaning})

        block = job.simulation.block_paths or _block(paths, 4 * rows * dates + 32 * sizes["trade"])
        arrays = {
            name: spec(dims, meaning, "path", paths, block)
            for name, (dims, meaning) in _PATH_ARRAYS.items()
            if all(sizes[dim] for dim in dims)
        }
        if series:
            count = loaded.fresh_paths
            fresh_block = _block(count, 4 * (rows + 2 * len(series)) * dates + _scenario_bytes(sizes))
            for name, (dims, meaning) in _FRESH_ARRAYS.items():
                if all(sizes[dim] for dim in dims):
                    arrays[name] = spec(dims, meaning, "fresh_path", count, fresh_block)
        for method, check in loaded.checks.items():
            dims, meaning = (f"{method}_time", "series"), "unbiased estimate of a learned value's squared error"
            check_block = min(_block(check.paths, 4 * rows * dates), _CHECK_BLOCK_PATHS)
            arrays[f"{method}_square_error"] = spec(dims, meaning, f"{method}_path", check.paths, check_block)
        return cls(arrays, coords, series)

    @property
    def kinds(self) -> dict[str, str]:
        """The kinds of block, each with one of its arrays. Arrays are of one kind if they share their paths."""
        return {spec.dims[-1]: name for name, spec in self.arrays.items()}

    def blocks(self, kind: str) -> list[range]:
        """The path ranges in which arrays of this kind are written."""
        return [range(piece.start, piece.stop) for piece in self.pieces(self.kinds[kind], -1)]

    def pieces(self, name: str, axis: int) -> list[slice]:
        """The chunks along one axis."""
        count, size = self.arrays[name].shape[axis], self.arrays[name].chunks[axis]
        return [slice(start, min(start + size, count)) for start in range(0, count, size)]

    @property
    def disk_bytes(self) -> int:
        return sum(
            4 * math.prod(-(-size // chunk) * chunk for size, chunk in zip(spec.shape, spec.chunks, strict=True))
            for spec in self.arrays.values()
        )

    def worker_bytes(self, workers: int) -> int:
        """An estimate of one worker's peak memory, over the stages."""
        value = self.arrays["value"]
        rows = sum(
            math.prod(a.shape[1:-1]) for a in self.arrays.values() if (a.dims[0], a.dims[-1]) == ("time", "path")
        )
        block = 4 * rows * value.shape[0] * value.chunks[-1]
        learning = 4 * (2 * rows * value.chunks[0] + 30 * len(self.series)) * value.shape[-1] // workers
        sizes = {"scenario": len(self.coords.get("scenario", ())), "series": len(self.series)}
        learning += _scenario_bytes(sizes) * value.shape[-1] // workers
        reducing = 4 * (2 * value.chunks[0] + 12) * value.chunks[1] * value.shape[-1]
        return _WORKER_BYTES + max(block, learning if self.series else 0, reducing)


def _scenario_bytes(sizes: dict[str, int]) -> int:
    """What the default scenarios of one path take during a sweep."""
    return 4 * sizes["scenario"] * (8 * sizes["series"] + 150)


def _block(paths: int, bytes_per_path: int) -> int:
    """Small enough for memory and to share out, large enough to hide the cost of a chunk."""
    size = min(_MOST_BLOCK_PATHS, _BLOCK_BYTES // bytes_per_path, paths // 4)
    return max(size // _PATH_MULTIPLE, 1) * _PATH_MULTIPLE


def _even(size: int, most: int) -> int:
    """The chunk length, at most `most`, that leaves the least padding."""
    return -(-size // -(-size // most))
