"""Reads a run's result tables for the report, and only the columns that it draws."""

from collections.abc import Sequence

import polars as pl

from ..errors import InputError
from .folder import NAME_COLUMNS, RunFolder

_NAMES = (*NAME_COLUMNS, "metric", "method", "instrument", "mode", "hedge", "against")


def read_columns(folder: RunFolder, table: str, columns: Sequence[str]) -> pl.DataFrame:
    """Return these columns of a result table. An empty name is an empty string, and an empty date is null."""
    path = folder.table_file(table)
    remedy = "repeat the command that made the run to write it again"
    if not path.exists():
        raise InputError(f"{path}: the file is missing; {remedy}")
    types = {column: pl.String if column in (*_NAMES, "date") else pl.Float64 for column in columns}
    # A name that a spreadsheet would run is stored behind an apostrophe.
    names = [pl.col(column).fill_null("").str.strip_prefix("'") for column in columns if column in _NAMES]
    dates = [pl.col("date").replace("", None).str.to_date("%Y-%m-%d")] if "date" in columns else []
    try:
        rows = pl.read_csv(path.read_bytes(), columns=list(columns), schema_overrides=types, infer_schema=False)
        return rows.with_columns(*names, *dates)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{path}: the file is damaged ({str(error).splitlines()[0]}); {remedy}") from None


def largest(table: pl.DataFrame, names: str, sizes: Sequence[pl.Expr], count: int) -> list[tuple[str, pl.DataFrame]]:
    """Return the `count` largest names in the column `names`, each with its rows, largest first.

    Names are ranked by the peak absolute value of the first of `sizes`. The other sizes break ties.
    """
    peaks = [size.abs().fill_nan(None).max().alias(f"peak{k}") for k, size in enumerate(sizes)]
    ranked = table.group_by(names, maintain_order=True).agg(peaks)
    chosen = ranked.sort(ranked.columns[1:], descending=True, nulls_last=True, maintain_order=True)[names][:count]
    return [(name, table.filter(pl.col(names) == name)) for name in chosen]
