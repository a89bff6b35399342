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
    """Print a run's or a what-if's summary to the terminal."""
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
    _, largest_first = ranked(counterparties)
    shown = [("Portfolio", portfolio), *largest_first[:MOST_ROWS]]
    rows = [[name, *(figure_text(figures[metric]) for metric in metrics)] for name, figures in shown]
    headings = [f"{summary['base_currency']}, ± one standard error", *map(str.upper, metrics)]
    print_table(headings, rows, len(counterparties) - MOST_ROWS, first_style="bold")
    print_facts({metric.upper(): figure_text(figure) for metric, figure in portfolio.items() if metric not in metrics})


def _print_scenarios(scenarios: dict[str, Any]) -> None:
    changes = {
        name: {metric: scenario_change(figure) for metric, figure in run["portfolio"].items()}
        for name, run in scenarios.items()
    }
    metrics = list(dict.fromkeys(metric for figures in changes.values() for metric in figures))
    # The metrics go in several narrow tables, since a terminal would cut the figures of a wide one short.
    for first in range(0, len(metrics), _MOST_COLUMNS):
        shown = metrics[first : first + _MOST_COLUMNS]
        rows = [
            [name, *(change_text(figures.get(metric)) for metric in shown)]
            for name, figures in changes.items()
            if figures.keys() & shown
        ]
        print_table(["Change from base", *(metric.replace("_", " ").upper() for metric in shown)], rows)


def _print_metrics(summary: dict[str, Any]) -> None:
    """Print what each metric has for the terminal, with all the tables before all the lines."""
    # This is imported here so that the commands that print no results start without the job's schema.
    from ..metrics.registry import METRICS

    computed = [metric for metric in METRICS if metric.name in summary]
    parts = [part for metric in computed for part in metric.terminal_parts(summary[metric.name])]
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
    for name, method in methods.items():
        rates = " and ".join(
            f"{test['rate']:.2%} {side} (level: {test['expected']:.2%})"
            for side, test in method["backtest"].items()
            if test["tests"]
        )
        fallbacks = (
            f"; {method['fallbacks']:,} of {method['fallbacks_out_of']:,} fits fell back" if method["fallbacks"] else ""
        )
        say(f"Initial margin by {name}: fresh moves exceed it on {rates or 'no date'}{fallbacks}")


def _print_what_if(summary: dict[str, Any]) -> None:
    asked = summary["what_if"]
    names = asked["counterparties"]
    parties = names[0] if len(names) == 1 else f"{len(names):,} counterparties"
    say(f"{counted(asked['trades'], 'new trade')} with {parties}, against {asked['base']}")
    rows = [
        [
            metric.upper(),
            figure_text(figure | {"value": figure["value"] - figure["change"]}).split()[0],
            figure_text(figure),
            change_text(figure),
        ]
        for metric, figure in summary["portfolio"].items()
        if "change" in figure
    ]
    print_table([f"{summary['base_currency']}, ± one standard error", "Before", "After", "Change"], rows)
    touched = {name: summary["counterparties"][name] for name in names}
    if len(touched) > 1:
        metrics = [metric for metric, figure in next(iter(touched.values())).items() if "change" in figure][
            :_MOST_COLUMNS
        ]
        _, largest_first = ranked(touched, "change")
        shown = largest_first[:MOST_ROWS]
        rows = [[name, *(change_text(figures.get(metric)) for metric in metrics)] for name, figures in shown]
        print_table(["Change by counterparty", *map(str.upper, metrics)], rows, len(touched) - MOST_ROWS)
    say(f"Funds transfer price ({' + '.join(asked['ftp_metrics']).upper()}): {figure_text(asked['ftp'])}")
