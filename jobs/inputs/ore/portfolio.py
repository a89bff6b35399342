"""Reads ORE's portfolio into the trade table. Anything in a trade that no reader asks for refuses that trade."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ...errors import InputError
from ..grid import Grid, tidy_name
from ..options import TableOptions
from ..problems import MOST_LISTED
from ..table import Table
from . import asset_trades, rate_trades
from .caveats import Caveats, Notes, TradeCells
from .element import Element, Malformed
from .netting import NOT_NETTED, netting_set_id
from .xml_file import read_records

_READERS: dict[str, Callable[[Element, Caveats], TradeCells]] = {
    "Swap": rate_trades.swap,
    "CrossCurrencySwap": rate_trades.swap,
    "ForwardRateAgreement": rate_trades.forward_rate_agreement,
    "Swaption": rate_trades.swaption,
    "CapFloor": rate_trades.cap_floor,
    "FxForward": asset_trades.fx_forward,
    "FxOption": asset_trades.fx_option,
    "EquityForward": asset_trades.equity_forward,
    "EquityOption": asset_trades.equity_option,
}
_PRICED_FIELDS = ("discount_curve", "security_spread")  # the AdditionalFields that ORE's engines read
_CELL_FORMAT = TableOptions(decimal=".", rate_unit="decimal")


class OrePortfolio(NamedTuple):
    """The supported trades of a portfolio as a table, and those that were left out."""

    table: Table
    skipped: dict[str, str]  # by trade id, the features that it needs
    notes: list[str]


def read_ore_portfolio(path: Path, known: Collection[str], options: TableOptions) -> OrePortfolio:
    """Read a portfolio. Trades that we cannot model raise an error, unless the options skip them.

    `known` names the trade table's columns.
    """
    records: list[dict[str, str]] = []
    lines: dict[str, int] = {}
    places = []
    skipped = {}
    problems = []
    notes = Notes(path, "trade")
    for trade in read_records(path, "Portfolio", options.encoding):
        name = tidy_name(trade.attribute("id").value)
        caveats = Caveats()
        try:
            _check_identity(trade, name, lines)
            cells = _read_trade(trade, name, caveats)
        except Malformed as error:
            problems.append(f"{path.name}, {_place(error.line, name)}: {error}")
            if len(problems) >= MOST_LISTED:
                raise InputError(f"{path.name}: reading stopped after {MOST_LISTED:,} problems", *problems) from None
            continue
        if caveats.features:
            skipped[name] = "; ".join(dict.fromkeys(caveats.features))
        else:
            records.append({column: str(value) for column, value in cells.items() if value is not None})
            places.append(_place(trade.line, name))
            notes.add(name, caveats.remarks)

    refused = [f"{path.name}, {_place(lines[name], name)}: not supported: {why}" for name, why in skipped.items()]
    if skipped and not options.skip_unsupported:
        count = f"{len(skipped):,} trade{'s need' if len(skipped) > 1 else ' needs'}"
        remedy = "set input.skip_unsupported to true to leave such trades out of all results"
        problems += [f"{path.name}: {count} what is not supported; {remedy}", *refused]
    if problems:
        raise InputError(*problems)
    if not records:
        raise InputError(f"{path.name}: there are no {'supported ' if skipped else ''}trades", *refused)
    return OrePortfolio(_table(path, records, places, known), skipped, notes.sentences() + _unused(path, options))


def _check_identity(trade: Element, name: str, lines: dict[str, int]) -> None:
    """Check that the record is a trade with a new id, and add its line to `lines`."""
    if trade.tag != "Trade":
        raise Malformed(trade, f"expected a Trade, not {trade.tag[:60]}")
    if not name:
        raise Malformed(trade, 'Trade has no id; write <Trade id="...">')
    if name in lines:
        raise Malformed(trade, f"has the same id as the trade on line {lines[name]}; ids must be unique")
    lines[name] = trade.line


def _read_trade(trade: Element, name: str, caveats: Caveats) -> TradeCells:
    kind = trade.need("TradeType").text()
    cells = _envelope(trade.need("Envelope"), name, caveats)
    # Some of the types that we lack, such as CompositeTrade, hold trades in their data.
    inner = trade.inner_record
    if inner and (kind in _READERS or trade.all("Trade")):
        raise Malformed(inner, "another Trade starts inside this one; move it out")
    if kind not in _READERS:
        caveats.refuse(f"TradeType {kind[:60]}")
        return cells
    if trade.get("TradeActions").pass_over():
        caveats.remarks.append("TradeActions, such as break clauses, are passed over, as in ORE's pricing")
    has_swap_data = kind == "CrossCurrencySwap" and trade.get("SwapData")
    data = trade.need("SwapData" if has_swap_data else f"{kind}Data")
    cells |= _READERS[kind](data, caveats)
    caveats.features += trade.unread()
    return cells


def _envelope(envelope: Element, name: str, caveats: Caveats) -> TradeCells:
    fields = envelope.get("AdditionalFields")
    caveats.features += [f"{tag} in AdditionalFields" for tag in _PRICED_FIELDS if fields.get(tag)]
    if fields.pass_over():
        caveats.remarks.append("AdditionalFields are passed over, as in ORE's pricing")
    envelope.get("PortfolioIds").pass_over()
    if not (netting_set := netting_set_id(envelope)):
        caveats.remarks.append("a trade with no NettingSetId is not netted with any other")
    counterparty = tidy_name(envelope.get("CounterParty").text("")) or None
    return {"trade_id": name, "counterparty": counterparty, "netting_set": netting_set or name + NOT_NETTED}


def _place(line: int, name: str) -> str:
    return f"line {line}, trade {name[:256]!r}" if name else f"line {line}"


def _table(path: Path, records: list[dict[str, str]], places: list[str], known: Collection[str]) -> Table:
    columns = list(dict.fromkeys(["trade_id", "counterparty", *(column for record in records for column in record)]))
    assert set(columns) <= set(known), f"not trade columns: {sorted(set(columns) - set(known))}"
    cells = [pl.Series([record.get(column) for record in records], dtype=pl.String) for column in columns]
    grid = Grid(list(columns), 0, np.arange(1, len(records) + 1), cells, record_names=places, is_checked=True)
    return Table(path, grid, known, _CELL_FORMAT)


def _unused(path: Path, options: TableOptions) -> list[str]:
    """Return a note for each `input` setting that the job gives and that ORE's format does not use."""
    settings = options.model_dump(exclude_defaults=True, exclude={"encoding", "skip_unsupported"})
    return [f"{path.name}: input.{name} does not apply, as ORE's format settles it." for name in settings]
