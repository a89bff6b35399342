"""An entry of the job's market, and the kinds of number that scenarios shock and sensitivities bump in it."""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from xva_cluster._jobs.spec.fields import Section


class Kind(NamedTuple):
    word: str  # in a pattern, it names every number of this kind, in whichever model
    least_size: float  # a number nearer to 0 is bumped as if it had this size, or float32 would hide the change
    largest_bare_shift: float = 0.1  # a larger one with no unit is more likely in percent or basis points


CURVE = Kind("curve", 0.02)  # shifting all of an entry's alike must move its rates in parallel
SPREAD = Kind("spread", 0.005)  # likewise its hazard rates
MEAN_REVERSION = Kind("mean_reversion", 0.1, math.inf)
RATE_VOLATILITY = Kind("volatility", 0.005)
VOLATILITY = Kind("volatility", 0.05, 0.5)  # of a price or an intensity
CORRELATION = Kind("correlation", 1.0, 2.0)
SPOT = Kind("spot", 0.0, math.inf)
DIVIDEND_YIELD = Kind("dividend_yield", 0.05)
RECOVERY = Kind("recovery", 0.4, 1.0)


class MarketEntry(Section):
    numbers: ClassVar[Mapping[str, Kind]]  # every numeric field, in the order in which results list them

    def fields_named(self, word: str) -> list[str]:
        """The field of this name, or those of this kind."""
        return [field for field, kind in self.numbers.items() if word in (field, kind.word)]

    @property
    def priced_fields(self) -> list[str]:
        """Those that the prices of bonds, forwards and CDS determine."""
        return self.fields_named(SPOT.word)

    def is_by_pillar(self, field: str) -> bool:
        return isinstance(getattr(self, field), dict)
