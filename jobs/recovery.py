"""Runs a step again after a fault, for as long as the run keeps getting further."""

import time
from collections.abc import Callable
from typing import TypeVar

from xva_cluster._cluster.errors import StorageUnavailable, StoreError, WorkerLost
from xva_cluster._cluster.redaction import redacted

from .progress import Stages

Result = TypeVar("Result")

_MOST_FRUITLESS_ATTEMPTS = 6


class Recovery:
    def __init__(self, stages: Stages) -> None:
        self.count = 0
        self._stages = stages

    def attempt(self, step: Callable[[], Result]) -> Result:
        """Repeating the step must do no harm."""
        fruitless = 0
        furthest = 0
        while True:
            try:
                return step()
            except (WorkerLost, StoreError, StorageUnavailable) as error:
                fruitless = 1 if self._stages.advances > furthest else fruitless + 1
                furthest = self._stages.advances
                if fruitless >= _MOST_FRUITLESS_ATTEMPTS:
                    raise
                self._stages.say(f"Recovering, as {redacted(str(error))}")
                self.count += 1
                time.sleep(2 ** (fruitless - 1) if isinstance(error, StorageUnavailable) else 0)

    def stage(self, name: str, step: Callable[[], Result]) -> Result:
        """A stage that is a single step."""

        def staged() -> Result:
            with self._stages.stage(name):
                return step()

        return self.attempt(staged)
