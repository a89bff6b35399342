"""The report's table of the CDS hedge."""

from ...report.sources import read_columns
from ...report.tables import MOST_ROWS, Column, Part, Table, row_cell
from ...runs.folder import RunFolder


def parts(folder: RunFolder) -> list[Part]:
    columns = {"position": "Notional today", "ratio": "Deviation left", "ratio_given_default": "Given default"}
    numbers = [f"{name}{end}" for name in columns for end in ("", "_stderr")]
    rows = read_columns(folder, "cds_hedge", ("counterparty", "cva", *numbers))
    shown = rows.sort("cva", descending=True, maintain_order=True)[:MOST_ROWS]
    cells = [
        (row["counterparty"] or "Portfolio", [row_cell(row, c) for c in columns]) for row in shown.iter_rows(named=True)
    ]
    table = ("Dynamic CDS hedge", "on fresh paths", "Counterparty", list(map(Column, columns.values())), cells)
    reading = "The root mean square of credit losses less CVA and the hedge's gains, as a share of that with no hedge."
    return [Part(Table(*table, len(rows) - len(shown), "cds_hedge.csv"), reading)]
