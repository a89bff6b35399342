"""Writes the starter job."""

from pathlib import Path

from xva_cluster._jobs.errors import InputError

EXAMPLES = Path(__file__).with_name("examples")  # a link to configs/, which a wheel holds as a copy


def write_starter(folder: Path) -> None:
    sources = sorted((EXAMPLES / "starter").iterdir())
    if taken := [source.name for source in sources if (folder / source.name).exists()]:
        raise InputError(f"{folder}: already has {' and '.join(taken)}. Nothing was changed; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in sources:
            (folder / source.name).write_bytes(source.read_bytes())
    except OSError as error:
        raise InputError(f"{folder}: cannot write here ({error.strerror}); choose another folder") from None
