"""Pathwise XVA on Ray, Zarr and Dask. The names here are the whole public API; docs/python.md shows them in use."""

import typing as _typing

if _typing.TYPE_CHECKING:
    from xva_cluster._jobs.errors import InputError, RunError
    from xva_cluster._run import Run, open_run, run_job

__all__ = ["InputError", "Run", "RunError", "open_run", "run_job"]


def __getattr__(name: str) -> object:
    # The command and every worker import this package, and need not wait for the API's libraries.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from xva_cluster import _run

    return getattr(_run, name)


def __dir__() -> list[str]:
    return __all__
