"""Reads the job's file of past fixings."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import polars as pl

from xva_cluster._xva.dates.conventions import index_key
from xva_cluster._xva.trades.fixings import Fixings

from ...errors import InputError
from ...inputs.headers import Headers
from ...inputs.options import TableOptions
from ...inputs.scalars import LARGEST_RATE, RATE_TOO_LARGE
from ...inputs.table import read_table

COLUMNS = ("index", "date", "rate")
MOST_NAMES = 10_000
_ALIASES = {"indexname": "index", "name": "index", "fixingdate": "date", "fixing": "rate", "value": "rate"}
_LONGEST_BREAK = 5  # days between two business days
_LONGEST_LIST = 5  # a longer run of days is given by its ends


def read_fixings(path: Path, options: TableOptions) -> dict[str, Fixings]:
    """Return each index's past fixings in the order of their dates, by `index_key`."""
    table = read_table(path, Headers(COLUMNS, options, _ALIASES), options.model_copy(update={"sheet": None}))
    if absent := [column for column in COLUMNS if column not in table.columns]:
        raise InputError(*(f"{path.name}: there is no {column} column; add one" for column in absent))
    names = table.text("index").drop_nulls().unique()
    if len(names) > MOST_NAMES:
        raise InputError(f"{path.name}: {len(names):,} index names is over the limit of {MOST_NAMES:,}")
    for column in COLUMNS:
        table.complain(~table.filled(column), column, "is empty; fill it, or delete the row")
    days = table.time("date").day
    rates = table.rate("rate")
    table.complain(np.isnan(days), "date", "expected a date, such as 2025-01-15")
    table.complain(rates <= -1, "rate", "must be above -100%")
    table.complain(rates > LARGEST_RATE, "rate", RATE_TOO_LARGE)

    keys = table.text("index").replace({name: index_key(name) for name in names})
    frame = pl.DataFrame({"key": keys, "day": days, "rate": rates}, nan_to_null=True)
    differs = pl.col("rate").drop_nulls().n_unique().over("key", "day") > 1
    conflicts = frame.select(differs & pl.col("key").is_not_null() & pl.col("day").is_not_null()).to_series()
    table.complain(conflicts.to_numpy(), "rate", "another row gives this index and date a different rate; remove one")
    table.raise_problems()
    groups = frame.unique().sort("day").partition_by("key")
    return {
        group["key"][0]: Fixings(group["day"].to_numpy().astype(np.int64), group["rate"].to_numpy()) for group in groups
    }


def lacking_fixings(lacking: Mapping[str, set[int]], file: Path | None, job: Path) -> Iterator[str]:
    """Name, index by index, every day whose fixing is needed and not given."""
    place = f"{file.name}: lacks" if file else f"{job.name}: has no `fixings` file, which must give"
    for index, days in sorted(lacking.items()):
        ordered = np.array(sorted(days)).astype("datetime64[D]")
        runs = np.split(ordered, np.flatnonzero(np.diff(ordered).astype(int) > _LONGEST_BREAK) + 1)
        texts = [
            f"{run[0]} to {run[-1]} ({len(run):,} days)" if len(run) > _LONGEST_LIST else ", ".join(map(str, run))
            for run in runs
        ]
        yield f"{place} the fixing of {index} on {', '.join(texts)}"
