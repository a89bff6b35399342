"""YAML text as a tree of strings that remember where they were written.

The tree is built from parser events, so that limits apply before anything recurses or is expanded.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import yaml

from ..errors import InputError
from .decoding import normalised

MOST_DEPTH = 50
MOST_VALUES = 2_000_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TAG_PREFIX = "tag:yaml.org,2002:"
_HARMLESS_TAGS = {_TAG_PREFIX + name for name in ("str", "int", "float", "bool", "timestamp", "map", "seq")}


@dataclass(frozen=True, slots=True)
class Node:
    """A YAML value and its origin. The users of an anchor share one node, so it is never changed in place."""

    value: "str | list[Node] | dict[str, Node] | None"
    origin: int | str  # a line of the file, or the override that supplied the value
    size: int = 1  # the number of values in it, once aliases are expanded
    height: int = 0  # the levels of nesting below it


def parse_nodes(text: str, source: str, is_override: bool = False) -> Node | None:
    """Parse the single document in `text`, or return None if it has no content. `source` starts every message."""
    return _TreeBuilder(normalised(text), source, is_override).document()


class _TreeBuilder:
    """A consumer of the YAML parser's events, which builds nodes and collects problems."""

    def __init__(self, text: str, source: str, is_override: bool) -> None:
        self.text = text
        self.source = source
        self.is_override = is_override
        self.anchors: dict[str, Node] = {}
        self.problems: list[str] = []
        self.values = 0
        self.events: Iterator[yaml.Event] = yaml.parse(text, Loader=_LOADER)

    def document(self) -> Node | None:
        root = None
        try:
            for event in self.events:
                if not isinstance(event, yaml.NodeEvent):
                    continue
                node = self._node(event, 0)
                if node.value is None:
                    continue
                if root is not None:
                    raise self._refusal(_line(event), "a second document starts here; remove the --- line above it")
                root = node
        except yaml.MarkedYAMLError as error:
            raise self._syntax_refusal(error) from None
        except (yaml.YAMLError, UnicodeError):
            unprintable = yaml.reader.Reader.NON_PRINTABLE.search(self.text)
            line = self.text.count("\n", 0, unprintable.start() if unprintable else 0) + 1
            raise self._refusal(line, "YAML allows no control or undecodable characters; retype this line") from None
        if self.problems:
            raise InputError(*self.problems)
        return root

    def _node(self, event: yaml.Event, depth: int) -> Node:
        assert isinstance(event, yaml.NodeEvent)
        line = _line(event)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self._refusal(line, f"*{event.anchor} needs a complete &{event.anchor} before it")
            node = self.anchors[event.anchor]
            self._count(line, node.size, depth + node.height)
            return node
        self._count(line, 1, depth)
        tag = getattr(event, "tag", None)
        if tag and tag not in _HARMLESS_TAGS:
            self._note(line, f"the tag {tag.replace(_TAG_PREFIX, '!!')} is not supported; write the plain value")
        origin = self._origin(line)
        if isinstance(event, yaml.ScalarEvent):
            is_empty = not event.style and not tag and event.value in ("", "~")
            node = Node(None if is_empty else event.value, origin)
        else:
            before = self.values
            value = self._mapping(depth) if isinstance(event, yaml.MappingStartEvent) else self._list(depth)
            children = value.values() if isinstance(value, dict) else value
            height = 1 + max((child.height for child in children), default=0)
            node = Node(value, origin, 1 + self.values - before, height)
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def _members(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _list(self, depth: int) -> list[Node]:
        return [self._node(event, depth + 1) for event in self._members()]

    def _mapping(self, depth: int) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        inherited: dict[str, Node] = {}
        lines: dict[str, int] = {}
        for event in self._members():
            line = _line(event)
            key = self._node(event, depth + 1).value
            node = self._node(next(self.events), depth + 1)
            if not isinstance(key, str):
                self._note(line, "a key must be a name, not empty, a list or a mapping")
            elif key in lines:
                self._note(line, f"the key {key!r} is already on line {lines[key]}; keep one of the two")
            else:
                lines[key] = line
                if key == "<<" and not getattr(event, "style", None):
                    inherited = self._merged(node, line)
                else:
                    entries[key] = replace(node, origin=self._origin(line))
        return inherited | entries

    def _merged(self, node: Node, line: int) -> dict[str, Node]:
        """Return the entries that the merge key `<<` inherits. The first parent to have a key wins."""
        merged: dict[str, Node] = {}
        for parent in node.value if isinstance(node.value, list) else [node]:
            if isinstance(parent.value, dict):
                for key, child in parent.value.items():
                    merged.setdefault(key, child)
            else:
                self._note(line, "<< takes a mapping or a list of mappings, such as <<: *defaults")
        return merged

    def _count(self, line: int, values: int, depth: int) -> None:
        """Add to the count of values, and enforce the limits on size and depth."""
        self.values += values
        if self.values > MOST_VALUES:
            raise self._refusal(line, f"over the limit of {MOST_VALUES:,} keys and values, with aliases expanded")
        if depth > MOST_DEPTH:
            raise self._refusal(line, f"nested deeper than the limit of {MOST_DEPTH} levels")

    def _origin(self, line: int) -> int | str:
        return self.source if self.is_override else line

    def _note(self, line: int, message: str) -> None:
        place = self.source if self.is_override else f"{self.source}, line {line}"
        self.problems.append(f"{place}: {message}")

    def _refusal(self, line: int, message: str) -> InputError:
        self._note(line, message)
        return InputError(*self.problems)

    def _syntax_refusal(self, error: yaml.MarkedYAMLError) -> InputError:
        lines = self.text.rstrip("\n").split("\n")
        line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
        written = lines[line - 1]
        if "\t" in written[: len(written) - len(written.lstrip())]:
            return self._refusal(line, "indented with a tab; YAML needs spaces")
        if written.startswith("```"):
            return self._refusal(line, "a Markdown code fence; remove the ``` lines")
        context = f" {error.context} from line {error.context_mark.line + 1}" if error.context_mark else ""
        return self._refusal(line, f"not valid YAML at {written.strip()[:60]!r}: {error.problem}{context}")


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1
