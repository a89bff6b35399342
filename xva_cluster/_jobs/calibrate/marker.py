"""Tells a calibration's folder from a run's. Every command imports this, so it imports next to nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from xva_cluster._jobs.errors import InputError

if TYPE_CHECKING:
    from xva_cluster._cluster.locations import Location

MANIFEST = "calibration.json"  # not manifest.json, so that nothing takes the folder for a run


@contextmanager
def naming_calibrations(root: "Location") -> Iterator[None]:
    """Where this folder is refused as not being a run's, and is a calibration's, say so."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(f"{root}: ") or not (root / MANIFEST).exists():
            raise
        raise InputError(
            f"{root}: holds a calibration, not a run; its results are in summary.json and calibration.csv. "
            "Run a job with its market.yaml, or its job.yaml, into a folder of its own"
        ) from None
