"""The report's names for metrics and methods, and its spelling of amounts and times."""

from collections.abc import Mapping
from typing import Any

from ..display.tables import Term
from ..metrics.registry import METRICS

_TERMS = {
    "npv": Term("NPV", "Value today, before adjustments"),
    **{figure: words for metric in METRICS for figure, words in metric.terms.items()},
    "default_loss": Term("Default loss"),
    "var": Term("VaR", "The quantile of the loss over the capital horizon"),
    "exceedance": Term("probability of exceeding VaR"),
    "twin": Term(
        "twin Monte Carlo",
        "The gaps between the learned value and the outcomes of two independent continuations of a fresh state have "
        "a product whose mean is the squared error, so no ground truth is needed.",
    ),
    "nested": Term(
        "nested Monte Carlo",
        "The learned value is compared with the mean of many continuations of each fresh state, "
        "and the sampling variance of that mean is taken off.",
    ),
}
_UNITS = ((1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k"))


def term(key: str) -> Term:
    """Return the words for a metric or a method. An unknown one is shown by its key."""
    return _TERMS.get(key, Term(key.replace("_", " ")))


def compact(amount: float, digits: int = 3, signed: bool = False) -> str:
    """Write an amount to `digits` significant digits with a multiple, so that 2,184,239 reads 2.18m."""
    amount = float(f"{amount:.{digits}g}")  # rounded first, so that 999,999 reads 1m
    size, unit = next((pair for pair in _UNITS if abs(amount) >= pair[0]), (1, ""))
    return f"{amount / size:{'+' if signed else ''}zg}{unit}"


def moment(row: Mapping[str, Any]) -> str:
    """Write a table row's date, or its time in years if the job has no dates."""
    return f"{row['time']:.4g}y" if row["date"] is None else f"{row['date']:%Y-%m-%d}"
