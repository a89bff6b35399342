"""Job files and `--set`, with keys and values changed. The schema supplies the keys that a sample leaves out."""

import copy
import json
from functools import cache

from tests.fuzz import samples
from tests.fuzz.damage import any_value, damaged, edit_count, rearrange, usually, value_like
from tests.fuzz.verdict import Case
from xva_cluster._jobs.metrics.registry import JobWithMetrics

_SCHEMA = JobWithMetrics.model_json_schema()
_BOUNDS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "ge", "le", "const")


def job_files(rng):
    job, files = _sample(rng)
    if usually(rng):
        job = copy.deepcopy(job)
        for _ in range(edit_count(rng)):
            _edit(rng, job)
        content = samples.yaml_bytes(job)
    else:
        content = damaged(rng, samples.yaml_bytes(job, rng.choice([None, False])))
    return Case(files | {"job.yaml": content}, trades=files["trades.csv"].count(b"\n") - 1)


def overrides(rng):
    job, files = _sample(rng)
    texts = []
    for _ in range(edit_count(rng)):
        keys, old, schema = _slot(rng, job)
        parts = [f'"{key}"' if "." in str(key) else str(key) for key in keys]
        value = _value(rng, old, schema)
        written = value if isinstance(value, str) else json.dumps(value)
        match "value" if usually(rng) else rng.choice(["key", "deeper", "bytes"]):
            case "key":
                parts[-1] = value_like(rng, parts[-1])
            case "deeper":
                parts.append(any_value(rng))
            case "bytes":  # Python gives undecodable bytes of a command line as surrogates
                written = damaged(rng, written.encode()).decode(errors="surrogateescape")
        texts.append(f"{'.'.join(parts)}={written}".replace("\0", ""))
    return Case(files | {"job.yaml": samples.yaml_bytes(job)}, tuple(texts), files["trades.csv"].count(b"\n") - 1)


def _sample(rng):
    return samples.jobs()[rng.choice([*samples.jobs(), "full", "full", "hedge"])]


def _edit(rng, job):
    (*parents, key), old, schema = _slot(rng, job)
    block = job
    for parent in parents:
        block = block.setdefault(parent, {}) if isinstance(block, dict) else block[parent]
    action = "value" if usually(rng) else rng.choice(["delete", "rename", "repeat"])
    if action == "value" or old is None:
        block[key] = _value(rng, old, schema)
    elif isinstance(block, list):
        rearrange(rng, block)
    else:
        if action != "delete":
            block[value_like(rng, key)] = copy.deepcopy(old)
        if action != "repeat":
            del block[key]


def _slot(rng, job):
    """The keys of a place in the job, its value or None, and its schema. Half are its single values."""
    slots = list(_slots(job, _SCHEMA, ()))
    single = [slot for slot in slots if isinstance(slot[1], str)]
    blocks = [slot for slot in slots if isinstance(slot[1], dict | list)]
    return rng.choice(rng.choice([single, single, single, slots, slots, blocks]) or slots)


def _slots(value, schema, keys):
    forms = _forms(schema)
    if isinstance(value, list):
        inner = {"anyOf": [form["items"] for form in forms if "items" in form]}
        children = [(k, item, inner) for k, item in enumerate(value)]
    elif isinstance(value, dict | None):
        known = {name: own for form in forms for name, own in form.get("properties", {}).items()}
        others = {"anyOf": [own for form in forms if isinstance(own := form.get("additionalProperties"), dict)]}
        value = value or {}
        children = [(name, value.get(name), known.get(name, others)) for name in known | value]
    else:
        children = []
    for key, child, inner in children:
        yield (*keys, key), child, inner
        yield from _slots(child, inner, (*keys, key))


def _forms(schema):
    """The alternatives of a schema, with references followed."""
    if "$ref" in schema:
        return _referred(schema["$ref"])
    return [schema, *(form for own in schema.get("anyOf", []) + schema.get("oneOf", []) for form in _forms(own))]


@cache
def _referred(reference):
    return _forms(_SCHEMA["$defs"][reference.rpartition("/")[2]])


def _value(rng, old, schema):
    forms = _forms(schema)
    forms += [inner for form in forms for inner in _forms(form.get("items", {}))]
    allowed = [
        str(own) for form in forms for own in [*form.get("enum", []), *map(form.get, _BOUNDS)] if own is not None
    ]
    allowed += ["true", "false"] * any(form.get("type") == "boolean" for form in forms)
    example = old if isinstance(old, str) else allowed[0] if allowed else "1Y"
    values = [rng.choice(allowed) if allowed and rng.random() < 0.5 else value_like(rng, example) for _ in range(3)]
    if usually(rng):
        return values[0]
    return copy.deepcopy(rng.choice([[], {}, [old], [old, old], {"1Y": old}, values, {any_value(rng): values[0]}]))
