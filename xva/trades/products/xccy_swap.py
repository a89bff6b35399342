"""A cross-currency swap. Each leg is fixed or floating; notionals change hands at the start and the end."""

from xva.trades.legs import Legs
from xva.trades.product import Columns, Product, leg_rate, life

_SIDES = {"receive": 1, "pay": -1}


def read(columns: Columns) -> list[Legs]:
    start, end = life(columns)
    legs = []
    for side, sign in _SIDES.items():
        floating, rate = leg_rate(columns, f"{side}_rate", f"{side}_spread")
        legs.append(
            Legs.of(
                columns.trades,
                columns.period(f"{side}_frequency"),
                currency=columns.currency(f"{side}_currency"),
                notional=sign * columns.amount(f"{side}_notional"),
                floating=floating,
                rate=rate,
                start=start,
                end=end,
                lends=True,
                repays=True,
            )
        )
    same = (legs[0].currency == legs[1].currency) & (legs[0].currency >= 0)
    columns.reject(same, "pay_currency", "must differ from `receive_currency`")
    return legs


_LEG_COLUMNS = ("currency", "notional", "rate", "spread", "frequency")
PRODUCT = Product(("start", "maturity", *(f"{side}_{name}" for side in _SIDES for name in _LEG_COLUMNS)), read)
