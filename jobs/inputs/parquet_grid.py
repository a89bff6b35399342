"""A Parquet file as a grid.

It is decoded in a process of its own. On some damaged files polars asks for hundreds of gigabytes and aborts, and on
others it panics, which prints a backtrace.
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl

from ..errors import InputError, RunError
from . import grid
from .header_rows import find_header
from .headers import Headers


def read_parquet_grid(path: Path, headers: Headers) -> grid.Grid:
    command = [sys.executable, "-P", "-m", __name__, os.fspath(path.absolute())]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.run(command, input=pickle.dumps(headers), capture_output=True, env=environment)
    if child.returncode < 0:
        raise InputError(f"{path.name}: not a readable Parquet file: it is damaged, or too large for the memory")
    if child.returncode:
        raise RunError(f"the reader of {path.name} failed: {child.stderr.decode(errors='replace')}")
    outcome = pickle.loads(child.stdout)
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def _decode(path: Path, headers: Headers) -> grid.Grid:
    """Read the file into a grid. This runs in the child process."""
    try:
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        schema = scan.collect_schema()
        grid.check_size(path, scan.select(pl.len()).collect().item(), len(schema))
        header = grid.tidy(pl.Series(schema.names(), dtype=pl.String)).to_list()
        if not find_header([header], headers):
            raise InputError(f"{path.name}: no column has a name such as {', '.join(headers.known[:10])}")
        frame = scan.collect()
        cells = [grid.tidy(_as_text(column)) for column in frame]
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path.name}: not a readable Parquet file: {cause}") from None
    problems = [
        f"{path.name}, column {name!r}: holds {column.dtype} values; store text, numbers or dates"
        for name, column in zip(header, frame, strict=True)
        if _is_opaque(column) and name and headers.meaning(name)
    ]
    if problems:
        raise InputError(*problems)
    stored = {index: np.ones(len(frame), bool) for index, column in enumerate(frame) if column.dtype.is_numeric()}
    return grid.Grid(header, 0, np.arange(1, len(frame) + 1), cells, stored, point_is_usual=True)


def _is_opaque(column: pl.Series) -> bool:
    """Return whether a column's type has no spelling as a text cell."""
    return column.dtype.is_nested() or column.dtype in (pl.Duration, pl.Time, pl.Object)


def _as_text(column: pl.Series) -> pl.Series:
    if _is_opaque(column):
        return column.is_not_null().replace_strict({True: "?", False: None}, return_dtype=pl.String)
    if column.dtype == pl.Binary:
        try:
            return column.cast(pl.String)
        except pl.exceptions.PolarsError:
            return column.bin.encode("hex")
    try:
        text = column.cast(pl.String)
    except pl.exceptions.PanicException:
        raise pl.exceptions.ComputeError(f"column {column.name!r} holds a value that is no {column.dtype}") from None
    # pandas stores whole numbers as floats once one of them is missing.
    return text.str.strip_suffix(".0") if column.dtype.is_float() else text


if __name__ == "__main__":
    try:
        pickle.dump(_decode(Path(sys.argv[1]), pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
    except InputError as refusal:
        pickle.dump(refusal, sys.stdout.buffer)
