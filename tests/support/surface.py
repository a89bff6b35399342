"""Everything that programs may rely on, a line for each promise. `python -m tests.support.surface` prints it."""

import inspect
import json
from enum import Enum

import typer

import xva_cluster
from xva_cluster._jobs.calibrate.schema import CalibrationKeys
from xva_cluster._jobs.cli import app
from xva_cluster._jobs.commands.starter import example_names
from xva_cluster._jobs.config.json_schema import json_schema
from xva_cluster._jobs.metrics.registry import JobWithMetrics
from xva_cluster._xva.trades.products import PRODUCTS

_LIMITS = ("minimum", "exclusiveMinimum", "maximum", "exclusiveMaximum", "minItems", "maxItems", "maxProperties")


def python_api():
    for name in xva_cluster.__all__:
        item = getattr(xva_cluster, name)
        if not inspect.isclass(item):
            yield f"python {name}{_signature(item)}"
            continue
        yield f"python class {name}({item.__base__.__name__})"
        for member, value in vars(item).items():
            if not member.startswith("_"):
                yield f"python {name}.{member}{_signature(value)}"


def _signature(function):
    """Without the annotations, whose spelling changes with the libraries."""
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return signature.replace(parameters=bare, return_annotation=signature.empty)


def commands():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        arguments = [own.metavar for own in command.params if own.param_type_name == "argument"]
        prefix = f"command xva {name}".strip()
        yield " ".join([prefix, *arguments])
        for option in command.params:
            if option.param_type_name == "option":
                terms = ["(required)" if option.required else f"= {option.default}"]
                terms += ["(repeats)"] * option.multiple + [f"or ${option.envvar}"] * bool(option.envvar)
                choices = type(option.default) if isinstance(option.default, Enum) else ()
                for flag in option.opts:
                    yield " ".join([prefix, flag, *terms])
                    yield from (f"{prefix} {flag} {choice}" for choice in choices)
    yield from (f"command xva init --example {name}" for name in example_names())


def keys(kind, model):
    schema = json_schema(model)

    def walk(node, key):
        if "$ref" in node:
            yield from walk(schema["$defs"][node["$ref"].rpartition("/")[2]], key)
        if "default" in node:
            yield f"{key} = {json.dumps(node['default'])}"
        yield from (f"{key} {limit} {node[limit]}" for limit in _LIMITS if limit in node)
        if True not in (choices := node.get("enum", [])):
            yield from (f"{key} may be {choice!r}" for choice in choices)
        properties = node.get("properties", {})
        key += f"({properties['model']['const']})" if "const" in properties.get("model", {}) else ""
        for name, child in properties.items():
            yield f"{key}.{name}" + " (required)" * (name in node.get("required", ()))
            yield from walk(child, f"{key}.{name}")
        if isinstance(entry := node.get("additionalProperties"), dict):
            yield from walk(entry, f"{key}.*")
        for child in [*node.get("anyOf", ()), *node.get("prefixItems", ()), *filter(None, [node.get("items")])]:
            yield from walk(child, key)

    lines = {line.replace(".", " ", 1) for line in walk(schema, kind)}
    return lines - {line.partition(" = ")[0] for line in lines if " = " in line}


def trade_columns():
    return (f"product {name} {column}" for name, product in PRODUCTS.items() for column in product.columns)


def surface():
    return {
        *python_api(),
        *commands(),
        *keys("job", JobWithMetrics),
        *keys("calibrate", CalibrationKeys),
        *trade_columns(),
    }


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
