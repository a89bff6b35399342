"""The arrays of paths.zarr, and their chunks."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from xva_cluster._cluster.store import ArraySpec
from xva_cluster._xva.adjustments.basel import fine_times
from xva_cluster._xva.adjustments.settings import DIAGNOSTICS, MEASURES, OUTCOMES, series_labels, sweep_bytes
from xva_cluster._xva.exposure.margin_settings import PROFILES
from xva_cluster._xva.exposure.paths import SAMPLED
from xva_cluster._xva.models.credit import Cir
from xva_cluster._xva.statistics import UpperQuantile

from ..config.load import LoadedJob
from ..config.schema.job import Feature
from .split import MOST_CHUNK_ROWS, Split, block_size, blocks_of, even_chunk_length

_SLAB_BYTES = 512 * 2**20  # a chunk's dates across all paths, which learning reads at once
_TAIL_BYTES = 32 * 2**20  # a chunk's tails across all blocks, which one task reduces
_MOST_CHUNK_DATES = 16
_CHECK_BLOCK_PATHS = 512

# The arrays of the value cube, which a run may leave out.
_CUBE = ("intensity", "hazard", "value", "collateral", "exposure", "received", "posted", "gap")
# Each array has its leading dimensions and its description. The last dimension, that of the blocks, is added later.
_PATH_ARRAYS = {
    "short_rate": (("time", "currency"), "short rate, continuously compounded"),
    "second_factor": (("time", "two_factor_currency"), "the second rate factor, a part of the short rate"),
    "fx": (("time", "foreign_currency"), "base units per foreign unit"),
    "equity": (("time", "equity_name"), "price in its own currency"),
    "discount": (("time",), "exp(-int r) in the base currency"),
    "intensity": (("time", "credit_name"), "default intensity of the CIR names"),
    "hazard": (("chunk_time", "credit_name"), "integral of the intensity, at the first date of each chunk"),
    "value": (("time", "netting_set"), "value in base currency, undiscounted"),
    "collateral": (("time", "margined_set"), "balance, held by us if positive"),
    "exposure": (("time", "margined_set"), "value at the end of the margin period, less the collateral"),
    "received": (("time", "margin_set"), "initial margin that we hold"),
    "posted": (("time", "margin_set"), "initial margin that we have posted"),
    "gap": (("time", "margin_set"), "mean of the move beyond the received margin, before its scaling and threshold"),
    "adjustment": (("metric", "netting_set"), "discounted sum along the path, whose mean is the adjustment"),
    "total_exposure": (("time", "part"), "sum of the positive exposures of a run of netting sets"),
    "allocated_cva": (("trade",), "each trade's share of the path's CVA, in the order of npv.csv"),
}
_SAMPLED_ARRAYS = {  # a part of the cube, under the accurate rule
    "sampled_share": (("time", "sample"), "how far through the step before each date its sampled time lies"),
    **{
        f"sampled_{name}": (_PATH_ARRAYS[name][0], f"`{name}` at that sampled time, in money of the step's end")
        for name in SAMPLED
    },
}
_BLOCK_ARRAYS = {
    "exposure_moments": (("time", "netting_set", "measure", "power"), "sums over each block's independent samples"),
    "exposure_tail": (("time", "netting_set", "rank"), "each block's largest positive exposures, in no order"),
    "margin_moments": (("time", "margin_set", "margin_measure", "power"), "likewise, for initial margin"),
    "fine_moments": (("fine_time", "netting_set", "power"), "likewise, for EE between the dates"),
}
_FLOAT64_ARRAYS = ("total_exposure", "exposure_moments", "margin_moments", "fine_moments")
_FRESH_ARRAYS = {
    "learned": (("time", "series"), "learned processes, in the first default scenario"),
    "diagnostics": (("time", "diagnostic"), "discounted loss since time 0, and exceedance of VaR; scenario means"),
    "outcomes": (("outcome", "scenario"), "discounted sums whose means are the time-0 values; the loss behind EC"),
}


@dataclass(frozen=True)
class StoreLayout:
    """The arrays that a job stores, with their shapes, chunks and coordinates."""

    arrays: dict[str, ArraySpec]
    coords: dict[str, np.ndarray]
    series: list[tuple[str, str]]  # (metric, counterparty) of each learned process; the portfolio's has no name
    split: Split
    pfe: UpperQuantile

    @classmethod
    def of(cls, loaded: LoadedJob, is_variant: bool = False, with_profiles: bool = False) -> Self:
        """Lay out the store of a job.

        A variant of another run, such as a scenario, keeps the market's paths and its sums along paths, and its cube
        only for FVA and KVA. `with_profiles` adds the sums and tails from which exposure profiles are made.
        """
        job = loaded.job
        split = Split.of(loaded)
        paths = loaded.job.simulation.paths
        pfe = UpperQuantile(job.exposure.pfe_level, paths, job.simulation.antithetic)
        block = split.block_paths
        series = []
        if job.learns and not is_variant:
            has_mva = job.has_mva and bool(loaded.book.margin_sets)
            series = series_labels(loaded.book.parties.counterparties, job.has_funding_capital, has_mva)
        labels = _labels(loaded, series) | {"part": range(len(split.parts)), "rank": range(pfe.kept(min(block, paths)))}
        sizes = {dim: len(values) for dim, values in labels.items()}
        rows = _values_per_date(sizes)
        dates = sizes["time"]
        blocks = -(-paths // block)
        stores_cube = split.stores_cube and bool(loaded.funding_capital or not is_variant)
        stored_rows = rows if stores_cube else 2 * sizes["currency"]
        slab_dates = _chunk_dates(dates, _SLAB_BYTES // (4 * stored_rows * paths))
        labels["chunk_time"] = loaded.times[::slab_dates]
        sizes["chunk_time"] = len(labels["chunk_time"])
        chunks = {"time": slab_dates, "netting_set": split.chunk_sets, "rank": sizes["rank"]}
        chunks["fine_time"] = sizes["fine_time"]
        chunks |= dict.fromkeys(("chunk_time", "metric", "part"), 1)
        arrays: dict[str, ArraySpec] = {}

        def add(
            name: str, dims: tuple[str, ...], meaning: str, kind: str, count: int, length: int, **chunk_overrides: int
        ) -> None:
            """Add an array, unless it is empty. Its last dimension, `kind`, has `count` items in blocks of `length`."""
            if all(sizes[dim] for dim in dims):
                shape = (*(sizes[dim] for dim in dims), count)
                lengths = [
                    (chunks | chunk_overrides).get(dim) or even_chunk_length(sizes[dim], MOST_CHUNK_ROWS)
                    for dim in dims
                ]
                dtype = "float64" if name in _FLOAT64_ARRAYS else "float32"
                attrs = {"description": meaning}
                arrays[name] = ArraySpec((*dims, kind), shape, (*lengths, min(length, count)), dtype, attrs)

        for name, (dims, meaning) in _PATH_ARRAYS.items():
            if (stores_cube or name not in _CUBE) and not (is_variant and name == "allocated_cva"):
                add(name, dims, meaning, "path", paths, block)
        if stores_cube and sizes["sample"]:
            for name, (dims, meaning) in _SAMPLED_ARRAYS.items():
                add(name, dims, meaning, "path", paths, block)
        tail_dates = even_chunk_length(dates, max(_TAIL_BYTES // (4 * split.chunk_sets * sizes["rank"] * blocks), 1))
        if with_profiles or not is_variant:
            for name, (dims, meaning) in _BLOCK_ARRAYS.items():
                add(name, dims, meaning, "block", blocks, 1, time=tail_dates)
        if series:
            fresh_block = block_size(loaded.fresh_paths, 4 * (rows + 2 * len(series)) * dates + _scenario_bytes(sizes))
            for name, (dims, meaning) in _FRESH_ARRAYS.items():
                add(name, dims, meaning, "fresh_path", loaded.fresh_paths, fresh_block)
            for method, check in loaded.checks.items():
                dims = (f"{method}_time", "series")
                meaning = "unbiased estimate of a learned value's squared error"
                check_block = min(block_size(check.paths, 4 * rows * dates), _CHECK_BLOCK_PATHS)
                add(f"{method}_square_error", dims, meaning, f"{method}_path", check.paths, check_block)
        used = {dim for spec in arrays.values() for dim in spec.dims}
        coords = {dim: np.array(values) for dim, values in labels.items() if dim in used}
        return cls(arrays, coords, series, split, pfe)

    @property
    def kinds(self) -> dict[str, str]:
        """Return the kinds of block, each with the name of one of its arrays. A kind is an array's last dimension."""
        return {spec.dims[-1]: name for name, spec in self.arrays.items()}

    def blocks(self, kind: str) -> list[range]:
        """Return the path ranges in which arrays of this kind are written."""
        return [range(piece.start, piece.stop) for piece in self.pieces(self.kinds[kind], -1)]

    def pieces(self, name: str, axis: int) -> list[slice]:
        """Return the slice that each chunk of an array covers along one axis."""
        count = self.arrays[name].shape[axis]
        size = self.arrays[name].chunks[axis]
        return [slice(chunk.start, chunk.stop) for chunk in blocks_of(count, size)]

    @property
    def disk_bytes(self) -> int:
        """Return the size of all the arrays, with their edge chunks padded as they are on disk."""
        return sum(
            np.dtype(spec.dtype).itemsize
            * math.prod(-(-size // chunk) * chunk for size, chunk in zip(spec.shape, spec.chunks, strict=True))
            for spec in self.arrays.values()
        )

    def learning_bytes(self, loaded: LoadedJob, workers: int) -> dict[str, float]:
        """Estimate the bytes of one worker's arrays in the learn and validate stages, by stage."""
        sizes = {dim: len(values) for dim, values in _labels(loaded, self.series).items()}
        value = self.arrays["value"]
        fresh = self.arrays["learned"].chunks[-1]
        names = len(loaded.book.parties.counterparties)
        share = value.shape[-1] // workers
        slab = 4 * (_values_per_date(sizes) + sizes["credit_name"]) * value.chunks[0] * share
        block = 4 * (_values_per_date(sizes) + 2 * sizes["credit_name"] + 2 * len(self.series)) * sizes["time"] * fresh
        return {
            "learn": 2 * slab + sweep_bytes(names, sizes["scenario"], share, loaded.training),
            "validate": block + sweep_bytes(names, sizes["scenario"], fresh, None),
        }

    def model_bytes(self, loaded: LoadedJob) -> int:
        """Estimate the size on disk of all the saved networks."""
        features = 2 * len(loaded.market.currencies) + 8
        widths = (1, *loaded.training.hidden)
        return (
            4
            * len(loaded.times)
            * (len(self.series) + 2 * len(loaded.book.margin_sets))
            * (features * sum(widths) + sum(widths[1:-1]) * widths[-1])
        )


def _labels(loaded: LoadedJob, series: list[tuple[str, str]]) -> dict[str, Any]:
    """Return the labels along each dimension. A dimension that the job does not use has none."""
    job = loaded.job
    market = loaded.market
    parties = loaded.book.parties
    has_fine_times = job.simulation.is_accurate and job.needs(Feature.FINE_EXPOSURE)
    return {
        "time": loaded.times,
        "fine_time": fine_times(loaded.times) if has_fine_times else (),
        "currency": market.currencies,
        "foreign_currency": market.currencies[1:],
        "two_factor_currency": market.two_factor_currencies,
        "credit_name": [name for name in loaded.credit_drivers if isinstance(market.credit[name].intensity, Cir)],
        "netting_set": parties.netting_sets,
        "equity_name": market.equity_names,
        "margined_set": [parties.netting_sets[k] for k in sorted(loaded.book.csas)],
        "margin_set": [parties.netting_sets[k] for k in loaded.book.margin_sets],
        "margin_measure": PROFILES,
        "metric": list(job.path_sums),
        "measure": MEASURES,
        "power": (1, 2),
        "sample": range(job.simulation.is_accurate),
        "trade": range(len(loaded.trades.ids) if job.needs(Feature.TRADE_VALUES) else 0),
        "series": [f"{metric}.{name}" if name else metric for metric, name in series],
        "diagnostic": DIAGNOSTICS if loaded.funding_capital else (),
        "outcome": OUTCOMES if loaded.funding_capital else (),
        "scenario": range(loaded.funding_capital.scenarios if loaded.funding_capital else 0),
        **{f"{method}_time": loaded.times[list(check.dates)] for method, check in loaded.checks.items()},
    }


def _values_per_date(sizes: dict[str, int]) -> int:
    """Return how many numbers one path has on one date."""
    pairs = sizes["currency"] + sizes["credit_name"] + sizes["margined_set"]
    singles = sizes["netting_set"] + sizes["equity_name"] + sizes["two_factor_currency"]
    sampled = 1 + sizes["netting_set"] + 2 * sizes["margined_set"] + 2 * sizes["margin_set"]
    return 2 * pairs + singles + 3 * sizes["margin_set"] + sizes["sample"] * sampled


def _chunk_dates(dates: int, most: int) -> int:
    """Return the number of dates in a chunk, given that memory allows `most`."""
    return even_chunk_length(dates, min(max(most, 1), _MOST_CHUNK_DATES))


def _scenario_bytes(sizes: dict[str, int]) -> int:
    """Estimate the bytes that the default scenarios of one path take during a sweep."""
    return 4 * sizes["scenario"] * (8 * sizes["series"] + 150)
