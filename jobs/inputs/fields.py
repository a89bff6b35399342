"""Types of the job file's values. The YAML reader gives text, so `NO` and `007` stay names."""

import re
from collections.abc import Callable
from datetime import date
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from .scalars import LARGEST_RATE, RATE_TOO_LARGE, parse_rate, parse_time


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, value: Any) -> Any:
        """Read an empty block as all defaults, and `null` under an optional key as no value.

        The YAML reader keeps `null` as text, since elsewhere it may be a name.
        """
        if not isinstance(value, dict):
            return {} if value is None else value
        optional = {name for name, field in cls.model_fields.items() if field.default is None}
        return {key: None if key in optional and item == "null" else item for key, item in value.items()}


def rate_reader(largest_bare: float) -> Callable[[Any], Any]:
    """Return a validator that parses a rate, and refuses one above `largest_bare` that has no unit."""

    def read(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        value = value.strip()
        rate = parse_rate(value)
        if abs(rate) > largest_bare and value[-1] in "0123456789.":
            raise ValueError(
                f"too large for a decimal; write its unit, as in {value}% or {value}bp, or {rate:.0%} if you mean it"
            )
        return rate

    return read


def _within_limit(rate: float) -> float:
    if abs(rate) > LARGEST_RATE:
        raise ValueError(RATE_TOO_LARGE)
    return rate


def _time(text: str) -> str:
    parse_time(text)
    return text


def _date(value: Any) -> Any:
    parsed = parse_time(value) if isinstance(value, str) else value
    if not isinstance(parsed, date):
        raise ValueError("expected a date such as 2027-04-03")
    return parsed


def _bytes(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (match := re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) *([MGT])(i?)B?", value, re.IGNORECASE)):
        raise ValueError("expected a size with its unit, such as 4GB or 800MB")
    amount, prefix, is_binary = match.groups()
    base = 1024 if is_binary else 1000
    power = 2 + "MGT".index(prefix.upper())
    return round(float(amount) * base**power)


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Rate = Annotated[float, BeforeValidator(rate_reader(0.5)), AfterValidator(_within_limit)]
RateVolatility = Annotated[float, BeforeValidator(rate_reader(0.1)), Field(ge=0, le=1)]
Volatility = Annotated[float, BeforeValidator(rate_reader(2)), Field(ge=0, le=5)]
Intensity = Annotated[float, BeforeValidator(rate_reader(1)), Field(ge=0, le=20)]
Fraction = Annotated[float, BeforeValidator(rate_reader(1)), Field(ge=0, le=1)]
Level = Annotated[float, BeforeValidator(rate_reader(1)), Field(ge=0.5, lt=1)]
Time = Annotated[str, AfterValidator(_time)]  # a date, a tenor or years, as written
Date = Annotated[date, BeforeValidator(_date)]
Bytes = Annotated[int, BeforeValidator(_bytes), Field(gt=0)]
Name = Annotated[str, Field(min_length=1, max_length=256)]
OneOrMany = BeforeValidator(_as_list)
Widths = Annotated[list[Annotated[int, Field(ge=1, le=1024)]], OneOrMany, Field(min_length=1, max_length=8)]
Flat = BeforeValidator(lambda value: value if isinstance(value, dict) else {"1": value})  # one value for all times
