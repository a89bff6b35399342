"""Result tables as CSV, in which users' names stay text."""

import io
import re

import pandas as pd

from cluster.locations import Location

NAME_COLUMNS = ("trade_id", "netting_set", "counterparty")
# A spreadsheet would run a cell that starts like a formula; a leading apostrophe makes it text.
_NEEDS_APOSTROPHE = re.compile(r"^(?=[=+\-@\t\r'])")


def write_table(path: Location, table: pd.DataFrame) -> None:
    names = {c: table[c].str.replace(_NEEDS_APOSTROPHE, "'", regex=True) for c in NAME_COLUMNS if c in table}
    path.write_bytes(table.assign(**names).to_csv(index=False, lineterminator="\n").encode())


def read_table(path: Location) -> pd.DataFrame:
    """An empty name stays an empty string, and `NA` stays a name."""
    content = path.read_bytes()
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
