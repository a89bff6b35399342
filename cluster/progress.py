"""Progress reports from a worker that is busy inside one long call."""

from pathlib import Path


class ProgressLog:
    """A file of integers that one worker appends to and the driver follows."""

    def __init__(self, path: Path) -> None:
        path.write_bytes(b"")
        self._path = path
        self._offset = 0

    def append(self, n: int) -> None:
        with self._path.open("ab") as file:
            file.write(b"%d\n" % n)

    def take_new(self) -> list[int]:
        with self._path.open("rb") as file:
            file.seek(self._offset)
            *lines, unfinished = file.read().split(b"\n")
            self._offset = file.tell() - len(unfinished)
        return [int(line) for line in lines]
