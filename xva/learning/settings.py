"""How regressions are trained. This module does not import torch, so that checking a job stays quick."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Training:
    mode: Literal["hogwild", "sync"] = "hogwild"
    hidden: tuple[int, ...] = (32,)  # widths of the hidden layers; none gives a linear regression
    updates: int = 24  # Adam steps per fit and date, over all workers
    batch: int = 512  # paths per update
    learning_rate: float = 0.01
    seed: int = 0
