"""The terms of a collateral agreement (CSA)."""

from dataclasses import dataclass
from typing import Literal

MethodName = Literal["network", "gaussian", "johnson_moments", "johnson_percentiles", "nested", "schedule", "simm"]


@dataclass(frozen=True)
class InitialMargin:
    """The terms of one netting set's initial margin. Pairs are (received, posted), and amounts in base currency."""

    method: MethodName = "network"
    levels: tuple[float, float] = (0.99, 0.99)
    threshold: float = 0.0
    exchanged: tuple[bool, bool] = (True, True)
    today: tuple[float | None, float | None] = (None, None)  # the actual margin, before the threshold


@dataclass(frozen=True)
class Csa:
    """The terms of one CSA, with amounts in base currency. A side that never posts has an infinite threshold."""

    threshold_receive: float = 0.0
    threshold_pay: float = 0.0
    mta_receive: float = 0.0
    mta_pay: float = 0.0
    independent_amount: float = 0.0  # held by us if positive
    margin_period: float = 0.0  # years
    flows_unpaid: bool = False  # whether the trades' flows go unpaid during the margin period
    initial_margin: InitialMargin | None = None
