"""How random numbers are addressed.

Philox4x32-10 (Salmon et al. 2011) is keyed by the seed and counted by (path group, step, factor, stream). A factor is
known by a 48-bit hash of its name, so no number depends on what else is simulated, or on where and in which order.
"""

from collections.abc import Sequence
from enum import IntEnum
from hashlib import blake2b

import numpy as np

from ..errors import ModelError

MOST_REPLICAS = 2**24


class Purpose(IntEnum):
    """Independent families of paths. The values are part of the run format."""

    TRAINING = 0
    VALIDATION = 1
    TWIN = 2
    NESTED = 3
    MARGIN = 4  # the paths that initial margin is fitted on
    MARGIN_MOVES = 5  # and the moves from them
    MARGIN_NESTED = 6
    MARGIN_CHECK = 7
    RISK = 8  # scenarios up to a risk horizon
    RISK_FUTURE = 9  # and the paths from them
    PRICING = 10  # the paths that an option's value is fitted on
    PRICING_CHECK = 11
    DEEP_XVA = 12


def stream(purpose: Purpose, replica: int = 0) -> int:
    """Return the last word of Philox's counter, which tells families of paths and their replicas apart."""
    if not 0 <= replica < MOST_REPLICAS:
        raise ValueError(f"replica {replica} is outside 0..{MOST_REPLICAS - 1}")
    return purpose * MOST_REPLICAS + replica


def factor_ids(names: Sequence[str]) -> np.ndarray:
    """Return the 48-bit hash of each factor's name. Names whose hashes collide are refused."""
    ids = np.array([int.from_bytes(blake2b(name.encode(), digest_size=6).digest()) for name in names], dtype=np.uint64)
    values, counts = np.unique(ids, return_counts=True)
    if (counts > 1).any():
        clash = [names[k] for k in np.flatnonzero(ids == values[counts.argmax()]).tolist()]
        raise ModelError(f"{' and '.join(clash)} would share their random numbers; rename one of them")
    return ids
