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

FORMAT = 1  # of runs, what-ifs and calibrations
CALIBRATION_MANIFEST = "calibration.json"  # not manifest.json, so that nothing takes the folder for a run
BASE_RUN = "base run's summary"  # among the inputs of a what-if
NAME_COLUMNS = ("trade_id", "netting_set", "counterparty", "scenario", "underlying", "parameter")  # users' text
_VERSION = version("xva-cluster")
_PACKAGES = ("xva-cluster", "numpy", "numba", "torch", "ray", "zarr", "dask")


class RunFolder:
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
        if not self._manifest_file.exists():
            self._refuse_calibration()
            raise InputError(f"{self.root}: not a run folder (it has no manifest.json)")
        manifest = read_json(self._manifest_file)
        require_format(self._manifest_file, manifest)
        if lost := [key for key in ("job", "inputs", "versions") if not isinstance(manifest.get(key), dict)]:
            raise InputError(f"{self._manifest_file}: the file is damaged (it has no `{lost[0]}`)")
        return manifest

    def job(self, schema: type[Job]) -> Job:
        """The job that was run. Keys added since then get their defaults, except as in `as_run`."""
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
        """The job as this folder's run read it, if there is a run.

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
        """Written last, it marks the run as finished."""
        write_json(self.summary_file, summary)

    def summary(self) -> dict[str, Any]:
        self.manifest()
        if not self.summary_file.exists():
            raise InputError(f"{self.root}: the run has not finished; repeat its `xva run` command to resume it")
        return read_json(self.summary_file)

    def has_summary(self) -> bool:
        """One that can be read."""
        with suppress(FileNotFoundError, InputError):
            return bool(read_json(self.summary_file))
        return False

    @contextmanager
    def local_job(self, schema: type[Job], with_trades: bool = True) -> Iterator[Path]:
        """The run's job file and inputs, on this machine. Without the trades, their file is empty."""
        self.job(schema)  # a later version's keys are not the user's mistakes
        digests = self.manifest()["inputs"]
        if BASE_RUN in digests:
            raise InputError(f"{self.root}: is a what-if, which holds only part of the book; use its base run")
        with tempfile.TemporaryDirectory() as copies:
            for name in self.inputs.names():
                is_wanted = with_trades or not is_trade_file(Path(name).stem)
                content = (self.inputs / name).read_bytes() if is_wanted else b""
                if is_wanted and digests.get(Path(name).stem, digest := hashlib.sha256(content).hexdigest()) != digest:
                    raise InputError(f"{self.inputs / name}: has changed since the run; repeat its `xva run` command")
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
        """That this, read from the run's inputs, is still the job that was run."""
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
        advice = "Nothing was changed; choose another --out"
        if not self._manifest_file.exists():
            self._refuse_calibration()
            if self.root.exists() or set(self.root.names()) - {claims.FOLDER}:
                raise InputError(f"{self.root}: already exists and is not a run folder. {advice}")
            return
        manifest = self.manifest()
        changes = _job_changes(self.job(type(job)), job)
        changes += [
            f"the {key}{' file' * (key in job.files)}"
            for key, digest in digests.items()
            if manifest["inputs"].get(key) != digest
        ]
        if changes:
            raise InputError(f"{self.root}: holds a different job (it differs in {', '.join(changes[:5])}). {advice}")


def require_format(file: Location, manifest: Mapping[str, Any]) -> None:
    found = manifest.get("format")
    if type(found) is not int or found < 1:
        raise InputError(f"{file}: the file is damaged (it has no format number)")
    if found > FORMAT:
        raise InputError(
            f"{file}: has format {found}, from a later xva-cluster; this one ({_VERSION}) reads up to format {FORMAT}. "
            "Nothing was changed; upgrade xva-cluster"
        )


@contextmanager
def claim_output(root: Location) -> Iterator[claims.Claim]:
    with ExitStack() as stack:
        try:
            claim = stack.enter_context(claims.claim(root))
        except ClaimError as error:
            raise InputError(f"{root}: {error}") from None
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"{root}: cannot write here ({error.strerror}); choose another --out") from None
        yield claim


def write_inputs(loaded: LoadedJob, folder: Location, with_job: bool = True) -> None:
    """job.yaml, with its overrides applied, and the files that it names: a job that stands on its own."""
    names = _stored_names(loaded)
    for key, path in loaded.files.items():
        (folder / names[key]).write_bytes(path.read_bytes())
    if with_job:
        (folder / "job.yaml").write_bytes(loaded.document.dump(file_keys(names)).encode())


def _job_changes(stored: Job, job: Job) -> list[str]:
    changes = list(differences(stored.model_dump(mode="json"), job.model_dump(mode="json")))
    return changes or ["the order of market.credit"] * (list(stored.market.credit) != list(job.market.credit))


def _stored_names(loaded: LoadedJob) -> dict[str, str]:
    return {key: f"{key}{path.suffix.lower()}" for key, path in loaded.files.items()}


def differences(old: Any, new: Any, *keys: str) -> Iterator[str]:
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
