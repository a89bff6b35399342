"""Writes the job file's keys as a JSON Schema, for editors.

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
    """This generates a schema that accepts values as a job file writes them, and keeps the keys in their order."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def sort(self, value: JsonSchemaValue, parent_key: str | None = None) -> JsonSchemaValue:
        return value

    def generate_inner(self, schema: Any) -> JsonSchemaValue:
        return {_BOUNDS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        generated = super().default_schema(schema)
        # A section needs no default, as each of its keys has one.
        return {"$ref": generated["$ref"]} if "$ref" in generated else generated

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
        generated = super().model_schema(schema)
        generated.pop("title", None)
        return generated if generated.get("required") else generated | {"type": ["object", "null"]}

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        """Widen a field that has a reader: a list or mapping also takes one value, and a choice takes any word."""
        generated = super().function_before_schema(schema)
        if generated.get("type") == "array" and "items" in generated:
            return {"anyOf": [generated, generated["items"]]}
        if generated.get("type") == "object" and isinstance(entry := generated.get("additionalProperties"), dict):
            if "$ref" in entry:  # `scenarios: standard`, or an entry that lists standard ones
                names = {"type": ["string", "array", "null"]}
                return generated | {
                    "type": ["object", "string", "null"],
                    "properties": {"standard": {"anyOf": [entry, names]}},
                }
            return {"anyOf": [generated, entry]}
        if "anyOf" in generated and "enum" in generated["anyOf"][0]:
            return {"anyOf": [*generated["anyOf"], {"type": "string"}]}
        return generated


def json_schema(model: type[BaseModel]) -> JsonSchemaValue:
    return model.model_json_schema(schema_generator=_AsWritten)


def schema_text(model: type[BaseModel]) -> str:
    heading = {"$schema": _AsWritten.schema_dialect, "title": "xva-cluster job"}
    return json.dumps(heading | json_schema(model), indent=1) + "\n"
