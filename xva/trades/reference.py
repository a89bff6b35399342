"""What trades refer to: today, the market, calendars and indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from xva.market.market import Market, Projection
from xva.trades.calendars import Calendars
from xva.trades.clock import Clock
from xva.trades.conventions import IndexConventions, index_conventions, index_key
from xva.trades.fixings import Fixings

NO_INDEX = 0
MOST_INDICES = 1_000


@dataclass(frozen=True)
class Index:
    name: str = ""
    standard: IndexConventions | None = None
    projection: Projection | None = None  # without one, the discount curve projects it
    fixings: Fixings = field(default_factory=Fixings)


class Reference:
    """Indices and calendars get their codes as a book names them. `fixings` are by `index_key`."""

    def __init__(self, market: Market, clock: Clock, fixings: Mapping[str, Fixings]) -> None:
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


def index_notes(indices: Sequence[Index]) -> list[str]:
    """What was assumed for the indices that trades named."""
    assumptions = {
        "Not under market.indices, so projected on the discount curve": lambda index: not index.projection,
        "Not standard indices, so given their legs' conventions": lambda index: not index.standard,
    }
    named = {text: {i.name for i in indices if i.name and holds(i)} for text, holds in assumptions.items()}
    return [f"{text}: {', '.join(sorted(names))}." for text, names in named.items() if names]
