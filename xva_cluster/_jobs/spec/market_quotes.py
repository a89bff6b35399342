"""How a job gives a curve: by its rates, or by the quotes that it is fitted to."""

from collections.abc import Callable
from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from xva_cluster._jobs.inputs.scalars import Tenor, parse_time
from xva_cluster._jobs.spec.fields import Flat, Rate, Section, Time, rate_reader
from xva_cluster._jobs.spec.market_entry import CURVE, MarketEntry
from xva_cluster._xva.market.bootstrap import LONGEST_CDS_YEARS
from xva_cluster._xva.trades import conventions

_MOST_QUOTES = 200
_LARGEST_BARE_QUOTE = 0.25  # tight, as screens show quotes in percent or basis points


def tenor_of(text: str) -> Tenor:
    """A quote's tenor, which may be written in years."""
    parsed = parse_time(text)
    if isinstance(parsed, float) and (12 * parsed).is_integer():
        parsed = Tenor(int(12 * parsed), 0)
    if not isinstance(parsed, Tenor) or min(parsed) != 0 or max(parsed) == 0:
        raise ValueError("expected a tenor such as 2W, 18M or 5Y")
    return parsed


def _checked(check: Callable[[str], object]) -> AfterValidator:
    def validate(text: str) -> str:
        check(text)
        return text

    return AfterValidator(validate)


def _check_cds_tenor(text: str) -> None:
    months = tenor_of(text).months
    if months % 3 or not 6 <= months <= 12 * LONGEST_CDS_YEARS:
        raise ValueError(f"a standard CDS runs for whole quarters, from 6M to {LONGEST_CDS_YEARS}Y")


def _check_frequency(text: str) -> None:
    if tenor_of(text).months not in (1, 2, 3, 4, 6, 12):
        raise ValueError("expected 1M, 2M, 3M, 4M, 6M or 1Y")


Frequency = Annotated[str, _checked(_check_frequency)]
QuotedRate = Annotated[float, BeforeValidator(rate_reader(_LARGEST_BARE_QUOTE))]
SwapRates = Annotated[
    dict[Annotated[str, _checked(tenor_of)], QuotedRate], Field(min_length=1, max_length=_MOST_QUOTES)
]
CdsSpreads = Annotated[
    dict[Annotated[str, _checked(_check_cds_tenor)], Annotated[QuotedRate, Field(gt=0)]],
    BeforeValidator(lambda value: value if isinstance(value, dict) else {"5Y": value}),
    Field(min_length=1, max_length=_MOST_QUOTES),
]


def need_one(section: Section, first: str, second: str) -> None:
    given = [getattr(section, key) is not None for key in (first, second)]
    if all(given):
        raise ValueError(f"has both `{first}` and `{second}`; keep one")
    if not any(given):
        raise ValueError(f"`{first}` is missing; add it, or `{second}`")


class QuoteConventionsSpec(Section):
    """What is left out is as usual for the currency or the index."""

    calendar: Annotated[str, _checked(conventions.calendar)] | None = None
    spot_lag: int | None = Field(default=None, ge=0, le=10)
    business_rule: Annotated[str, _checked(conventions.business_rule)] | None = None
    fixed_frequency: Frequency | None = None
    fixed_day_count: Annotated[str, _checked(conventions.day_counter)] | None = None
    float_frequency: Frequency | None = None


class RateCurveSpec(MarketEntry):
    zero_rates: Annotated[dict[Time, Rate], Flat, Field(min_length=1)] | None = None
    swap_rates: SwapRates | None = None
    quote_conventions: QuoteConventionsSpec | None = None

    numbers: ClassVar = {"zero_rates": CURVE, "swap_rates": CURVE}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        need_one(self, "zero_rates", "swap_rates")
        if self.quote_conventions and self.zero_rates:
            raise ValueError("`quote_conventions` apply only to `swap_rates`; remove them")
        return self
