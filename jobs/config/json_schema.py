"""The job file as a JSON Schema, for editors.

Pydantic describes values once they are parsed. An editor sees them as written: a rate may be `2.5%`, a name `007`, and
a list of one item that item alone. So the schema is widened until it accepts every job; `xva check` has the last word.
"""

import json
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

_TEXT = ["string", "number", "boolean"]  # the reader takes any scalar as text
_HAS_A_DIGIT = "[0-9]"
# Pydantic leaves these untranslated where they follow a validator.
_BOUNDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}


class _AsWritten(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def sort(self, value: JsonSchemaValue, parent_key: str | None = None) -> JsonSchemaValue:
        return value

    def generate_inner(self, schema: Any) -> JsonSchemaValue:
        return {_BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        found = super().default_schema(schema)
        return {"$ref": found["$ref"]} if "$ref" in found else found  # a section's keys have their own defaults

    def str_schema(self, schema: core_schema.StringSchema) -> JsonSchemaValue:
        return super().str_schema(schema) | {"type": _TEXT}

    def date_schema(self, schema: core_schema.DateSchema) -> JsonSchemaValue:
        return {"type": ["string", "integer"], "pattern": _HAS_A_DIGIT}

    def bool_schema(self, schema: core_schema.BoolSchema) -> JsonSchemaValue:
        return {"enum": [True, False, "true", "false", "yes", "no", "on", "off"]}

    def int_schema(self, schema: core_schema.IntSchema) -> JsonSchemaValue:
        return super().int_schema(schema) | {"type": ["integer", "string"], "pattern": _HAS_A_DIGIT}

    def float_schema(self, schema: core_schema.FloatSchema) -> JsonSchemaValue:
        return super().float_schema(schema) | {"type": ["number", "string"], "pattern": _HAS_A_DIGIT}

    def tagged_union_schema(self, schema: core_schema.TaggedUnionSchema) -> JsonSchemaValue:
        return {"anyOf": super().tagged_union_schema(schema)["oneOf"]}

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        found = super().model_schema(schema)
        found.pop("title", None)
        return found if found.get("required") else found | {"type": ["object", "null"]}

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        """What reads a list or a mapping also takes one value in its place, and what reads a choice takes words."""
        found = super().function_before_schema(schema)
        if found.get("type") == "array" and "items" in found:
            return {"anyOf": [found, found["items"]]}
        if found.get("type") == "object" and isinstance(entry := found.get("additionalProperties"), dict):
            if "$ref" in entry:  # `scenarios: standard`, or an entry that lists standard ones
                names = {"type": ["string", "array", "null"]}
                return found | {
                    "type": ["object", "string", "null"],
                    "properties": {"standard": {"anyOf": [entry, names]}},
                }
            return {"anyOf": [found, entry]}
        if "anyOf" in found and "enum" in found["anyOf"][0]:
            return {"anyOf": [*found["anyOf"], {"type": "string"}]}
        return found


def json_schema(model: type[BaseModel]) -> JsonSchemaValue:
    return model.model_json_schema(schema_generator=_AsWritten)


def schema_text(model: type[BaseModel]) -> str:
    heading = {"$schema": _AsWritten.schema_dialect, "title": "xva-cluster job"}
    return json.dumps(heading | json_schema(model), indent=1) + "\n"
