"""Result tables as CSV, in which users' names stay text."""

import io
from collections.abc import Collection

import pandas as pd
import polars as pl

from xva_cluster._cluster.locations import Location

from .folder import NAME_COLUMNS

# A spreadsheet would run a cell that starts like a formula; a leading apostrophe makes it text.
_NEEDS_APOSTROPHE = r"^([=+\-@\t\r'])"


def write_table(path: Location, table: pd.DataFrame) -> None:
    """Write a result table as CSV. This goes through polars, which writes a million rows ten times as fast."""
    frame = pl.DataFrame([_column(str(name), column) for name, column in table.items()])
    buffer = io.BytesIO()
    frame.write_csv(buffer)
    path.write_bytes(buffer.getbuffer())


def read_table(path: Location, netting_sets: Collection[str] | None = None) -> pd.DataFrame:
    """Return a result table, or only its rows for these netting sets.

    An empty name stays an empty string, and `NA` stays a name.
    """
    content = path.read_bytes()
    if netting_sets is not None:
        text = pl.read_csv(content, infer_schema=False)
        content = (
            text.filter(pl.col("netting_set").str.strip_prefix("'").is_in(list(netting_sets))).write_csv().encode()
        )
    columns = pd.read_csv(io.BytesIO(content), nrows=0).columns
    names = [column for column in columns if column in NAME_COLUMNS]
    table = pd.read_csv(
        io.BytesIO(content),
        dtype=dict.fromkeys(names, str),
        keep_default_na=False,
        na_values={column: [""] for column in columns if column not in names},
    )
    table = table.assign(**{column: table[column].str.removeprefix("'") for column in names})
    return table.assign(date=pd.to_datetime(table["date"])) if "date" in table else table


def _column(name: str, values: pd.Series) -> pl.Series:
    """Convert a column for polars, with an apostrophe before any name that a spreadsheet would run."""
    if values.dtype.kind in "fiub":
        return pl.Series(name, values.to_numpy(), nan_to_null=True)
    text = pl.Series(name, values.to_list(), pl.String).replace("", None)
    return text.str.replace(_NEEDS_APOSTROPHE, "'$1") if name in NAME_COLUMNS else text
