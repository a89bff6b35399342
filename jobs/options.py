"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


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
