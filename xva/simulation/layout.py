"""Where each quantity sits in the state array that the kernels share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """Rows of the state at one date.

    The Gaussian rows are x of each currency, ln(discount), ln(FX) of each foreign currency and ln(price) of each
    equity. Then come the simulated intensities, their integrals, and each currency's bridge normals over the last
    step. Last, each margin period has a branch: the Gaussian rows that much later, and a bridge normal per currency.
    """

    currencies: tuple[str, ...]
    equities: tuple[str, ...]
    intensities: tuple[str, ...]
    bridge_normals: int  # per currency
    margin_periods: tuple[float, ...] = ()  # in years, none of them 0

    @property
    def rates(self) -> slice:
        return slice(0, len(self.currencies))

    @property
    def log_discount(self) -> int:
        return self.rates.stop

    @property
    def log_fx(self) -> slice:
        return slice(self.log_discount + 1, self.log_discount + len(self.currencies))

    @property
    def log_equity(self) -> slice:
        return slice(self.log_fx.stop, self.log_fx.stop + len(self.equities))

    @property
    def gaussians(self) -> int:
        return self.log_equity.stop

    @property
    def intensity(self) -> slice:
        return slice(self.gaussians, self.gaussians + len(self.intensities))

    @property
    def hazard(self) -> slice:
        return slice(self.intensity.stop, self.intensity.stop + len(self.intensities))

    def bridge(self, currency: int) -> int:
        """The first row of this currency's bridge normals."""
        return self.hazard.stop + currency * self.bridge_normals

    def branch(self, margin_period: float) -> int:
        """The first row of the Gaussian rows this long after the date."""
        return self._branch(self.margin_periods.index(margin_period)) if margin_period else 0

    @property
    def rows(self) -> int:
        return self._branch(len(self.margin_periods))

    def _branch(self, position: int) -> int:
        return self.bridge(len(self.currencies)) + position * (self.gaussians + len(self.currencies))
