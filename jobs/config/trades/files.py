"""Reads a trade file as far as each row's product, counterparty and netting set.

The trades' terms are read later, perhaps on workers, by `contracts.py`.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Integers, Mask
from xva_cluster._xva.trades.products import PRODUCTS

from ...errors import InputError
from ...inputs.grid import Grid
from ...inputs.headers import Headers, HeaderSource, has_unread_unit, header_key
from ...inputs.options import TableOptions
from ...inputs.table import Table, read_grids
from ..problems import suggestion
from ..schema.job import Job
from .cells import as_mask, tidy_cells, translate_words
from .columns import SKIP_REMEDY
from .contracts import product_codes
from .mapping_advice import MappingAdvice, guess_essentials, unknown_words
from .unknown_columns import Judgement, Verdict, has_feature, judge_columns, looks_like_values
from .words import ENDED, HEADER_ALIASES, KNOWN_COLUMNS, LIVE, STATUS, TERM_COLUMNS, UNSUPPORTED, VALUES, word_key

_COLUMN_REMEDY = "map it under input.columns, or list it under input.ignore_columns"
_MOST_SUGGESTIONS = 20
# The numbers in columns with these endings are scaled by a unit in the header.
_SCALED_COLUMNS = ("rate", "spread", "notional", "notionals", "amount", "premium", "strike", "quantity")
# These headers mean several things, so they count only if their cells agree.
_IF_CELLS_AGREE = {"product": ("instrument", "type"), "index": ("benchmark",), "direction": ("side",)}


@dataclass
class TradeTable:
    """This is a table of trades in which each row's product and owner are known, and its terms still unread."""

    table: Table
    kinds: Integers  # each row's product as a position in PRODUCTS, or -1 for a row that is left out
    owners: pl.DataFrame  # counterparty and netting_set
    unsupported: dict[str, str] = field(default_factory=dict)  # by id, the features that trades are left out for
    ended: dict[str, str] = field(default_factory=dict)  # by id, the statuses that they are left out for
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # the unused columns that may hold terms
    advice: MappingAdvice = field(default_factory=MappingAdvice)


def read_trade_tables(path: Path, job: Job) -> list[TradeTable]:
    """Return a `TradeTable` for each table of the file. Problems in their cells are recorded, and not yet raised."""
    if path.suffix.lower() == ".xml":
        from ...inputs.ore.portfolio import read_ore_portfolio

        table, unsupported, notes = read_ore_portfolio(path, TERM_COLUMNS, job.input)
        return [replace(_classify_rows(table, job, {}), unsupported=unsupported, notes=notes)]
    grids = read_grids(path, _headers(job.input), job.input)
    trade_tables = [_trade_table_of(path, grid, job) for grid in grids]
    is_ambiguous = len(grids) > 1 and not job.input.sheets
    if is_ambiguous and not all(_is_named_for_its_trades(trade_table.table) for trade_table in trade_tables):
        titles = [grid.sheet for grid in grids]
        raise InputError(f"{path.name}: the sheets {titles} each hold a table; name one or several with input.sheet")
    return trade_tables


def _headers(options: TableOptions) -> Headers:
    return Headers(TERM_COLUMNS if options.is_literal else KNOWN_COLUMNS, options, HEADER_ALIASES)


def _is_named_for_its_trades(table: Table) -> bool:
    """Return whether a sheet's title is the product, currency or owner that all its trades share.

    A sheet EUR of trades in euros is part of the book. One called Old or Pipeline may not be.
    """
    title = word_key(table.notation.sheet or "")
    product = VALUES["product"].get(title) or VALUES["product"].get(title.removesuffix("s"))
    products = table.text("product").fill_null("swap")
    columns = [products, *map(table.text, ("currency", "counterparty", "netting_set"))]
    words = {word_key(cells[0]) for cells in columns if cells.n_unique() == 1 and cells[0]}
    return title in words or word_key(product or "") in words


def _trade_table_of(path: Path, grid: Grid, job: Job) -> TradeTable:
    """Return the trade table in a grid of cells: map its columns, judge the unknown ones, and tidy its cells."""
    table = Table(path, grid, _headers(job.input), job.input)
    if job.input.is_literal:
        return _classify_rows(table, job, {})
    if not len(table):
        raise InputError(*table.header_problems, f"{table.name}: there are no trades below the header")
    judgements = judge_columns(table, job)
    guesses = {judgement.header: judgement.guess for judgement in judgements if judgement.guess}
    guesses |= guess_essentials(table, job, guesses)
    # A mapping that is pasted without the header's unit would change the size of every number under it.
    unit_is_open = [
        header for header, column in guesses.items() if column.endswith(_SCALED_COLUMNS) and has_unread_unit(header)
    ]
    if guesses:
        # Reading on as if they were right brings out the problems behind them, in this one pass.
        options = job.input.model_copy(update={"columns": job.input.columns | guesses})
        table = Table(path, grid, _headers(options), options)
    proven = [header for header, column in guesses.items() if header_key(header) in _IF_CELLS_AGREE.get(column, ())]
    advice = MappingAdvice({header: column for header, column in guesses.items() if header not in proven})
    advice.open_units = {header: advice.columns.pop(header) for header in unit_is_open}
    marked = {header_key(header) for header, column in job.input.columns.items() if column == UNSUPPORTED}
    judgements = [
        Judgement(judgement.header, Verdict.FEATURE) if header_key(judgement.header) in marked else judgement
        for judgement in judgements
        if judgement.header not in proven
    ]
    _refuse_terms(table, judgements, advice)

    translate_words(table)
    features = {
        judgement.header: table.unknown[judgement.header]
        for judgement in judgements
        if judgement.verdict == Verdict.FEATURE
    }
    trade_table = _classify_rows(table, job, features)
    tidy_cells(table, trade_table.kinds)
    advice.skips = trade_table.advice.skips
    advice.open_values = unknown_words(table)
    if job.input.skip_unsupported:
        advice.open_values.pop("product", None)
    doubts = [
        f"{table.name}, column {judgement.header!r}: is not used, but {judgement.cause}; {_COLUMN_REMEDY}"
        for judgement in judgements
        if judgement.verdict == Verdict.DOUBTFUL and judgement.header not in guesses
    ]
    return replace(trade_table, notes=_column_notes(table, job, features), doubts=doubts, advice=advice)


def _refuse_terms(table: Table, judgements: list[Judgement], advice: MappingAdvice) -> None:
    """Record a problem for each unknown column that seems to hold a term, and add it to the advice."""
    causes = {judgement.header: judgement.cause for judgement in judgements if judgement.verdict == Verdict.TERM}
    guesses = advice.columns | advice.open_units
    advice.open_columns = [header for header in causes if header not in guesses]
    for header in dict.fromkeys([*causes, *guesses]):
        cause = f", and {causes[header]}" if header in causes else ""
        guess = f"; it may be {guesses[header]}" if header in guesses else ""
        table.header_problems.append(f"{table.name}, column {header!r}: unknown{cause}{guess}; {_COLUMN_REMEDY}")


def _classify_rows(table: Table, job: Job, features: dict[str, pl.Series]) -> TradeTable:
    """Find each row's product and owner, and leave out the trades that have ended or are unsupported.

    `features` are the cells, by header, of the columns that mark unsupported trades.
    """
    for needed in (["trade_id"], ["counterparty", "netting_set"]):
        if not set(needed) & set(table.columns):
            table.header_problems.append(f"{table.name}: there is no {needed[0]} column; add one, or map one to it")
    ids = table.text("trade_id")
    is_ended, ended = _ended(table)
    table.pass_over(is_ended)
    if "trade_id" in table.columns:
        table.complain(~table.filled("trade_id"), "trade_id", "is empty; every trade needs an id")
        is_repeated = np.zeros(len(table), dtype=bool)
        is_repeated[~is_ended] = ids.filter(~is_ended).is_duplicated().to_numpy()
        table.complain(is_repeated, "trade_id", "is used on several rows; ids must be unique")

    kinds = product_codes(table)
    unsupported_rows = {"product": (kinds < 0) & ~is_ended}
    unsupported_rows |= {header: has_feature(header, cells) & ~is_ended for header, cells in features.items()}
    is_unsupported = np.logical_or.reduce(list(unsupported_rows.values()))
    skips = job.input.skip_unsupported and not (is_unsupported | is_ended).all()
    unsupported: dict[str, str] = {}
    for header, rows in unsupported_rows.items():
        cells = features.get(header, table.text("product"))
        reasons = ("the product " if header == "product" else f"{header} ") + cells.filter(rows)
        unsupported |= dict(zip(ids.filter(rows), reasons, strict=True))
        if not skips:
            _refuse_unsupported(table, rows, header, "" if job.input.skip_unsupported else f", or {SKIP_REMEDY}")
    # Nothing more is checked in such a row, as its cells may mean anything.
    table.pass_over(is_unsupported)
    kinds[is_unsupported | is_ended] = -1
    advice = MappingAdvice(
        skips=not job.input.skip_unsupported and any(unsupported_rows[header].any() for header in features)
    )
    return TradeTable(table, kinds, read_owners(table, job), unsupported, ended, advice=advice)


def _refuse_unsupported(table: Table, rows: Mask, header: str, remedy: str) -> None:
    if header == "product":
        table.complain(rows, header, f"unknown product; use one of {', '.join(PRODUCTS)}{remedy}")
    else:
        harmless = "if the column has no bearing on value, list it under input.ignore_columns"
        table.complain(rows, header, f"is a term that is not supported; remove the trade{remedy}; {harmless}")


def _ended(table: Table) -> tuple[Mask, dict[str, str]]:
    """Return the rows whose status says that the trade is over, and the reasons by trade id.

    An id that is on several rows gets its row number added.
    """
    if STATUS not in table.columns:
        return np.zeros(len(table), dtype=bool), {}
    written = table.text(STATUS)
    meanings = {word: VALUES[STATUS].get(word_key(word)) for word in written.unique().drop_nulls()}
    status = written.replace_strict(meanings, default=None, return_dtype=pl.String)
    message = f"is not a known status, so the trade is valued; map it to {LIVE} or {ENDED} under input.values"
    table.doubts.add(table.filled(STATUS) & status.is_null().to_numpy(), STATUS, message)
    is_ended = (status == ENDED).fill_null(False)
    ids = table.text("trade_id").fill_null("")
    names = (ids + " (row " + pl.Series(table.rows).cast(pl.String) + ")").zip_with(ids.is_duplicated(), ids)
    reasons = "its status is " + written.filter(is_ended)
    return is_ended.to_numpy(), dict(zip(names.filter(is_ended), reasons, strict=True))


def _column_notes(table: Table, job: Job, features: dict[str, pl.Series]) -> list[str]:
    """Return notes on the columns that were read under another name, and on those that were not used."""
    notes = list(table.notes)
    aliases = [name for name, heading in table.headings.items() if heading.source == HeaderSource.ALIAS]
    if aliases:
        read_as = ", ".join(f"{table.notation.headers[name]} as {name}" for name in aliases)
        notes.append(f"Columns of the trade file that were read under another name: {read_as}.")
    if unused := [header for header in table.unknown if header not in features]:
        notes.append(f"Columns of the trade file that were not used: {', '.join(unused)}.")
    values = [header for header in unused if looks_like_values(header, table.unknown[header])]
    if values and not job.input.reference_npv:
        notes[-1] += f" To reconcile our values with {values[0]}, name it as input.reference_npv."
    return notes


def read_owners(table: Table, job: Job) -> pl.DataFrame:
    """Return each trade's counterparty and netting set. The job's `netting_sets` fill in whichever is left empty."""
    declared = {name: spec.counterparty for name, spec in job.netting_sets.items() if spec.counterparty}
    sets_of: dict[str, list[str]] = {}
    for name, party in declared.items():
        sets_of.setdefault(party, []).append(name)
    written_set = table.text("netting_set")
    declared_owner = written_set.replace_strict(declared, default=None, return_dtype=pl.String)
    counterparty = table.text("counterparty").fill_null(declared_owner).alias("counterparty")
    _check_counterparties(table, counterparty, job)

    several = [name for name, sets in sets_of.items() if len(sets) > 1]
    unplaced = written_set.is_null() & counterparty.is_in(several)
    table.complain(as_mask(unplaced), "netting_set", "is empty, but the job gives this counterparty several; name one")
    undeclared = written_set.is_not_null() & declared_owner.is_null() & counterparty.is_in(list(sets_of))
    table.complain(as_mask(undeclared), "netting_set", "is not among this counterparty's `netting_sets` in the job")
    only_set = counterparty.replace({name: sets[0] for name, sets in sets_of.items()})
    owners = pl.DataFrame([counterparty, written_set.fill_null(only_set).alias("netting_set")])
    owner = pl.col("netting_set").replace_strict(declared, default=pl.col("counterparty").first().over("netting_set"))
    shared = owners.select(owner != pl.col("counterparty")).to_series()
    table.complain(as_mask(shared), "netting_set", "belongs to another counterparty; a netting set has only one")
    return owners


def _check_counterparties(table: Table, counterparty: pl.Series, job: Job) -> None:
    if not {"counterparty", "netting_set"} & set(table.columns):
        return  # the header's problem says so
    table.complain(counterparty.is_null().to_numpy(), "counterparty", "is empty; name the counterparty")
    for name in counterparty.filter(~counterparty.is_in(list(job.market.credit))).unique().sort()[:_MOST_SUGGESTIONS]:
        hint = suggestion(name, job.market.credit)
        table.complain(as_mask(counterparty == name), "counterparty", f"unknown; add it under market.credit ({hint})")
    table.complain(
        as_mask(~counterparty.is_in(list(job.market.credit))), "counterparty", "unknown; add it to the market"
    )
    shocks = [name for name, spec in job.market.credit.items() if spec.members]
    table.complain(as_mask(counterparty.is_in(shocks)), "counterparty", "is a common shock; name a firm")
    if job.bank:
        table.complain(as_mask(counterparty == job.bank), "counterparty", "is the bank itself; name the other party")
