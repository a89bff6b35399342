"""Checks what is asked of `xva generate`, and writes the book's files."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from .clients import draw_clients
from .currencies import CURRENCIES
from .dates import MOST_YEARS
from .history import History
from .job_file import job_text
from .trades import TradeSampler

FILES = ("job.yaml", "trades.csv", "fixings.csv")
MOST_TRADES = 2_000_000
MOST_COUNTERPARTIES = 20_000


def write_book(folder: Path, *, trades: int, counterparties: int, currencies: int, years: int, seed: int) -> None:
    """Write `FILES` to the folder. If any of them exists or cannot be written, the folder gains none."""
    _check_sizes(trades, counterparties, currencies, years, seed)
    used = CURRENCIES[:currencies]
    # Separate streams, so that the number of trades changes nothing else.
    for_history, for_clients, for_trades = np.random.default_rng(seed).spawn(3)
    try:
        taken = [name for name in FILES if (folder / name).exists() or (folder / name).is_symlink()]
        if taken:
            raise InputError(f"{folder}: already has {' and '.join(taken)}. Nothing was changed; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        history = History(used, for_history)
        clients = draw_clients(counterparties, used, for_clients)
        tables = {"trades.csv": TradeSampler(used, history, years, for_trades).trades(trades, clients)}
        tables["fixings.csv"] = history.fixings()
        try:
            for name, table in tables.items():
                with (folder / name).open("wb") as file:
                    table.write_csv(file, float_scientific=False)
            (folder / "job.yaml").write_text(job_text(used, clients, seed), encoding="utf-8")
        except BaseException:  # half a book would block the next attempt
            for name in FILES:
                (folder / name).unlink(missing_ok=True)
            raise
    except OSError as error:
        raise InputError(f"{folder}: cannot write here ({error.strerror or error}); choose another folder") from None


def _check_sizes(trades: int, counterparties: int, currencies: int, years: int, seed: int) -> None:
    ranges = {
        "trades": (trades, 1, MOST_TRADES),
        "counterparties": (counterparties, 1, MOST_COUNTERPARTIES),
        "currencies": (currencies, 1, len(CURRENCIES)),
        "years": (years, 1, MOST_YEARS),
        "seed": (seed, 0, 2**64 - 1),
    }
    problems = [
        f"--{name}: must be from {least} to {most:,}, not {value:,}"
        for name, (value, least, most) in ranges.items()
        if not least <= value <= most
    ]
    if not problems and trades < counterparties:
        problems.append(
            f"--trades: {trades:,} is too few for {counterparties:,} counterparties to have one each; "
            "raise it, or lower --counterparties"
        )
    if problems:
        raise InputError(*problems)
