"""A run folder: its manifest, its claim by one job and one driver, and the places of its files."""

from __future__ import annotations

import hashlib
import json
import os
import platform
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from xva_cluster._cluster import claims
from xva_cluster._cluster.errors import ClaimError
from xva_cluster._cluster.locations import Location, locate
from xva_cluster._cluster.store import BlockStore

from ..config.schema.job import Job, file_keys, is_trade_file
from ..config.times import QUARTERLY
from ..errors import InputError
from .archives import ModelFolder, TableFolder

if TYPE_CHECKING:
    from ..config.load import LoadedJob

FORMAT = 1  # the version of the folder's layout, for runs, what-ifs and calibrations
CALIBRATION_MANIFEST = "calibration.json"  # not manifest.json, so that nothing takes the folder for a run
BASE_RUN = "base run's summary"  # the key that marks a what-if, among the manifest's inputs
# The columns of result tables that hold the user's own text.
NAME_COLUMNS = ("trade_id", "netting_set", "counterparty", "scenario", "underlying", "parameter")
_VERSION = version("xva-cluster")
_PACKAGES = ("xva-cluster", "numpy", "numba", "torch", "ray", "zarr", "dask")


class RunFolder:
    """The places of a run's files, in a local folder or in object storage. Making one reads and writes nothing."""

    def __init__(self, root: str | os.PathLike[str] | Location) -> None:
        try:
            self.root = root if isinstance(root, Location) else locate(root)
        except ValueError as error:
            raise InputError(str(error)) from None
        self.store = BlockStore(self.root / "paths.zarr", self.root / "commits")
        self.models = ModelFolder(self.root / "models")
        # Only an unfinished run has this, and only the version that wrote it reads it.
        self.scratch = self.root / "scratch"
        self.tables = TableFolder(self.scratch / _VERSION)
        self.inputs = self.root / "inputs"
        self.book_file = self.root / "book.parquet"
        self.summary_file = self.root / "summary.json"
        self.report_file = self.root / "report.html"
        self._manifest_file = self.root / "manifest.json"

    def table_file(self, name: str) -> Location:
        return self.root / f"{name}.csv"

    def manifest(self) -> dict[str, Any]:
        """Return manifest.json: the job, its inputs' digests and the libraries' versions.

        Raise `InputError` if this is not a run folder that this version can read.
        """
        if not self._manifest_file.exists():
            self._refuse_calibration()
            raise InputError(f"{self.root}: not a run folder (it has no manifest.json)")
        manifest = read_json(self._manifest_file)
        require_format(self._manifest_file, manifest)
        if missing := [key for key in ("job", "inputs", "versions") if not isinstance(manifest.get(key), dict)]:
            raise InputError(f"{self._manifest_file}: the file is damaged (it has no `{missing[0]}`)")
        return manifest

    def job(self, schema: type[Job]) -> Job:
        """Return the job that was run. Keys added since then get their defaults, except as in `as_run`."""
        manifest = self.manifest()
        try:
            return self.as_run(schema.model_validate(manifest["job"]))
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))
            writer = manifest["versions"].get("xva-cluster")
            raise InputError(
                f"{self._manifest_file}: xva-cluster {_VERSION} cannot read `{key}` of this job, which version "
                f"{writer} wrote. Upgrade xva-cluster, or restore the file if it was edited"
            ) from None

    def as_run(self, job: Job) -> Job:
        """Return the job with the defaults that this folder's run had, or unchanged if there is no run.

        Release 0.1.0 had no `input.columns`, and knew only our own names for columns and indices. It had no
        `simulation.rule`, and gave a job without a grid quarterly steps and the end-of-step rule.
        """
        if not self._manifest_file.exists():
            return job
        stored = self.manifest()["job"]
        if isinstance(stored.get("input"), dict) and "columns" not in stored["input"]:
            job = job.model_copy(update={"input": job.input.literal()})
        simulation = job.simulation
        if simulation.has_even_steps or simulation.times or simulation.rule:
            return job
        if not isinstance(stored.get("simulation"), dict) or "rule" in stored["simulation"]:
            return job
        return job.model_copy(update={"simulation": simulation.model_copy(update={"step": QUARTERLY})})

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Write summary.json, which marks the run as finished and so must be the last of its results."""
        write_json(self.summary_file, summary)

    def summary(self) -> dict[str, Any]:
        """Return summary.json. Raise `InputError` if the run has not finished."""
        self.manifest()
        if not self.summary_file.exists():
            raise InputError(f"{self.root}: the run has not finished; repeat its `xva run` command to resume it")
        return read_json(self.summary_file)

    def has_summary(self) -> bool:
        """Return whether summary.json is there and can be read."""
        with suppress(FileNotFoundError, InputError):
            return bool(read_json(self.summary_file))
        return False

    @contextmanager
    def local_job(self, schema: type[Job], with_trades: bool = True) -> Iterator[Path]:
        """Copy the run's job file and inputs to a temporary folder, and yield the job file's path.

        Without `with_trades`, the trade files are left empty. Raise `InputError` if an input has changed since the run.
        """
        self.job(schema)  # a later version's keys are not the user's mistakes
        digests = self.manifest()["inputs"]
        if BASE_RUN in digests:
            raise InputError(f"{self.root}: is a what-if, which holds only part of the book; use its base run")
        with tempfile.TemporaryDirectory() as copies:
            for name in self.inputs.names():
                key = Path(name).stem
                content = b""
                if with_trades or not is_trade_file(key):
                    content = (self.inputs / name).read_bytes()
                    if key in digests and digests[key] != hashlib.sha256(content).hexdigest():
                        raise InputError(
                            f"{self.inputs / name}: has changed since the run; repeat its `xva run` command"
                        )
                Path(copies, name).write_bytes(content)
            yield Path(copies, "job.yaml")

    @contextmanager
    def claimed(self, loaded: LoadedJob, sources: Mapping[str, str] | None = None) -> Iterator[claims.Claim]:
        """Start a run here or resume this job's. Anything else in the folder is refused and left as it was.

        `sources` are digests of whatever else the results depend on.
        """
        digests = {key: hashlib.sha256(path.read_bytes()).hexdigest() for key, path in loaded.files.items()}
        digests |= sources or {}
        # The manifest shows a key that is left out with its default, but in an amendment the two differ.
        csas = {name: spec.csa for name, spec in loaded.job.netting_sets.items() if spec.csa and spec.csa.amend}
        if amended := {name: sorted(csa.model_fields_set) for name, csa in csas.items()}:
            digests["keys that amend the netting file"] = hashlib.sha256(repr(amended).encode()).hexdigest()
        job = loaded.job.model_copy(update=file_keys(_stored_names(loaded)))
        self._refuse_other_contents(job, digests)
        with claim_output(self.root) as claim:
            self._refuse_other_contents(job, digests)
            if not self._manifest_file.exists():
                versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
                manifest = {"format": FORMAT, "job": job.model_dump(mode="json"), "inputs": digests}
                write_json(self._manifest_file, manifest | {"versions": versions})
            write_inputs(loaded, self.inputs, with_job=not sources)
            yield claim

    def require_job(self, job: Job) -> None:
        """Raise `InputError` unless `job`, read from the run's inputs, is still the job that was run."""
        if changes := _job_changes(self.job(type(job)), job):
            raise InputError(
                f"{self.inputs / 'job.yaml'}: has been edited since the run (in {', '.join(changes[:5])}). "
                "Undo that; a changed job needs a run of its own"
            )

    def _refuse_calibration(self) -> None:
        if (self.root / CALIBRATION_MANIFEST).exists():
            raise InputError(
                f"{self.root}: holds a calibration, not a run; its results are in summary.json and calibration.csv. "
                "Run a job with its market.yaml, or its job.yaml, into a folder of its own"
            )

    def _refuse_other_contents(self, job: Job, digests: dict[str, str]) -> None:
        """Raise `InputError` unless the folder is empty, or holds a run of this same job and inputs."""
        advice = "Nothing was changed; choose another --out"
        if not self._manifest_file.exists():
            self._refuse_calibration()
            if self.root.exists() or set(self.root.names()) - {claims.FOLDER}:
                raise InputError(f"{self.root}: already exists and is not a run folder. {advice}")
            return
        manifest = self.manifest()
        changes = _job_changes(self.job(type(job)), job)
        changes += [
            f"the {key} file" if key in job.files else f"the {key}"
            for key, digest in digests.items()
            if manifest["inputs"].get(key) != digest
        ]
        if changes:
            raise InputError(f"{self.root}: holds a different job (it differs in {', '.join(changes[:5])}). {advice}")


def require_format(file: Location, manifest: Mapping[str, Any]) -> None:
    """Raise `InputError` unless this version can read the format that the manifest states."""
    number = manifest.get("format")
    if type(number) is not int or number < 1:
        raise InputError(f"{file}: the file is damaged (it has no format number)")
    if number > FORMAT:
        raise InputError(
            f"{file}: has format {number}, from a later xva-cluster; "
            f"this one ({_VERSION}) reads up to format {FORMAT}. Nothing was changed; upgrade xva-cluster"
        )


@contextmanager
def claim_output(root: Location) -> Iterator[claims.Claim]:
    """Claim a folder for writing. Raise `InputError` if another driver holds it, or it cannot be written."""
    with ExitStack() as stack:
        try:
            claim = stack.enter_context(claims.claim(root))
        except ClaimError as error:
            raise InputError(f"{root}: {error}") from None
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"{root}: cannot write here ({error.strerror}); choose another --out") from None
        yield claim


def write_inputs(loaded: LoadedJob, folder: Location, with_job: bool = True) -> None:
    """Copy the files that the job names, and job.yaml with its overrides applied, so that the job stands alone."""
    names = _stored_names(loaded)
    for key, path in loaded.files.items():
        (folder / names[key]).write_bytes(path.read_bytes())
    if with_job:
        (folder / "job.yaml").write_bytes(loaded.document.dump(file_keys(names)).encode())


def _job_changes(stored: Job, job: Job) -> list[str]:
    """Return the dotted keys in which two jobs differ.

    The order of the credit names counts too, as correlated intensities are factorised in that order.
    """
    changes = list(differences(stored.model_dump(mode="json"), job.model_dump(mode="json")))
    if not changes and list(stored.market.credit) != list(job.market.credit):
        return ["the order of market.credit"]
    return changes


def _stored_names(loaded: LoadedJob) -> dict[str, str]:
    """Return the name under which each of the job's files is stored in the run's inputs, by its key."""
    return {key: f"{key}{path.suffix.lower()}" for key, path in loaded.files.items()}


def differences(old: Any, new: Any, *keys: str) -> Iterator[str]:
    """Yield the dotted key of each value that differs between two nested mappings."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from differences(old.get(key), new.get(key), *keys, key)
    elif old != new:
        yield ".".join(keys)


def write_json(path: Location, content: Any) -> None:
    path.write_bytes((json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n").encode())


def read_json(path: Location) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from None
