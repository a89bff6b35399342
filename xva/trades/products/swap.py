"""A fixed against floating interest rate swap."""

from functools import partial

from xva.trades.legs import Legs
from xva.trades.product import Columns, Product, life


def read(columns: Columns) -> list[Legs]:
    start, end = life(columns)
    received = columns.amount("notional") * columns.choice("direction", {"receive_fixed": 1, "pay_fixed": -1})
    leg = partial(Legs.of, columns.trades, currency=columns.currency("currency"), start=start, end=end)
    return [
        leg(columns.period("fixed_frequency"), notional=received, rate=columns.rate("fixed_rate")),
        leg(columns.period("float_frequency"), notional=-received, rate=columns.rate("spread", 0.0), floating=True),
    ]


PRODUCT = Product(
    (
        *("currency", "notional", "direction", "fixed_rate", "start", "maturity"),
        *("fixed_frequency", "float_frequency", "spread"),
    ),
    read,
)
