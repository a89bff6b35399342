"""Simulated paths, in the quantities that users and later stages read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

from ..arrays import DeviceArray, namespace

SAMPLED = ("value", "collateral", "exposure", "received", "posted")  # the arrays that are also taken at sampled times
SAMPLED_ARRAYS = ("sampled_share", *(f"sampled_{name}" for name in SAMPLED))


@dataclass(frozen=True)
class Paths:
    """Simulated paths, as float32 arrays for consecutive dates from `first_date`, with paths on the last axis."""

    first_date: int
    short_rate: DeviceArray  # [date, currency, path]
    second_factor: DeviceArray  # [date, two-factor currency, path], which is a part of its short rate
    fx: DeviceArray  # [date, foreign currency, path], base units per foreign unit
    equity: DeviceArray  # [date, equity, path], in its own currency
    discount: DeviceArray  # [date, path], exp(-int r) in the base currency
    intensity: DeviceArray  # [date, simulated name, path]
    hazard: DeviceArray  # [date, simulated name, path], the integral of the intensity
    value: DeviceArray  # [date, netting set, path], in base currency
    collateral: DeviceArray  # [date, margined set, path], held by us if positive
    exposure: DeviceArray  # [date, margined set, path], the close-out value less that collateral
    # Each [date, set with initial margin, path]:
    received: DeviceArray
    posted: DeviceArray
    gap: DeviceArray  # the mean of what the move over the margin period leaves uncovered, given the date's state
    # Under the accurate rule, the sampled time of the step that ends at each date, and the book then, in money of the
    # date. The first date repeats its own values. Under the end-of-step rule these arrays have no rows.
    sampled_share: DeviceArray  # [date, 1, path], of the step
    sampled_value: DeviceArray
    sampled_collateral: DeviceArray
    sampled_exposure: DeviceArray
    sampled_received: DeviceArray
    sampled_posted: DeviceArray

    @property
    def sampled(self) -> Self:
        """These paths with the book at each step's sampled time in place of the book at the step's end.

        That is what the adjustments integrate. Under the end-of-step rule, nothing is replaced.
        """
        if not self.sampled_share.shape[1]:
            return self
        return replace(self, **{name: getattr(self, f"sampled_{name}") for name in SAMPLED})

    @property
    def dates(self) -> slice:
        return slice(self.first_date, self.first_date + len(self.discount))

    @property
    def arrays(self) -> dict[str, DeviceArray]:
        return {name: getattr(self, name) for name in ARRAY_NAMES}

    def map(self, function: Callable[[DeviceArray], DeviceArray]) -> Self:
        return type(self)(self.first_date, *map(function, self.arrays.values()))

    @classmethod
    def join(cls, parts: Sequence["Paths"]) -> Self:
        """Return the paths of all the parts, one after another."""
        xp = namespace(parts[0].value)
        arrays = (xp.concatenate([part.arrays[name] for part in parts], axis=-1) for name in ARRAY_NAMES)
        return cls(parts[0].first_date, *arrays)

    def take(self, start: int, stop: int) -> Self:
        """Return a view of paths start..stop-1."""
        return self.map(lambda array: array[..., start:stop])

    def at(self, date: int, count: int = 1) -> Self:
        """Return a view of `count` dates, from this one on."""
        local = date - self.first_date
        return type(self)(date, *(array[local : local + count] for array in self.arrays.values()))


ARRAY_NAMES = tuple(field.name for field in fields(Paths)[1:])
