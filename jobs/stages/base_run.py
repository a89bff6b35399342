"""A run that is simulated, learned and aggregated, as the later stages see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from xva_cluster._cluster.pool import Pool

from ..config.load import LoadedJob
from ..progress import Stages
from .aggregate import Aggregates
from .work import Work


@dataclass(frozen=True)
class BaseRun:
    loaded: LoadedJob
    work: Work
    aggregates: Aggregates
    summary: dict[str, Any]  # so far
    pool: Pool
    stages: Stages
    share: Callable[[Work], None]  # gives the workers a variant of the run, or the run itself again
    passed_on: dict[str, Any] = field(default_factory=dict)  # by a metric's name, for those that build on it
