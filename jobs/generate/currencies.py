"""The currencies of a generated book, with their conventions and an invented market. The first is the base."""

from typing import NamedTuple

import numpy as np

from xva_cluster._xva.arrays import Floats

_CURVE_YEARS = 6.0  # how soon the short rate gives way to the long one


class Currency(NamedTuple):
    """One currency's swap conventions and its invented market."""

    code: str
    share: float  # its weight in trading, before scaling to the currencies in use
    calendar: str
    float_index: str
    float_frequency: str
    fixed_frequency: str
    fixed_day_count: str
    short_rate: float
    long_rate: float
    basis: float  # the spread of the index over the discount curve
    mean_reversion: float
    volatility: float
    spot: float  # in base currency for one unit
    fx_volatility: float
    # Loadings on two common factors, the level of world rates and the appetite for risk.
    rate_loading: float
    fx_loading: float

    def zero_rates(self, years: Floats) -> Floats:
        """Return continuous zero rates from a Nelson-Siegel curve with level and slope, and no curvature."""
        scaled = np.maximum(years, 1e-9) / _CURVE_YEARS
        return self.long_rate - (self.short_rate - self.long_rate) * np.expm1(-scaled) / scaled

    def par_rates(self, starts: Floats, tenors: Floats) -> Floats:
        """Return the par rates of swaps on the index, to a few basis points. `starts` and `tenors` are in years.

        The annuity is the integral of the discount factor, by Simpson's rule on three points.
        """
        times = (starts, starts + tenors / 2, starts + tenors)
        first, middle, last = (np.exp(-self.zero_rates(time) * time) for time in times)
        continuous = (first - last) / (tenors * (first + 4 * middle + last) / 6) + self.basis
        payments = {"1Y": 1, "6M": 2, "3M": 4}[self.fixed_frequency]
        return payments * np.expm1(continuous / payments) * (360 / 365 if self.fixed_day_count == "ACT/360" else 1)


# fmt: off
_CONVENTIONS = (
    ("EUR", 32, "TARGET", "EUR-EURIBOR-6M", "6M", "1Y", "30/360"),
    ("USD", 28, "US+UK",  "USD-LIBOR-3M",   "3M", "6M", "30/360"),
    ("GBP", 11, "UK",     "GBP-SONIA",      "1Y", "1Y", "ACT/365F"),
    ("JPY",  7, "JP",     "JPY-TIBOR-6M",   "6M", "6M", "ACT/365F"),
    ("CHF",  4, "CH",     "CHF-LIBOR-6M",   "6M", "1Y", "30/360"),
    ("CAD",  4, "CA",     "CAD-CDOR-3M",    "3M", "6M", "ACT/365F"),
    ("AUD",  4, "AU",     "AUD-BBSW-6M",    "6M", "6M", "ACT/365F"),
    ("NZD",  2, "NZ",     "NZD-BKBM-3M",    "3M", "6M", "ACT/365F"),
    ("PLN",  2, "PL",     "PLN-WIBOR-6M",   "6M", "1Y", "ACT/ACT"),
    ("CZK",  2, "CZ",     "CZK-PRIBOR-6M",  "6M", "1Y", "ACT/360"),
    ("SEK",  2, "SE",     "SEK-SWESTR",     "1Y", "1Y", "ACT/360"),
    ("ZAR",  1, "ZA",     "ZAR-JIBAR-3M",   "3M", "3M", "ACT/365F"),
    ("DKK",  1, "DK",     "DKK-DESTR",      "1Y", "1Y", "ACT/360"),
)
_MARKETS = {
    #       short   long   basis   revert vol     spot    FX vol rate  FX loading
    "EUR": (0.0190, 0.032, 0.0015, 0.03, 0.0075, 1.0,    0.0,   0.80,  0.0),
    "USD": (0.0370, 0.042, 0.0020, 0.04, 0.0100, 0.88,   0.085, 0.80,  0.45),
    "GBP": (0.0380, 0.046, 0.0,    0.03, 0.0095, 1.16,   0.065, 0.75,  0.55),
    "JPY": (0.0060, 0.026, 0.0010, 0.02, 0.0045, 0.0058, 0.110, 0.40, -0.20),
    "CHF": (0.0005, 0.010, 0.0008, 0.03, 0.0055, 1.07,   0.055, 0.65, -0.25),
    "CAD": (0.0240, 0.036, 0.0025, 0.04, 0.0090, 0.63,   0.080, 0.75,  0.70),
    "AUD": (0.0350, 0.047, 0.0020, 0.05, 0.0095, 0.57,   0.090, 0.65,  0.80),
    "NZD": (0.0290, 0.046, 0.0015, 0.05, 0.0095, 0.51,   0.095, 0.60,  0.75),
    "PLN": (0.0420, 0.048, 0.0020, 0.06, 0.0110, 0.235,  0.060, 0.50,  0.45),
    "CZK": (0.0330, 0.041, 0.0015, 0.05, 0.0095, 0.0405, 0.045, 0.55,  0.35),
    "SEK": (0.0180, 0.031, 0.0,    0.04, 0.0080, 0.091,  0.070, 0.70,  0.45),
    "ZAR": (0.0680, 0.090, 0.0020, 0.08, 0.0140, 0.049,  0.140, 0.35,  0.60),
    "DKK": (0.0170, 0.031, 0.0,    0.03, 0.0075, 0.134,  0.005, 0.80,  0.05),
}
# fmt: on
CURRENCIES = tuple(Currency(*terms, *_MARKETS[terms[0]]) for terms in _CONVENTIONS)
