"""Runs a step again after a fault, for as long as the run keeps getting further.

This is the outer of two levels of recovery; cluster/__init__.py follows a lost worker through both. The inner level,
cluster/scheduling.py, requeues a lost worker's independent task without raising. Three faults reach this module:

- `WorkerLost`: a worker died during training (cluster/together.py) or a Dask computation.
- `StoreError`: something stored is missing or damaged. `Engine.watching_store` then has every stage verified again.
- `StorageUnavailable`: object storage failed, so the next attempt first waits for 1, 2, 4, ... seconds.

Nothing is rolled back, and this module keeps no record of what was done. The run folder is that record. `commands.run`
passes the whole computation to `Recovery.attempt`, and each stage skips what it finds there: the blocks of paths that
are stored (cluster/store.py), and the saved models and checkpoints (`runs.archives`). Meanwhile cluster/actor_pool.py
replaces the dead workers. Repeating a command after the driver has died resumes in the same way. Within one command,
`Engine._run_once` does not even look again at the stages that have ended, unless a `StoreError` has cast doubt on them.
"""

import time
from collections.abc import Callable
from typing import TypeVar

from xva_cluster._cluster.errors import StorageUnavailable, StoreError, WorkerLost
from xva_cluster._cluster.redaction import redacted

from .progress import Stages

Result = TypeVar("Result")

_MOST_FAILURES_WITHOUT_PROGRESS = 6


class Recovery:
    """Retries the steps of one command, and counts the retries."""

    def __init__(self, stages: Stages) -> None:
        self.count = 0  # the `recoveries` of summary.json
        self._stages = stages

    def attempt(self, step: Callable[[], Result]) -> Result:
        """Return `step()`, calling it again after each recoverable fault. Repeating the step must do no harm.

        The fault is raised once `_MOST_FAILURES_WITHOUT_PROGRESS` attempts in a row have failed without progress, as
        measured by `Stages.advances`. So a long run can outlast any number of faults, but a lasting one ends it.
        """
        failures = 0  # since the run last got further
        furthest = 0
        while True:
            try:
                return step()
            except (WorkerLost, StoreError, StorageUnavailable) as error:
                failures = 1 if self._stages.advances > furthest else failures + 1
                furthest = self._stages.advances
                if failures >= _MOST_FAILURES_WITHOUT_PROGRESS:
                    raise
                self._stages.say(f"Recovering, as {redacted(str(error))}")
                self.count += 1
                if isinstance(error, StorageUnavailable):
                    time.sleep(2 ** (failures - 1))

    def stage(self, name: str, step: Callable[[], Result]) -> Result:
        """Attempt a step as a stage of its own, which is shown and timed under `name`."""

        def staged() -> Result:
            with self._stages.stage(name):
                return step()

        return self.attempt(staged)
