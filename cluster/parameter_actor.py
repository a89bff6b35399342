"""The parameter actor, which holds a fit's parameters for workers that share no memory. It needs no torch."""

import time
from dataclasses import dataclass

import numpy as np


@dataclass
class _Fit:
    parameters: np.ndarray
    steps_by_rank: list[int]
    ranks_finished: int = 0


class ParameterActor:
    """A parameter server for a group of `size` workers, each of which calls it through an `ActorExchange`.

    Fits are numbered, because one worker may begin the next before another has collected the last.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._fits: dict[int, _Fit] = {}
        self._cpu_mark = time.process_time()

    def begin(self, fit_number: int, parameters: np.ndarray) -> None:
        """Start a fit from these parameters, unless another worker has already started it."""
        if fit_number not in self._fits:
            self._fits[fit_number] = _Fit(parameters.copy(), [0] * self._size)

    def push(self, fit_number: int, rank: int, delta: np.ndarray, others_seen: list[int]) -> tuple[np.ndarray, int]:
        """Apply the sum of a worker's local steps; return the parameters and the other workers' step count.

        `others_seen` holds, for each step, how many of the others' steps its parameters included. A delta of n steps
        that missed s steps on average is scaled by n / (n + s). Workers of equal speed are thereby about averaged,
        where summing them would overshoot; a worker on its own is not held back; and a very stale delta fades out.
        """
        fit = self._fits[fit_number]
        others = sum(fit.steps_by_rank) - fit.steps_by_rank[rank]
        steps = len(others_seen)
        staleness = others - sum(others_seen) / steps
        fit.parameters = fit.parameters + steps / (steps + staleness) * delta
        fit.steps_by_rank[rank] += steps
        return fit.parameters, others

    def finish(self, fit_number: int) -> tuple[np.ndarray, int]:
        """Return the final parameters and step count. Each worker calls this once, after all have pushed their last."""
        fit = self._fits[fit_number]
        fit.ranks_finished += 1
        if fit.ranks_finished == self._size:
            del self._fits[fit_number]
        return fit.parameters, sum(fit.steps_by_rank)

    def take_cpu_seconds(self) -> float:
        """Return the CPU seconds used since this was last called."""
        previous = self._cpu_mark
        self._cpu_mark = time.process_time()
        return self._cpu_mark - previous
