"""The commands that talk to a cluster's Jobs API."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from .errors import InputError
from .options import Device, DeviceOption, JobFile, Out, Overrides, Strict, Wait, Workers
from .terminal import print_facts, say

if TYPE_CHECKING:
    from xva_cluster._cluster.job_client import JobClient

commands = typer.Typer()

_LOCAL = "http://127.0.0.1:8265"
Address = Annotated[str, typer.Option(metavar="URL", envvar="XVA_ADDRESS", help="The cluster's dashboard.")]
JobId = Annotated[str, typer.Argument(metavar="ID", help="As `xva submit` printed it.")]


def _client(address: str) -> JobClient:
    from xva_cluster._cluster.job_client import JobClient

    return JobClient(address)


@commands.command()
def submit(
    job: JobFile,
    out: Out,
    address: Address = _LOCAL,
    workers: Workers = None,
    device: DeviceOption = Device.auto,
    wait: Wait = 60,
    overrides: Overrides = None,
    strict: Strict = False,
) -> None:
    """Send a job and its files to a cluster, and print its id."""
    from .config.load import load_job
    from .submission import submit_job

    if workers == 0:
        raise InputError("--workers 0 means this process, so it is for `xva run` only")
    options = ["--device", device.value, "--wait", str(wait), *(["--workers", str(workers)] if workers else [])]
    options += ["--strict"] if strict else []
    say(submit_job(load_job(job, overrides or ()), out, address, options))


@commands.command()
def status(job_id: JobId, address: Address = _LOCAL) -> None:
    """Show a submitted job's state, stage and progress."""
    from .progress import last_progress

    client = _client(address)
    job = client.describe(job_id)
    log = client.logs(job_id)
    facts = {"Job": job.id, "State": job.state, "Stage": last_progress(log) or "none yet"}
    print_facts(facts | {"Run": job.labels.get("out", "")})
    if job.state == "FAILED":
        say("\n".join(log.splitlines()[-10:]))


@commands.command()
def logs(
    job_id: JobId,
    address: Address = _LOCAL,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on until it ends; exit 1 unless it succeeds.")
    ] = False,
) -> None:
    """Print a submitted job's log."""
    client = _client(address)
    for line in client.follow(job_id) if follow else client.logs(job_id).splitlines():
        say(line)
    if follow and client.describe(job_id).state != "SUCCEEDED":
        raise typer.Exit(1)


@commands.command()
def cancel(job_id: JobId, address: Address = _LOCAL) -> None:
    """Stop a submitted job. Submitting it again resumes it."""
    say(f"{job_id} {_client(address).cancel(job_id).state}")


@commands.command("list")
def list_jobs(address: Address = _LOCAL) -> None:
    """List the jobs submitted to a cluster."""
    for job in _client(address).submissions():
        started = f"{job.started:%Y-%m-%d %H:%M}" if job.started else ""
        say(f"{job.id}  {job.state:<9}  {started:<16}  {job.labels.get('job', '')} -> {job.labels.get('out', '')}")
