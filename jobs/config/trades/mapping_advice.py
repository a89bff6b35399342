"""Works out the `input` block with which an unknown export could be read, for the user to check and paste."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import polars as pl
import yaml

from ...inputs.grid import matches
from ...inputs.options import TableOptions
from ...inputs.table import Table
from ..schema.job import Job
from .unknown_columns import dates_in
from .words import VALUES, word_key

_MOST_WORDS = 20
_SAMPLE_ROWS = 1000
_CHOICES = ("direction", "position", "option_type", "settlement")


@dataclass
class MappingAdvice:
    """This is what the job's `input` block should gain: the mappings that were guessed, and the open questions."""

    columns: dict[str, str] = field(default_factory=dict)  # guessed, by header
    open_columns: list[str] = field(default_factory=list)  # the headers that need an answer
    open_units: dict[str, str] = field(default_factory=dict)  # guessed likewise, but their unit is not known
    open_values: dict[str, list[str]] = field(default_factory=dict)  # by column, the words that need one
    skips: bool = False  # whether to propose `skip_unsupported`

    @classmethod
    def join(cls, advices: Iterable[Self]) -> Self:
        joined = cls()
        for advice in advices:
            joined.columns |= advice.columns
            joined.open_columns += advice.open_columns
            joined.open_units |= advice.open_units
            joined.open_values |= advice.open_values
            joined.skips |= advice.skips
        return joined

    def text(self, options: TableOptions) -> str:
        """Write the job's whole `input` block. What needs an answer is a comment, so that no guess hides a term."""
        if self == MappingAdvice():
            return ""
        settings = options.model_dump(exclude_defaults=True)
        columns = settings.pop("columns", {}) | self.columns
        values = settings.pop("values", {})
        if self.skips:
            settings["skip_unsupported"] = True
        lines = [f"{key}: {_inline_yaml(value)}" for key, value in settings.items()]
        if columns or self.open_columns or self.open_units:
            lines.append("columns:" if columns else "# columns:")
            lines += [f"  {_inline_yaml(header)}: {_inline_yaml(column)}" for header, column in columns.items()]
            unit = "with the header's unit in brackets: (k), (m), (%) or (bp)"
            lines += [f"  # {_inline_yaml(header)}: {column}, {unit}" for header, column in self.open_units.items()]
            remedy = "a trade column, or unsupported; or list it under ignore_columns"
            lines += [f"  # {_inline_yaml(header)}: {remedy}" for header in dict.fromkeys(self.open_columns)]
        if values or self.open_values:
            lines.append("values:" if values else "# values:")
        for column in dict.fromkeys([*values, *self.open_values]):
            lines.append(f"  {_inline_yaml(column)}:" if values.get(column) else f"  # {column}:")
            lines += [
                f"    {_inline_yaml(word)}: {_inline_yaml(ours)}" for word, ours in values.get(column, {}).items()
            ]
            for word in self.open_values.get(column, []):
                choices = sorted(set(VALUES[column].values()))
                lines.append(
                    f"    # {_inline_yaml(word)}: {' or '.join(choices) if len(choices) == 2 else 'a ' + column}"
                )
        heading = "Check this block, settle any lines that are comments, and put it in the job:"
        return "\n".join([heading, "input:", *(f"  {line}" for line in lines)])


def unknown_words(table: Table) -> dict[str, list[str]]:
    """Return, by column, the first few words for a product or a choice that have no known meaning."""
    by_column = {}
    for column in [column for column in ("product", *_CHOICES) if column in table.columns]:
        words = table.text(column).unique(maintain_order=True).drop_nulls()
        if unknown := [word for word in words.head(_SAMPLE_ROWS) if word_key(word) not in VALUES[column]]:
            by_column[column] = unknown[:_MOST_WORDS]
    return by_column


def guess_essentials(table: Table, job: Job, guessed: dict[str, str]) -> dict[str, str]:
    """Guess, by their cells, the headers of the columns that most trades need and that the table lacks."""
    have = {*table.columns, *guessed.values()}
    free = {header: cells.drop_nulls().head(_SAMPLE_ROWS) for header, cells in table.unknown.items()}
    free = {header: cells for header, cells in free.items() if header not in guessed and len(cells)}
    guesses = {}

    def take(column: str, headers: list[str], stand_ins: str = "") -> None:
        """Give the column the first free header, unless the table has it or a column that matches `stand_ins`."""
        headers = [header for header in headers if header in free]
        if headers and not any(re.search(stand_ins or f"^{column}$", name) for name in have):
            guesses[headers[0]] = column
            del free[headers[0]]

    def holding(names: Iterable[str]) -> list[str]:
        """Return the free headers whose cells are mostly among these names."""
        return [header for header, cells in free.items() if 2 * cells.is_in(list(names)).sum() > len(cells)]

    take("counterparty", holding(job.market.credit), "counterparty|netting_set")
    take("currency", holding(job.market.rates), "currency|equit")
    days = {header: [day.toordinal() for day in dates_in(cells, table)] for header, cells in free.items()}
    dated = [header for header in days if 2 * len(days[header]) > len(free[header])]
    latest_first = sorted(dated, key=lambda header: -sum(days[header]) / len(days[header]))
    take("maturity", latest_first, "maturity|expiry")
    take("start", latest_first, "start|amount|equit")
    take("trade_id", [header for header, cells in free.items() if header not in dated and _could_be_ids(cells, table)])
    amounts = r"[^0-9]*[0-9][0-9.,' ]*000(?:[.,]0+)?[^0-9]*|[0-9.,]+ ?(?i:mm?|mn|bn)"
    with_amounts = [header for header, cells in free.items() if matches(cells, amounts).mean() > 0.5]
    take("notional", with_amounts, "notional|amount|quant")
    return guesses


def _could_be_ids(cells: pl.Series, table: Table) -> bool:
    return cells.n_unique() == min(len(table), _SAMPLE_ROWS) and not matches(cells, r"[-0-9.,' ]*(?:000|[.,].*)").all()


def _inline_yaml(value: object) -> str:
    """Write YAML on one line, with quotes only where they are needed."""
    if isinstance(value, str) and not value.isprintable():
        return json.dumps(value)
    text = yaml.safe_dump([value], default_flow_style=True, allow_unicode=True, width=2**30).strip()[1:-1]
    return "~" if value is None else text
