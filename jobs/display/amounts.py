"""Writes and ranks figures, for the terminal and for the report."""

import math
from collections.abc import Mapping
from typing import Any


def with_error(value: float, stderr: float) -> str:
    """Write a value and its standard error, both to the error's second significant digit.

    A value with a negligible error is written to five significant digits, and to at most two decimals. The whole part
    is never rounded.
    """
    scale = stderr / 10 if stderr > 1e-9 * abs(value) else max(abs(value) / 1e4, 0.01)
    digits = min(max(0, -math.floor(math.log10(scale))), 8)
    return f"{value:z,.{digits}f}" + (f" ± {stderr:,.{digits}f}" if stderr else "")


def signed_with_error(change: float, stderr: float) -> str:
    if not (change or stderr):
        return "0"
    sign = "+" if change > 0 else ""
    return sign + with_error(change, stderr)


def figure_text(figure: Mapping[str, Any]) -> str:
    return with_error(figure["value"], figure["stderr"])


def change_text(figure: Mapping[str, Any] | None) -> str:
    """Write a figure's change with its error, or return an empty string if it has no change to show."""
    return signed_with_error(figure["change"], figure["change_stderr"]) if figure and "change" in figure else ""


def ranked(parties: Mapping[str, Any], key: str = "value") -> tuple[str, list[tuple[str, Any]]]:
    """Return the metric to rank by, and the parties in descending order of its absolute size.

    The metric is CVA, unless that is absent or all zero. `key` names the entry of each figure that is compared.
    """

    def size(figures: Mapping[str, Any], metric: str) -> float:
        return abs(figures.get(metric, {}).get(key, 0))

    metrics = sorted(next(iter(parties.values()), ["npv"]), key=lambda metric: metric != "cva")
    metric = next((name for name in metrics if any(size(figures, name) for figures in parties.values())), metrics[0])
    return metric, sorted(parties.items(), key=lambda item: -size(item[1], metric))


def scenario_change(figure: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return a scenario's figure with its change from the base.

    A figure that the base lacks, such as the loss at instant defaults, is all change.
    """
    return {"change": figure["value"], "change_stderr": figure["stderr"], **figure}


def counted(count: int, one: str, many: str = "") -> str:
    """Write a count with its noun, as in `1 trade` or `2,000 trades`. `many` is an irregular plural."""
    plural = many or f"{one}s"
    return f"{count:,} {one if count == 1 else plural}"
