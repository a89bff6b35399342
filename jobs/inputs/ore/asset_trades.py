"""Forwards and options on currencies and equities."""

from ..grid import tidy_name
from . import options
from .element import Element, Malformed
from .findings import Cells, Findings


def fx_forward(data: Element, found: Findings) -> Cells:
    value_date = data.need("ValueDate").day()
    settlement = data.get("SettlementData")
    payment = written.day() if (written := settlement.get("Date")) else value_date
    if payment < value_date:
        raise written.invalid("must not be before ValueDate")
    cells = _fx_amounts(data)
    if settlement.get("Currency").text(data.get("SoldCurrency").text()) not in cells.values():
        raise settlement.get("Currency").invalid("expected the bought or the sold currency")
    # Cash that is fixed and paid on one day is worth the same as delivery.
    has_index = settlement.get("FXIndex").pass_over()
    if options.is_cash_settled(data, "Physical") and (payment > value_date or (has_index and not written)):
        found.refuse("cash settlement after the FX fixing")
    return {"product": "fx_forward", "maturity": payment} | cells


def fx_option(data: Element, found: Findings) -> Cells:
    data.get("FXIndex").pass_over()  # names the source of the rate at expiry
    if data.get("Delta"):
        found.refuse("a strike given as Delta", data)
        return {}
    return {"product": "fx_option"} | _fx_amounts(data) | _option(data.need("OptionData"), found)


def equity_forward(data: Element, found: Findings) -> Cells:
    maturity = data.need("Maturity").day()
    if (payment := data.get("SettlementData").get("Date")) and payment.day() != maturity:
        found.refuse("settlement on another day than Maturity")
    cells: Cells = {"product": "equity_forward", "maturity": maturity, "position": options.position(data)}
    return cells | _equity_terms(data, found)


def equity_option(data: Element, found: Findings) -> Cells:
    return {"product": "equity_option"} | _option(data.need("OptionData"), found) | _equity_terms(data, found)


def _fx_amounts(data: Element) -> Cells:
    return {
        "buy_currency": data.need("BoughtCurrency").text(),
        "buy_amount": data.need("BoughtAmount").number(),
        "sell_currency": data.need("SoldCurrency").text(),
        "sell_amount": data.need("SoldAmount").number(),
    }


def _option(option: Element, found: Findings) -> Cells:
    options.is_cash_settled(option, "Physical")  # at expiry, both are worth the same
    return {
        "expiry": options.expiry(option, found),
        "position": options.position(option),
        "option_type": options.option_type(option),
        **options.premium(option, found),
    }


def _equity_terms(data: Element, found: Findings) -> Cells:
    underlying = data.get("Underlying")
    detailed = data.get("StrikeData")
    underlying.get("Type").choice({"Equity": None}, "Equity")
    detailed = detailed.get("StrikePrice") or detailed
    currency = data.need("Currency").text()
    strike_currencies = {data.get("StrikeCurrency").text(currency), detailed.get("Currency").text(currency)}
    if strike_currencies != {currency}:
        found.refuse("a strike in another currency than the trade's")
    if not currency.isupper() or currency in ("GBX", "ZAC", "ZAX", "ILA", "ILX"):
        found.refuse(f"the minor currency {currency[:60]}")
    return {
        "equity": tidy_name(_either(data, data.get("Name"), underlying.get("Name")).text()),
        "strike": _either(data, data.get("Strike"), detailed.get("Value")).number(),
        "quantity": data.need("Quantity").number(),
        "currency": currency,
    }


def _either(parent: Element, plain: Element, detailed: Element) -> Element:
    if bool(plain) == bool(detailed):
        raise Malformed(parent, f"{parent.tag} needs exactly one {plain.tag}")
    return plain or detailed
