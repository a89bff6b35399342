"""Defines the job's `scenarios` block. docs/reference/analyses.md describes it."""

import math
import re
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ...inputs.fields import Name, OneOrMany, Section
from ...inputs.scalars import PLAIN_NUMBER, parse_rate, parse_time
from ...inputs.yaml_file import load_yaml
from ..problems import suggestion

STANDARD = "standard"
STANDARD_FILE = Path(__file__).with_name("standard_scenarios.yaml")


def _amount(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected an amount such as 0.01, 1% or 100bp")
    parse_rate(text := str(value).strip())
    return text


def _shift(value: Any) -> str | dict[str, str]:
    """Check a shift, which is one amount or amounts by time.

    Amounts stay as they were written: whether `1` or `1%` makes sense depends on the numbers that they move.
    """
    if not isinstance(value, dict) or not value:
        return _amount(value)
    for pillar in value:
        try:
            parse_time(str(pillar))
        except ValueError:
            raise ValueError(
                f"{pillar!r} is not a time. Write the pattern as one dotted key, in double quotes after --set"
            ) from None
    return {str(pillar): _amount(amount) for pillar, amount in value.items()}


def _factor(value: Any) -> Any:
    # 10% could be a factor of 0.1 or of 1.1.
    if not re.fullmatch(PLAIN_NUMBER, str(value)) or not math.isfinite(float(value)):
        raise ValueError("expected a plain factor, such as 1.1 for a rise of 10%")
    return value


class ScenarioSpec(Section):
    """A stress scenario shifts or scales the numbers that its patterns name, and may default counterparties."""

    shift: dict[str, Annotated[str | dict[str, str], BeforeValidator(_shift)]] = Field(default_factory=dict)
    scale: dict[str, Annotated[float, BeforeValidator(_factor)]] = Field(default_factory=dict)
    default: Annotated[list[Name], OneOrMany] = Field(default_factory=list)
    optional: bool = False  # whether a shock with nothing to act on gives a note in place of an error

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not (self.shift or self.scale or self.default):
            raise ValueError("is empty; give it `shift`, `scale` or `default`")
        return self


@cache
def _standard_set() -> dict[str, Any]:
    return load_yaml(STANDARD_FILE).data


def _expanded(block: Any) -> Any:
    """Return the block with the standard scenarios written out, so that a run's record of its job has their amounts."""
    if block is None:
        return {}
    if isinstance(block, str | list):
        if block != STANDARD:
            raise ValueError(f"expected `{STANDARD}`, or a block of named scenarios that may hold `{STANDARD}: all`")
        block = {STANDARD: "all"}
    if not isinstance(block, dict) or not isinstance(wanted := block.get(STANDARD), str | list):
        return block
    shipped = _standard_set()
    user_scenarios = {name: spec for name, spec in block.items() if name != STANDARD}
    if wanted == "all":
        names = list(shipped)
    elif isinstance(wanted, str):
        names = [wanted]
    else:
        names = [str(name) for name in wanted]
    for name in names:
        if name not in shipped:
            raise ValueError(f"{name!r} is not a standard scenario; {suggestion(name, ['all', *shipped])}")
        if name in user_scenarios:
            raise ValueError(f"{name!r} is also a standard scenario; rename yours, or list those that you want")
    return {name: shipped[name] for name in names} | user_scenarios


Scenarios = Annotated[dict[Name, ScenarioSpec], BeforeValidator(_expanded)]
