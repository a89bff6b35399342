import json

import pytest
import yaml
from jsonschema import Draft202012Validator

from tests.support.jobs import JOB, xva
from tests.support.shared import PUBLISHED, ROOT
from xva_cluster._jobs.metrics.registry import JobWithMetrics

PUBLISHED_SCHEMA = (ROOT / "docs" / "job.schema.json").read_text()
EDITOR = Draft202012Validator(json.loads(PUBLISHED_SCHEMA))
JOB_FILES = [
    *(path for path in ROOT.glob("configs/*/job.yaml") if path.parent.name != "calibration"),
    *(ROOT / "tests" / "data").rglob("inputs/job.yaml"),
    *ROOT.glob("tests/data/ore/*/job.yaml"),
    *PUBLISHED.glob("*/job.yaml"),
]


def as_json(value):
    """An editor has neither dates nor keys that are not text."""
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    return [*map(as_json, value)] if isinstance(value, list) else json.loads(json.dumps(value, default=str))


def job_with(key, text, loader=yaml.SafeLoader):
    """`BaseLoader` gives text, as the product's reader does."""
    job = block = yaml.load(yaml.safe_dump(JOB), loader)
    *parents, last = key.split(".")
    for parent in parents:
        block = block.setdefault(parent, {})
    block[last] = as_json(yaml.load(text, loader)) if text else None
    return job


def test_the_published_schema_is_current_and_well_formed(capsys):
    assert xva("schema") == 0
    assert capsys.readouterr().out == PUBLISHED_SCHEMA, "run: xva schema > docs/job.schema.json"
    Draft202012Validator.check_schema(EDITOR.schema)


@pytest.mark.parametrize("path", sorted(JOB_FILES), ids=lambda path: "/".join(path.parts[-3:-1]))
def test_it_accepts_every_job_at_hand(path):
    EDITOR.validate(as_json(yaml.safe_load(path.read_text())))


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("as_of", "20250115"),
        ("bank", "007"),
        ("bank", "NO"),
        ("metrics", "cva"),
        ("pathwise", "'no'"),
        ("simulation", ""),
        ("simulation.horizon", "2.5"),
        ("simulation.memory", "4GB"),
        ("exposure.pfe_level", "99%"),
        ("input.delimiter", "tab"),
        ("training.hidden", "16"),
        ("market.rates.EUR.zero_rates", "{0.5: 200bp, 2030-01-01: 0.03}"),
        ("scenarios", "standard"),
        ("scenarios", "{standard: [rates_up], own: {default: A}}"),
        ("netting_sets.A.csa", "{threshold_pay: 1e6, initial_margin: {}}"),
    ],
)
def test_it_accepts_the_spellings_that_the_reader_does(key, text):
    JobWithMetrics.model_validate(job_with(key, text, yaml.BaseLoader))
    EDITOR.validate(job_with(key, text))


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("simulation.path", "100"),
        ("simulation.paths", "1"),
        ("simulation.paths", "many"),
        ("metrics", "[cva, xva]"),
        ("exposure.pfe_level", "95"),
        ("market.rates.EUR.model", "hull-white"),
        ("market.fx.USD", "{spot: 0.9}"),
        ("scenarios.own", "{shifts: {}}"),
    ],
)
def test_it_marks_the_mistakes_that_the_reader_refuses(key, text):
    with pytest.raises(ValueError, match=key.split(".")[0]):
        JobWithMetrics.model_validate(job_with(key, text, yaml.BaseLoader))
    assert not EDITOR.is_valid(job_with(key, text))
