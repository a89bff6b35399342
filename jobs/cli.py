"""The `xva` command. Each command imports what it needs, so that the light ones answer at once."""

import atexit
import gc
import shlex
import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from xva_cluster._cluster.redaction import redacted

from .commands.printouts import print_results
from .commands.starter import example_names, write_example
from .display.terminal import print_facts, printable, say
from .errors import CalibrationError, InputError, RunError, explaining_failures

if TYPE_CHECKING:
    from xva_cluster._cluster.job_client import JobClient

    from .runs.folder import RunFolder

_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_FLAGGED = 3  # the exit status under --strict


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    gpu = "gpu"


JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job's YAML file.")]
Out = Annotated[str, typer.Option(metavar="RUN", help="The run's folder or URL. The same job resumes there.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a job key: simulation.paths=4096.")
]
Workers = Annotated[
    int | None,
    typer.Option(min=0, metavar="N", help="Default: one per GPU, else per core. 0 runs in this process, without Ray."),
]
DeviceOption = Annotated[Device, typer.Option(help="auto takes GPUs if there are any at the start.")]
Wait = Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for a cluster's nodes.")]
Address = Annotated[str | None, typer.Option(metavar="RAY", help="Join a running Ray: HOST:PORT or auto.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with status 3 if there are flags.")]
RunPlace = Annotated[str, typer.Argument(metavar="RUN", help="A finished run's folder or URL.")]
_LOCAL = "http://127.0.0.1:8265"
Dashboard = Annotated[str, typer.Option(metavar="URL", envvar="XVA_ADDRESS", help="The cluster's dashboard.")]
JobId = Annotated[str, typer.Argument(metavar="ID", help="As `xva submit` printed it.")]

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

    from .commands.run import run_job_file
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

    from .commands.what_if import what_if
    from .runs.folder import RunFolder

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

    from .calibrate.command import calibrate_file, print_calibration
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
    from .commands.check import print_check
    from .loading import load_job

    if print_check(load_job(job, overrides or ()), workers) and strict:
        raise typer.Exit(_FLAGGED)


@app.command()
def cashflows(
    job: JobFile,
    trade_id: Annotated[str, typer.Argument(metavar="TRADE_ID", help="As in the trade file.")],
    overrides: Overrides = None,
) -> None:
    """List a trade's remaining payments and their values today."""
    from .commands.cashflows import print_cashflows
    from .loading import load_job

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
    from .metrics.registry import JobWithMetrics

    sys.stdout.write(schema_text(JobWithMetrics))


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
    from .commands.doctor import diagnose

    facts, healthy = diagnose()
    print_facts(facts)
    raise typer.Exit(0 if healthy else 1)


def _client(address: str) -> "JobClient":
    from xva_cluster._cluster.job_client import JobClient

    return JobClient(address)


@app.command()
def submit(
    job: JobFile,
    out: Out,
    address: Dashboard = _LOCAL,
    workers: Workers = None,
    device: DeviceOption = Device.auto,
    wait: Wait = 60,
    overrides: Overrides = None,
    strict: Strict = False,
) -> None:
    """Send a job and its files to a cluster, and print its id."""
    from .commands.submission import submit_job
    from .loading import load_job

    if workers == 0:
        raise InputError("--workers 0 means this process, so it is for `xva run` only")
    options = ["--device", device.value, "--wait", str(wait)]
    if workers:
        options += ["--workers", str(workers)]
    if strict:
        options.append("--strict")
    say(submit_job(load_job(job, overrides or ()), out, address, options))


@app.command()
def status(job_id: JobId, address: Dashboard = _LOCAL) -> None:
    """Show a submitted job's state, stage and progress."""
    from .progress import last_progress

    client = _client(address)
    job = client.describe(job_id)
    log = client.logs(job_id)
    facts = {"Job": job.id, "State": job.state, "Stage": last_progress(log) or "none yet"}
    print_facts(facts | {"Run": job.labels.get("out", "")})
    if job.state == "FAILED":
        say("\n".join(log.splitlines()[-10:]))


@app.command()
def logs(
    job_id: JobId,
    address: Dashboard = _LOCAL,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on until it ends; exit 1 unless it succeeds.")
    ] = False,
) -> None:
    """Print a submitted job's log."""
    client = _client(address)
    lines = client.follow(job_id) if follow else client.logs(job_id).splitlines()
    for line in lines:
        say(line)
    if follow and client.describe(job_id).state != "SUCCEEDED":
        raise typer.Exit(1)


@app.command()
def cancel(job_id: JobId, address: Dashboard = _LOCAL) -> None:
    """Stop a submitted job. Submitting it again resumes it."""
    say(f"{job_id} {_client(address).cancel(job_id).state}")


@app.command("list")
def list_jobs(address: Dashboard = _LOCAL) -> None:
    """List the jobs submitted to a cluster."""
    for job in _client(address).submissions():
        started = f"{job.started:%Y-%m-%d %H:%M}" if job.started else ""
        say(f"{job.id}  {job.state:<9}  {started:<16}  {job.labels.get('job', '')} -> {job.labels.get('out', '')}")


def main() -> None:
    """Run the command line. Exit with status 2 for bad input, and 1 for a failed run."""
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
    """Print a finished run's results. With `strict`, exit with status 3 if it has flags."""
    summary = folder.summary()
    print_results(summary)
    say(f"Report: {folder.report_file}")
    if strict and summary["flags"]:
        raise typer.Exit(_FLAGGED)


def _say_command(command: str, folder: Path) -> None:
    """Print the command that the user should run next on the job in `folder`."""
    say("  " + shlex.join(["xva", command, str(folder / "job.yaml"), "--out", str(folder / "run")]))


def _fail(message: str, status: int) -> None:
    print(f"xva: {printable(redacted(message))}", file=sys.stderr)
    sys.exit(status)
