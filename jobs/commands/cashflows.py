"""`xva cashflows`: what one trade has left to pay, to compare with its confirmation or another system."""

import difflib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xva_cluster._xva.pricing.book import present_values
from xva_cluster._xva.trades.contracts import CASH, Contracts
from xva_cluster._xva.trades.coupons import Coupons, remaining_payments
from xva_cluster._xva.trades.exercises import is_bermudan
from xva_cluster._xva.trades.flows import Flows
from xva_cluster._xva.trades.product import TradeTerms
from xva_cluster._xva.trades.reference import index_notes

from ..config.load import LoadedJob
from ..config.trades.columns import ParsedTable
from ..config.trades.contracts import read_trade_terms
from ..display.terminal import print_flags, printable, say
from ..errors import InputError

_MOST_COMPARED_IDS = 50_000


@dataclass(frozen=True)
class Cashflow:
    """This is one payment of a trade. Times are years from today, and what does not apply is NaN."""

    leg: str
    currency: str
    payment: float
    amount: float  # known, or its mean under the payment date's measure
    value: float  # today, in base currency
    start: float = math.nan
    end: float = math.nan
    fixing: float = math.nan
    notional: float = math.nan
    accrual: float = math.nan
    rate: float = math.nan
    is_forward: bool = False


@dataclass(frozen=True)
class Statement:
    """These are a trade's remaining payments and its value."""

    product: str
    lines: list[Cashflow]
    value: float  # the trade's, in base currency; NaN where only a run can give it
    notes: list[str]


def statement(loaded: LoadedJob, trade_id: str) -> Statement:
    """Return the statement of the trade with this id."""
    _check_id(loaded, trade_id)
    table = loaded.trades.rows.take(loaded.trades.ids.eq(trade_id).arg_true().to_numpy()).files[0].table
    reference = loaded.trades.rows.reference(loaded.market)
    ((product, trade_terms),) = read_trade_terms(ParsedTable(table), np.ones(1, dtype=bool), reference).items()
    lister = _Lister(loaded, trade_terms)
    lines = list(lister.lines())
    notes = index_notes(reference.assumptions())
    if trade_terms.options is not None:
        notes.append("The coupons are those of the holder's swap, if exercised; the trade's value is the option's.")
    is_fitted = trade_terms.baskets.is_fitted.any()
    if is_fitted:
        notes.append("The option's value is fitted by a run; see that run's npv.csv.")
    if lister.dates is not None and is_bermudan(trade_terms.columns)[0]:
        notes.append(f"It may be exercised on {', '.join(map(loaded.clock.describe, lister.dates.time))}.")
    return Statement(product, lines, math.nan if is_fitted else lister.value(lister.contracts), notes)


def print_cashflows(loaded: LoadedJob, trade_id: str) -> None:
    listed = statement(loaded, trade_id)
    base = loaded.market.base_currency
    rows = [["Leg", "Currency", "Start", "End", "Fixing", "Payment", "Notional", "Accrual", "Rate", "", "Amount"]]
    rows[0].append(f"Value ({base})")
    for line in listed.lines:
        times = [
            "" if math.isnan(t) else loaded.clock.describe(t) for t in (line.start, line.end, line.fixing, line.payment)
        ]
        terms = [_shown(line.notional, "z,.2f"), _shown(line.accrual, ".6f"), _shown(line.rate, "z.5%")]
        status = ""
        if not math.isnan(line.rate):
            status = "forward" if line.is_forward else "known"
        rows.append([line.leg, line.currency, *times, *terms, status, f"{line.amount:z,.2f}", f"{line.value:z,.2f}"])
    # The cells are padded by hand, as a table fitted to a narrow terminal would cut digits.
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for leg, *cells in rows:
        say("  ".join([leg.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    if not math.isnan(listed.value):
        say(f"Value of {listed.product} {trade_id}: {listed.value:z,.2f} {base}")
    for note in listed.notes:
        say(f"Note: {note}")
    print_flags(flag for flag in loaded.flags if trade_id in flag.get("trades", ()))


def _shown(number: float, form: str) -> str:
    return "" if math.isnan(number) else format(number, form)


def _check_id(loaded: LoadedJob, trade_id: str) -> None:
    """Refuse an id that is skipped or unknown, and suggest ids like it."""
    ids = loaded.trades.ids
    name = loaded.files["trades"].name
    if trade_id in loaded.trades.skipped:
        raise InputError(f"{name}: trade {trade_id!r} is skipped: {loaded.trades.skipped[trade_id]}")
    if trade_id not in ids:
        # In a large book only the ids that sort nearby are compared.
        folded = ids.to_frame("id").with_columns(key=ids.str.to_lowercase()).sort("key")
        first = max(folded["key"].search_sorted(trade_id.lower()) - _MOST_COMPARED_IDS // 2, 0)
        nearby = {key: written for written, key in folded.slice(first, _MOST_COMPARED_IDS).iter_rows()}
        close = [nearby[key] for key in difflib.get_close_matches(trade_id.lower(), nearby)]
        hint = f"did you mean {' or '.join(close)}?" if close else f"its ids start with {', '.join(ids[:3])}"
        raise InputError(f"{name}: there is no trade {trade_id!r}; {hint}")


class _Lister:
    """This values each payment with the pricer that values the book. `deals` is a book of one trade."""

    def __init__(self, loaded: LoadedJob, trade_terms: TradeTerms) -> None:
        self._market = loaded.market
        self._deals = trade_terms
        self._includes_today = loaded.job.valuation.flows_on_date == "include"
        sound = np.ones(1, dtype=bool)
        self.contracts = Contracts.join(trade_terms.contracts(sound))
        self.dates, self._since = trade_terms.dates(sound)

    def value(self, contracts: Contracts) -> float:
        return float(present_values(self._market, contracts, 1, self._includes_today)[0])

    def lines(self) -> Iterator[Cashflow]:
        trade_terms = self._deals
        for name, legs in trade_terms.legs.items():
            coupons, principal = remaining_payments(legs, trade_terms.columns.reference, self._since)
            lines = [self._coupon(name, coupons[k : k + 1]) for k in range(len(coupons))]
            yield from sorted([*lines, *self._payments(f"{name} notional", principal)], key=lambda line: line.payment)
        name = "premium" if trade_terms.has_premiums else "payment"
        yield from self._payments(name, trade_terms.payments)
        if len(exchange := self.contracts.exchange_options):
            equity = exchange.equity[0]
            asset = "currency" if equity == CASH else self._market.equity_names[equity]
            name = f"{asset} {'option' if exchange.optional[0] else 'forward'}"
            option = Contracts(exchange_options=exchange, bermudans=self.contracts.bermudans)
            yield self._line(name, exchange.pay_currency[0], exchange.expiry[-1], option)
        if len(basket := trade_terms.baskets) and not basket.is_fitted[0]:
            yield self._line("option", basket.currency[0], basket.expiry[0], Contracts(baskets=basket))

    def _payments(self, name: str, flows: Flows) -> list[Cashflow]:
        return [
            self._line(name, flows.currency[k], flows.payment[k], Contracts(flows[k : k + 1]))
            for k in range(len(flows))
        ]

    def _coupon(self, name: str, coupon: Coupons) -> Cashflow:
        return replace(
            self._line(name, coupon.currency[0], coupon.payment[0], self._deals.payoff(coupon)),
            start=coupon.start[0],
            end=coupon.end[0],
            fixing=math.nan if coupon.index.compounded[0] else coupon.index.fixing[0],
            notional=coupon.notional[0],
            accrual=coupon.accrual[0],
            rate=coupon.forward[0],
            is_forward=coupon.uncertain[0],
        )

    def _line(self, name: str, row: int, payment: float, contracts: Contracts) -> Cashflow:
        """Return the line for a payment in the currency at this `row`. Its amount is its value carried forward."""
        currency = self._market.currencies[row]
        unit = self._market.spot(currency) * math.exp(-self._market.rates[currency].curve.integral(payment))
        amount = present_values(self._market, contracts, 1, True)[0] / unit
        return Cashflow(name, currency, payment, amount, self.value(contracts))
