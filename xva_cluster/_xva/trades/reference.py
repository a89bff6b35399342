"""What trades refer to: today, the market, calendars and indices."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from xva_cluster._xva.market.market import Market, Projection
from xva_cluster._xva.trades.calendars import Calendars
from xva_cluster._xva.trades.clock import Clock
from xva_cluster._xva.trades.contracts import FittedMethod
from xva_cluster._xva.trades.conventions import IndexConventions, index_conventions, index_key
from xva_cluster._xva.trades.fixings import Fixings

NO_INDEX = 0
MOST_INDICES = 1_000


@dataclass(frozen=True)
class Index:
    name: str = ""
    standard: IndexConventions | None = None
    projection: Projection | None = None  # without one, the discount curve projects it
    fixings: Fixings = field(default_factory=Fixings)


@dataclass(frozen=True)
class Pricing:
    methods: Mapping[str, FittedMethod] = field(default_factory=dict)  # by product, where the job chooses
    pricers: tuple[str, ...] = ()  # the functions in the user's `source`
    source: bytes = b""


_ASSUMPTIONS = {
    "Not under market.indices, so projected on the discount curve": lambda index: not index.projection,
    "Not standard indices, so given their legs' conventions": lambda index: not index.standard,
}


class Reference:
    """Indices and calendars get their codes as a book names them. `fixings` are by `index_key`."""

    def __init__(
        self, market: Market, clock: Clock, fixings: Mapping[str, Fixings], pricing: Pricing | None = None
    ) -> None:
        self.pricing = pricing or Pricing()
        self.market, self.clock, self.calendars = market, clock, Calendars(clock)
        self.indices = [Index()]
        self._fixings = fixings
        self._codes: dict[str, int] = {}

    def index_code(self, name: str) -> int:
        if (key := index_key(name)) not in self._codes:
            if len(self._codes) == MOST_INDICES:
                raise ValueError(f"the book has more than the limit of {MOST_INDICES:,} indices")
            declared = [projection for other, projection in self.market.projections.items() if index_key(other) == key]
            if len(declared) > 1:
                raise ValueError("market.indices has this index twice, under two spellings; remove one")
            standard, fixings = index_conventions(name), self._fixings.get(key, Fixings())
            self._codes[key] = len(self.indices)
            self.indices.append(
                Index(standard.name if standard else name, standard, next(iter(declared), None), fixings)
            )
        return self._codes[key]

    def assumptions(self) -> set[tuple[str, str]]:
        """What was assumed for the indices that trades named, each with an index's name."""
        return {
            (text, index.name) for text, holds in _ASSUMPTIONS.items() for index in self.indices[1:] if holds(index)
        }


def index_notes(assumptions: set[tuple[str, str]]) -> list[str]:
    named = {text: sorted(name for own, name in assumptions if own == text) for text in _ASSUMPTIONS}
    return [f"{text}: {', '.join(names)}." for text, names in named.items() if names]
