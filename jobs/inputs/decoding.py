"""Checks that a path leads to a readable file, and decodes it as text with uniform line ends."""

import codecs
import re
import stat
import unicodedata
from pathlib import Path

from ..errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY_FORMATS = {b"PK\x03\x04": "an .xlsx or zip", b"\xd0\xcf\x11\xe0": "an .xls", b"\x1f\x8b": "a gzip"}
_WESTERN_BYTES = "ŠšŽžŒœ€£§°®\u00a0\u2013\u2014\u2018\u2019\u201c\u201d".encode("cp1252") + bytes(range(0xC0, 0x100))
# Other scripts fill whole words with high bytes; a UTF-8 pair means that two encodings are mixed.
_NOT_WESTERN = re.compile(rb"[\xc0-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
_OTHER_SPACES = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")
# Python decodes these too, but they are not character sets, and some give text that is not valid Unicode.
_NOT_CHARACTER_SETS = {"idna", "punycode", "raw-unicode-escape", "unicode-escape", "utf-7"}


def is_encoding(name: str) -> bool:
    """Return whether Python knows a character set by this name."""
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return codecs.lookup(name).name not in _NOT_CHARACTER_SETS


def check_file(path: Path, most_bytes: int) -> None:
    """Refuse anything but a readable file with content, within the size limit."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder; name a file inside it")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: not a regular file; save the content to a file first")
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if status.st_size == 0:
        raise InputError(f"{path.name}: the file is empty")
    if status.st_size > most_bytes:
        raise InputError(f"{path.name}: {status.st_size:,} bytes is over the limit of {most_bytes >> 20:,} MiB")


def read_text(path: Path, encoding: str | None, remedy: str) -> str:
    """Return the file's text, with `\\n` line ends. `remedy` tells the user what to do if the encoding is unclear."""
    raw = path.read_bytes()
    for signature, kind in _BINARY_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"{path.name}: this is {kind} file, not text; correct its extension or export it as text")
    encoding = _marked_encoding(raw) or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or not _looks_western(raw):
            encoding = encoding or "utf-8"
            line = _unify_line_ends(raw[: error.start].decode(encoding, "replace")).count("\n") + 1
            shown = raw[max(error.start - 12, 0) : error.end + 12].decode(encoding, "replace")
            raise InputError(f"{path.name}, line {line}: {shown!r} is not valid {encoding} text; {remedy}") from None
        text = raw.decode("cp1252")
    # DOS tools end a file with Ctrl-Z.
    return _unify_line_ends(text.lstrip("\ufeff").removesuffix("\x1a"))


def normalised(text: str) -> str:
    """Compose accents and make every kind of space a plain one, so that a name matches across files."""
    return text if text.isascii() else _OTHER_SPACES.sub(" ", unicodedata.normalize("NFC", text))


def _unify_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    return next((encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)


def _unmarked_utf16(raw: bytes) -> str | None:
    """Recognise UTF-16 that has no byte order mark, by the zero byte in each ASCII character."""
    even = raw[0:400:2]
    odd = raw[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _looks_western(raw: bytes) -> bool:
    """Return whether cp1252 gives what a Western European file holds: scattered accents and common signs."""
    return raw.translate(None, _WESTERN_BYTES).isascii() and not _NOT_WESTERN.search(raw)


def is_file(path: Path) -> bool:
    """Return whether the path is a file. `Path.is_file` raises if the name is too long or the folder is closed."""
    try:
        return path.is_file()
    except OSError:
        return False
