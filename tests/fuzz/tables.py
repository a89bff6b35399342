"""Trade and fixings files, with their cells, rows and columns changed, or their bytes damaged."""

import io
import re
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import polars as pl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from tests.fuzz import markup, samples
from tests.fuzz.damage import any_value, damaged, edit_count, rearrange, usually, value_like
from tests.fuzz.verdict import Case
from xva_cluster._xva.trades.products import PRODUCTS

_OPTIONS = [{"skip_unsupported": "true"}, {"decimal": "comma"}, {"rate_unit": "percent"}, {"date_order": "mdy"}]
_TYPED_CELLS = [True, 1e308, -1, 10**20, datetime(1900, 1, 1), datetime(2027, 4, 3, 9), time(9), timedelta(days=400)]
_FORMATS = ["0.00%", "000", "yyyy-mm-dd", "[h]:mm", "@", '0"%"', ""]
_TYPES = [
    *(pl.Binary, pl.Categorical, pl.Float32, pl.Int8, pl.UInt64, pl.Int128, pl.Boolean, pl.Decimal(38, 20), pl.Null),
    *(pl.Date, pl.Time, pl.Duration, pl.Datetime("ms"), pl.Datetime("ns", "Asia/Tokyo"), pl.List(pl.String)),
]
_FIXED_TRADES = samples.csv_bytes(samples.trade_rows([samples.TRADES[name] for name in ("seasoned", "overnight")]))


def csv_trades(rng):
    rows = _sample_rows(rng)
    if usually(rng):
        _edit_trades(rng, rows)
        return _trade_case(rng, rows, "trades.csv", _csv(rng, rows), _count(rows))
    content = damaged(rng, samples.csv_bytes(rows))
    return _trade_case(rng, rows, "trades.csv", content, len(re.findall(rb"\nID_", content)))


def xlsx_trades(rng):
    rows = _sample_rows(rng)
    kind = rng.choice(["cells", "types", "markup", "bytes"])
    if kind == "cells":
        _edit_trades(rng, rows)
    book = _workbook(rows)
    if kind == "types":
        _retype_cell(rng, book.active)
    parts = _parts(book)
    trades = _count(rows)
    if kind == "markup":
        sheet = "xl/worksheets/sheet1.xml"
        name = rng.choice([sheet, rng.choice(sorted(parts))])
        parts[name] = rng.choice([markup.edited, damaged])(rng, parts[name])
        trades = len(set(re.findall(rb"t>ID_[0-9]", parts[sheet])))
    content = _zipped(parts)
    return _trade_case(rng, rows, "trades.xlsx", damaged(rng, content) if kind == "bytes" else content, trades)


def parquet_trades(rng):
    rows = _sample_rows(rng)
    kind = rng.choice(["cells", "types", "bytes"])
    if kind == "cells":
        _edit_trades(rng, rows)
    columns = _columns(rows)
    if kind == "types":
        name = rng.choice(list(columns))
        columns[name] = _retyped_column(rng, columns[name])
    file = io.BytesIO()
    pl.DataFrame(columns).write_parquet(file, compression=rng.choice(["uncompressed", "zstd"]))
    content = damaged(rng, file.getvalue()) if kind == "bytes" else file.getvalue()
    return _trade_case(rng, rows, "trades.parquet", content, _count(rows))


def fixings(rng):
    files = {"trades.csv": _FIXED_TRADES, "fixings.csv": _changed_csv(rng, samples.FIXINGS)}
    return Case(samples.light_job(fixings="fixings.csv") | files, trades=2)


def job_tables(rng):
    job, files = samples.jobs()["tables"]
    name = rng.choice(list(samples.JOB_TABLES))
    return Case(files | {"job.yaml": samples.yaml_bytes(job), name: _changed_csv(rng, samples.JOB_TABLES[name])})


def _changed_csv(rng, sample):
    rows = [list(row) for row in sample]
    if not usually(rng):
        return damaged(rng, samples.csv_bytes(rows))
    for _ in range(edit_count(rng)):
        (_change_cell if usually(rng) else _change_layout)(rng, rows)
    return _csv(rng, rows)


def _sample_rows(rng):
    return samples.trade_rows(rng.choices(list(samples.TRADES.values()), k=rng.choice([1, 1, 2])))


def _trade_case(rng, rows, name, content, trades):
    keys = {"fixings": "fixings.csv"} if any("index" in row for row in rows) else {}
    keys["input"] = {} if usually(rng) else rng.choice(_OPTIONS)
    files = {name: content, "fixings.csv": samples.csv_bytes(samples.FIXINGS)}
    return Case(samples.light_job(trades=name, **keys) | files, trades=trades)


def _count(rows):
    return sum(any(cell.startswith("ID_") for cell in row) for row in rows)


def _edit_trades(rng, rows):
    terms = PRODUCTS[rows[1][rows[0].index("product")]].columns
    for _ in range(edit_count(rng)):
        edit = rng.choice([_change_cell, _change_cell, _change_layout, None])
        if edit:
            edit(rng, rows)
        elif len(rows) > 1:
            _add_term(rng, rows, rng.choice(terms))


def _change_cell(rng, rows):
    if cells := [(row, k) for row in rows[1:] for k, cell in enumerate(row) if cell]:
        row, position = rng.choice(cells)
        row[position] = value_like(rng, row[position])


def _add_term(rng, rows, column):
    """With a value like those that the samples give this term on any leg."""
    usual = [value for own in samples.TRADES.values() for term, value in own.items() if column.endswith(term)]
    value = rng.choice(usual or ["1"])
    value = rng.choice([value, value_like(rng, value)])
    for row, cell in zip(rows, [column, value, *[""] * len(rows)], strict=False):
        row.append(cell)


def _change_layout(rng, rows):
    row = rng.choice(rows) if rows else []
    match rng.choice(["rows", "columns", "cells", "header"]):
        case "rows":
            rearrange(rng, rows)
        case "columns":
            rearrange(rng, order := list(range(len(row))))
            rows[:] = [[own[k] for k in order if k < len(own)] for own in rows]
        case "cells":
            rearrange(rng, row)
        case "header" if rows and rows[0]:
            position = rng.randrange(len(rows[0]))
            rows[0][position] = rng.choice([any_value(rng), rows[0][position] + " (%)", "row"])


def _csv(rng, rows):
    encoding = "utf-8" if usually(rng) else rng.choice(["utf-8-sig", "utf-16", "cp1252"])
    return samples.csv_bytes(rows, "," if usually(rng) else rng.choice(";\t|"), encoding)


def _typed(cell):
    """As a spreadsheet would take it."""
    for kind in (float, date.fromisoformat):
        try:
            return kind(cell)
        except ValueError:
            continue
    return cell or None


def _workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([_typed(ILLEGAL_CHARACTERS_RE.sub("?", cell)) for cell in row])
    return book


def _retype_cell(rng, sheet):
    row = rng.randint(1, sheet.max_row)
    column = rng.choice(range(1, sheet.max_column + 1))
    match rng.choice(["value", "format", "merge"]):
        case "value":
            sheet.cell(row, column).value = rng.choice(_TYPED_CELLS)
        case "format":
            sheet.cell(row, column).number_format = rng.choice(_FORMATS)
        case "merge":
            sheet.merge_cells(None, row, column, row + rng.randint(0, 2), column + rng.randint(0, 1))


def _parts(book):
    """Without the part that holds the time of saving, so that a seed always gives the same bytes."""
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist() if name != "docProps/core.xml"}


def _zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def _columns(rows):
    columns = {}
    for position, name in enumerate(rows[0] if rows else []):
        cells = [row[position] if position < len(row) else "" for row in rows[1:]]
        typed = list(map(_typed, cells))
        is_uniform = len({type(value) for value in typed if value is not None}) == 1
        columns[name + " " * position * (name in columns)] = pl.Series(typed if is_uniform else cells)
    return columns


def _retyped_column(rng, column):
    extremes = pl.Series([rng.choice([0, -1, 20_000, 2**31 - 1, 2**63 - 1])] * len(column))
    source = rng.choice([column, extremes])
    try:
        return source.cast(rng.choice(_TYPES), strict=False)
    except pl.exceptions.PolarsError:
        return source.to_frame("field").to_struct()
