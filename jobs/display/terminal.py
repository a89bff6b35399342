"""Prints plain text and tables on the terminal."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from rich.console import Console


def console() -> Console:
    # Names are the user's text, never markup.
    return Console(markup=False, emoji=False, highlight=False, width=None if os.isatty(1) else 160)


def printable(text: str) -> str:
    """Escape control characters, which a user's names may hold and which must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    console().print(printable(text), soft_wrap=True)


def print_facts(facts: dict[str, str]) -> None:
    for name, fact in facts.items():
        say(f"{name:<15}{fact}")


MOST_ROWS = 12


def print_table(headings: list[str], rows: Iterable[list[str]], more: int = 0, first_style: str | None = None) -> None:
    """Print rows that each have a name, which may be a user's text, and then figures. `more` rows were left out."""
    from rich import box  # `xva check` prints no table
    from rich.table import Table
    from rich.text import Text

    table = Table(printable(headings[0]), box=box.SIMPLE_HEAD)
    for heading in headings[1:]:
        table.add_column(heading, justify="right")
    for name, *cells in rows:
        table.add_row(Text(printable(name)), *cells, style=None if table.row_count else first_style)
    if more > 0:
        table.add_row(f"and {more:,} more")
    console().print(table)


def print_skipped(skipped: dict[str, str]) -> None:
    for trade, reason in list(skipped.items())[:MOST_ROWS]:
        say(f"Left out: {trade}: {reason}")
    if len(skipped) > MOST_ROWS:
        say(f"Left out: {len(skipped) - MOST_ROWS:,} more, which a run lists under `skipped` in summary.json")


def print_reconciliation(counts: Mapping[str, Any]) -> None:
    lacking = f", and {counts['not_compared']:,} are not compared" if counts["not_compared"] else ""
    say(f"Reconciled: {counts['compared'] - counts['outliers']:,} of {counts['compared']:,} values agree{lacking}")


def print_flags(flags: Iterable[Mapping[str, Any]]) -> None:
    for flag in flags:
        say(f"Flag: {flag['message']}")


def print_notes(notes: list[str]) -> None:
    for note in notes:
        say(f"Note: {note}")
