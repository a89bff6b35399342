"""A run's trades as Parquet, so that a what-if finds a counterparty's without reading the whole trade file."""

import io
import json
from collections.abc import Collection
from pathlib import Path

import polars as pl

from xva_cluster._cluster.locations import Location

from ..config.trades.book import Trades
from ..config.trades.contracts import product_codes
from ..config.trades.files import TradeTable
from ..errors import InputError
from ..inputs.options import TableOptions
from ..inputs.table import Table

_OWNERS = {"owner.counterparty": "counterparty", "owner.netting_set": "netting_set"}


def write_book(file: Location, trades: Trades) -> None:
    """Write the rows of all the trade files, each with its counterparty and netting set.

    Each trade file's notation is kept in the Parquet metadata. If there are several files, the column `table` says
    which one a row came from.
    """
    parties = trades.parties
    frames = []
    notations = []
    for position, rows in enumerate(trades.rows.files):
        cells, notation = rows.table.to_frame()
        frames.append(cells.filter(rows.kept).with_columns(table=pl.lit(position)))
        notations.append(notation)
    frame = pl.concat(frames, how="diagonal").with_columns(pl.col("^stored\\..*$").fill_null(False))
    metadata = {"reading": json.dumps(notations[0])}
    if len(frames) > 1:
        metadata["readings"] = json.dumps(notations)
    else:
        frame = frame.drop("table")
    counterparty_of_set = pl.Series(parties.counterparties).gather(parties.counterparty_of_set)
    owners = {
        "owner.counterparty": counterparty_of_set.gather(trades.set_of_trade),
        "owner.netting_set": pl.Series(parties.netting_sets).gather(trades.set_of_trade),
    }
    buffer = io.BytesIO()
    frame.with_columns(**owners).write_parquet(buffer, metadata=metadata)
    file.write_bytes(buffer.getbuffer())


class BookFile:
    """A reader of the file that `write_book` wrote. `index` has each trade's id, counterparty and netting set."""

    def __init__(self, file: Location, options: TableOptions) -> None:
        self._options = options
        try:
            self._content = file.read_bytes()
            metadata = pl.read_parquet_metadata(io.BytesIO(self._content))
            self._notations = json.loads(metadata.get("readings") or f"[{metadata['reading']}]")
            self.index = pl.read_parquet(self._content, columns=["trade_id", *_OWNERS]).rename(_OWNERS)
        except (FileNotFoundError, KeyError, ValueError, pl.exceptions.PolarsError):
            raise InputError(f"{file}: missing or damaged; delete it, and repeat the run's `xva run` command") from None

    def trade_tables(self, counterparties: Collection[str] | None = None) -> list[TradeTable]:
        """Return the trades of these counterparties, by default the whole book, as a table for each trade file."""
        is_chosen = pl.lit(True) if counterparties is None else pl.col("owner.counterparty").is_in(list(counterparties))
        frame = pl.scan_parquet(self._content).filter(is_chosen).collect()
        trade_tables = []
        for position, notation in enumerate(self._notations):
            rows = frame.filter(table=position).drop("table") if "table" in frame else frame
            if len(rows):
                table = Table.from_frame(Path("the run's trades"), rows.drop(*_OWNERS), notation, self._options)
                trade_tables.append(TradeTable(table, product_codes(table), rows.select(*_OWNERS).rename(_OWNERS)))
        return trade_tables
