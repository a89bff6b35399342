"""The job's `input` block: settings for what a table file leaves ambiguous."""

from typing import Annotated, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator

from .decoding import is_encoding
from .fields import Name, OneOrMany, Rate, Section

_SPELLINGS = {
    "delimiter": {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"},
    "decimal": {"point": ".", "dot": ".", "comma": ","},
}


class TableOptions(Section):
    """Settings for reading table files. A setting that is left out is worked out from the file."""

    encoding: str | None = None
    delimiter: Literal[",", ";", "\t", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    rate_unit: Literal["decimal", "percent"] | None = None
    sheet: str | list[str] | None = None
    ignore_columns: Annotated[list[str], OneOrMany] = Field(default=[])
    skip_unsupported: bool = False
    columns: dict[Name, Name] = Field(default_factory=dict)
    values: dict[Name, dict[Name, str | None]] = Field(default_factory=dict)
    reference_npv: Name | None = None
    reference_tolerance: Annotated[Rate, Field(gt=0)] = 1e-4

    _is_literal: bool = PrivateAttr(default=False)

    @property
    def sheets(self) -> list[str]:
        return [self.sheet] if isinstance(self.sheet, str) else self.sheet or []

    @property
    def is_literal(self) -> bool:
        """Tell whether to read as release 0.1.0 did: by our names alone, and refusing nothing that it accepted."""
        return self._is_literal

    def literal(self) -> Self:
        """Return these options for the files of a run that release 0.1.0 stored."""
        options = self.model_copy()
        options._is_literal = True
        return options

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
