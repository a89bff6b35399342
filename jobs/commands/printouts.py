"""What a finished run or what-if prints."""

from typing import Any

from ..display.amounts import change_text, counted, figure_text, ranked, scenario_change, with_error
from ..display.terminal import (
    MOST_ROWS,
    print_facts,
    print_flags,
    print_notes,
    print_reconciliation,
    print_skipped,
    print_table,
    say,
)

_MOST_COLUMNS = 3  # further metrics are shown for the portfolio alone


def print_results(summary: dict[str, Any]) -> None:
    if summary.get("what_if"):
        _print_what_if(summary)
    else:
        _print_figures(summary)
        _print_scenarios(summary.get("scenarios") or {})
    _print_metrics(summary)
    if worst := summary.get("valuation", {}).get("worst"):
        say(f"Fitted values: the largest error is {worst['share']:.1%} of the value of {worst['trade_id']}")
    _print_twin_errors(summary)
    _print_backtests(summary.get("margin", {}).get("methods", {}))
    if "reconciliation" in summary:
        print_reconciliation(summary["reconciliation"])
    print_notes(summary.get("notes", []))
    print_skipped(summary.get("skipped", {}))
    print_flags(summary.get("flags", []))


def _print_figures(summary: dict[str, Any]) -> None:
    portfolio = summary["portfolio"]
    counterparties = summary["counterparties"]
    metrics = list(next(iter(counterparties.values())))[:_MOST_COLUMNS]
    shown = [("Portfolio", portfolio), *ranked(counterparties)[1][:MOST_ROWS]]
    rows = [[name, *(figure_text(own[metric]) for metric in metrics)] for name, own in shown]
    headings = [f"{summary['base_currency']}, ± one standard error", *map(str.upper, metrics)]
    print_table(headings, rows, len(counterparties) - MOST_ROWS, first_style="bold")
    print_facts({metric.upper(): figure_text(own) for metric, own in portfolio.items() if metric not in metrics})


def _print_scenarios(scenarios: dict[str, Any]) -> None:
    changes = {
        name: {metric: scenario_change(own) for metric, own in run["portfolio"].items()}
        for name, run in scenarios.items()
    }
    metrics = list(dict.fromkeys(metric for own in changes.values() for metric in own))
    # Several narrow tables, since a terminal would cut the figures of a wide one short.
    for first in range(0, len(metrics), _MOST_COLUMNS):
        part = metrics[first : first + _MOST_COLUMNS]
        rows = [[name, *(change_text(own.get(m)) for m in part)] for name, own in changes.items() if own.keys() & part]
        print_table(["Change from base", *(metric.replace("_", " ").upper() for metric in part)], rows)


def _print_metrics(summary: dict[str, Any]) -> None:
    """The tables, and then the lines."""
    # Here, so that the commands that print no results start without the job's schema.
    from ..metrics.registry import METRICS

    found = [metric for metric in METRICS if metric.name in summary]
    parts = [part for metric in found for part in metric.terminal_parts(summary[metric.name])]
    for part in sorted(parts, key=lambda part: isinstance(part, str)):
        if isinstance(part, str):
            say(part)
        else:
            print_table(*part)


def _print_twin_errors(summary: dict[str, Any]) -> None:
    for metric, rows in summary.get("validation", {}).items():
        if metric not in summary["portfolio"]:
            continue
        worst = max(row["rmse_upper"] for row in rows)
        scale = max(row["norm"] for row in rows)
        share = f" ({worst / scale:.1%} of its peak size)" if scale else ""
        dates = counted(len(rows), "date")
        say(f"Learned {metric.upper()}: twin error at most {with_error(worst, 0)}{share} on {dates}")


def _print_backtests(methods: dict[str, Any]) -> None:
    for name, own in methods.items():
        rates = " and ".join(
            f"{test['rate']:.2%} {side} (level: {test['expected']:.2%})"
            for side, test in own["backtest"].items()
            if test["tests"]
        )
        fallbacks = f"; {own['fallbacks']:,} of {own['fallbacks_out_of']:,} fits fell back" if own["fallbacks"] else ""
        say(f"Initial margin by {name}: fresh moves exceed it on {rates or 'no date'}{fallbacks}")


def _print_what_if(summary: dict[str, Any]) -> None:
    asked = summary["what_if"]
    names = asked["counterparties"]
    parties = names[0] if len(names) == 1 else f"{len(names):,} counterparties"
    say(f"{counted(asked['trades'], 'new trade')} with {parties}, against {asked['base']}")
    rows = [
        [
            metric.upper(),
            figure_text(own | {"value": own["value"] - own["change"]}).split()[0],
            figure_text(own),
            change_text(own),
        ]
        for metric, own in summary["portfolio"].items()
        if "change" in own
    ]
    print_table([f"{summary['base_currency']}, ± one standard error", "Before", "After", "Change"], rows)
    touched = {name: summary["counterparties"][name] for name in names}
    if len(touched) > 1:
        metrics = [metric for metric, own in next(iter(touched.values())).items() if "change" in own][:_MOST_COLUMNS]
        shown = ranked(touched, "change")[1][:MOST_ROWS]
        rows = [[name, *(change_text(own.get(metric)) for metric in metrics)] for name, own in shown]
        print_table(["Change by counterparty", *map(str.upper, metrics)], rows, len(touched) - MOST_ROWS)
    say(f"Funds transfer price ({' + '.join(asked['ftp_metrics']).upper()}): {figure_text(asked['ftp'])}")
