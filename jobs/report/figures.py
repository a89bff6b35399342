"""The summary's time-0 figures, laid out as headlines and tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jobs.report.wording import Term, term
from jobs.terminal import with_error

MOST_ROWS = 2500  # keeps the page near a megabyte

Figures = Mapping[str, Mapping[str, Any]]  # by metric: value, stderr and perhaps stderr_covers


@dataclass(frozen=True)
class Headline:
    term: Term
    value: str
    error: str
    footnotes: list[int]


@dataclass(frozen=True)
class PartyTable:
    title: str
    columns: list[tuple[Term, list[int]]]  # with their footnotes
    rows: list[tuple[str, list[tuple[str, str]]]]  # a name, and each metric's value and error
    ranked_by: Term
    left_out: int


class Footnotes:
    """Numbers each distinct `stderr_covers` sentence in the order met."""

    def __init__(self) -> None:
        self.numbers: dict[str, int] = {}

    def of(self, *figures: Mapping[str, Any]) -> list[int]:
        sentences = [figure["stderr_covers"] for figure in figures if figure.get("stderr_covers")]
        return sorted({self.numbers.setdefault(sentence, len(self.numbers) + 1) for sentence in sentences})


def headlines(portfolio: Figures, footnotes: Footnotes) -> list[Headline]:
    return [Headline(term(metric), *_written(figure), footnotes.of(figure)) for metric, figure in portfolio.items()]


def party_tables(summary: Mapping[str, Any], footnotes: Footnotes) -> list[PartyTable]:
    counterparties, netting_sets = summary["counterparties"], summary["netting_sets"]
    tables = [_party_table("Counterparty", counterparties, footnotes)]
    # Metrics that exist only by counterparty do not make the netting sets' table any less of a repeat.
    repeats = all(own.items() <= counterparties.get(name, {}).items() for name, own in netting_sets.items())
    return tables if repeats else [*tables, _party_table("Netting set", netting_sets, footnotes)]


def _party_table(title: str, parties: Mapping[str, Figures], footnotes: Footnotes) -> PartyTable:
    metrics = list(dict.fromkeys(metric for own in parties.values() for metric in own))
    ranking = "cva" if "cva" in metrics else metrics[0]
    shown = sorted(parties.items(), key=lambda item: -abs(item[1].get(ranking, {}).get("value", 0)))[:MOST_ROWS]
    return PartyTable(
        title,
        columns=[(term(m), footnotes.of(*(own[m] for _, own in shown if m in own))) for m in metrics],
        rows=[(name, [_written(own[m]) if m in own else ("", "") for m in metrics]) for name, own in shown],
        ranked_by=term(ranking),
        left_out=len(parties) - len(shown),
    )


def _written(figure: Mapping[str, Any]) -> tuple[str, str]:
    """The value and its "± error" apart, so that each lines up in its own column."""
    value, _, error = with_error(figure["value"], figure["stderr"]).partition(" ")
    return value, error
