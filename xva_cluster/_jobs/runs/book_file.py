"""A run's trades as Parquet, so that a what-if finds a counterparty's without reading the whole trade file."""

import io
import json
from collections.abc import Collection
from pathlib import Path

import polars as pl

from xva_cluster._cluster.locations import Location
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.table import Table
from xva_cluster._jobs.spec.deals import product_codes
from xva_cluster._jobs.spec.trades import Listing, Trades

_OWNERS = {"owner.counterparty": "counterparty", "owner.netting_set": "netting_set"}


def write_book(file: Location, trades: Trades) -> None:
    (rows,), parties, buffer = trades.rows.files, trades.parties, io.BytesIO()
    cells, reading = rows.table.to_frame()
    names = pl.Series(parties.counterparties).gather(parties.counterparty_of_set), pl.Series(parties.netting_sets)
    owners = {column: own.gather(trades.set_of_trade) for column, own in zip(_OWNERS, names, strict=True)}
    cells.filter(rows.kept).with_columns(**owners).write_parquet(buffer, metadata={"reading": json.dumps(reading)})
    file.write_bytes(buffer.getbuffer())


class BookFile:
    def __init__(self, file: Location, options: TableOptions) -> None:
        self._options = options
        try:
            self._content = file.read_bytes()
            self._reading = json.loads(pl.read_parquet_metadata(io.BytesIO(self._content))["reading"])
            self.index = pl.read_parquet(self._content, columns=["trade_id", *_OWNERS]).rename(_OWNERS)
        except (FileNotFoundError, KeyError, ValueError, pl.exceptions.PolarsError):
            raise InputError(f"{file}: missing or damaged; delete it, and repeat the run's `xva run` command") from None

    def listing(self, counterparties: Collection[str] | None = None) -> Listing:
        """By default, of the whole book."""
        is_chosen = pl.lit(True) if counterparties is None else pl.col("owner.counterparty").is_in(list(counterparties))
        frame = pl.scan_parquet(self._content).filter(is_chosen).collect()
        table = Table.from_frame(Path("the run's trades"), frame.drop(*_OWNERS), self._reading, self._options)
        return Listing(table, product_codes(table), frame.select(*_OWNERS).rename(_OWNERS), {}, [])
