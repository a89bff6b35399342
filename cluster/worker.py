"""What a task sees of the process it runs in."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Worker:
    """`shared` is the pool's last shared value. `cache` lasts from call to call, until the next `share` or failure."""

    rank: int
    has_gpu: bool
    shared: Any = None
    cache: dict[Any, Any] = field(default_factory=dict)
