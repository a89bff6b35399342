"""How regressions are trained. This module does not import torch, so that checking a job stays quick."""

from dataclasses import dataclass
from typing import Literal

LEVEL_RANGE = (0.85, 0.9999)  # of the quantile forms that learn many levels
BATCH_HEADS = 32  # the number of heads whose basis is in memory at once, on a CPU
Mode = Literal["hogwild", "sync"]
QuantileName = Literal["single", "level_input", "level_input_unpenalised", "level_grid"]


@dataclass(frozen=True)
class Training:
    """The sizes of the networks, and how they are trained."""

    mode: Mode = "hogwild"
    hidden: tuple[int, ...] = (32,)  # widths of the hidden layers; none gives a linear regression
    margin_hidden: tuple[int, ...] = (8,)  # the same for initial margin and MVA, whose features leave less to learn
    updates: int = 24  # Adam steps per fit and date, over all workers
    batch: int = 512  # paths per update
    learning_rate: float = 0.01
    seed: int = 0
    quantile: QuantileName = "single"
    shortfall: Literal["two_step", "joint"] = "two_step"
