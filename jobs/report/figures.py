"""The summary's time-0 figures, laid out as headlines and tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..display.amounts import ranked
from ..display.tables import Column, Figure, Figures, Table, Term, metrics_of, value_cell
from .wording import term

MOST_CELLS = 40_000  # in the tables of counterparties and netting sets together; about a megabyte


@dataclass(frozen=True)
class Headline:
    term: Term
    value: str
    error: str
    footnotes: list[int]


class Footnotes:
    """Numbers each distinct `stderr_covers` sentence in the order met."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def of(self, *figures: Figure) -> list[int]:
        sentences = [figure["stderr_covers"] for figure in figures if figure.get("stderr_covers")]
        return sorted({self.numbers.setdefault(sentence, len(self.numbers) + 1) for sentence in sentences})


def headlines(portfolio: Figures, footnotes: Footnotes) -> list[Headline]:
    return [Headline(term(metric), *value_cell(figure), footnotes.of(figure)) for metric, figure in portfolio.items()]


def levels(counterparties: Mapping[str, Figures], sets: Mapping[str, Figures]) -> dict[str, Mapping[str, Figures]]:
    """By title, without the netting sets if they only repeat the counterparties."""
    # Metrics that exist only by counterparty do not make the netting sets' table any less of a repeat.
    repeats = all(own.items() <= counterparties.get(name, {}).items() for name, own in sets.items())
    return {"Counterparty": counterparties} | ({} if repeats else {"Netting set": sets})


def party_tables(summary: Mapping[str, Any], footnotes: Footnotes) -> list[Table]:
    shown = levels(summary["counterparties"], summary["netting_sets"])
    return [_party_table(title, parties, MOST_CELLS // len(shown), footnotes) for title, parties in shown.items()]


def _party_table(title: str, parties: Mapping[str, Figures], most_cells: int, footnotes: Footnotes) -> Table:
    metrics = metrics_of(parties)
    ranking, order = ranked(parties)
    shown = order[: most_cells // (1 + len(metrics))]
    return Table(
        f"By {title.lower()}",
        f"largest {term(ranking).name} first",
        title,
        [Column(term(m).name, footnotes.of(*(own[m] for _, own in shown if m in own))) for m in metrics],
        [(name, [value_cell(own.get(metric)) for metric in metrics]) for name, own in shown],
        left_out=len(parties) - len(shown),
    )
