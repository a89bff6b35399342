"""Where each quantity sits in the state array that the kernels share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """Rows of the state at one date: x of each currency, ln(discount), ln(FX) of each foreign currency, the
    simulated intensities, their integrals, and then the normals of each currency's bridge over the last step.
    """

    currencies: tuple[str, ...]
    intensities: tuple[str, ...]
    bridge_normals: int  # per currency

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
    def gaussians(self) -> int:
        return self.log_fx.stop

    @property
    def intensity(self) -> slice:
        return slice(self.gaussians, self.gaussians + len(self.intensities))

    @property
    def hazard(self) -> slice:
        return slice(self.intensity.stop, self.intensity.stop + len(self.intensities))

    def bridge(self, currency: int) -> int:
        """The first row of this currency's bridge normals."""
        return self.hazard.stop + currency * self.bridge_normals

    @property
    def rows(self) -> int:
        return self.bridge(len(self.currencies))
