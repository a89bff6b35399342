"""Checks of the kernels on the machine at hand."""

import numpy as np
import torch

from ..arrays import to_host
from ..kernels.device import gpu_problem
from ..models.market import Market
from ..statistics import mean_and_error
from .compiled_book import CompiledBook
from .paths import SAMPLED_ARRAYS
from .simulator import Simulator

_PATHS = 4096
_MOST_FLIPPED = 1e-4  # the share of a sampled array's entries that may differ
GPU_TOLERANCE = 1e-4  # of each array's largest entry; the back ends round their logs and sines differently


def martingale_gap(compiled: CompiledBook, market: Market) -> float:
    """Return the largest gap between the mean discount factor and today's curve, in standard errors."""
    mean, error = mean_and_error(Simulator(compiled).paths(0, _PATHS).discount[1:])
    expected = np.exp(-market.rates[market.base_currency].curve.integral(compiled.times[1:]))
    return float(np.abs((mean - expected) / error).max())


def gpu_gap(compiled: CompiledBook) -> float:
    """Return the largest difference between the current GPU's paths and the CPU's, relative to each array's peak."""
    cpu, gpu = (Simulator(compiled, gpu).paths(0, _PATHS).map(to_host).arrays for gpu in (False, True))
    gaps = []
    for name, expected in cpu.items():
        if expected.any():
            # Now and then, rounding puts a sampled time on the other side of a payment.
            level = 1 - _MOST_FLIPPED if name in SAMPLED_ARRAYS else 1
            gaps.append(np.quantile(np.abs(gpu[name] - expected), level) / np.abs(expected).max())
    return float(np.max(gaps))


def gpu_report(compiled: CompiledBook) -> tuple[dict[str, str], bool]:
    """Return a line of text for each GPU, and whether all of them can be used and agree with the CPU."""
    if problem := gpu_problem():
        if torch.cuda.is_available():
            return {"GPU": f"FAILED: there is one, but {problem}"}, False
        return {"GPU": f"none: {problem}. Runs use one worker per core"}, True
    import cupy  # pyright: ignore[reportMissingImports]

    lines = {}
    sound = True
    for index in range(cupy.cuda.runtime.getDeviceCount()):
        with cupy.cuda.Device(index):
            gap = gpu_gap(compiled)
        name = cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()
        sound &= gap < GPU_TOLERANCE
        lines[f"GPU {index}"] = f"{'ok' if gap < GPU_TOLERANCE else 'FAILED'}: {name}, within {gap:.1e} of the CPU"
    if not torch.cuda.is_available():
        return lines | {"PyTorch": "FAILED: this build has no CUDA, so it cannot learn on the GPU"}, False
    return lines, sound
