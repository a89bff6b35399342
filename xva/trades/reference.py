"""What trades refer to: today, the market, calendars and indices."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ..dates.calendars import Calendars
from ..dates.clock import Clock
from ..dates.conventions import IndexConventions, index_conventions, index_key, with_tenor
from ..models.market import Market, Projection
from .contracts import FittedMethod
from .fixings import Fixings

NO_INDEX = 0
MOST_INDICES = 1_000


@dataclass(frozen=True)
class Index:
    """A rate index that trades name, with what the job knows of it."""

    name: str = ""
    standard: IndexConventions | None = None
    projection: Projection | None = None  # without one, the discount curve projects it
    fixings: Fixings = field(default_factory=Fixings)
    lacks_tenor: bool = False  # if so, it only stands for the standard indices of each tenor


@dataclass(frozen=True)
class Pricing:
    """The job's choices of how products are valued."""

    methods: Mapping[str, FittedMethod] = field(default_factory=dict)  # by product, where the job chooses
    pricers: tuple[str, ...] = ()  # the functions in the user's `source`
    source: bytes = b""
    # By currency or `index_key`, the fixed leg's day count in the swaps that its curve was fitted to.
    quoted_day_counts: Mapping[str, str] = field(default_factory=dict)


_ASSUMPTIONS = {
    "Not under market.indices, so projected on the discount curve": lambda index: not index.projection,
    "Not standard indices, so given their legs' conventions": lambda index: not index.standard,
}


class Reference:
    """The reference data that trades are read against.

    Indices and calendars get their codes as a book names them. `fixings` are by `index_key`.
    """

    def __init__(
        self, market: Market, clock: Clock, fixings: Mapping[str, Fixings], pricing: Pricing | None = None
    ) -> None:
        self.pricing = pricing or Pricing()
        self.market = market
        self.clock = clock
        self.calendars = Calendars(clock)
        self.indices = [Index()]
        self._fixings = fixings
        self.lacking: dict[str, set[int]] = {}  # by index, the days whose fixings trades need and the job lacks
        self._codes: dict[tuple[str, bool, bool, bool], int] = {}

    def index_code(self, name: str, is_literal: bool = False) -> int:
        """Return an index's position in `indices`, adding it if it is new. See `index_conventions` for `is_literal`."""
        standard = index_conventions(name, is_literal)
        projection = self._projection(name)
        fixings = self._fixings.get(index_key(name), Fixings())
        lacks_tenor = not (standard or projection or is_literal) and with_tenor(name, 3) is not None
        return self._code(Index(standard.name if standard else name, standard, projection, fixings, lacks_tenor))

    def with_tenor(self, code: int, months: int) -> int:
        """Return the code for this tenor of an index that lacks one. Fixings may be under either name."""
        family = self.indices[code]
        standard = with_tenor(family.name, months)
        assert standard is not None
        fixings = self._fixings.get(index_key(standard.name), family.fixings)
        return self._code(Index(standard.name, standard, self._projection(standard.name), fixings))

    def assumptions(self) -> set[tuple[str, str]]:
        """Return what was assumed for the indices that trades named, as pairs of a text and an index's name."""
        indices = [index for index in self.indices[1:] if not index.lacks_tenor]
        return {(text, index.name) for text, holds in _ASSUMPTIONS.items() for index in indices if holds(index)}

    def _projection(self, name: str) -> Projection | None:
        key = index_key(name)
        declared = [projection for other, projection in self.market.projections.items() if index_key(other) == key]
        if len(declared) > 1:
            raise ValueError("market.indices has this index twice, under two spellings; remove one")
        return next(iter(declared), None)

    def _code(self, index: Index) -> int:
        key = index_key(index.name), index.standard is None, index.lacks_tenor, len(index.fixings.days) > 0
        if key not in self._codes:
            if len(self._codes) == MOST_INDICES:
                raise ValueError(f"the book has more than the limit of {MOST_INDICES:,} indices")
            self._codes[key] = len(self.indices)
            self.indices.append(index)
        return self._codes[key]


def index_notes(assumptions: set[tuple[str, str]]) -> list[str]:
    """Write a note for each assumption, which lists the indices that it was made for."""
    named = {text: sorted(name for assumed, name in assumptions if assumed == text) for text in _ASSUMPTIONS}
    return [f"{text}: {', '.join(names)}." for text, names in named.items() if names]
