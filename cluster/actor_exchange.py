"""A worker's side of a fit whose parameters live in the parameter actor."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np
import torch
from ray.exceptions import RayActorError

from .errors import WorkerLost
from .exchange import Exchange

# A call to the actor costs about as much as an optimiser step, so steps are sent in batches.
LOCAL_STEPS = 8
# A slow worker sends smaller batches, or it would learn late that the fit is over and keep the others waiting.
_LONGEST_PUSH_INTERVAL = 0.05  # seconds


class ActorExchange(Exchange):
    """An exchange that steps a local copy of the parameters, and pushes the steps to the actor in batches.

    A worker waits only if its previous push is still unanswered when the next is due.
    """

    def __init__(
        self, parameters: torch.Tensor, rank: int, actor: Any, fit_number: int, barrier: Callable[[], None]
    ) -> None:
        super().__init__(parameters)
        self._rank = rank
        self._actor = actor
        self._fit_number = fit_number
        self._barrier = barrier
        self._unsent_delta = torch.zeros_like(self._snapshot)
        # For each step not yet sent, or sent and not yet answered: how many of the others' steps it had seen.
        self._unsent: list[int] = []
        self._unanswered: list[int] = []
        self._reply: Future[tuple[np.ndarray, int]] | None = None
        # Ray keeps one caller's calls in order, so there is no need to wait for this one.
        actor.begin.remote(fit_number, self._snapshot.cpu().numpy())
        barrier()
        self._last_push = time.monotonic()

    def finish(self) -> torch.Tensor:
        if self._unsent:
            self._push()
        self._merge_reply()
        self._barrier()
        values, updates = _wait_for(self._actor.finish.remote(self._fit_number).future())
        self._others_seen = updates - self.own_updates
        self._snapshot = self._copy_to_device(values)
        return self._snapshot

    def _apply(self, delta: torch.Tensor) -> None:
        self._snapshot = self._snapshot.detach() + delta
        self._unsent_delta += delta
        self._unsent.append(self._others_seen)
        if self._reply is not None and self._reply.done():
            self._merge_reply()
        if len(self._unsent) >= LOCAL_STEPS or time.monotonic() - self._last_push > _LONGEST_PUSH_INTERVAL:
            self._push()

    def _push(self) -> None:
        """Send the sum of the unsent steps to the actor, once the previous push has been answered."""
        self._merge_reply()
        delta = self._unsent_delta.cpu().numpy()
        self._reply = self._actor.push.remote(self._fit_number, self._rank, delta, self._unsent).future()
        self._unanswered = self._unsent
        self._unsent = []
        self._unsent_delta = torch.zeros_like(self._unsent_delta)
        self._last_push = time.monotonic()

    def _merge_reply(self) -> None:
        """Wait for the answer to the last push, and continue from its parameters plus the steps not yet sent."""
        if self._reply is None:
            return
        values, self._others_seen = _wait_for(self._reply)
        self._reply = None
        for seen in self._unanswered:
            self._record_staleness(self._others_seen - seen)
        self._snapshot = self._copy_to_device(values) + self._unsent_delta


def _wait_for(reply: Future[tuple[np.ndarray, int]]) -> tuple[np.ndarray, int]:
    try:
        return reply.result()
    except RayActorError as error:
        raise WorkerLost("the parameter actor died: it crashed or was killed") from error
