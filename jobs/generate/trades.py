"""Draws the trades of a book, a product and currency (or pair) at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats, Integers, Mask

from .clients import Clients
from .currencies import Currency
from .dates import FORWARD_TENORS, SWAP_TENORS, XCCY_TENORS, dates_of, draw_lives, preceding
from .history import History

_PRODUCT_SHARES = {"swap": 0.9, "fx_forward": 0.07, "xccy_swap": 0.03}
_OFF_PAR = 0.0005  # margins and intraday moves


@dataclass(frozen=True)
class _Batch:
    """Trades of one product in the same currencies."""

    first: int  # the currency of a swap, or the one we receive
    second: int  # the one we pay
    notional: Floats  # in base currency
    pays_fixed: Mask
    lasting: Mask


@dataclass(frozen=True)
class Desk:
    currencies: Sequence[Currency]
    history: History
    years: int
    random: np.random.Generator

    def trades(self, count: int, clients: Clients) -> pl.DataFrame:
        random = self.random
        names = len(clients.names)
        # Every client has one swap that lasts, whatever else it has.
        order = random.permutation(count)
        client = np.append(np.arange(names), random.choice(names, count - names, p=clients.shares))[order]
        lasting = order < names
        product = random.choice(len(_PRODUCT_SHARES), count, p=list(_PRODUCT_SHARES.values()))
        product[lasting | (len(self.currencies) == 1)] = 0
        notional = clients.notionals[client] * np.exp(random.standard_normal(count))
        pays_fixed = random.random(count) < clients.pay_shares[client]
        first, second = self._currencies(clients, client, product == 0, pays_fixed)

        kinds = pl.DataFrame({"product": product, "first": first, "second": second}).with_row_index("row")
        groups = kinds.group_by("product", "first", "second").agg("row").sort("product", "first", "second")
        builders = (self._swaps, self._fx_forwards, self._xccy_swaps)
        parts = []
        for (kind, *pair), places in zip(groups.drop("row").rows(), groups["row"], strict=True):
            rows = places.to_numpy()
            terms = builders[kind](_Batch(pair[0], pair[1], notional[rows], pays_fixed[rows], lasting[rows]))
            parts.append(pl.DataFrame({"row": rows, "product": list(_PRODUCT_SHARES)[kind], **terms}))
        trade_id = "T" + (pl.col("row") + 1).cast(pl.String).str.zfill(len(str(count)))
        book = pl.concat(parts, how="diagonal").sort("row")
        return book.select(
            trade_id.alias("trade_id"), pl.Series("counterparty", clients.names).gather(client), pl.exclude("row")
        )

    def _currencies(self, clients: Clients, client: Integers, is_swap: Mask, buys: Mask) -> tuple[Integers, Integers]:
        """An FX trade sets the client's home currency against another, or else against the most traded."""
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

    def _swaps(self, batch: _Batch) -> dict[str, object]:
        currency = self.currencies[batch.first]
        lives = draw_lives(SWAP_TENORS, batch.lasting, currency.calendar, self.years, self.random)
        par = currency.par_rates((lives.start - lives.struck) / 365, (lives.maturity - lives.start) / 365)
        rate = par + self.history.rate_move(batch.first, lives.struck) + self.random.normal(0, _OFF_PAR, len(par))
        return {
            "currency": currency.code,
            "notional": _ticket(batch.notional / currency.spot),
            "direction": pl.Series(["receive_fixed", "pay_fixed"]).gather(batch.pays_fixed.astype(np.int64)),
            "fixed_rate": rate.round(5),
            "start": dates_of(lives.start),
            "maturity": dates_of(lives.maturity),
            "fixed_frequency": currency.fixed_frequency,
            "float_frequency": currency.float_frequency,
            "fixed_day_count": currency.fixed_day_count,
            "index": currency.float_index,
            "calendar": currency.calendar,
        }

    def _fx_forwards(self, batch: _Batch) -> dict[str, object]:
        bought = self.currencies[batch.first]
        sold = self.currencies[batch.second]
        calendar = _joint(bought, sold)
        lives = draw_lives(FORWARD_TENORS, batch.lasting, calendar, self.years, self.random)
        maturity = preceding(lives.maturity, calendar)
        years = (maturity - lives.struck) / 365
        carry = np.exp((sold.zero_rates(years) - bought.zero_rates(years)) * years)
        amount = _ticket(batch.notional / bought.spot)
        return {
            "maturity": dates_of(maturity),
            "buy_currency": bought.code,
            "buy_amount": amount,
            "sell_currency": sold.code,
            "sell_amount": np.rint(amount * self._cross(batch, lives.struck) * carry).astype(np.int64),
        }

    def _xccy_swaps(self, batch: _Batch) -> dict[str, object]:
        """Floating against floating, with notionals exchanged at the spot rate of the day they were struck."""
        received = self.currencies[batch.first]
        paid = self.currencies[batch.second]
        calendar = _joint(received, paid)
        lives = draw_lives(XCCY_TENORS, batch.lasting, calendar, self.years, self.random)
        amount = _ticket(batch.notional / received.spot)
        against = np.rint(amount * self._cross(batch, lives.struck)).astype(np.int64)
        spread = paid.basis - received.basis + self.random.normal(0, _OFF_PAR, len(amount))
        terms = {"start": dates_of(lives.start), "maturity": dates_of(lives.maturity), "calendar": calendar}
        for side, currency, notional in (("receive", received, amount), ("pay", paid, against)):
            leg = {"currency": currency.code, "notional": notional, "frequency": currency.float_frequency}
            terms |= {f"{side}_{term}": value for term, value in (leg | {"index": currency.float_index}).items()}
        return terms | {"receive_spread": spread.round(5)}

    def _cross(self, batch: _Batch, days: Integers) -> Floats:
        """Units of the second currency for one of the first."""
        return self.history.spot(batch.first, days) / self.history.spot(batch.second, days)


def _joint(first: Currency, second: Currency) -> str:
    return "+".join(sorted({*first.calendar.split("+"), *second.calendar.split("+")}))


def _ticket(amounts: Floats) -> Integers:
    """Rounded to two significant digits."""
    unit = 10 ** (np.floor(np.log10(amounts)) - 1)
    return np.rint(np.rint(amounts / unit) * unit).astype(np.int64)
