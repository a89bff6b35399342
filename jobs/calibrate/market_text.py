"""Writes a job's keys as YAML that a person would write: numbers bare, and names as text to any reader."""

import re
from typing import Any

import yaml

DIGITS = 10
_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]+)?|true|false|[0-9]{4}-[0-9]{2}-[0-9]{2}")
_NAME_KEYS = {"base_currency", "bank", "counterparty", "currency", "cds_currency", "members", "sheet", "netting_set"}
_LARGEST_BARE = {"volatility": 0.1, "volatility_1": 0.1, "volatility_2": 0.1, "volatilities": 2.0}


class _Bare(str):
    """The text of a number, a boolean or a date, which is to be written without quotes."""


class _Dumper(yaml.SafeDumper):
    """A dumper that writes None as `~`, since the job's reader takes `null` for a name."""


_Dumper.add_representer(type(None), lambda dumper, _: dumper.represent_scalar("tag:yaml.org,2002:null", "~"))
_Dumper.add_representer(
    _Bare, lambda dumper, text: dumper.represent_scalar(dumper.resolve(yaml.ScalarNode, text, (True, False)), text)
)


def dump(data: dict[str, Any]) -> str:
    """Return a job's keys as YAML text."""
    return yaml.dump(
        _marked(data), Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120
    )


def as_written(value: Any, key: str = "") -> Any:
    """Return the value with its numbers as text, which is how the job's reader gives them.

    A large volatility is written as a percentage, because the reader refuses one that has no unit.
    """
    if isinstance(value, dict):
        return {name: as_written(item, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_written(item, key) for item in value]
    if not isinstance(value, float):
        return value if value is None else str(value)
    return f"{100 * value:.{DIGITS}g}%" if value > _LARGEST_BARE.get(key, value) else f"{value:.{DIGITS}g}"


def _marked(value: Any, key: str = "") -> Any:
    """Return the value with each text that needs no quotes marked as `_Bare`. Names are never marked."""
    if isinstance(value, dict):
        return {name: _marked(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_marked(item, key) for item in value]
    return _Bare(value) if isinstance(value, str) and key not in _NAME_KEYS and _NUMBER.fullmatch(value) else value
