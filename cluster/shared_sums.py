"""Sums small arrays over the workers of one host through memory. A fit makes dozens, and gloo takes 1 ms for each."""

import os
import platform
import time
from pathlib import Path

import numpy as np

LARGEST_SHARED_SUM = 2**22  # bytes: the gradient of a thousand counterparties' networks
# Only x86 keeps stores in order. On other processors a worker's new count could be seen before its array.
WRITES_ARE_ORDERED = platform.machine() == "x86_64"
_HEADER = 64  # each worker's counter has a cache line to itself
_SPIN_SECONDS = 0.002  # a sleep overshoots by about a twentieth of this


class SharedSums:
    """An all-reduce through a file that every worker maps.

    Each worker posts its array and then its count of sums. Once every count has caught up, it adds all the arrays. Two
    slots for each worker take turns: nobody can be two sums ahead, as each sum needs every worker's post.
    """

    def __init__(self, path: Path, rank: int, size: int) -> None:
        width = _HEADER + 2 * LARGEST_SHARED_SUM
        with path.open("ab") as file:
            file.truncate(size * width)
        memory = np.asarray(np.memmap(path, mode="r+", shape=(size, width)))
        self._counts = memory[:, :8].view(np.int64)[:, 0]
        self._slots = memory[:, _HEADER:].reshape(size, 2, -1)
        self._rank = rank
        # Where workers share cores, spinning would take the core from the one waited for.
        self._spin = _SPIN_SECONDS if size <= (os.cpu_count() or 1) else 0.0

    def sum(self, values: np.ndarray) -> np.ndarray:
        count = self._counts[self._rank] + 1
        posts = self._slots[:, count % 2, : values.nbytes].view(values.dtype)
        posts[self._rank] = values.ravel()
        self._counts[self._rank] = count
        started = time.perf_counter()
        while self._counts.min() < count:
            if time.perf_counter() - started < self._spin:
                os.sched_yield()
            else:
                time.sleep(0.0001 if self._spin else 0.001)
        return posts.sum(axis=0).reshape(values.shape)
