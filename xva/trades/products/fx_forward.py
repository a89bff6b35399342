"""An exchange of two currency amounts on one date."""

from functools import partial

from xva.trades.legs import Legs
from xva.trades.product import Columns, Product, maturity


def read(columns: Columns) -> list[Legs]:
    end, bought, sold = maturity(columns), columns.currency("buy_currency"), columns.currency("sell_currency")
    columns.reject((bought == sold) & (sold >= 0), "sell_currency", "must differ from `buy_currency`")
    leg = partial(Legs.of, columns.trades, start=end, end=end, repays=True)
    return [
        leg(currency=bought, notional=columns.amount("buy_amount")),
        leg(currency=sold, notional=-columns.amount("sell_amount")),
    ]


PRODUCT = Product(("buy_currency", "buy_amount", "sell_currency", "sell_amount", "maturity"), read)
