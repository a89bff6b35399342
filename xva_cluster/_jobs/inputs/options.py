"""The job's `input` block: settings for what a table file leaves ambiguous."""

from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from xva_cluster._jobs.inputs.decoding import is_encoding
from xva_cluster._jobs.spec.fields import OneOrMany, Section

_SPELLINGS = {
    "delimiter": {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"},
    "decimal": {"point": ".", "dot": ".", "comma": ","},
}


class TableOptions(Section):
    """A setting left out is worked out from the file."""

    encoding: str | None = None
    delimiter: Literal[",", ";", "\t", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    rate_unit: Literal["decimal", "percent"] | None = None
    sheet: str | None = None
    ignore_columns: Annotated[list[str], OneOrMany] = Field(default=[])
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
        if name is not None and not is_encoding(name):
            raise ValueError("not a known text encoding; examples are utf-8, cp1252, cp1251 and gbk")
        return name
