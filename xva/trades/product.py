"""What a product is, and how it asks for its columns without knowing the file they came from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xva.arrays import Floats, Integers, Mask
from xva.simulation.bridge import SAME_TIME
from xva.trades.clock import Periods
from xva.trades.legs import Legs


class Columns(Protocol):
    """The rows of one product. A cell that is bad, or empty with no default, is recorded as a problem."""

    @property
    def trades(self) -> Integers:
        """The rows' positions in the book."""

    def filled(self, column: str) -> Mask: ...

    def amount(self, column: str) -> Floats:
        """Positive numbers."""

    def rate(self, column: str, default: float | None = None) -> Floats: ...

    def currency(self, column: str) -> Integers:
        """Positions in the market's currencies."""

    def choice(self, column: str, meanings: Mapping[str, int]) -> Integers: ...

    def time(self, column: str) -> Floats:
        """Years from today."""

    def period(self, column: str) -> Periods: ...

    def reject(self, rows: Mask, column: str, message: str) -> None: ...


@dataclass(frozen=True)
class Product:
    columns: tuple[str, ...]
    read: Callable[[Columns], list[Legs]]


def maturity(columns: Columns) -> Floats:
    end = columns.time("maturity")
    columns.reject(end < -SAME_TIME, "maturity", "the trade has matured; remove it, or check `as_of`")
    return end


def life(columns: Columns) -> tuple[Floats, Floats]:
    start, end = columns.time("start"), maturity(columns)
    columns.reject(end <= start + SAME_TIME, "maturity", "must be after `start`; both count from today")
    return start, end


def leg_rate(columns: Columns, fixed: str, spread: str) -> tuple[Mask, Floats]:
    """Whether each leg floats, which it does unless it has a fixed rate, and its rate or spread."""
    floating = ~columns.filled(fixed)
    columns.reject(~floating & columns.filled(spread), spread, f"a leg with a `{fixed}` has no spread; clear one")
    return floating, np.where(floating, columns.rate(spread, 0.0), columns.rate(fixed, 0.0))
