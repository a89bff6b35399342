"""The `xva` command. Each command imports what it needs, so that the light ones answer at once."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cluster.errors import StoreError, WorkerError
from jobs.errors import FitError, InputError
from jobs.terminal import print_check, print_facts, print_results, printable, say
from xva.errors import DeviceError

app = typer.Typer(
    help="Pathwise XVA for a derivatives book, on every core or GPU at hand.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job's YAML file.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a job key: simulation.paths=4096.")
]


@app.command()
def run(
    job: JobFile,
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run folder. The same job resumes there.")],
    workers: Annotated[
        int | None,
        typer.Option(min=0, help="Default: one per GPU, else per core. 0 runs in this process, without Ray."),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Run a job and write its results and report."""
    from jobs.spec.load import load_job

    loaded = load_job(job, overrides or ())
    from jobs.pipeline import run_loaded

    folder = run_loaded(loaded, out, workers, progress=True)
    print_results(folder.summary())
    say(f"Report: {folder.report_file}")


@app.command()
def check(job: JobFile, overrides: Overrides = None) -> None:
    """Validate a job; show what was read, and the memory and disk needed."""
    from jobs.spec.load import load_job

    print_check(load_job(job, overrides or ()))


@app.command()
def cashflows(
    job: JobFile, trade_id: Annotated[str, typer.Argument(metavar="TRADE_ID")], overrides: Overrides = None
) -> None:
    """List a trade's remaining coupons and payments, with their values today."""
    from jobs.cashflows import print_cashflows
    from jobs.spec.load import load_job

    print_cashflows(load_job(job, overrides or ()), trade_id)


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a starter job.yaml and its trades."""
    import shlex

    from jobs.starter import write_starter

    write_starter(folder)
    job, out = (shlex.quote(str(folder / name)) for name in ("job.yaml", "run"))
    say(f"Wrote job.yaml and trades.csv. Next:\n  xva run {job} --out {out}")


@app.command()
def report(run: Annotated[Path, typer.Argument(metavar="RUN", help="A finished run's folder.")]) -> None:
    """Show a run's results and write its report.html again."""
    from jobs.report.page import write_report
    from jobs.runs.folder import RunFolder

    folder = RunFolder(run)
    print_results(folder.summary())
    write_report(folder)
    say(f"Report: {folder.report_file}")


@app.command()
def doctor() -> None:
    """Show the cores, GPUs and libraries found, and check the kernels."""
    from jobs.doctor import diagnose

    facts, healthy = diagnose()
    print_facts(facts)
    raise typer.Exit(0 if healthy else 1)


def main() -> None:
    try:
        app()
    except InputError as error:
        _fail(str(error), 2)
    except StoreError as error:
        _fail(f"{error}; repeat the `xva run` command to recompute it", 1)
    except (FitError, DeviceError, WorkerError, OSError) as error:
        _fail(str(error), 1)


def _fail(message: str, status: int) -> None:
    print(f"xva: {printable(message)}", file=sys.stderr)
    sys.exit(status)
