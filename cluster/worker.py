"""What a task sees of its worker, where a worker runs, and how many workers a run asks for."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass
class Worker:
    """The state of one worker, which every task on it is given.

    `shared` is the pool's last shared value. `cache` lasts from call to call, until the next `share`.
    """

    has_gpu: bool
    shared: Any = None
    cache: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Placement:
    """The node and the device on which a worker runs."""

    node: str
    device: str  # "cpu", or "gpu" and its number on that node


@dataclass(frozen=True)
class Request:
    """The workers that a run asks for. The default is one for each GPU, or for each core where there is no GPU."""

    workers: int | None = None
    device: Literal["auto", "cpu", "gpu"] = "auto"
    wait: float = 60.0  # seconds to wait for nodes, or for their resources to come free
