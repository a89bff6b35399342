"""What `xva check` and a finished run print."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Table
from rich.text import Text

from xva_cluster._jobs.amounts import ranked, scenario_change, signed_with_error, with_error
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.terminal import console, print_facts, printable, say

if TYPE_CHECKING:
    from xva_cluster._jobs.spec.load import LoadedJob

_MOST_ROWS = 12
_MOST_COLUMNS = 3  # further metrics are shown for the portfolio alone


def print_check(loaded: LoadedJob, workers: int | None) -> None:
    from xva_cluster._jobs.runs.needs import Needs, size
    from xva_cluster._jobs.runs.split import Split

    job, trades, split = loaded.job, loaded.trades, Split.of(loaded)
    needs, parties, times = Needs.of(loaded, workers or os.cpu_count() or 1), trades.parties, loaded.times
    with_margin = len(loaded.book.margin_sets)
    blocks, cube = -(-job.simulation.paths // split.block_paths), "with" if split.stores_cube else "without"
    print_facts(
        {
            "Trades": f"{len(trades.ids):,} ({', '.join(f'{n:,} {name}' for name, n in trades.products.items())})",
            "Parties": f"{len(parties.counterparties):,} counterparties, {len(parties.netting_sets):,} netting sets",
            "Collateral": f"{len(loaded.book.csas):,} netting sets have a CSA, {with_margin:,} with initial margin",
            "Currencies": ", ".join(loaded.market.currencies),
            "Simulation": f"{job.simulation.paths:,} paths, {len(times) - 1} steps, {times[-1]:.4g} years",
            "Metrics": ", ".join(job.metrics) + (", pathwise" if job.learns else ""),
            **({"Scenarios": ", ".join(own.name for own in loaded.scenarios)} if loaded.scenarios else {}),
            "Tasks": f"{len(split.shards):,} to compile, {len(split.parts) * blocks:,} to simulate",
            "Memory": f"about {size(needs.worker)} for each of {needs.workers} workers, {size(needs.in_all)} in all",
            "Disk": f"{size(needs.disk)}, {cube} the value cube",
        }
    )
    _print_notes(loaded.notes)
    _print_skipped(trades.skipped)
    if problem := needs.over_budget(loaded):
        raise InputError(problem)
    if problem := needs.over_machine():
        say(f"Note: {problem}.")
    say("The job is valid.")


def print_results(summary: dict[str, Any]) -> None:
    portfolio = summary["portfolio"]
    if summary.get("what_if"):
        _print_what_if(summary)
    else:
        _print_figures(summary)
        _print_scenarios(summary.get("scenarios") or {})
        _print_risk(summary)
        _print_wrong_way(summary.get("wrong_way", {}).get("figures", []))
    for metric, own in summary.get("deep_xva", {}).get("metrics", {}).items():
        say(f"Deep XVA solver: {metric.upper()} of {summary['deep_xva']['netting_set']} is {_value(own)}")
    if worst := summary.get("valuation", {}).get("worst"):
        say(f"Fitted values: the largest error is {worst['share']:.1%} of the value of {worst['trade_id']}")
    for metric, rows in summary.get("validation", {}).items():
        if metric not in portfolio:
            continue
        worst, scale = max(row["rmse_upper"] for row in rows), max(row["norm"] for row in rows)
        share = f" ({worst / scale:.1%} of its peak size)" if scale else ""
        say(f"Learned {metric.upper()}: twin error at most {with_error(worst, 0)}{share} on {len(rows)} dates")
    for name, own in summary.get("margin", {}).get("methods", {}).items():
        rates = " and ".join(
            f"{test['rate']:.2%} {side} (level: {test['expected']:.2%})"
            for side, test in own["backtest"].items()
            if test["tests"]
        )
        fallbacks = f"; {own['fallbacks']:,} of {own['fallbacks_out_of']:,} fits fell back" if own["fallbacks"] else ""
        say(f"Initial margin by {name}: fresh moves exceed it on {rates or 'no date'}{fallbacks}")
    _print_notes(summary.get("notes", []))
    _print_skipped(summary.get("skipped", {}))
    for flag in summary.get("flags", []):
        say(f"Flag: {flag['message']}")


def _print_figures(summary: dict[str, Any]) -> None:
    portfolio, counterparties = summary["portfolio"], summary["counterparties"]
    metrics = list(next(iter(counterparties.values())))[:_MOST_COLUMNS]
    shown = [("Portfolio", portfolio), *ranked(counterparties)[1][:_MOST_ROWS]]
    rows = [[name, *(_value(own[metric]) for metric in metrics)] for name, own in shown]
    headings = [f"{summary['base_currency']}, ± one standard error", *map(str.upper, metrics)]
    _print_table(headings, rows, len(counterparties) - _MOST_ROWS, first_style="bold")
    print_facts({metric.upper(): _value(own) for metric, own in portfolio.items() if metric not in metrics})


def _print_scenarios(scenarios: dict[str, Any]) -> None:
    changes = {
        name: {metric: scenario_change(own) for metric, own in run["portfolio"].items()}
        for name, run in scenarios.items()
    }
    metrics = list(dict.fromkeys(metric for own in changes.values() for metric in own))
    # Several narrow tables, since a terminal would cut the figures of a wide one short.
    for first in range(0, len(metrics), _MOST_COLUMNS):
        part = metrics[first : first + _MOST_COLUMNS]
        rows = [[name, *(_change(own.get(m)) for m in part)] for name, own in changes.items() if own.keys() & part]
        _print_table(["Change from base", *(metric.replace("_", " ").upper() for metric in part)], rows)


def _print_risk(summary: dict[str, Any]) -> None:
    for metric, own in summary.get("sensitivities", {}).items():
        rows = [[row["parameter"], _value(row)] for row in own["largest"]]
        _print_table([f"{metric.upper()}, by the effect of a bump", "Derivative"], rows, own["parameters"] - len(rows))
    if risk := summary.get("risk"):
        rows = [
            [f"{row['mode']}, {row['horizon']:.3g}y, {row['proxy']}"]
            + [with_error(row[name], row[f"{name}_stderr"]) for name in ("var", "es")]
            for row in risk["measures"]
        ]
        _print_table(["CVA risk", f"VaR {100 * risk['var_level']:g}%", f"ES {100 * risk['es_level']:g}%"], rows)
    if ratio := summary.get("cds_hedge", {}).get("ratio"):
        say(f"The dynamic CDS hedge leaves {_value(ratio)} of the credit loss's deviation.")


def _print_wrong_way(figures: list[dict[str, Any]]) -> None:
    names = ("independent", "correlated", "effect")
    rows = [
        [f"{own['metric'].upper()}, {own['method']}" + f" x {own['scale']:g}" * (own["scale"] != 1)]
        + [_value(own[name]) for name in names]
        for own in figures
    ]
    if rows:
        _print_table(["Wrong-way risk", *map(str.capitalize, names)], rows)


def _print_what_if(summary: dict[str, Any]) -> None:
    asked = summary["what_if"]
    names = asked["counterparties"]
    parties = names[0] if len(names) == 1 else f"{len(names):,} counterparties"
    say(f"{asked['trades']:,} new trade{'' if asked['trades'] == 1 else 's'} with {parties}, against {asked['base']}")
    rows = [
        [metric.upper(), _value(own | {"value": own["value"] - own["change"]}).split()[0], _value(own), _change(own)]
        for metric, own in summary["portfolio"].items()
        if "change" in own
    ]
    _print_table([f"{summary['base_currency']}, ± one standard error", "Before", "After", "Change"], rows)
    touched = {name: summary["counterparties"][name] for name in names}
    if len(touched) > 1:
        metrics = [metric for metric, own in next(iter(touched.values())).items() if "change" in own][:_MOST_COLUMNS]
        shown = ranked(touched, "change")[1][:_MOST_ROWS]
        rows = [[name, *(_change(own.get(metric)) for metric in metrics)] for name, own in shown]
        _print_table(["Change by counterparty", *map(str.upper, metrics)], rows, len(touched) - _MOST_ROWS)
    say(f"Funds transfer price ({' + '.join(asked['ftp_metrics']).upper()}): {_value(asked['ftp'])}")


def _value(figure: Mapping[str, Any]) -> str:
    return with_error(figure["value"], figure["stderr"])


def _change(figure: Mapping[str, Any] | None) -> str:
    return signed_with_error(figure["change"], figure["change_stderr"]) if figure and "change" in figure else ""


def _print_table(headings: list[str], rows: Iterable[list[str]], more: int = 0, first_style: str | None = None) -> None:
    table = Table(printable(headings[0]), box=box.SIMPLE_HEAD)
    for heading in headings[1:]:
        table.add_column(heading, justify="right")
    for name, *cells in rows:
        table.add_row(Text(printable(name)), *cells, style=None if table.row_count else first_style)
    if more > 0:
        table.add_row(f"and {more:,} more")
    console().print(table)


def _print_skipped(skipped: dict[str, str]) -> None:
    for trade, reason in list(skipped.items())[:_MOST_ROWS]:
        say(f"Left out: {trade}: {reason}")


def _print_notes(notes: list[str]) -> None:
    for note in notes:
        say(f"Note: {note}")
