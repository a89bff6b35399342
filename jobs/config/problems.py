"""Collects what is wrong with a job file, each with its place."""

import difflib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from ..errors import InputError
from ..inputs.yaml_file import Document

Keys = Sequence[str | int]  # a path into the job file, such as ["market", "rates", "EUR"]

MOST_PROBLEMS = 100  # each may come with a suggestion, which searches thousands of names
_MOST_NAMED = 5


def some_of(names: Iterable[str]) -> str:
    """Return the first few names, separated by commas, and a count of the rest."""
    listed = list(names)
    more = f" and {len(listed) - _MOST_NAMED:,} more" if len(listed) > _MOST_NAMED else ""
    return ", ".join(listed[:_MOST_NAMED]) + more


def too_many(path: Path, problems: Sequence[str]) -> InputError:
    """Return the error that stops the checking of a file which has too many problems."""
    return InputError(f"{path.name}: checking stopped after {len(problems)} problems", *problems)


def suggestion(name: str, known: Collection[str]) -> str:
    """Return a hint that gives the known names nearest to this one or, if none is near, lists the choices."""
    folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=3)
    if close:
        return f"did you mean {' or '.join(folded[match] for match in close)}?"
    shown = ", ".join(list(known)[:14]) + (", ..." if len(known) > 14 else "")
    return f"known are {shown}" if known else "there are none"


class JobProblems:
    """This collects a job file's problems with their keys, so that the user is told of them all at once."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self.recorded: list[tuple[Keys, str]] = []

    def add(self, keys: Keys, message: str) -> None:
        if len(self.recorded) == MOST_PROBLEMS:
            raise too_many(self._document.path, [problem for _, problem in self.recorded])
        self.recorded.append((keys, f"{self._document.where(keys)}: {message}"))

    @contextmanager
    def at(self, *keys: str | int) -> Iterator[None]:
        """Record a ValueError raised inside as a problem at these keys, or below them where it names a key."""
        try:
            yield
        except ValueError as error:
            self.add([*keys, *getattr(error, "key", ())], str(error))

    def add_invalid(self, error: ValidationError, schema: type[BaseModel]) -> None:
        """Record each of pydantic's errors, in the job file's own keys and in plain words."""
        for detail in error.errors(include_url=False):
            keys, siblings = _locate(detail["loc"], schema)
            self.add(keys, _explain(detail, siblings))

    def raise_any(self) -> None:
        if self.recorded:
            raise InputError(*dict.fromkeys(problem for _, problem in self.recorded))


def _sections(annotation: Any) -> list[type[BaseModel]]:
    """Return the pydantic models that a type annotation mentions, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [section for inner in get_args(annotation) for section in _sections(inner)]


def _locate(location: Keys, schema: type[BaseModel]) -> tuple[Keys, list[str]]:
    """Return an error's keys without pydantic's tags for unions, and the keys that are allowed beside the last."""
    keys: list[str | int] = []
    sections = [schema]
    siblings = []
    expects_name = False
    for part in location:
        if expects_name:  # the key of a mapping, such as a currency
            keys.append(part)
            expects_name = False
        elif part == "[key]" or (not sections and part in ("str", "list[str]")):
            continue
        elif len(sections) > 1:  # the tag that picks one of a union of models
            sections = [section for section in sections if part in get_args(section.model_fields["model"].annotation)]
        else:
            keys.append(part)
            fields = sections[0].model_fields if sections else {}
            annotation = fields[part].annotation if isinstance(part, str) and part in fields else None
            siblings = list(fields)
            sections = _sections(annotation)
            expects_name = getattr(annotation, "__origin__", None) is dict
    return keys, siblings


def _explain(detail: Any, siblings: list[str]) -> str:
    """Return the message for one of pydantic's errors. `siblings` are the keys that are allowed at its place."""
    given = detail["input"]
    context = detail.get("ctx", {})
    match detail["type"]:
        case "extra_forbidden":
            return f"unknown key; {suggestion(str(detail['loc'][-1]), siblings)}"
        case "missing":
            return "missing; add it"
        case "union_tag_not_found":
            return "needs a `model` key"
        case "union_tag_invalid":
            return f"unknown model {context['tag']!r}; use one of {context['expected_tags']}"
        case "model_type" | "dict_type" | "model_attributes_type":
            message = "expected a block of `key: value` entries"
        case "value_error":
            message = str(context["error"])
        case _:
            message = detail["msg"].replace("Input should", "should")
    if given is None:
        return "has no value; give one or remove the key"
    return f"{given[:80]!r}: {message}" if isinstance(given, str) else message
