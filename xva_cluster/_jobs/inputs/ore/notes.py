"""Gathers the same remark about many records into one note."""

from collections.abc import Iterable
from pathlib import Path

_MOST_NAMED = 5


class Notes:
    def __init__(self, path: Path, kind: str) -> None:
        self._file, self._kind = path.name, kind
        self._names: dict[str, list[str]] = {}

    def add(self, name: str, remarks: Iterable[str]) -> None:
        for remark in dict.fromkeys(remarks):
            self._names.setdefault(remark, []).append(name)

    def sentences(self) -> list[str]:
        return [f"{self._file}: {remark} ({self._listed(names)})." for remark, names in self._names.items()]

    def _listed(self, names: list[str]) -> str:
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        return f"{self._kind}{'s' if len(names) > 1 else ''} {', '.join(names[:_MOST_NAMED])}{more}"
