"""A run folder: its manifest, its claim by one job and one driver, and the places of its files."""

from __future__ import annotations

import fcntl
import hashlib
import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cluster.store import BlockStore
from jobs.errors import InputError
from jobs.runs import atomic
from jobs.runs.models import ModelFolder
from jobs.spec.schema import Job

if TYPE_CHECKING:
    from jobs.spec.load import LoadedJob

FORMAT = 1
_PACKAGES = ("xva-cluster", "numpy", "numba", "torch", "ray", "zarr", "dask")
_LOCK = ".lock"


class RunFolder:
    def __init__(self, root: Path) -> None:
        self.root = root.resolve()
        self.store = BlockStore(self.root / "paths.zarr", self.root / "commits")
        self.models = ModelFolder(self.root / "models")
        self.job_file = self.root / "inputs" / "job.yaml"
        self.summary_file = self.root / "summary.json"
        self.report_file = self.root / "report.html"
        self._manifest_file = self.root / "manifest.json"

    def table_file(self, name: str) -> Path:
        return self.root / f"{name}.csv"

    def manifest(self) -> dict[str, Any]:
        if not self._manifest_file.is_file():
            raise InputError(f"{self.root}: not a run folder (it has no manifest.json)")
        manifest = _read_json(self._manifest_file)
        if manifest.get("format") != FORMAT:
            raise InputError(
                f"{self._manifest_file}: run format {manifest.get('format')} is not one that this version reads "
                f"({FORMAT}); upgrade xva-cluster"
            )
        return manifest

    def summary(self) -> dict[str, Any]:
        self.manifest()
        if not self.summary_file.is_file():
            raise InputError(f"{self.root}: the run has not finished; repeat its `xva run` command to resume it")
        return _read_json(self.summary_file)

    @contextmanager
    def claimed(self, loaded: LoadedJob) -> Iterator[None]:
        """Start a run here or resume this job's. Anything else in the folder is refused and left as it was."""
        contents = {key: path.read_bytes() for key, path in loaded.files.items()}
        digests = {key: hashlib.sha256(content).hexdigest() for key, content in contents.items()}
        names = {key: f"{key}{path.suffix.lower()}" for key, path in loaded.files.items()}
        job = loaded.job.model_copy(update=names)
        self._refuse_other_contents(job, digests)
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            lock = (self.root / _LOCK).open("a")
        except OSError as error:
            raise InputError(f"{self.root}: cannot write a run here ({error.strerror}); choose another --out") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the system releases it if the driver dies
            except BlockingIOError:
                raise InputError(f"{self.root}: another process is running here; wait for it or end it") from None
            self._refuse_other_contents(job, digests)
            if not self._manifest_file.exists():
                versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
                manifest = {"format": FORMAT, "job": job.model_dump(mode="json"), "inputs": digests}
                atomic.write_json(self._manifest_file, manifest | {"versions": versions})
            for key, content in contents.items():
                atomic.write_bytes(self.job_file.with_name(names[key]), content)
            atomic.write_bytes(self.job_file, loaded.document.dump(names).encode())
            yield

    def _refuse_other_contents(self, job: Job, digests: dict[str, str]) -> None:
        advice = "Nothing was changed; choose another --out"
        if not self._manifest_file.exists():
            if self.root.is_file() or any(p.name != _LOCK and p.suffix != atomic.PARTIAL for p in self.root.glob("*")):
                raise InputError(f"{self.root}: already exists and is not a run folder. {advice}")
            return
        manifest = self.manifest()
        # Parsing the stored job gives keys added since then their defaults.
        stored = Job.model_validate(manifest["job"])
        changes = list(_differences(stored.model_dump(mode="json"), job.model_dump(mode="json")))
        changes += [f"the {key} file" for key, digest in digests.items() if manifest["inputs"].get(key) != digest]
        if not changes and list(stored.market.credit) != list(job.market.credit):
            changes = ["the order of market.credit"]
        if changes:
            raise InputError(f"{self.root}: holds a different job (it differs in {', '.join(changes[:5])}). {advice}")


def _differences(old: Any, new: Any, *keys: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), *keys, key)
    elif old != new:
        yield ".".join(keys)


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from None
