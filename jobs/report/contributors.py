"""How much of the book's CVA, or failing that of its value, the largest counterparties make up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..display.amounts import ranked
from ..display.tables import Figures, value_cell
from .wording import term

_SHOWN = 10
_LEVELS = (0.5, 0.8, 0.95)


class Contributor(NamedTuple):
    name: str
    value: str
    share: float
    cumulative: float


@dataclass(frozen=True)
class Contributors:
    metric: str
    measure: str  # what the shares are of
    largest: list[Contributor]
    others: int
    needed: dict[float, int]  # how many of the largest make up each share


def contributors(counterparties: Mapping[str, Figures]) -> Contributors | None:
    """None where the table of all counterparties can be taken in at a glance."""
    metric, order = ranked(counterparties)
    values = np.array([own[metric]["value"] for _, own in order])
    if len(order) <= _SHOWN or not values.any():
        return None
    shares = np.abs(values) / np.abs(values).sum()
    cumulative = shares.cumsum()
    name = term(metric).name
    return Contributors(
        name,
        f"absolute {name}" if values.min() < 0 else name,
        [
            Contributor(party, value_cell(own[metric])[0], share, so_far)
            for (party, own), share, so_far in zip(order[:_SHOWN], shares, cumulative, strict=False)
        ],
        len(order) - _SHOWN,
        {level: int(np.searchsorted(cumulative, level - 1e-12)) + 1 for level in _LEVELS},
    )
