"""The job's `input` block: settings for what a table file leaves ambiguous."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator

_SPELLINGS = {
    "delimiter": {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"},
    "decimal": {"point": ".", "dot": ".", "comma": ","},
}


class TableOptions(BaseModel):
    """A setting left out is worked out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    encoding: str | None = None
    delimiter: Literal[",", ";", "\t", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    rate_unit: Literal["decimal", "percent"] | None = None
    sheet: str | None = None
    ignore_columns: list[str] = []
    skip_unsupported: bool = False

    @field_validator("delimiter", "decimal", "date_order", "rate_unit", mode="before")
    @classmethod
    def _accept_words(cls, value: object, info: ValidationInfo) -> object:
        if not isinstance(value, str):
            return value
        return _SPELLINGS.get(info.field_name or "", {}).get(value.lower(), value.lower())

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                "a".encode(name)
            except (LookupError, UnicodeError):
                raise ValueError("not a known text encoding; examples are utf-8, cp1252, cp1251 and gbk") from None
        return name
