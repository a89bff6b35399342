"""Whether a path that the user gave leads to a file."""

from pathlib import Path


def is_file(path: Path) -> bool:
    """Where the name is too long or its folder is closed, `Path.is_file` would raise."""
    try:
        return path.is_file()
    except OSError:
        return False
