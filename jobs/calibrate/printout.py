"""What `xva calibrate` prints."""

from typing import Any

from rich import box
from rich.table import Table

from ..display.terminal import console, printable, say


def basis_points(volatility: float) -> str:
    return f"{volatility * 1e4:.2f}bp"


def percent(volatility: float) -> str:
    return f"{volatility:.3%}"


def print_calibration(summary: dict[str, Any]) -> None:
    table = Table("Fit", "Parameter", box=box.SIMPLE_HEAD)
    notes = list[str]()
    for heading in ("Value", "Standard error", "Quotes", "RMS error", "Worst error"):
        table.add_column(heading, justify="right")
    for block, show in (("rates", basis_points), ("fx", percent), ("local_volatility", percent)):
        for name, fit in summary[block].items():
            errors = ["none" if fit[key] is None else show(fit[key]) for key in ("rms_error", "worst_error")]
            parameters = fit.get("parameters", {}) if block != "local_volatility" else {}
            first, *others = [_parameter(*own) for own in parameters.items()] or [("the grid", "", "")]
            table.add_row(printable(f"{block}.{name}"), *first, str(fit["quotes"]), *errors)
            for cells in others:
                table.add_row("", *cells)
            notes += [f"Note: {block}.{name}: {note}" for note in fit.get("notes", [])]
    console().print(table)
    for note in notes:
        say(note)


def _parameter(name: str, own: dict[str, Any]) -> tuple[str, str, str]:
    error = "fixed" if own["fixed"] else "unknown" if own["stderr"] is None else f"{own['stderr']:.2g}"
    return name, f"{own['value']:.6g}", error
