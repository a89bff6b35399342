"""An entry of the calibration file's `calibration.local_volatility` block."""

from jobs.spec.fields import Section


class LocalVolatilitySpec(Section):
    quotes: str
