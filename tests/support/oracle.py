"""A plain float64 pricer, trade by trade and coupon by coupon, that shares no schedule or formula with the engine."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tests.support.books import Trade, netting_set_of
from xva_cluster._xva.exposure.compiled_book import CompiledBook
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.models.rates import HullWhite
from xva_cluster._xva.simulation.bridge import rate_factors_at

_SAME = 1e-8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


@dataclass(frozen=True)
class Payment:
    """Pays `amount` at `time`, and interest at the floating rate from `reset` to then on `floating_notional`."""

    currency: str
    time: float
    amount: float
    floating_notional: float = 0.0
    reset: float = 0.0


def bond(model: HullWhite, time: float, maturity: float, factor: np.ndarray | float) -> np.ndarray:
    """P(t, T) = P(0, T) / P(0, t) exp((V(T - t) - V(T) + V(t)) / 2 - B(T - t) x), V being the variance of int x."""

    def loading(term: np.ndarray | float) -> np.ndarray:
        speed = model.mean_reversion
        return -np.expm1(-speed * term) / speed if speed else np.asarray(term)

    def variance(term: float) -> float:
        return model.volatility**2 * term / 2 * (_WEIGHTS @ loading(term * (_NODES + 1) / 2) ** 2)

    forward = model.curve.integral(time) - model.curve.integral(maturity)
    convexity = (variance(maturity - time) - variance(maturity) + variance(time)) / 2
    return np.exp(forward + convexity - loading(maturity - time) * factor)


def payments(trade: Trade) -> Iterator[Payment]:
    """For trades whose times and periods are in years."""
    if trade["product"] == "fx_forward":
        yield Payment(trade["buy_currency"], trade["maturity"], trade["buy_amount"])
        yield Payment(trade["sell_currency"], trade["maturity"], -trade["sell_amount"])
    elif trade["product"] == "swap":
        notional = trade["notional"] if trade["direction"] == "receive_fixed" else -trade["notional"]
        yield from _coupons(trade, trade["currency"], notional, trade["fixed_frequency"], trade["fixed_rate"], False)
        yield from _coupons(trade, trade["currency"], -notional, trade["float_frequency"], trade.get("spread", 0), True)
    else:
        for side, sign in (("receive", 1), ("pay", -1)):
            currency = trade[f"{side}_currency"]
            notional = sign * trade[f"{side}_notional"]
            rate = trade.get(f"{side}_rate", trade.get(f"{side}_spread", 0))
            yield Payment(currency, trade["start"], -notional)
            yield from _coupons(
                trade, currency, notional, trade[f"{side}_frequency"], rate, f"{side}_rate" not in trade
            )
            yield Payment(currency, trade["maturity"], notional)


def _coupons(
    trade: Trade, currency: str, notional: float, period: float, rate: float, floats: bool
) -> Iterator[Payment]:
    rolls = (trade["start"] + k * period for k in itertools.count())
    dates = [*itertools.takewhile(lambda time: time < trade["maturity"] - _SAME, rolls), trade["maturity"]]
    for start, end in itertools.pairwise(dates):
        yield Payment(currency, end, notional * rate * (end - start), notional if floats else 0.0, start)


@dataclass(frozen=True)
class Oracle:
    """Values trades on a `history` of states, float64 [date, row, path]."""

    market: Market
    compiled: CompiledBook
    history: np.ndarray

    def values(self, trades: Sequence[Trade], include: bool = False) -> np.ndarray:
        """[date, netting set, path], in base currency."""
        sets = self.compiled.parties.netting_sets
        values = np.zeros((len(self.compiled.times), len(sets), self.history.shape[-1]))
        for trade in trades:
            for payment in payments(trade):
                for date, time in enumerate(self.compiled.times):
                    if payment.time > time + _SAME or (include and payment.time > time - _SAME):
                        values[date, sets.index(netting_set_of(trade))] += self.value(payment, date)
        return values

    def value(self, payment: Payment, date: int) -> np.ndarray:
        model = self.market.rates[payment.currency]
        time = self.compiled.times[date]
        row = self.compiled.layout.currencies.index(payment.currency)
        factor = self.history[date, self.compiled.layout.rates][row]
        discount = bond(model, time, payment.time, factor)
        value = payment.amount * discount
        if payment.floating_notional and payment.reset > time - _SAME:
            value = value + payment.floating_notional * (bond(model, time, payment.reset, factor) - discount)
        elif payment.floating_notional:
            value = value + payment.floating_notional * self._interest(payment) * discount
        return value * np.exp(self.history[date, self.compiled.layout.log_fx][row - 1]) if row else value

    def factor_at(self, currency: str, time: float) -> np.ndarray:
        times = self.compiled.times
        layout = self.compiled.layout
        if (gaps := np.abs(times - time)).min() < _SAME:
            return self.history[gaps.argmin(), layout.currencies.index(currency)]
        (form,) = rate_factors_at(self.market, currency, np.array([time]), times, layout)
        used = form.coefficients != 0
        cells = self.history.reshape(-1, self.history.shape[-1])
        return form.offset[0] + form.coefficients[used] @ cells[form.cells[used]]

    def _interest(self, payment: Payment) -> np.ndarray:
        model = self.market.rates[payment.currency]
        return 1 / bond(model, payment.reset, payment.time, self.factor_at(payment.currency, payment.reset)) - 1
