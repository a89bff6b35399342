"""`xva doctor`: what this machine offers a run, and whether its kernels give the right numbers."""

import os
import platform
from importlib.metadata import version

import psutil

from xva_cluster._xva.exposure.self_check import gpu_report, martingale_gap

from ..loading import load_job
from ..stages.compile import compile_job
from .starter import EXAMPLES

_MOST_STANDARD_ERRORS = 5


def diagnose() -> tuple[dict[str, str], bool]:
    """Return facts about this machine by name, and whether every check passed."""
    loaded = load_job(EXAMPLES / "starter" / "job.yaml")
    compiled = compile_job(loaded)
    gap = martingale_gap(compiled, loaded.market)
    cpu_sound = gap < _MOST_STANDARD_ERRORS
    gpus, gpus_sound = gpu_report(compiled)
    packages = ", ".join(f"{name} {version(name)}" for name in ("ray", "torch", "numba", "zarr", "dask"))
    facts = {
        "Version": f"xva-cluster {version('xva-cluster')} on Python {platform.python_version()}",
        "Libraries": packages,
        "Machine": f"{os.cpu_count()} cores, {psutil.virtual_memory().total / 1e9:.0f} GB, {platform.machine()}",
        "CPU kernels": f"{'ok' if cpu_sound else 'FAILED'}: discount factors within {gap:.1f} standard errors",
    }
    return facts | gpus, cpu_sound and gpus_sound
