"""Commit markers: `<folder>/<kind>/<start>.json` lists the arrays of a block that was written completely."""

import json
import re
import uuid
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Markers:
    folder: Path

    def commit(self, kind: str, start: int, names: list[str]) -> None:
        path = self._path(kind, start)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        draft.write_text(json.dumps(names))
        draft.replace(path)

    def revoke(self, kind: str, start: int) -> None:
        self._path(kind, start).unlink(missing_ok=True)

    def names(self, kind: str, start: int) -> list[str]:
        """The arrays that a block committed. A marker that is absent, or was cut short by a power loss, lists none."""
        try:
            return json.loads(self._path(kind, start).read_bytes())
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
            return []

    def starts(self, kind: str) -> set[int]:
        starts = (int(path.stem) for path in self._kind_folder(kind).glob("*.json") if path.stem.isdecimal())
        return {start for start in starts if self.names(kind, start)}

    def covers(self, name: str, start: int) -> bool:
        """Whether a block of any kind has committed array `name` at `start`."""
        kinds = [path.name for path in self.folder.glob("*/") if _is_kind(path.name)]
        return any(name in self.names(kind, start) for kind in kinds)

    def _path(self, kind: str, start: int) -> Path:
        return self._kind_folder(kind) / f"{start}.json"

    def _kind_folder(self, kind: str) -> Path:
        if not _is_kind(kind):
            raise ValueError(f"a block kind is made of letters, digits, '_', '-' and inner '.', unlike {kind!r}")
        return self.folder / kind


def _is_kind(text: str) -> bool:
    return re.fullmatch(r"\w[\w.-]*", text) is not None
