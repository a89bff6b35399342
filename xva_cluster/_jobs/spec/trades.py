"""Reads the trade files' listings into one book of contracts and netting sets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.headers import REFERENCE_NPV
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.problems import Finding, merged
from xva_cluster._jobs.spec.fixings import lacking_fixings, read_fixings
from xva_cluster._jobs.spec.mapping_advice import Advice
from xva_cluster._jobs.spec.settings import Settings
from xva_cluster._jobs.spec.shock_notes import some_of
from xva_cluster._jobs.spec.trade_columns import SKIP_REMEDY, positions
from xva_cluster._jobs.spec.trade_file import Listing
from xva_cluster._jobs.spec.trade_rows import FileRows, Spread, TradeRows
from xva_cluster._jobs.spec.trade_survey import Reading, Survey, survey
from xva_cluster._jobs.spec.unused_curves import require_unused
from xva_cluster._jobs.stages.findings import Flag, flag
from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.trades.book import Outline, Parties
from xva_cluster._xva.trades.products import PRODUCTS
from xva_cluster._xva.trades.reference import index_notes
from xva_cluster._xva.valuation.collateral import Csa

_MOST_LISTED = 100


@dataclass(frozen=True)
class Trades:
    ids: pl.Series
    products: dict[str, int]  # how many of each
    parties: Parties
    set_of_trade: Integers
    rows: TradeRows
    survey: Survey
    notes: list[str]  # what was assumed or passed over
    flags: list[Flag]  # what may have been misread
    skipped: dict[str, str]  # the trades that are left out, each with the reason
    reference_npv: Floats | None  # the user's own values, where a file has them; NaN for a trade with none

    def outline(self, csas: Mapping[int, Csa]) -> Outline:
        found = self.survey
        return Outline(
            self.parties,
            self.set_of_trade,
            found.last_payments,
            found.observations,
            csas,
            found.observed_equities,
            found.fitted,
        )


def read_trades(
    listings: Sequence[Listing],
    settings: Settings,
    spread: Spread,
    held: Sequence[Listing] = (),
    options: TableOptions | None = None,
) -> Trades:
    """Read these files' trades as one book, after those that a run already `held`. All problems are raised together.

    `options` are those of the listings, where they are not the job's.
    """
    job = settings.job.model_copy(update={"input": options}) if options else settings.job
    require_unused(settings.set_aside, [listing.table for listing in listings])
    _check_ids(listings)
    everything = [*held, *listings]
    references = [listing.table.number(REFERENCE_NPV) for listing in everything]
    fixings = read_fixings(settings.files["fixings"], settings.job.input) if "fixings" in settings.files else {}
    files = tuple(FileRows(listing.table, listing.kinds >= 0) for listing in everything)
    rows = TradeRows(files, settings.clock, fixings, settings.pricing)
    found, reading = survey(rows, settings.market, job, spread)
    _raise_problems(everything, reading, job.input, settings)

    rows = rows.only(reading.is_kept)
    unsupported = {trade: why for listing in listings for trade, why in listing.unsupported.items()}
    unsupported |= reading.unsupported
    ended = {trade: why for listing in listings for trade, why in listing.ended.items()} | reading.ended
    if listings and not any(file.kept.any() for file in rows.files[len(held) :]):
        reasons = [f"{trade!r} ({why})" for trade, why in (ended | unsupported).items()]
        message = f"no trade is left to value; check `as_of`. Left out are {some_of(reasons)}"
        raise InputError(f"{listings[0].table.name}: {message}")
    assert found is not None

    kept = [file.kept for file in rows.files]
    owners = pl.concat([listing.owners.filter(mask) for listing, mask in zip(everything, kept, strict=True)])
    parties = _parties(owners)
    is_kept = np.concatenate(kept)
    counts = np.bincount(np.concatenate([listing.kinds for listing in everything])[is_kept])
    has_references = any(REFERENCE_NPV in listing.table.columns for listing in listings)
    remarks = [finding for listing in listings for finding in listing.table.findings(listing.table.remarks)]
    notes = [note for listing in listings for note in listing.notes]
    notes += [f"{finding}." for finding in merged([*remarks, *reading.remarks])]
    notes += [*index_notes(found.assumptions), *_left_out_notes(unsupported, ended)]
    return Trades(
        ids=pl.concat([file.table.text("trade_id").filter(file.kept) for file in rows.files]),
        products={name: int(count) for name, count in zip(PRODUCTS, counts, strict=False) if count},
        parties=parties,
        set_of_trade=positions(owners["netting_set"], {name: k for k, name in enumerate(parties.netting_sets)}),
        rows=rows,
        survey=found,
        notes=list(dict.fromkeys(notes)),
        flags=list(_flags(listings, kept[len(held) :], reading, held)),
        skipped=unsupported | ended,
        reference_npv=np.concatenate(references)[is_kept] if has_references else None,
    )


def _check_ids(listings: Sequence[Listing]) -> None:
    """Each table has checked its own."""
    for position, listing in enumerate(listings):
        for earlier in listings[:position]:
            taken = earlier.table.text("trade_id").filter(earlier.kinds >= 0)
            is_taken = listing.table.text("trade_id").is_in(taken.implode()).fill_null(False).to_numpy()
            listing.table.complain(is_taken, "trade_id", f"is also in {earlier.table.name}; ids must be unique")
            owners = earlier.owners.filter(earlier.kinds >= 0).unique("netting_set")
            joined = listing.owners.join(owners, on="netting_set", how="left", maintain_order="left")
            is_shared = (joined["counterparty"] != joined["counterparty_right"]).fill_null(False).to_numpy()
            listing.table.complain(is_shared, "netting_set", f"belongs to another counterparty in {earlier.table.name}")


def _raise_problems(listings: Sequence[Listing], reading: Reading, options: TableOptions, settings: Settings) -> None:
    findings = merged([*(finding for listing in listings for finding in listing.table.findings()), *reading.problems])
    problems = [problem for listing in listings for problem in listing.table.header_problems]
    lacking = lacking_fixings(reading.lacking, settings.files.get("fixings"), settings.document.path)
    problems += [*map(str, findings), *lacking, *reading.errors]
    if problems:
        advice = Advice.join(listing.advice for listing in listings)
        advice.skips |= any(SKIP_REMEDY in finding.message for finding in reading.problems)
        raise InputError(*problems, advice=advice.text(options))


def _parties(owners: pl.DataFrame) -> Parties:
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
    listings: Sequence[Listing], kept: list[np.ndarray], reading: Reading, held: Sequence[Listing]
) -> Iterator[Flag]:
    for listing in listings:
        yield from (flag("trades", "npv", 1, 0, f"{doubt}.") for doubt in listing.doubts)
    doubts: list[Finding] = []
    for listing, is_kept in zip(listings, kept, strict=True):
        doubts += listing.table.findings(listing.table.doubts, is_kept)
    # A run has flagged the trades that it holds, unless it is older than these checks.
    flagged = {listing.table.name for listing in held if not listing.table.notation.is_literal}
    for doubt in merged([*doubts, *(doubt for doubt in reading.doubts if doubt.file not in flagged)]):
        yield flag("trades", "npv", doubt.count, 0, f"{doubt.by_trade()}.") | {"trades": doubt.ids}
    if 2 * len(reading.ended) > len(reading.is_kept) > 2:
        message = f"Most of the trades, {len(reading.ended):,}, have matured or expired; check `as_of` and the dates."
        yield flag("trades", "npv", len(reading.ended), 0, message) | {"trades": list(reading.ended)[:_MOST_LISTED]}
