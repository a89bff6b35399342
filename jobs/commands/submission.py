"""`xva submit`: a job and its input files are sent to a cluster."""

import shlex
import tempfile
from collections.abc import Sequence
from pathlib import Path

from xva_cluster._cluster.job_client import JobClient
from xva_cluster._cluster.locations import LocalFile

from ..config.load import LoadedJob
from ..errors import InputError
from ..runs.folder import RunFolder, write_inputs

_MOST_BYTES = 500 * 10**6  # what Ray accepts as a job's files


def submit_job(loaded: LoadedJob, out: str, address: str, options: Sequence[str]) -> str:
    """Submit the job and return the submission's id. `options` are passed on to `xva run`."""
    if isinstance(RunFolder(out).root, LocalFile) and not Path(out).is_absolute():
        raise InputError(f"--out {out}: would vanish with the job; give a URL, or a full path that all nodes share")
    if sum(path.stat().st_size for path in loaded.files.values()) > _MOST_BYTES:
        raise InputError(f"the job's files are over Ray's limit of {_MOST_BYTES:,} bytes; save the trades as Parquet")
    command = shlex.join(["xva", "run", "job.yaml", "--out", out, "--address", "auto", *options])
    # Copies in a folder of their own travel whatever .gitignore says, and nothing else goes with them.
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(loaded, LocalFile(Path(folder)))
        return JobClient(address).submit(command, Path(folder), {"job": loaded.document.path.name, "out": out})
