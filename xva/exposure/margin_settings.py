"""How initial margin is forecast. This module does not import torch."""

from dataclasses import dataclass

from ..arrays import Floats
from ..trades.csa import MethodName

FITTED = ("network", "gaussian", "johnson_moments", "johnson_percentiles")
FORMULAS = ("schedule", "simm")  # these aim at no quantile
SCHEDULE_BANDS = (2.0, 5.0)  # the years left at which the schedule's share of a rates trade's notional changes
SIDES = ("received", "posted")
PROFILES = (*SIDES, "gap", "ee_uncollateralised", "ee_vm")


@dataclass(frozen=True)
class Simm:
    """The risk weights and correlations of SIMM. Weights are in basis points for rates, and in percent for FX."""

    rate_weights: Floats  # [currency, tenor]
    tenor_correlations: Floats
    currency_correlation: float
    fx_weight: float
    fx_correlation: float
    rate_fx_correlation: float


@dataclass(frozen=True)
class MarginSettings:
    """The settings of the methods that forecast initial margin."""

    paths: int = 8192  # on which the methods are fitted
    draws: int = 4  # moves over the margin period from each of them
    inner: int = 1000  # moves for nested Monte Carlo, and for each support of Johnson's percentiles
    compared: tuple[MethodName, ...] = ()  # also run on every set, for the report alone
    simm: Simm | None = None
    # Where MVA is wanted, the funding spread: the first, plus the second times the bank's intensity.
    spread: tuple[float, float] | None = None


def model_name(method: str) -> str:
    """Return the name under which a method's fitted model is stored."""
    return f"margin.{method}"


SCALING = model_name("scaling")
