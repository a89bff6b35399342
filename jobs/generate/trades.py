"""Draws the trades of a book, a product and currency (or pair) at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats, Integers, Mask

from .clients import Clients
from .currencies import Currency
from .dates import FORWARD_TENORS, SWAP_TENORS, XCCY_TENORS, dates_of, draw_trade_dates, preceding
from .history import History

_PRODUCT_SHARES = {"swap": 0.9, "fx_forward": 0.07, "xccy_swap": 0.03}
_OFF_PAR = 0.0005  # margins and intraday moves


@dataclass(frozen=True)
class _TradeGroup:
    """The trades of one product in the same currencies."""

    first: int  # the currency of a swap, or the one we receive
    second: int  # the one we pay
    notional: Floats  # in base currency
    pays_fixed: Mask
    long_dated: Mask


@dataclass(frozen=True)
class TradeSampler:
    """A source of random trades that were struck near par on the `history`, and that end within `years`."""

    currencies: Sequence[Currency]
    history: History
    years: int
    random: np.random.Generator

    def trades(self, count: int, clients: Clients) -> pl.DataFrame:
        """Draw `count` trades with these clients, and return them as the trade table."""
        random = self.random
        client_count = len(clients.names)
        # Every client has one long-dated swap, whatever else it has.
        order = random.permutation(count)
        drawn_clients = random.choice(client_count, count - client_count, p=clients.shares)
        client = np.append(np.arange(client_count), drawn_clients)[order]
        long_dated = order < client_count
        product = random.choice(len(_PRODUCT_SHARES), count, p=list(_PRODUCT_SHARES.values()))
        product[long_dated | (len(self.currencies) == 1)] = 0
        notional = clients.notionals[client] * np.exp(random.standard_normal(count))
        pays_fixed = random.random(count) < clients.pay_shares[client]
        first, second = self._currencies(clients, client, product == 0, pays_fixed)

        kinds = pl.DataFrame({"product": product, "first": first, "second": second}).with_row_index("row")
        groups = kinds.group_by("product", "first", "second").agg("row").sort("product", "first", "second")
        builders = (self._swaps, self._fx_forwards, self._xccy_swaps)
        tables = []
        keys = groups.drop("row").rows()
        for (kind, first_currency, second_currency), places in zip(keys, groups["row"], strict=True):
            rows = places.to_numpy()
            group = _TradeGroup(first_currency, second_currency, notional[rows], pays_fixed[rows], long_dated[rows])
            terms = builders[kind](group)
            tables.append(pl.DataFrame({"row": rows, "product": list(_PRODUCT_SHARES)[kind], **terms}))
        trade_id = "T" + (pl.col("row") + 1).cast(pl.String).str.zfill(len(str(count)))
        book = pl.concat(tables, how="diagonal").sort("row")
        return book.select(
            trade_id.alias("trade_id"), pl.Series("counterparty", clients.names).gather(client), pl.exclude("row")
        )

    def _currencies(self, clients: Clients, client: Integers, is_swap: Mask, buys: Mask) -> tuple[Integers, Integers]:
        """Draw each trade's first and second currency. A swap has the same for both.

        An FX trade sets the client's home currency against the one drawn or, if that is the home currency too, against
        the most traded other one.
        """
        # One search serves all clients, as each one's cumulative shares are offset by its number.
        count, width = clients.currency_shares.shape
        edges = (clients.currency_shares.cumsum(axis=1).clip(max=1) + np.arange(count)[:, None]).ravel()
        place = np.searchsorted(edges, client + self.random.random(len(client)), side="right")
        drawn = np.minimum(place - client * width, width - 1)
        home = clients.home[client]
        other = np.where(drawn == home, home == 0, drawn)
        first = np.where(buys, home, other)
        second = np.where(buys, other, home)
        return np.where(is_swap, drawn, first), np.where(is_swap, drawn, second)

    def _swaps(self, group: _TradeGroup) -> dict[str, object]:
        currency = self.currencies[group.first]
        dates = draw_trade_dates(SWAP_TENORS, group.long_dated, currency.calendar, self.years, self.random)
        par = currency.par_rates((dates.start - dates.trade_date) / 365, (dates.maturity - dates.start) / 365)
        rate = par + self.history.rate_move(group.first, dates.trade_date) + self.random.normal(0, _OFF_PAR, len(par))
        return {
            "currency": currency.code,
            "notional": _round_notional(group.notional / currency.spot),
            "direction": pl.Series(["receive_fixed", "pay_fixed"]).gather(group.pays_fixed.astype(np.int64)),
            "fixed_rate": rate.round(5),
            "start": dates_of(dates.start),
            "maturity": dates_of(dates.maturity),
            "fixed_frequency": currency.fixed_frequency,
            "float_frequency": currency.float_frequency,
            "fixed_day_count": currency.fixed_day_count,
            "index": currency.float_index,
            "calendar": currency.calendar,
        }

    def _fx_forwards(self, group: _TradeGroup) -> dict[str, object]:
        bought = self.currencies[group.first]
        sold = self.currencies[group.second]
        calendar = _joint(bought, sold)
        dates = draw_trade_dates(FORWARD_TENORS, group.long_dated, calendar, self.years, self.random)
        maturity = preceding(dates.maturity, calendar)
        years = (maturity - dates.trade_date) / 365
        carry = np.exp((sold.zero_rates(years) - bought.zero_rates(years)) * years)
        amount = _round_notional(group.notional / bought.spot)
        return {
            "maturity": dates_of(maturity),
            "buy_currency": bought.code,
            "buy_amount": amount,
            "sell_currency": sold.code,
            "sell_amount": np.rint(amount * self._cross(group, dates.trade_date) * carry).astype(np.int64),
        }

    def _xccy_swaps(self, group: _TradeGroup) -> dict[str, object]:
        """Draw floating against floating swaps, with notionals exchanged at the spot rate of the trade date."""
        received = self.currencies[group.first]
        paid = self.currencies[group.second]
        calendar = _joint(received, paid)
        dates = draw_trade_dates(XCCY_TENORS, group.long_dated, calendar, self.years, self.random)
        received_notional = _round_notional(group.notional / received.spot)
        paid_notional = np.rint(received_notional * self._cross(group, dates.trade_date)).astype(np.int64)
        spread = paid.basis - received.basis + self.random.normal(0, _OFF_PAR, len(received_notional))
        terms = {"start": dates_of(dates.start), "maturity": dates_of(dates.maturity), "calendar": calendar}
        for side, currency, notional in (("receive", received, received_notional), ("pay", paid, paid_notional)):
            leg = {"currency": currency.code, "notional": notional, "frequency": currency.float_frequency}
            terms |= {f"{side}_{term}": value for term, value in (leg | {"index": currency.float_index}).items()}
        return {**terms, "receive_spread": spread.round(5)}

    def _cross(self, group: _TradeGroup, days: Integers) -> Floats:
        """Return the spot rate on these days, in units of the second currency for one of the first."""
        return self.history.spot(group.first, days) / self.history.spot(group.second, days)


def _joint(first: Currency, second: Currency) -> str:
    """Return the name of the joint calendar of two currencies."""
    return "+".join(sorted({*first.calendar.split("+"), *second.calendar.split("+")}))


def _round_notional(amounts: Floats) -> Integers:
    """Round amounts to two significant digits."""
    unit = 10 ** (np.floor(np.log10(amounts)) - 1)
    return np.rint(np.rint(amounts / unit) * unit).astype(np.int64)
