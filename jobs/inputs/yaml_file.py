"""A job file and its overrides as plain strings, with the place where each was written."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from ..errors import InputError
from .decoding import check_file, normalised, read_text
from .yaml_nodes import MOST_DEPTH, Node, parse_nodes

MOST_BYTES = 32 << 20

_INDEX = re.compile(r"[0-9]{1,9}")
_KEY_PART = r'"[^"]+"|[^."=]+'
_OVERRIDE = re.compile(rf"((?:{_KEY_PART})(?:\.(?:{_KEY_PART}))*)=(.*)", re.DOTALL)


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """A YAML writer that spells None as `~`, since the reader takes `null` for a name."""


_Dumper.add_representer(type(None), lambda dumper, _: dumper.represent_scalar("tag:yaml.org,2002:null", "~"))


class TableEntry(NamedTuple):
    """One value of the job that comes from a table rather than from the YAML file."""

    keys: Sequence[str]
    text: str
    origin: str  # the file and row


class Document:
    """A job file's content, with the place where each value was written.

    `data` is nested dicts and lists whose keys and scalars are `str`. An empty value or `~` is None.
    """

    def __init__(self, path: Path, root: Node) -> None:
        self.path = path
        self.data: dict[str, Any] = _plain(root)
        self._root = root

    def where(self, keys: Sequence[str | int]) -> str:
        """Return the place to name in a message about `keys`: that of the value, or else of its nearest ancestor."""
        node = self._root
        for key in keys:
            child = _child(node, str(key))
            if child is None:
                break
            node = child
        dotted = ".".join(map(str, keys))
        if isinstance(node.origin, str):
            return node.origin if node.origin == f"--set {dotted}" else f"{node.origin}, {dotted}"
        line = "" if node is self._root else f"line {node.origin}"
        return ", ".join(filter(None, (self.path.name, line, dotted)))

    def without(self, key: str) -> "Document":
        """Return a copy that lacks one top-level key."""
        assert isinstance(self._root.value, dict)
        others = {name: node for name, node in self._root.value.items() if name != key}
        return Document(self.path, replace(self._root, value=others))

    def dump(self, replacements: Mapping[str, Any]) -> str:
        """Return YAML that reads back as this data, with some top-level values replaced."""
        data = self.data | dict(replacements)
        return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def load_yaml(path: Path, overrides: Sequence[str] = (), entries: Sequence[TableEntry] = ()) -> Document:
    """Read a YAML mapping, add the `entries`, and apply `dotted.key=yaml_value` overrides in order."""
    check_file(path, MOST_BYTES)
    root = parse_nodes(read_text(path, None, "save the file as UTF-8"), path.name)
    if root is None:
        raise InputError(f"{path.name}: the file is empty, apart from comments and blank lines")
    if not isinstance(root.value, dict):
        raise InputError(f"{path.name}, line {root.origin}: expected `key: value` lines, with a space after the colon")
    problems: list[str] = []
    root = _with_entries(root, entries, 0, problems)
    for override in overrides:
        try:
            root = _overridden(root, override)
        except InputError as error:
            problems.extend(error.problems)
    if problems:
        raise InputError(*problems)
    return Document(path, root)


def _with_entries(node: Node | None, entries: Sequence[TableEntry], depth: int, problems: list[str]) -> Node:
    """Return a copy of `node` with the entries, which share their first `depth` keys. A value may only be repeated."""
    if node is None or node.value is None:
        first = entries[0]
        node = Node(first.text if len(first.keys) == depth else {}, first.origin)
    by_key: dict[str, list[TableEntry]] = {}
    for entry in entries:
        if len(entry.keys) > depth and isinstance(node.value, dict):
            by_key.setdefault(entry.keys[depth], []).append(entry)
        elif len(entry.keys) > depth or node.value != entry.text:
            other = f"in {node.origin}" if isinstance(node.origin, str) else f"on line {node.origin} of the job"
            problems.append(f"{entry.origin}: {'.'.join(entry.keys[:depth])} is also given {other}; keep one")
    if not isinstance(children := node.value, dict):
        return node
    added = {key: _with_entries(children.get(key), group, depth + 1, problems) for key, group in by_key.items()}
    return replace(node, value=children | added)


def _plain(node: Node) -> Any:
    if isinstance(node.value, dict):
        return {key: _plain(child) for key, child in node.value.items()}
    if isinstance(node.value, list):
        return [_plain(child) for child in node.value]
    return node.value


def _child(node: Node, key: str) -> Node | None:
    if isinstance(node.value, dict):
        return node.value.get(key)
    if isinstance(node.value, list) and _INDEX.fullmatch(key) and int(key) < len(node.value):
        return node.value[int(key)]
    return None


def _overridden(root: Node, override: str) -> Node:
    """Return a copy of the tree with one `dotted.key=value` override applied."""
    match = _OVERRIDE.fullmatch(normalised(override))
    if not match:
        raise InputError(f"--set {override}: expected dotted.key=value, such as simulation.paths=4096")
    source = f"--set {match[1].strip()}"
    parts = [part.strip().strip('"') for part in re.findall(_KEY_PART, match[1])]
    if len(parts) > MOST_DEPTH:
        raise InputError(f"{source}: nested deeper than the limit of {MOST_DEPTH} levels")
    value = parse_nodes(match[2], source, is_override=True) or Node(None, source)
    return _with_value(root, parts, value, source)


def _with_value(node: Node, parts: list[str], value: Node, source: str) -> Node:
    """Return a copy of `node` with `value` at the key `parts`. Copying leaves other users of an anchor unchanged."""
    if not parts:
        return value
    absent = Node(None, source)
    if isinstance(node.value, str):
        raise InputError(f"{source}: {parts[0]!r} cannot go inside the single value {node.value!r}; set that whole key")
    if isinstance(node.value, list):
        length = len(node.value)
        if not _INDEX.fullmatch(parts[0]) or int(parts[0]) > length:
            raise InputError(f"{source}: {parts[0]!r} is not a list index; count from 0, or use {length} to append")
        index = int(parts[0])
        item = _with_value(_child(node, parts[0]) or absent, parts[1:], value, source)
        return replace(node, value=[*node.value[:index], item, *node.value[index + 1 :]])
    entries = node.value or {}
    length = _key_length(entries, parts)
    key = ".".join(parts[:length])
    return replace(node, value=entries | {key: _with_value(entries.get(key, absent), parts[length:], value, source)})


def _key_length(entries: dict[str, Node], parts: list[str]) -> int:
    """Return how many of `parts` make up the next key, which may itself contain dots."""
    for length in range(len(parts), 1, -1):
        if ".".join(parts[:length]) in entries:
            return length
    is_pillar_in_years = len(parts) == 2 and all(part.isdecimal() for part in parts)
    return 2 if is_pillar_in_years else 1
