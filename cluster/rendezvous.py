"""The rendezvous through which the workers of one `Pool.together` call find each other and report progress."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import ray_internals


@dataclass(frozen=True)
class Rendezvous:
    """The driver makes one for each call, and sends it to every worker of the group."""

    name: str
    size: int
    one_host: bool
    scratch: Path | None
    parameter_actor: Any

    def report(self, n: int) -> None:
        ray_internals.post(f"{self.name}/progress", b"%d" % n)

    def progress(self) -> int | None:
        posted = ray_internals.fetch(f"{self.name}/progress")
        return None if posted is None else int(posted)
