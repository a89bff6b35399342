"""Workers: what a task sees of its own, where each is, and how many are wanted."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass
class Worker:
    """`shared` is the pool's last shared value. `cache` lasts from call to call, until the next `share`."""

    has_gpu: bool
    shared: Any = None
    cache: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Placement:
    node: str
    device: str  # "cpu", or "gpu" and its number on that node


@dataclass(frozen=True)
class Request:
    """By default, one worker for each GPU, or for each core where there is no GPU."""

    workers: int | None = None
    device: Literal["auto", "cpu", "gpu"] = "auto"
    wait: float = 60.0  # seconds to wait for nodes, or for their resources to come free
