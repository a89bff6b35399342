"""What the commands print."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from jobs.spec.load import LoadedJob

_MOST_ROWS = 12
_MOST_COLUMNS = 3  # further metrics are shown for the portfolio alone


def _console() -> Console:
    # Names are the user's text, never markup.
    return Console(markup=False, emoji=False, highlight=False, width=None if os.isatty(1) else 160)


def printable(text: str) -> str:
    """Control characters in a name must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    _console().print(printable(text), soft_wrap=True)


def with_error(value: float, stderr: float) -> str:
    """Shown to the error's second digit."""
    scale = stderr / 10 if stderr > 1e-9 * abs(value) else max(abs(value) / 1e4, 0.01)
    digits = min(max(0, -math.floor(math.log10(scale))), 8)
    return f"{value:z,.{digits}f}" + (f" ± {stderr:,.{digits}f}" if stderr else "")


def print_facts(facts: dict[str, str]) -> None:
    for name, fact in facts.items():
        say(f"{name:<15}{fact}")


def print_check(loaded: LoadedJob) -> None:
    from jobs.runs.layout import StoreLayout

    job, trades, layout = loaded.job, loaded.trades, StoreLayout.of(loaded)
    cores, parties, times = os.cpu_count() or 1, trades.parties, loaded.times
    print_facts(
        {
            "Trades": f"{len(trades.ids):,} ({', '.join(f'{n:,} {name}' for name, n in trades.products.items())})",
            "Parties": f"{len(parties.counterparties):,} counterparties, {len(parties.netting_sets):,} netting sets",
            "Collateral": f"{len(loaded.csas):,} netting sets have a CSA",
            "Currencies": ", ".join(loaded.market.currencies),
            "Simulation": f"{job.simulation.paths:,} paths, {len(times) - 1} steps, {times[-1]:.4g} years",
            "Metrics": ", ".join(job.metrics) + (", pathwise" if job.learns else ""),
            "Memory": f"about {layout.worker_bytes(cores) / 1e9:.1f} GB for each of {cores} workers",
            "Disk": f"{layout.disk_bytes / 1e9:.2f} GB",
        }
    )
    _print_notes(loaded.notes)
    _print_skipped(trades.skipped)
    say("The job is valid.")


def print_results(summary: dict[str, Any]) -> None:
    portfolio, counterparties = summary["portfolio"], summary["counterparties"]
    metrics = list(next(iter(counterparties.values())))[:_MOST_COLUMNS]
    table = Table(f"{printable(summary['base_currency'])}, ± one standard error", box=box.SIMPLE_HEAD)
    for metric in metrics:
        table.add_column(metric.upper(), justify="right")
    ranking = "cva" if "cva" in metrics else "npv"
    largest = sorted(counterparties.items(), key=lambda item: -abs(item[1][ranking]["value"]))[:_MOST_ROWS]
    for name, figures in [("Portfolio", portfolio), *largest]:
        cells = [with_error(figures[metric]["value"], figures[metric]["stderr"]) for metric in metrics]
        table.add_row(Text(printable(name)), *cells, style="bold" if figures is portfolio else None)
    if len(counterparties) > _MOST_ROWS:
        table.add_row(f"and {len(counterparties) - _MOST_ROWS:,} more")
    _console().print(table)
    print_facts(
        {m.upper(): with_error(own["value"], own["stderr"]) for m, own in portfolio.items() if m not in metrics}
    )
    for metric, rows in summary["validation"].items():
        if metric not in portfolio:
            continue
        worst, scale = max(row["rmse_upper"] for row in rows), max(row["norm"] for row in rows)
        share = f" ({worst / scale:.1%} of its peak size)" if scale else ""
        say(f"Learned {metric.upper()}: twin error at most {with_error(worst, 0)}{share} on {len(rows)} dates")
    _print_notes(summary["notes"])
    _print_skipped(summary["skipped"])
    for flag in summary["flags"]:
        say(f"Flag: {flag['message']}")


def _print_skipped(skipped: dict[str, str]) -> None:
    for trade, reason in list(skipped.items())[:_MOST_ROWS]:
        say(f"Left out: {trade}: {reason}")


def _print_notes(notes: list[str]) -> None:
    for note in notes:
        say(f"Note: {note}")
