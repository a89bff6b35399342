"""How figures are written and ranked, on the terminal and in the report."""

import math
from collections.abc import Mapping
from typing import Any


def with_error(value: float, stderr: float) -> str:
    """Shown to the error's second digit."""
    scale = stderr / 10 if stderr > 1e-9 * abs(value) else max(abs(value) / 1e4, 0.01)
    digits = min(max(0, -math.floor(math.log10(scale))), 8)
    return f"{value:z,.{digits}f}" + (f" ± {stderr:,.{digits}f}" if stderr else "")


def signed_with_error(change: float, stderr: float) -> str:
    return ("+" if change > 0 else "") + with_error(change, stderr) if change or stderr else "0"


def figure_text(figure: Mapping[str, Any]) -> str:
    return with_error(figure["value"], figure["stderr"])


def change_text(figure: Mapping[str, Any] | None) -> str:
    """Empty where there is no change to show."""
    return signed_with_error(figure["change"], figure["change_stderr"]) if figure and "change" in figure else ""


def ranked(parties: Mapping[str, Any], key: str = "value") -> tuple[str, list[tuple[str, Any]]]:
    """The metric to rank by, and the parties with the largest first. That is CVA, unless it is absent or all zero."""

    def size(own: Mapping[str, Any], metric: str) -> float:
        return abs(own.get(metric, {}).get(key, 0))

    metrics = sorted(next(iter(parties.values()), ["npv"]), key=lambda metric: metric != "cva")
    metric = next((m for m in metrics if any(size(own, m) for own in parties.values())), metrics[0])
    return metric, sorted(parties.items(), key=lambda item: -size(item[1], metric))


def scenario_change(figure: Mapping[str, Any]) -> Mapping[str, Any]:
    """A figure that the base lacks, such as the loss at instant defaults, is all change."""
    return {"change": figure["value"], "change_stderr": figure["stderr"], **figure}


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
