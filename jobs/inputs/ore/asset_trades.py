"""Translates forwards and options on currencies and equities into cells of the trade table."""

from ..grid import tidy_name
from . import option_terms
from .caveats import Caveats, TradeCells
from .element import Element, Malformed


def fx_forward(data: Element, caveats: Caveats) -> TradeCells:
    value_date = data.need("ValueDate").day()
    settlement = data.get("SettlementData")
    payment_element = settlement.get("Date")
    payment = payment_element.day() if payment_element else value_date
    if payment < value_date:
        raise payment_element.invalid("must not be before ValueDate")
    cells = _fx_amounts(data)
    if settlement.get("Currency").text(data.get("SoldCurrency").text()) not in cells.values():
        raise settlement.get("Currency").invalid("expected the bought or the sold currency")
    # Cash that is fixed and paid on one day is worth the same as delivery.
    has_index = settlement.get("FXIndex").pass_over()
    if option_terms.is_cash_settled(data, "Physical") and (payment > value_date or (has_index and not payment_element)):
        caveats.refuse("cash settlement after the FX fixing")
    return {"product": "fx_forward", "maturity": payment} | cells


def fx_option(data: Element, caveats: Caveats) -> TradeCells:
    data.get("FXIndex").pass_over()  # names the source of the rate at expiry
    if data.get("Delta"):
        caveats.refuse("a strike given as Delta", data)
        return {}
    return {"product": "fx_option"} | _fx_amounts(data) | _option(data.need("OptionData"), caveats)


def equity_forward(data: Element, caveats: Caveats) -> TradeCells:
    maturity = data.need("Maturity").day()
    payment = data.get("SettlementData").get("Date")
    if payment and payment.day() != maturity:
        caveats.refuse("settlement on another day than Maturity")
    cells: TradeCells = {"product": "equity_forward", "maturity": maturity, "position": option_terms.position(data)}
    return cells | _equity_terms(data, caveats)


def equity_option(data: Element, caveats: Caveats) -> TradeCells:
    return {"product": "equity_option"} | _option(data.need("OptionData"), caveats) | _equity_terms(data, caveats)


def _fx_amounts(data: Element) -> TradeCells:
    return {
        "buy_currency": data.need("BoughtCurrency").text(),
        "buy_amount": data.need("BoughtAmount").number(),
        "sell_currency": data.need("SoldCurrency").text(),
        "sell_amount": data.need("SoldAmount").number(),
    }


def _option(option: Element, caveats: Caveats) -> TradeCells:
    option_terms.is_cash_settled(option, "Physical")  # at expiry, both are worth the same
    return {
        "expiry": option_terms.expiry(option, caveats),
        "position": option_terms.position(option),
        "option_type": option_terms.option_type(option),
        **option_terms.premium(option, caveats),
    }


def _equity_terms(data: Element, caveats: Caveats) -> TradeCells:
    underlying = data.get("Underlying")
    strike_data = data.get("StrikeData")
    underlying.get("Type").choice({"Equity": None}, "Equity")
    strike_data = strike_data.get("StrikePrice") or strike_data
    currency = data.need("Currency").text()
    strike_currencies = {data.get("StrikeCurrency").text(currency), strike_data.get("Currency").text(currency)}
    if strike_currencies != {currency}:
        caveats.refuse("a strike in another currency than the trade's")
    if not currency.isupper() or currency in ("GBX", "ZAC", "ZAX", "ILA", "ILX"):
        caveats.refuse(f"the minor currency {currency[:60]}")
    return {
        "equity": tidy_name(_either(data, data.get("Name"), underlying.get("Name")).text()),
        "strike": _either(data, data.get("Strike"), strike_data.get("Value")).number(),
        "quantity": data.need("Quantity").number(),
        "currency": currency,
    }


def _either(parent: Element, plain: Element, detailed: Element) -> Element:
    """Return whichever of a term's two layouts is given. Exactly one must be."""
    if bool(plain) == bool(detailed):
        raise Malformed(parent, f"{parent.tag} needs exactly one {plain.tag}")
    return plain or detailed
