"""A calibration's folder: its claim by one calibration file, and what is written there."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from xva_cluster._cluster import claims

from ..config.schema.job import file_keys
from ..errors import InputError
from ..runs.folder import (
    CALIBRATION_MANIFEST,
    FORMAT,
    RunFolder,
    claim_output,
    differences,
    read_json,
    require_format,
    write_json,
)
from ..runs.tables import write_table
from .load import CalibrationFile
from .market_text import dump


class CalibrationFolder:
    """The output folder of one calibration. A manifest ties it to the calibration file and its inputs."""

    def __init__(self, folder: RunFolder, file: CalibrationFile) -> None:
        self._folder = folder
        self._root = folder.root
        self._file = file
        self._inputs = {key: path.read_bytes() for key, path in (file.files | file.quote_files).items()}
        digests = {key: hashlib.sha256(content).hexdigest() for key, content in self._inputs.items()}
        self._manifest: dict[str, Any] = {"format": FORMAT, "job": file.document.data, "inputs": digests}

    def refuse_other_contents(self) -> None:
        """Raise InputError unless the folder is new, empty or holds this same calibration."""
        advice = "Nothing was changed; choose another --out"
        if not (self._root / CALIBRATION_MANIFEST).exists():
            if self._root.exists() or set(self._root.names()) - {claims.FOLDER}:
                raise InputError(f"{self._root}: already exists and is not a calibration's folder. {advice}")
            return
        old = read_json(self._root / CALIBRATION_MANIFEST)
        new = self._manifest
        require_format(self._root / CALIBRATION_MANIFEST, old)
        changes = list(differences(old.get("job"), new["job"]))
        changes += [f"the file of {key}" for key in differences(old.get("inputs"), new["inputs"])]
        if changes:
            listed = ", ".join(changes[:5])
            raise InputError(f"{self._root}: holds a different calibration (it differs in {listed}). {advice}")

    @contextmanager
    def claimed(self) -> Iterator[claims.Claim]:
        """Hold the folder's claim, having written the manifest and removed any earlier summary, market and job."""
        with claim_output(self._root) as claim:
            self.refuse_other_contents()
            write_json(self._root / CALIBRATION_MANIFEST, self._manifest)
            for name in ("summary.json", "market.yaml", "job.yaml"):  # a repeat that fails must not leave these
                (self._root / name).unlink()
            yield claim

    def write(self, summary: dict[str, Any], rows: pd.DataFrame, data: dict[str, Any] | None) -> None:
        """Write the table of quotes, the fitted market and job, and lastly the summary.

        `data` is the job's keys with the fitted market, or None if the fit failed. A job is written only if it has
        trades, and its input files are copied with it.
        """
        write_table(self._folder.table_file("calibration"), rows)
        if data is not None:
            (self._root / "market.yaml").write_bytes(dump({"market": data["market"]}).encode())
        if data is not None and "trades" in data:
            names = {key: f"inputs/{key}{path.suffix.lower()}" for key, path in self._file.files.items()}
            for key, name in names.items():
                (self._root / name).write_bytes(self._inputs[key])
            (self._root / "job.yaml").write_bytes(dump(data | file_keys(names)).encode())
        self._folder.write_summary({"format": FORMAT} | summary)
