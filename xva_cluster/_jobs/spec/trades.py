"""Reads the trade file into contracts and netting sets."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.grid import header_key
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.table import Table, read_table
from xva_cluster._jobs.spec.deals import PRODUCT_COLUMNS, product_codes
from xva_cluster._jobs.spec.fixings import read_fixings
from xva_cluster._jobs.spec.schema import Job
from xva_cluster._jobs.spec.settings import Settings
from xva_cluster._jobs.spec.trade_columns import positions
from xva_cluster._jobs.spec.trade_owners import read_owners
from xva_cluster._jobs.spec.trade_rows import FileRows, Spread, TradeRows
from xva_cluster._jobs.spec.trade_survey import Survey, survey
from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.trades.book import Outline, Parties
from xva_cluster._xva.trades.products import PRODUCTS
from xva_cluster._xva.trades.reference import index_notes
from xva_cluster._xva.valuation.collateral import Csa

KNOWN_COLUMNS = ["trade_id", "counterparty", "netting_set", "product", *PRODUCT_COLUMNS]
# An unknown column with one of these words may change what the trade is worth, so it is not passed over.
_ECONOMIC = re.compile(
    r"rate|spread|margin|notional|amorti|strike|cap\b|floor|day.?count|calendar|convention|index|lag\b|stub|fixing"
    r"|freq|tenor|expiry|call|break|fee|upfront|premium|netting|csa|collateral|type|product"
    r"|barrier|exercise|style|gearing|arrears|averag|compound|reset|roll|look.?back|cut.?off",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Trades:
    ids: pl.Series
    products: dict[str, int]  # how many of each
    parties: Parties
    set_of_trade: Integers
    rows: TradeRows
    survey: Survey
    notes: list[str]  # what was assumed or passed over
    skipped: dict[str, str]  # trades left out on request, each with the feature it needs

    def outline(self, csas: Mapping[int, Csa]) -> Outline:
        own = self.survey
        return Outline(
            self.parties,
            self.set_of_trade,
            own.last_payments,
            own.observations,
            csas,
            own.observed_equities,
            own.fitted,
        )


@dataclass(frozen=True)
class Listing:
    """A trade file with each row's product and owner known, and its terms still unread."""

    table: Table
    kinds: Integers  # positions in PRODUCTS, or -1 for a row that is left out
    owners: pl.DataFrame  # counterparty and netting_set
    skipped: dict[str, str]
    notes: list[str]


def list_trades(path: Path, job: Job) -> Listing:
    table, skipped, notes = _read_file(path, job.input)
    _check_columns(table, job)
    table.complain(~table.filled("trade_id"), "trade_id", "is empty; every trade needs an id")
    is_repeated = table.text("trade_id").is_duplicated().to_numpy()
    table.complain(is_repeated, "trade_id", "is used on several rows; ids must be unique")
    kinds = product_codes(table)
    skipped |= _unsupported(table, kinds < 0, job.input)
    return Listing(table, kinds, read_owners(table, job), skipped, notes)


def read_trades(listings: Sequence[Listing], settings: Settings, spread: Spread) -> Trades:
    """The trades of these files as one book."""
    files, job = tuple(FileRows(own.table, own.kinds >= 0) for own in listings), settings.job
    fixings = read_fixings(settings.files["fixings"], job.input) if "fixings" in settings.files else {}
    rows = TradeRows(files, settings.clock, fixings, settings.pricing)
    found = survey(rows, settings.market, job.simulation, job.valuation.flows_on_date == "include", spread)
    owners = pl.concat([own.owners.filter(own.kinds >= 0) for own in listings])
    sets = owners.unique().sort("counterparty", "netting_set")
    counterparties = sets["counterparty"].unique(maintain_order=True).to_list()
    owner = positions(sets["counterparty"], {name: k for k, name in enumerate(counterparties)})
    parties = Parties(tuple(counterparties), tuple(sets["netting_set"]), owner)
    counts = np.bincount(np.concatenate([own.kinds[own.kinds >= 0] for own in listings]))
    return Trades(
        ids=pl.concat([own.table.text("trade_id").filter(own.kept) for own in files]),
        products={name: int(count) for name, count in zip(PRODUCTS, counts, strict=False) if count},
        parties=parties,
        set_of_trade=positions(owners["netting_set"], {name: k for k, name in enumerate(parties.netting_sets)}),
        rows=rows,
        survey=found,
        notes=[*(note for own in listings for note in own.notes), *index_notes(found.assumptions)],
        skipped={trade: reason for own in listings for trade, reason in own.skipped.items()},
    )


def _read_file(path: Path, options: TableOptions) -> tuple[Table, dict[str, str], list[str]]:
    """The table, the trades that are left out of it, and notes."""
    if path.suffix.lower() == ".xml":
        from xva_cluster._jobs.inputs.ore.portfolio import read_ore_portfolio

        return read_ore_portfolio(path, KNOWN_COLUMNS, options)
    ignored = {header_key(column) for column in options.ignore_columns}
    table = read_table(path, [column for column in KNOWN_COLUMNS if header_key(column) not in ignored], options)
    unused = ", ".join(table.unknown_columns)
    return table, {}, [f"Columns of the trade file that were not used: {unused}."] if unused else []


def _unsupported(table: Table, unknown: Mask, options: TableOptions) -> dict[str, str]:
    """Nothing more is checked in a row of an unknown product, as its cells may mean anything."""
    if not options.skip_unsupported or unknown.all():
        remedy = "" if options.skip_unsupported else ", or set input.skip_unsupported to leave such trades out"
        table.complain(unknown, "product", f"unknown product; use one of {', '.join(PRODUCTS)}{remedy}")
    table.pass_over(unknown)
    ids, products = (table.text(column).filter(unknown) for column in ("trade_id", "product"))
    return dict(zip(ids, "the product " + products, strict=True))


def _check_columns(table: Table, job: Job) -> None:
    problems, name = [], table.path.name
    if not len(table):
        problems.append(f"{name}: there are no trades below the header")
    if "trade_id" not in table.columns:
        problems.append(f"{name}: there is no trade_id column; add one")
    if not {"counterparty", "netting_set"} & set(table.columns):
        problems.append(f"{name}: there is no counterparty column; add one")
    absent = [column for column in KNOWN_COLUMNS if column not in table.columns]
    ignored = {header_key(column) for column in job.input.ignore_columns}
    for column in table.unknown_columns:
        close = difflib.get_close_matches(column.casefold(), absent, n=1, cutoff=0.8)
        if header_key(column) not in ignored and (close or _ECONOMIC.search(column)):
            fix = f"rename it to {close[0]}" if close else "remove it"
            problems.append(
                f"{name}, column {column!r}: unknown, and it may affect the trades' value; "
                f"{fix}, or list it under input.ignore_columns"
            )
    if problems:
        raise InputError(*problems)
