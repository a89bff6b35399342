"""The `xva` command. Each command imports what it needs, so that the light ones answer at once."""

import atexit
import gc
import shlex
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from xva_cluster._cluster.redaction import redacted

from .cluster_commands import commands
from .errors import CalibrationError, InputError, RunError, explaining_failures
from .options import Address, Device, DeviceOption, JobFile, Out, Overrides, RunPlace, Strict, Wait, Workers
from .printouts import print_check, print_results
from .starter import example_names, write_example
from .terminal import print_facts, printable, say

if TYPE_CHECKING:
    from .runs.folder import RunFolder

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_FLAGGED = 3  # the exit status under --strict

app = typer.Typer(
    help="Pathwise XVA for a derivatives book, on every core or GPU at hand.",
    epilog="New here? `xva init book` writes a small job, and says how to run it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        say(f"xva-cluster {version('xva-cluster')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    job: JobFile,
    out: Out,
    workers: Workers = None,
    address: Address = None,
    device: DeviceOption = Device.auto,
    wait: Wait = 60,
    overrides: Overrides = None,
    strict: Strict = False,
) -> None:
    """Run a job and write its results and report."""
    from xva_cluster._cluster.pool import Request

    from .pipeline import run_job_file
    from .runs.folder import RunFolder

    folder = RunFolder(out)
    run_job_file(job, overrides or (), folder, Request(workers, device.value, wait), address, progress=True)
    _conclude(folder, strict)


@app.command("what-if")
def what_if(
    run: RunPlace,
    trades: Annotated[Path, typer.Argument(metavar="TRADES", help="A file of new trades.")],
    out: Annotated[str, typer.Option(metavar="RUN2", help="The folder or URL for the results.")],
    workers: Workers = None,
    address: Address = None,
    device: DeviceOption = Device.auto,
    wait: Wait = 60,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="input.KEY=VALUE", help="How to read TRADES.")
    ] = None,
    strict: Strict = False,
) -> None:
    """Price new trades against a finished run. Shows the change in each XVA, and the funds transfer price."""
    from xva_cluster._cluster.pool import Request

    from .runs.folder import RunFolder
    from .what_if import what_if

    base = RunFolder(run)
    folder = RunFolder(out)
    what_if(base, trades, overrides or (), folder, Request(workers, device.value, wait), address, progress=True)
    _conclude(folder, strict)


@app.command()
def calibrate(
    job: JobFile,
    out: Out,
    workers: Workers = None,
    address: Address = None,
    device: DeviceOption = Device.auto,
    wait: Wait = 60,
    overrides: Overrides = None,
) -> None:
    """Fit a market to option quotes. Fits rate models, FX volatility and local volatility."""
    from xva_cluster._cluster.pool import Request

    from .calibrate.command import calibrate_file
    from .calibrate.printout import print_calibration
    from .runs.folder import RunFolder

    folder = RunFolder(out)
    summary = calibrate_file(job, overrides or (), folder, Request(workers, device.value, wait), address, progress=True)
    print_calibration(summary)
    if failures := summary["failures"]:
        diagnosis = f"No market was written. {folder.table_file('calibration')} has the fit, quote by quote"
        raise CalibrationError("\n".join(["the calibration failed.", *failures, diagnosis]))
    for label, name in (("Quotes", "calibration.csv"), ("Market", "market.yaml"), ("Job", "job.yaml")):
        if (folder.root / name).exists():
            say(f"{label}: {folder.root / name}")


@app.command()
def check(
    job: JobFile,
    overrides: Overrides = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many to estimate for. Default: one per core.")
    ] = None,
    strict: Strict = False,
) -> None:
    """Validate a job, and estimate its memory and disk."""
    from .config.load import load_job

    if print_check(load_job(job, overrides or ()), workers) and strict:
        raise typer.Exit(_FLAGGED)


@app.command()
def cashflows(
    job: JobFile,
    trade_id: Annotated[str, typer.Argument(metavar="TRADE_ID", help="As in the trade file.")],
    overrides: Overrides = None,
) -> None:
    """List a trade's remaining payments and their values today."""
    from .cashflows import print_cashflows
    from .config.load import load_job

    print_cashflows(load_job(job, overrides or ()), trade_id)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to write to.")],
    example: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(example_names())}.")] = "starter",
) -> None:
    """Write a starter job.yaml and its trades, or another example."""
    written = write_example(example, folder)
    say(f"Wrote {', '.join(written)}. Next:")
    _say_command("calibrate" if example == "calibration" else "run", folder)


@app.command()
def schema() -> None:
    """Print the job file's JSON Schema, for editors."""
    from .config.json_schema import schema_text

    sys.stdout.write(schema_text())


@app.command()
def generate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")],
    trades: Annotated[int, typer.Option(metavar="N", help="Swaps, FX forwards and cross-currency swaps.")] = 10_000,
    counterparties: Annotated[int, typer.Option(metavar="N", help="Each has one netting set.")] = 100,
    currencies: Annotated[int, typer.Option(metavar="N", help="The most traded ones, from EUR on.")] = 10,
    years: Annotated[int, typer.Option(metavar="N", help="No trade ends later.")] = 30,
    seed: Annotated[int, typer.Option(metavar="N", help="Of the book, and of its simulation.")] = 1,
) -> None:
    """Invent a book of any size, with its market and job file."""
    from .generate.book import write_book

    write_book(out, trades=trades, counterparties=counterparties, currencies=currencies, years=years, seed=seed)
    say("Wrote job.yaml, trades.csv and fixings.csv. Next:")
    _say_command("run", out)


@app.command()
def report(run: RunPlace) -> None:
    """Show a run's results and write its report.html again."""
    from .report.page import write_report
    from .runs.folder import RunFolder

    folder = RunFolder(run)
    print_results(folder.summary())
    write_report(folder)
    say(f"Report: {folder.report_file}")


@app.command()
def doctor() -> None:
    """Show the cores, GPUs and libraries, and check the kernels."""
    from .doctor import diagnose

    facts, healthy = diagnose()
    print_facts(facts)
    raise typer.Exit(0 if healthy else 1)


app.add_typer(commands)


def main() -> None:
    # A cancelled job unwinds like an interrupted one, and so gives up its claim.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    # Searching the libraries' objects for cycles, as they load and again at exit, takes a second of a short command.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        with explaining_failures():
            app()
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)


def _conclude(folder: "RunFolder", strict: bool) -> None:
    summary = folder.summary()
    print_results(summary)
    say(f"Report: {folder.report_file}")
    if strict and summary["flags"]:
        raise typer.Exit(_FLAGGED)


def _say_command(command: str, folder: Path) -> None:
    say("  " + shlex.join(["xva", command, str(folder / "job.yaml"), "--out", str(folder / "run")]))


def _fail(message: str, status: int) -> None:
    print(f"xva: {printable(redacted(message))}", file=sys.stderr)
    sys.exit(status)
