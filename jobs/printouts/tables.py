"""Tables and lists on the terminal."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..terminal import console, printable, say

MOST_ROWS = 12


def print_table(headings: list[str], rows: Iterable[list[str]], more: int = 0, first_style: str | None = None) -> None:
    """Each row is a name, which may be a user's text, and then its figures. `more` rows were left out."""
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


def print_reconciliation(found: Mapping[str, Any]) -> None:
    lacking = f", and {found['not_compared']:,} are not compared" if found["not_compared"] else ""
    say(f"Reconciled: {found['compared'] - found['outliers']:,} of {found['compared']:,} values agree{lacking}")


def print_flags(flags: Iterable[Mapping[str, Any]]) -> None:
    for flag in flags:
        say(f"Flag: {flag['message']}")


def print_notes(notes: list[str]) -> None:
    for note in notes:
        say(f"Note: {note}")
