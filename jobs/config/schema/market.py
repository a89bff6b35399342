"""Defines the job's `market` block."""

from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from ...inputs.fields import Name, Rate, Section, Time, Volatility
from .market_entries import (
    DIVIDEND_YIELD,
    SPOT,
    VOLATILITY,
    CreditSpec,
    MarketEntry,
    RateCurveSpec,
    RatesSpec,
    need_one,
)
from .models import MODELS

_MOST_NODES = 64

Price = Annotated[float, Field(ge=1e-9, le=1e9)]


class FxSpec(MarketEntry):
    """This is a lognormal FX rate. `spot` is the price of one unit of the currency in the base currency."""

    spot: Price
    volatility: Volatility

    numbers: ClassVar = {"spot": SPOT, "volatility": VOLATILITY}


class IndexSpec(RateCurveSpec):
    """This is the projection curve of a floating-rate index."""

    currency: Name


class LocalVolatilitySpec(Section):
    """This is a grid of local volatilities, with a row for each of the `times` and a column for each price."""

    times: Annotated[list[Time], Field(min_length=1, max_length=_MOST_NODES)]
    prices: Annotated[list[Price], Field(min_length=1, max_length=_MOST_NODES)]
    volatilities: list[list[Volatility]]

    @property
    def nodes(self) -> dict[str, float]:
        """Return the volatilities row by row, each named by its time and price, as in 1Y@100."""
        names = (f"{time}@{price:.15g}" for time in self.times for price in self.prices)
        return dict(zip(names, (value for row in self.volatilities for value in row), strict=True))

    def with_nodes(self, changed: Mapping[str, float]) -> dict[str, object]:
        """Return the grid with these nodes changed, as a job file would give it."""
        values = list((self.nodes | dict(changed)).values())
        width = len(self.prices)
        return {**self.model_dump(), "volatilities": [values[k : k + width] for k in range(0, len(values), width)]}

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        if sorted(set(self.prices)) != self.prices:
            raise ValueError("`prices` must rise")
        if len(set(self.times)) < len(self.times):
            raise ValueError("`times` must rise")
        if [len(row) for row in self.volatilities] != [len(self.prices)] * len(self.times):
            raise ValueError("`volatilities` needs a row for each time, with a number for each price")
        return self


class EquitySpec(MarketEntry):
    """This is a share or an equity index, with a constant or a local volatility. `spot` is in its `currency`."""

    currency: Name
    spot: Price
    volatility: Volatility | None = None
    local_volatility: LocalVolatilitySpec | None = None
    dividend_yield: Annotated[Rate, Field(ge=-1, le=1)] = 0

    numbers: ClassVar = {
        "spot": SPOT,
        "volatility": VOLATILITY,
        "local_volatility": VOLATILITY,
        "dividend_yield": DIVIDEND_YIELD,
    }

    @model_validator(mode="after")
    def _one_volatility(self) -> Self:
        need_one(self, "volatility", "local_volatility")
        return self


# By section of the market, the classes of its entries.
ENTRY_TYPES: dict[str, list[type[MarketEntry]]] = {
    "rates": [model for model in MODELS if issubclass(model, RatesSpec)],
    "indices": [IndexSpec],
    "fx": [FxSpec],
    "equities": [EquitySpec],
    "credit": [model for model in MODELS if issubclass(model, CreditSpec)],
}


def _any_model(section: str) -> Any:
    """Return the type of a section's entries: any of its models, chosen by the key `model`."""
    return Annotated[reduce(or_, ENTRY_TYPES[section]), Field(discriminator="model")]


if TYPE_CHECKING:
    AnyRates = RatesSpec
    AnyCredit = CreditSpec
else:
    AnyRates = _any_model("rates")
    AnyCredit = _any_model("credit")


class MarketSpec(Section):
    """These keys give today's market, the model of each risk factor, and the factors' correlations."""

    rates: dict[Name, AnyRates]
    fx: dict[Name, FxSpec] = Field(default_factory=dict)
    indices: dict[Name, IndexSpec] = Field(default_factory=dict)
    equities: dict[Name, EquitySpec] = Field(default_factory=dict)
    credit: dict[Name, AnyCredit]
    correlations: list[tuple[str, str, Annotated[float, Field(ge=-1, le=1)]]] = Field(default_factory=list)

    @property
    def factor_owners(self) -> dict[str, list[str]]:
        """Return, by kind of factor, the names that have one. A factor is called `kind.name`."""
        return {
            "rates": list(self.rates),
            "rates2": [currency for currency, spec in self.rates.items() if spec.has_second_factor],
            "fx": list(self.fx),
            "equity": list(self.equities),
            "credit": [name for name, spec in self.credit.items() if spec.is_random],
        }
