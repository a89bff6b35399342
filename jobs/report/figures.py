"""Lays out the summary's time-0 figures as headlines, the largest contributors and tables by party."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..display.amounts import ranked
from ..display.tables import Column, Figure, Figures, ReportTable, Term, metrics_of, value_cell
from .wording import term

MOST_CELLS = 40_000  # in the tables of counterparties and netting sets together; about a megabyte
_MOST_CONTRIBUTORS = 10
_CUMULATIVE_SHARES = (0.5, 0.8, 0.95)


@dataclass(frozen=True)
class Headline:
    """One figure of the portfolio, shown large."""

    term: Term
    value: str
    error: str
    footnotes: list[int]


class Contributor(NamedTuple):
    name: str
    value: str
    share: float
    cumulative: float


@dataclass(frozen=True)
class Contributors:
    """The counterparties that make up most of the book's CVA or, failing that, of another metric."""

    metric: str
    measure: str  # what the shares are of
    largest: list[Contributor]
    others: int  # the number of counterparties that are not listed
    needed: dict[float, int]  # how many of the largest make up each share


class Footnotes:
    """The page's footnotes. Each distinct `stderr_covers` sentence gets a number, in the order met."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def of(self, *figures: Figure) -> list[int]:
        """Return the numbers of these figures' footnotes, and number any that are new."""
        sentences = [figure["stderr_covers"] for figure in figures if figure.get("stderr_covers")]
        return sorted({self.numbers.setdefault(sentence, len(self.numbers) + 1) for sentence in sentences})


def headlines(portfolio: Figures, footnotes: Footnotes) -> list[Headline]:
    return [Headline(term(metric), *value_cell(figure), footnotes.of(figure)) for metric, figure in portfolio.items()]


def contributors(counterparties: Mapping[str, Figures]) -> Contributors | None:
    """Return the largest counterparties, or None if all can be taken in at a glance or all are zero."""
    metric, order = ranked(counterparties)
    values = np.array([figures[metric]["value"] for _, figures in order])
    if len(order) <= _MOST_CONTRIBUTORS or not values.any():
        return None
    shares = np.abs(values) / np.abs(values).sum()
    cumulative = shares.cumsum()
    name = term(metric).name
    return Contributors(
        name,
        f"absolute {name}" if values.min() < 0 else name,
        [
            Contributor(party, value_cell(figures[metric])[0], share, so_far)
            for (party, figures), share, so_far in zip(order[:_MOST_CONTRIBUTORS], shares, cumulative, strict=False)
        ],
        len(order) - _MOST_CONTRIBUTORS,
        {level: int(np.searchsorted(cumulative, level - 1e-12)) + 1 for level in _CUMULATIVE_SHARES},
    )


def levels(counterparties: Mapping[str, Figures], sets: Mapping[str, Figures]) -> dict[str, Mapping[str, Figures]]:
    """Return the parties' figures by table title, without the netting sets if they repeat the counterparties."""
    # Metrics that exist only by counterparty do not make the netting sets' table any less of a repeat.
    repeats = all(figures.items() <= counterparties.get(name, {}).items() for name, figures in sets.items())
    return {"Counterparty": counterparties} | ({} if repeats else {"Netting set": sets})


def party_tables(summary: Mapping[str, Any], footnotes: Footnotes) -> list[ReportTable]:
    shown = levels(summary["counterparties"], summary["netting_sets"])
    return [_party_table(title, parties, MOST_CELLS // len(shown), footnotes) for title, parties in shown.items()]


def _party_table(title: str, parties: Mapping[str, Figures], most_cells: int, footnotes: Footnotes) -> ReportTable:
    metrics = metrics_of(parties)
    ranking, order = ranked(parties)
    shown = order[: most_cells // (1 + len(metrics))]
    columns = []
    for metric in metrics:
        numbers = footnotes.of(*(figures[metric] for _, figures in shown if metric in figures))
        columns.append(Column(term(metric).name, numbers))
    return ReportTable(
        f"By {title.lower()}",
        f"largest {term(ranking).name} first",
        title,
        columns,
        [(name, [value_cell(figures.get(metric)) for metric in metrics]) for name, figures in shown],
        left_out=len(parties) - len(shown),
    )
