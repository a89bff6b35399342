"""Pathwise XVA on Ray, Zarr and Dask. The names here are the whole public API; docs/results.md shows them in use."""

from jobs.errors import InputError
from xva_cluster._run import Run, open_run, run_job

__all__ = ["InputError", "Run", "open_run", "run_job"]
