"""The rendezvous through which the workers of one `Pool.together` call find each other and report progress."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import ray_internals


@dataclass(frozen=True)
class Rendezvous:
    """A rendezvous tells a group's workers how to find each other. The driver sends each call's workers a new one."""

    name: str  # unique to the call; it prefixes the group's keys in Ray's key-value store, and its files
    size: int  # the number of workers
    one_host: bool
    scratch: Path | None  # the folder for shared-memory files, or None for the system's temporary one
    parameter_actor: Any  # None if the group does not use one

    def report(self, n: int) -> None:
        """Publish a worker's progress for the driver to read."""
        ray_internals.post(f"{self.name}/progress", b"%d" % n)

    def progress(self) -> int | None:
        """Return the progress that was last reported, or None if there has been no report."""
        posted = ray_internals.fetch(f"{self.name}/progress")
        return None if posted is None else int(posted)
