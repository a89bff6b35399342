"""Reads the curves, spots, credit and CSAs that a job gives as tables into its keys, as if they were written there."""

import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import ValidationError

from xva_cluster._xva.dates.conventions import index_conventions, index_key

from ..errors import InputError
from ..inputs.decoding import is_file
from ..inputs.fields import Section
from ..inputs.grid import matches
from ..inputs.headers import Headers, header_key
from ..inputs.options import TableOptions
from ..inputs.scalars import PLACEHOLDER
from ..inputs.table import Table, read_table
from ..inputs.yaml_file import Document, TableEntry, load_yaml
from .problems import JobProblems, suggestion
from .schema.job import TablesSpec

MOST_ROWS = 200_000
_CDS_TENORS = ("6M", "1Y", "2Y", "3Y", "4Y", "5Y", "7Y", "10Y", "15Y", "20Y", "30Y")
_CSA_AMOUNTS = ("threshold_receive", "threshold_pay", "mta_receive", "mta_pay", "independent_amount", "mpor_days")
_THRESHOLDS = ("threshold", "threshold_receive", "threshold_pay")
_CSA_WORDS = ("direction", "mpor_flows")
_LABEL = re.compile(r"(?:remark|comment|note|source|description|ticker|label|rating|sector|country)s?")
_ALIASES = {
    "ccy": "currency",
    "pillar": "tenor",
    "term": "tenor",
    "maturity": "tenor",
    "parrate": "swap_rate",
    "recoveryrate": "recovery",
    "cds": "cds_spread",
    "spread": "cds_spread",
    "vol": "volatility",
    "pair": "name",
    "cpty": "counterparty",
    "minimumtransferamount": "mta",
    "mpor": "mpor_days",
}

_Cell = tuple[int, list[str], str]  # a record, the keys that it sets, and the text to set there


class _TableKeys(Section):
    """These are the job's keys that must be known before its tables are read."""

    input: TableOptions = TableOptions()
    tables: TablesSpec = TablesSpec()


def load_document(path: Path, overrides: Sequence[str]) -> Document:
    """Read a job file with its tables. An override wins over both, and a key that both give is refused."""
    document = load_yaml(path, overrides)
    if not document.data.get("tables"):
        return document
    problems = JobProblems(document)
    try:
        table_keys = _TableKeys.model_validate({key: document.data.get(key) for key in _TableKeys.model_fields})
    except ValidationError as error:
        problems.add_invalid(error, _TableKeys)
        problems.raise_any()
        raise
    files = {kind: path.parent / name for kind, name in table_keys.tables.model_dump(exclude_none=True).items()}
    for kind, file in files.items():
        if not is_file(file):
            problems.add(["tables", kind], f"there is no file {file}; paths count from the job file's folder")
    problems.raise_any()
    entries: list[TableEntry] = []
    for kind, file in files.items():
        columns, read = _READERS[kind]
        table = _open(file, columns, table_keys.input)
        cells = list(read(table, document))
        table.raise_problems()
        entries += [TableEntry(keys, text, f"{table.name}, row {table.rows[record]}") for record, keys, text in cells]
    return load_yaml(path, overrides, entries).without("tables")


def _open(path: Path, columns: Sequence[str], options: TableOptions) -> Table:
    """Read one table, refusing any unknown column that is not a mere label, and empty its placeholders such as N/A."""
    headers = Headers(columns, options, {alias: name for alias, name in _ALIASES.items() if name in columns})
    table = read_table(path, headers, options.model_copy(update={"sheet": None}))
    problems = [
        f"{table.name}, column {header!r}: unknown ({suggestion(header, columns)}); "
        "map it under input.columns, or list it under input.ignore_columns"
        for header in table.unknown
        if not headers.is_ignored(header) and not _LABEL.fullmatch(header_key(header))
    ]
    if not 0 < len(table) <= MOST_ROWS:
        problems.append(f"{table.name}: has {len(table):,} rows below the header; give from 1 to {MOST_ROWS:,}")
    if problems:
        raise InputError(*problems)
    for column in set(table.columns) - {"name", "curve", "counterparty", "netting_set"}:
        is_placeholder = matches(table.text(column), PLACEHOLDER)
        if column in _THRESHOLDS:
            advice = "write 0 for full margin, or give `direction` where one side never posts"
            table.complain(is_placeholder, column, f"could mean a threshold of 0 or of infinity; {advice}")
        else:
            table.rewrite(is_placeholder, column, None)
    return table


def _curves(table: Table, document: Document) -> Iterator[_Cell]:
    """Yield the keys of a table of curves, which has a row for each pillar of a currency or an index."""
    names = _names(table, "curve", "currency")
    currencies = table.text("currency")
    written = _written(document, "indices")
    spellings = {index_key(name): name for name in written}
    pillars = _pillars(table, np.ones(len(table), dtype=bool))
    rates = {key: _rates(table, key) for key in ("zero_rate", "swap_rate")}
    table.complain(table.filled("zero_rate") == table.filled("swap_rate"), "zero_rate", "give it, or else a swap_rate")
    for record, name in enumerate(names):
        name = name.upper() if name.upper() in _written(document, "rates") else name
        keys = ["market", "rates", name]
        standard = index_conventions(name) if not re.fullmatch("[A-Z]{3}", name) else None
        if standard or index_key(name) in spellings or currencies[record] not in (None, name):
            keys = ["market", "indices", spellings.setdefault(index_key(name), name)]
            if currency := currencies[record] or (standard and standard.currency):
                yield record, [*keys, "currency"], currency
        for key, texts in rates.items():
            if texts[record]:
                yield record, [*keys, f"{key}s", pillars[record]], texts[record]


def _spots(table: Table, document: Document) -> Iterator[_Cell]:
    """Yield the keys of a table of spots and volatilities.

    A name is a currency, a share, or a pair with the base currency in either order, as in EURUSD or USD/JPY.
    """
    base = document.data.get("base_currency")
    equities = _written(document, "equities")
    spots = table.number("spot")
    volatilities = _rates(table, "volatility", largest_bare=2)
    table.complain(~(spots > 0), "spot", "must be a positive number")
    is_cross = np.zeros(len(table), dtype=bool)
    currencies = _written(document, "rates")
    for record, name in enumerate(_names(table, "name", "currency")):
        if name not in equities and name not in currencies and name[:3].upper() in currencies:
            name = name.upper()
        keys = ["market", "equities" if name in equities else "fx", name]
        spot = float(spots[record])
        if name not in equities and (pair := re.fullmatch("([A-Z]{3})[-/ ]?([A-Z]{3})", name)):
            is_cross[record] = base not in pair.groups()
            # A job's spot is the price of the foreign currency, so a pair that starts with the base is inverted.
            is_inverted = pair[1] == base
            keys[2] = pair[2] if is_inverted else pair[1]
            if is_inverted and spot:
                spot = 1 / spot
        if name != base or spot != 1:
            yield record, [*keys, "spot"], repr(spot)
        if volatilities[record]:
            yield record, [*keys, "volatility"], volatilities[record]
    is_cross &= isinstance(base, str) and base in _written(document, "rates")  # or else the base is what is wrong
    table.complain(is_cross, "name", f"is a pair without the base currency; quote each currency against {base}")


def _credit(table: Table, document: Document) -> Iterator[_Cell]:
    """Yield the keys of a credit table. A curve is a row with a column for each CDS tenor, or a row for each pillar."""
    written = _written(document, "credit")
    pillars = _pillars(table, np.zeros(len(table), dtype=bool))
    recoveries = _rates(table, "recovery", largest_bare=1)
    by_pillar = {key: _rates(table, key) for key in ("cds_spread", "hazard_rate")}
    by_tenor = {tenor: _rates(table, tenor) for tenor in _CDS_TENORS if tenor in table.columns}
    has_quote = table.filled("cds_spread") | table.filled("hazard_rate")
    advice = "give its cds_spread or hazard_rate, or delete the row"
    table.complain(table.filled("tenor") & ~has_quote, "tenor", f"has no quote; {advice}")
    currencies = table.text("currency")
    for record, name in enumerate(_names(table, "name", "counterparty")):
        keys = ["market", "credit", name]
        if not isinstance(written.get(name), dict) or "model" not in written[name]:
            yield record, [*keys, "model"], "curve"
        pillar = [pillars[record]] if pillars[record] else []
        cells = [([f"{key}s", *pillar], texts[record]) for key, texts in by_pillar.items()]
        cells += [(["cds_spreads", tenor], texts[record]) for tenor, texts in by_tenor.items()]
        cells += [(["recovery"], recoveries[record]), (["cds_currency"], currencies[record])]
        yield from ((record, keys + subkeys, text) for subkeys, text in cells if text)


def _csas(table: Table, document: Document) -> Iterator[_Cell]:
    """Yield the keys of a table of CSAs. The columns `threshold` and `mta` stand for both sides."""
    texts = {key: table.text(key).str.to_lowercase().to_list() for key in _CSA_WORDS}
    for key in _CSA_AMOUNTS:
        shared = key.rpartition("_")[0] if key.startswith(("threshold", "mta")) else key
        numbers = np.where(table.filled(key), table.number(key), table.number(shared))
        texts[key] = ["" if np.isnan(number) else repr(float(number)) for number in numbers]
    has_terms = np.any([[bool(cell) for cell in cells] for cells in texts.values()], axis=0)
    table.complain(~has_terms, "threshold", "the row has no terms; write 0 for a CSA, or delete the row for none")
    counterparties = table.text("counterparty")
    for record, name in enumerate(_names(table, "netting_set", "counterparty")):
        keys = ["netting_sets", name]
        if counterparties[record]:
            yield record, [*keys, "counterparty"], counterparties[record]
        yield from ((record, [*keys, "csa", key], cells[record]) for key, cells in texts.items() if cells[record])


def _written(document: Document, section: str) -> dict[str, Any]:
    """Return a section of the job's own market. One of the wrong shape is refused later, with the job's other keys."""
    market = document.data.get("market")
    entries = market.get(section) if isinstance(market, dict) else None
    return entries if isinstance(entries, dict) else {}


def _names(table: Table, column: str, stand_in: str) -> list[str]:
    """Return each row's name, from `column` or, where that is empty, from `stand_in`."""
    names = table.text(column).fill_null(table.text(stand_in))
    if not {column, stand_in} & set(table.columns):
        raise InputError(f"{table.name}: there is no {column} column; add one")
    table.complain(names.is_null().to_numpy(), column, "is empty; fill it, or delete the row")
    return names.fill_null("").to_list()


def _rates(table: Table, column: str, largest_bare: float = 0.25) -> list[str]:
    """Return a column's rates as percentages with their sign, so that the job does not doubt their unit again."""
    rates = table.rate(column, largest_bare).tolist()
    return ["" if np.isnan(rate) else f"{Decimal(repr(rate)).scaleb(2):f}%" for rate in rates]


def _pillars(table: Table, is_needed: np.ndarray) -> list[str]:
    """Return each row's pillar: a date in the one spelling that a job takes, or a tenor as it was written."""
    table.complain(is_needed & ~table.filled("tenor"), "tenor", "is empty; give a tenor such as 5Y, or a date")
    days = pl.Series(table.time("tenor").day, nan_to_null=True).cast(pl.Int32).cast(pl.Date).cast(pl.String)
    return days.fill_null(table.text("tenor")).fill_null("").to_list()


_READERS: dict[str, tuple[Sequence[str], Callable[[Table, Document], Iterator[_Cell]]]] = {
    "curves": (("curve", "tenor", "zero_rate", "swap_rate", "currency"), _curves),
    "spots": (("name", "spot", "volatility", "currency"), _spots),
    "credit": (
        ("name", "recovery", "tenor", "cds_spread", "hazard_rate", "counterparty", "currency", *_CDS_TENORS),
        _credit,
    ),
    "csas": (("netting_set", "counterparty", "threshold", "mta", *_CSA_AMOUNTS, *_CSA_WORDS), _csas),
}
