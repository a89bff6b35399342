"""Streams the records of an XML file, within limits on everything that could fill memory."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from ...errors import InputError
from ..decoding import check_file, is_encoding, read_text
from .element import Element

MOST_BYTES = 512 << 20
MOST_DEPTH = 50
MOST_RECORDS = 1_000_000
MOST_PARTS = 100_000  # elements and attributes in one record
MOST_NAMES = 10_000  # the parser keeps every distinct name until the end
LONGEST_TOKEN = 16 << 20  # one tag or comment

_CHUNK = 1 << 20
_DECLARATION = re.compile(rb"\s*<\?xml[^>]*?encoding\s*=\s*[\"']([\w.:-]+)[\"']")
_SCHEMA_ATTRIBUTE = re.compile(r"xmlns(:|$)|.*:(noNamespaceS|s)chemaLocation$")


def read_records(path: Path, root: str, encoding: str | None = None) -> Iterator[Element]:
    """Yield the children of the `root` element one at a time, with namespaces dropped from their names."""
    check_file(path, MOST_BYTES)
    remedy = "save the file as UTF-8, or declare its encoding in the first line"
    text = read_text(path, encoding or _declared_encoding(path), remedy)
    # XML allows nothing before its declaration, but pasted files often start with an empty line.
    blank = re.match(r"\s+", text)
    start = blank.end() if blank else 0
    reader = _Reader(path.name, root, lines_before=text.count("\n", 0, start))
    for position in range(start, len(text), _CHUNK):
        yield from reader.feed(text[position : position + _CHUNK])
    yield from reader.feed("")


def _declared_encoding(path: Path) -> str | None:
    """Return the encoding in the XML declaration, or None if there is none or it cannot be true."""
    with path.open("rb") as file:
        match = _DECLARATION.match(file.read(1000))
    if not match:
        return None
    name = match[1].decode()
    if not is_encoding(name):
        raise InputError(f"{path.name}, line 1: unknown encoding {name!r}; save the file as UTF-8")
    # A declaration that can be read as ASCII is not in UTF-16, whatever it says.
    if "<".encode(name) != b"<":
        return None
    # Browsers, too, take Latin-1 as cp1252.
    return "cp1252" if codecs.lookup(name).name == "iso8859-1" else name


class _Reader:
    """A streaming parser that builds an `Element` for each child of the root."""

    def __init__(self, name: str, root: str, lines_before: int) -> None:
        self._name = name
        self._root = root
        self._lines_before = lines_before
        self._open: list[tuple[Element, list[str]]] = []
        self._finished: list[Element] = []
        self._records = 0
        self._parts = 0
        self._bytes = 0
        self._names: dict[str, str] = {}
        self._parser = expat.ParserCreate("utf-8", intern=self._names)
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype

    def feed(self, text: str) -> list[Element]:
        """Parse more text, and return the records that it completes. Empty text ends the file."""
        data = text.encode("utf-8", "surrogatepass")
        self._bytes += len(data)
        try:
            self._parser.Parse(data, not text)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code) if text or not self._open else "the file is cut short"
            raise self._error(f"not well-formed XML: {cause}") from None
        if text and self._bytes - self._parser.CurrentByteIndex > LONGEST_TOKEN:
            raise self._error(f"a tag or comment is over the limit of {LONGEST_TOKEN >> 20} MiB")
        finished = self._finished
        self._finished = []
        return finished

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        depth = len(self._open)
        if depth == 0 and tag != self._root:
            raise self._error(f"expected <{self._root}>, as in ORE's files, but the file holds <{tag[:60]}>")
        if depth == 1:
            self._records += 1
            self._parts = 0
        self._parts += 1 + len(attributes)
        if depth >= MOST_DEPTH:
            raise self._error(f"over the limit of {MOST_DEPTH} levels of nesting")
        if self._records > MOST_RECORDS:
            raise self._error(f"over the limit of {MOST_RECORDS:,} records")
        if self._parts > MOST_PARTS:
            raise self._error(f"over the limit of {MOST_PARTS:,} elements and attributes in one record")
        if len(self._names) > MOST_NAMES:
            raise self._error(f"over the limit of {MOST_NAMES:,} different names of elements and attributes")
        if attributes:
            attributes = {key: value.strip() for key, value in attributes.items() if not _SCHEMA_ATTRIBUTE.match(key)}
        element = Element(tag, self._line, attributes)
        if depth > 1:
            self._open[-1][0].children.append(element)
            record = self._open[1][0]
            if tag == record.tag:
                record.inner_record = element
        self._open.append((element, []))

    def _text(self, text: str) -> None:
        if len(self._open) > 1:
            self._open[-1][1].append(text)
        elif text.strip():
            raise self._error(f"stray text {text.strip()[:60]!r} between records")

    def _end(self, name: str) -> None:
        element, pieces = self._open.pop()
        element.value = "".join(pieces).strip()
        if len(self._open) == 1:
            self._finished.append(element)

    def _refuse_doctype(self, *_: object) -> None:
        """Refuse a DTD, so that there are no entities to expand or fetch."""
        raise self._error("a DOCTYPE, with its entities, is not accepted; remove it")

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._lines_before

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._name}, line {self._line}: {message}")
