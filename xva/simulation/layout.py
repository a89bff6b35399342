"""Where each quantity sits in the state array that the kernels share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from ..models.market import Market


@dataclass(frozen=True)
class Layout:
    """The rows of the state at one date.

    The Gaussian rows are the rate factors, ln(discount), ln(FX) of each foreign currency and ln(price) of each equity.
    Then come the simulated intensities and their integrals, the clock if there is one, and the bridge normals over the
    last step of each rate factor and bridged equity. Last, each margin period has a branch: the Gaussian rows that much
    later, and a bridge normal per rate factor.
    """

    currencies: tuple[str, ...]
    equities: tuple[str, ...]
    intensities: tuple[str, ...]
    bridge_normals: int  # per bridge
    margin_periods: tuple[float, ...] = ()  # in years, none of them 0
    two_factor_currencies: tuple[str, ...] = ()
    bridged_equities: tuple[str, ...] = ()  # those observed between dates
    has_clock: bool = False  # under the accurate rule

    @classmethod
    def of(
        cls,
        market: Market,
        intensities: tuple[str, ...] = (),
        bridge_normals: int = 0,
        margin_periods: tuple[float, ...] = (),
        bridged_equities: tuple[str, ...] = (),
    ) -> Self:
        return cls(
            currencies=market.currencies,
            equities=market.equity_names,
            intensities=intensities,
            bridge_normals=bridge_normals,
            margin_periods=margin_periods,
            two_factor_currencies=market.two_factor_currencies,
            bridged_equities=bridged_equities,
        )

    @cached_property
    def rates(self) -> slice:
        """The rows of the currencies' first rate factors."""
        return slice(0, len(self.currencies))

    @cached_property
    def second_factors(self) -> slice:
        return slice(self.rates.stop, self.log_discount)

    def factor_rows(self, currency: str) -> list[int]:
        second = [row for row, name in enumerate(self.two_factor_currencies, self.rates.stop) if name == currency]
        return [self.currencies.index(currency), *second]

    @cached_property
    def log_discount(self) -> int:
        """The row of ln(discount), which is also the number of rate factors."""
        return len(self.currencies) + len(self.two_factor_currencies)

    @cached_property
    def log_fx(self) -> slice:
        return slice(self.log_discount + 1, self.log_discount + len(self.currencies))

    @cached_property
    def log_equity(self) -> slice:
        return slice(self.log_fx.stop, self.log_fx.stop + len(self.equities))

    @cached_property
    def gaussians(self) -> int:
        """The number of Gaussian rows."""
        return self.log_equity.stop

    @cached_property
    def intensity(self) -> slice:
        return slice(self.gaussians, self.gaussians + len(self.intensities))

    @cached_property
    def hazard(self) -> slice:
        return slice(self.intensity.stop, self.intensity.stop + len(self.intensities))

    @cached_property
    def clock(self) -> int:
        """The row of the normal that sets the sampled time in the step just taken."""
        return self.hazard.stop

    def bridge(self, place: int) -> int:
        """Return the first row of a bridge's normals. The rate factors' bridges come before the equities'."""
        return self.hazard.stop + self.has_clock + place * self.bridge_normals

    def branch(self, margin_period: float) -> int:
        """Return the first row of the Gaussian state this long after the date. For a period of 0 that is row 0."""
        return self._branch(self.margin_periods.index(margin_period)) if margin_period else 0

    @cached_property
    def rows(self) -> int:
        return self._branch(len(self.margin_periods))

    def _branch(self, position: int) -> int:
        first = self.bridge(self.log_discount + len(self.bridged_equities))
        return first + position * (self.gaussians + self.log_discount)
