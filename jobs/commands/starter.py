"""The example jobs that come with the package, and how one is copied out."""

from importlib import resources
from pathlib import Path

from ..errors import InputError

EXAMPLES = Path(str(resources.files("xva_cluster"))) / "_examples"  # a link to configs/, which a wheel holds as a copy
_SCHEMA_FILE = "job.schema.json"


def example_names() -> list[str]:
    return sorted(job.parent.name for job in EXAMPLES.glob("*/job.yaml"))


def write_example(name: str, folder: Path) -> list[str]:
    """Copy an example into the folder, with the job's JSON schema, and return the names of the files written."""
    if name not in example_names():
        raise InputError(f"--example {name}: there is no such example; choose one of {', '.join(example_names())}")
    sources = sorted((EXAMPLES / name).iterdir())
    files = {source.name: source.read_bytes() for source in sources}
    if name != "calibration":  # that example lacks keys that the schema requires
        from ..config.json_schema import schema_text
        from ..metrics.registry import JobWithMetrics

        files["job.yaml"] = f"# yaml-language-server: $schema={_SCHEMA_FILE}\n".encode() + files["job.yaml"]
        files[_SCHEMA_FILE] = schema_text(JobWithMetrics).encode()
    try:
        if taken := [file for file in files if (folder / file).exists()]:
            raise InputError(f"{folder}: already has {' and '.join(taken)}. Nothing was changed; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            (folder / file).write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder}: cannot write here ({error.strerror}); choose another folder") from None
    return list(files)
