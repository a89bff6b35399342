"""`xva check`: what a job holds, what it would take to run, and what is doubtful in it."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from ..display.terminal import print_facts, print_flags, print_notes, print_reconciliation, print_skipped, say
from ..errors import InputError

if TYPE_CHECKING:
    from ..config.load import LoadedJob
    from ..findings import Flag


def print_check(loaded: LoadedJob, workers: int | None) -> list[Flag]:
    """Print the job's facts, notes and flags, and return the flags. A job over its memory budget is refused."""
    from ..config.grid_flags import grid_flags
    from ..config.reconciliation import reconcile
    from ..needs import Needs, gigabytes
    from ..runs.split import Split

    job = loaded.job
    trades = loaded.trades
    split = Split.of(loaded)
    needs = Needs.of(loaded, workers or os.cpu_count() or 1)
    parties = trades.parties
    times = loaded.times
    with_margin = len(loaded.book.margin_sets)
    blocks = -(-job.simulation.paths // split.block_paths)
    cube = "with" if split.stores_cube else "without"
    print_facts(
        {
            "Trades": f"{len(trades.ids):,} ({', '.join(f'{n:,} {name}' for name, n in trades.products.items())})",
            "Parties": f"{len(parties.counterparties):,} counterparties, {len(parties.netting_sets):,} netting sets",
            "Collateral": f"{len(loaded.book.csas):,} netting sets have a CSA, {with_margin:,} with initial margin",
            "Currencies": ", ".join(loaded.market.currencies),
            "Simulation": f"{job.simulation.paths:,} paths, {len(times) - 1} steps, {times[-1]:.4g} years",
            "Exposure": f"at {'a sampled time in each step' if job.simulation.is_accurate else 'the end of each step'}",
            "Metrics": ", ".join(job.metrics) + (", pathwise" if job.learns else ""),
            **({"Scenarios": ", ".join(scenario.name for scenario in loaded.scenarios)} if loaded.scenarios else {}),
            "Tasks": f"{len(split.shards):,} to compile, {len(split.parts) * blocks:,} to simulate",
            "Memory": (
                f"about {gigabytes(needs.worker)} for each of {needs.workers} workers, {gigabytes(needs.in_all)} in all"
            ),
            "Disk": f"{gigabytes(needs.disk)}, {cube} the value cube",
        }
    )
    flags = [*loaded.flags, *grid_flags(loaded)]
    if trades.reference_npv is not None:
        compared = reconcile(loaded)
        print_reconciliation(compared.summary())
        flags += compared.flags()
    print_notes(loaded.notes)
    print_skipped(trades.skipped)
    if problem := needs.over_budget(loaded):
        raise InputError(problem)
    if problem := needs.over_machine():
        say(f"Note: {problem}.")
    print_flags(flags)
    noun = "flag" if len(flags) == 1 else "flags"
    say(f"The job is valid. Read its {len(flags)} {noun}." if flags else "The job is valid.")
    return flags
