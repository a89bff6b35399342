"""The report's table of the deep solver beside Monte Carlo."""

from collections.abc import Mapping
from typing import Any

from ...report.tables import Column, Part, Table, row_cell
from ...report.wording import term


def parts(entry: Mapping[str, Any]) -> list[Part]:
    names = {"value": "BSDE", "monte_carlo": "Monte Carlo", "gap": "Gap, in errors", "residual": "Deviation left"}
    cells = [(term(metric).name, [row_cell(row, own) for own in names]) for metric, row in entry["metrics"].items()]
    columns = list(map(Column, names.values()))
    return [Part(Table("Deep XVA solver", entry["netting_set"], "Adjustment", columns, cells))]
