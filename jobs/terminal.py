"""Plain text on the terminal."""

import os

from rich.console import Console


def console() -> Console:
    # Names are the user's text, never markup.
    return Console(markup=False, emoji=False, highlight=False, width=None if os.isatty(1) else 160)


def printable(text: str) -> str:
    """Control characters in a name must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    console().print(printable(text), soft_wrap=True)


def print_facts(facts: dict[str, str]) -> None:
    for name, fact in facts.items():
        say(f"{name:<15}{fact}")
