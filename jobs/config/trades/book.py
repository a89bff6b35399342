"""Joins the tables of a job's trade files into one checked book of trades and netting sets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.trades.book import BookSummary, Parties
from xva_cluster._xva.trades.csa import Csa
from xva_cluster._xva.trades.products import PRODUCTS
from xva_cluster._xva.trades.reference import index_notes

from ...errors import InputError
from ...findings import Flag, flag
from ...inputs.headers import REFERENCE_NPV
from ...inputs.options import TableOptions
from ...inputs.problems import Finding, merged
from ..market.unused_curves import require_unused
from ..problems import some_of
from ..settings import Settings
from .columns import SKIP_REMEDY, positions
from .files import TradeTable
from .fixings import lacking_fixings, read_fixings
from .mapping_advice import MappingAdvice
from .rows import BatchMap, FileRows, TradeRows
from .summary import CheckedTrades, ReadReport, check_trades

_MOST_LISTED = 100


@dataclass(frozen=True)
class Trades:
    """These are a job's trades once they have been read and checked. The arrays are by trade, in the files' order."""

    ids: pl.Series
    products: dict[str, int]  # how many of each
    parties: Parties
    set_of_trade: Integers
    rows: TradeRows  # as they were written, so that they can be turned into contracts in any market
    checked: CheckedTrades
    notes: list[str]  # what was assumed or passed over
    flags: list[Flag]  # what may have been misread
    skipped: dict[str, str]  # the trades that are left out, each with the reason
    reference_npv: Floats | None  # the user's own values, where a file has them; NaN for a trade with none

    def book_summary(self, csas: Mapping[int, Csa]) -> BookSummary:
        """Return what the simulation needs to know of the book, with these CSAs by position of netting set."""
        checked = self.checked
        return BookSummary(
            self.parties,
            self.set_of_trade,
            checked.last_payments,
            checked.observations,
            csas,
            checked.observed_equities,
            checked.fitted,
        )


def read_trades(
    trade_tables: Sequence[TradeTable],
    settings: Settings,
    map_batches: BatchMap,
    held: Sequence[TradeTable] = (),
    options: TableOptions | None = None,
) -> Trades:
    """Read these tables' trades as one book, after those that a run already `held`.

    All problems are raised together. `options` are those that the tables were read with, where they are not the job's.
    `map_batches` shares out the reading of a large book.
    """
    job = settings.job.model_copy(update={"input": options}) if options else settings.job
    require_unused(settings.set_aside, [trade_table.table for trade_table in trade_tables])
    _check_ids(trade_tables)
    all_tables = [*held, *trade_tables]
    references = [trade_table.table.number(REFERENCE_NPV) for trade_table in all_tables]
    fixings = read_fixings(settings.files["fixings"], settings.job.input) if "fixings" in settings.files else {}
    files = tuple(FileRows(trade_table.table, trade_table.kinds >= 0) for trade_table in all_tables)
    rows = TradeRows(files, settings.clock, fixings, settings.pricing)
    checked, report = check_trades(rows, settings.market, job, map_batches)
    _raise_problems(all_tables, report, job.input, settings)

    rows = rows.only(report.is_kept)
    unsupported = {trade: why for trade_table in trade_tables for trade, why in trade_table.unsupported.items()}
    unsupported |= report.unsupported
    ended = {trade: why for trade_table in trade_tables for trade, why in trade_table.ended.items()} | report.ended
    if trade_tables and not any(file.kept.any() for file in rows.files[len(held) :]):
        reasons = [f"{trade!r} ({why})" for trade, why in (ended | unsupported).items()]
        message = f"no trade is left to value; check `as_of`. Left out are {some_of(reasons)}"
        raise InputError(f"{trade_tables[0].table.name}: {message}")
    assert checked is not None

    kept = [file.kept for file in rows.files]
    owners = pl.concat([trade_table.owners.filter(mask) for trade_table, mask in zip(all_tables, kept, strict=True)])
    parties = _parties(owners)
    is_kept = np.concatenate(kept)
    counts = np.bincount(np.concatenate([trade_table.kinds for trade_table in all_tables])[is_kept])
    has_references = any(REFERENCE_NPV in trade_table.table.columns for trade_table in trade_tables)
    remarks = [
        finding for trade_table in trade_tables for finding in trade_table.table.findings(trade_table.table.remarks)
    ]
    notes = [note for trade_table in trade_tables for note in trade_table.notes]
    notes += [f"{finding}." for finding in merged([*remarks, *report.remarks])]
    notes += [*index_notes(checked.assumptions), *_left_out_notes(unsupported, ended)]
    return Trades(
        ids=pl.concat([file.table.text("trade_id").filter(file.kept) for file in rows.files]),
        products={name: int(count) for name, count in zip(PRODUCTS, counts, strict=False) if count},
        parties=parties,
        set_of_trade=positions(owners["netting_set"], {name: k for k, name in enumerate(parties.netting_sets)}),
        rows=rows,
        checked=checked,
        notes=list(dict.fromkeys(notes)),
        flags=list(_flags(trade_tables, kept[len(held) :], report, held)),
        skipped=unsupported | ended,
        reference_npv=np.concatenate(references)[is_kept] if has_references else None,
    )


def _check_ids(trade_tables: Sequence[TradeTable]) -> None:
    """Refuse a trade id that is in two tables, and a netting set that has a different counterparty in each.

    Each table has already been checked on its own.
    """
    for position, trade_table in enumerate(trade_tables):
        for earlier in trade_tables[:position]:
            taken = earlier.table.text("trade_id").filter(earlier.kinds >= 0)
            is_taken = trade_table.table.text("trade_id").is_in(taken.implode()).fill_null(False).to_numpy()
            trade_table.table.complain(is_taken, "trade_id", f"is also in {earlier.table.name}; ids must be unique")
            owners = earlier.owners.filter(earlier.kinds >= 0).unique("netting_set")
            joined = trade_table.owners.join(owners, on="netting_set", how="left", maintain_order="left")
            is_shared = (joined["counterparty"] != joined["counterparty_right"]).fill_null(False).to_numpy()
            trade_table.table.complain(
                is_shared, "netting_set", f"belongs to another counterparty in {earlier.table.name}"
            )


def _raise_problems(
    trade_tables: Sequence[TradeTable], report: ReadReport, options: TableOptions, settings: Settings
) -> None:
    """Raise every problem of the tables and their trades as one error, with advice on the `input` block."""
    findings = merged(
        [*(finding for trade_table in trade_tables for finding in trade_table.table.findings()), *report.problems]
    )
    problems = [problem for trade_table in trade_tables for problem in trade_table.table.header_problems]
    lacking = lacking_fixings(report.lacking, settings.files.get("fixings"), settings.document.path)
    problems += [*map(str, findings), *lacking, *report.errors]
    if problems:
        advice = MappingAdvice.join(trade_table.advice for trade_table in trade_tables)
        advice.skips |= any(SKIP_REMEDY in finding.message for finding in report.problems)
        raise InputError(*problems, advice=advice.text(options))


def _parties(owners: pl.DataFrame) -> Parties:
    """Return the counterparties and netting sets of these trades, sorted by counterparty and then by set."""
    sets = owners.unique().sort("counterparty", "netting_set")
    counterparties = sets["counterparty"].unique(maintain_order=True).to_list()
    owner = positions(sets["counterparty"], {name: k for k, name in enumerate(counterparties)})
    return Parties(tuple(counterparties), tuple(sets["netting_set"]), owner)


def _left_out_notes(unsupported: Mapping[str, str], ended: Mapping[str, str]) -> Iterator[str]:
    if unsupported:
        yield f"{len(unsupported)} unsupported trades are left out of every figure, as the job asks."
    if ended:
        yield f"Trades that have matured, expired or ended are left out, {len(ended):,} in all: {some_of(ended)}."


def _flags(
    trade_tables: Sequence[TradeTable], kept: list[np.ndarray], report: ReadReport, held: Sequence[TradeTable]
) -> Iterator[Flag]:
    """Yield a flag for each thing that may have been misread. `kept` marks each table's rows that are in the book."""
    for trade_table in trade_tables:
        yield from (flag("trades", "npv", 1, 0, f"{doubt}.") for doubt in trade_table.doubts)
    doubts: list[Finding] = []
    for trade_table, is_kept in zip(trade_tables, kept, strict=True):
        doubts += trade_table.table.findings(trade_table.table.doubts, is_kept)
    # A run has flagged the trades that it holds, unless it is older than these checks.
    flagged = {trade_table.table.name for trade_table in held if not trade_table.table.notation.is_literal}
    for doubt in merged([*doubts, *(doubt for doubt in report.doubts if doubt.file not in flagged)]):
        yield flag("trades", "npv", doubt.count, 0, f"{doubt.by_trade()}.") | {"trades": doubt.ids}
    if 2 * len(report.ended) > len(report.is_kept) > 2:
        message = f"Most of the trades, {len(report.ended):,}, have matured or expired; check `as_of` and the dates."
        yield flag("trades", "npv", len(report.ended), 0, message) | {"trades": list(report.ended)[:_MOST_LISTED]}
