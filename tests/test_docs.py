"""The manual against the code: its links resolve, its reference is complete, and its examples load."""

import ast
import re
import shlex
from pathlib import Path
from typing import get_args

import pytest
import yaml
from pydantic import BaseModel
from typer.main import get_command

from tests.support.manual import FENCE, examples
from tests.support.shared import ROOT
from xva_cluster._jobs.calibrate.schema import CalibrationKeys
from xva_cluster._jobs.cli import app
from xva_cluster._jobs.config.trades.words import KNOWN_COLUMNS
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.metrics.registry import JobWithMetrics
from xva_cluster._xva.trades.products import PRODUCTS

DOCS = ROOT / "docs"
STARTER = ROOT / "configs" / "starter" / "job.yaml"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
COMMANDS = get_command(app).commands


def name_of(page):
    return str(page.relative_to(ROOT))


def prose(page):
    return FENCE.sub("", page.read_text())


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [target.partition("#")[::2] for target in targets if "://" not in target]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def code_words(text):
    """The names in code blocks and between backticks."""
    code = [block for _, block in FENCE.findall(text)] + re.findall(r"`([^`]+)`", FENCE.sub("", text))
    return set(re.findall(r"\w+", " ".join(code)))


def job_keys(annotation, path=()):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield (*path, name)
            yield from job_keys(field.annotation, (*path, name))
    for argument in get_args(annotation):
        yield from job_keys(argument, path)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    broken = []
    for file, anchor in links(page):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def definitions(node, prefix=""):
    """Yield the dotted name of each function and class."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.ClassDef):
            yield prefix + child.name
            yield from definitions(child, f"{prefix}{child.name}.")


def test_every_equation_names_a_function_that_exists():
    cited = re.findall(r"`([\w/]+\.py): ([\w.]+)`", (DOCS / "methods" / "equations.md").read_text())
    assert len(cited) > 150
    defined = {file: set(definitions(ast.parse((ROOT / file).read_text()))) for file, _ in cited}
    assert [(file, name) for file, name in cited if name not in defined[file]] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_source_paths_exist(page):
    paths = re.findall(r"`((?:src|xva|jobs|cluster|tests|configs|infra)/[\w/.]+)[`:]", prose(page))
    # The guides to extending name the files that their reader will write.
    to_be_written = {"limit_use.py", "ho_lee.py", "driftless.py", "bond_forward.py"}
    assert [path for path in paths if not (ROOT / path).exists() and Path(path).name not in to_be_written] == []


def test_the_index_lists_every_page():
    listed = {(DOCS / file).resolve() for file, _ in links(DOCS / "README.md")}
    assert [name_of(page) for page in PAGES if page.name != "README.md" and page.resolve() not in listed] == []


def test_every_job_key_is_in_a_section_that_names_its_block():
    pages = (page.read_text() for page in (DOCS / "reference").glob("*.md"))
    sections = [code_words(section) for text in pages for section in text.split("\n## ")]
    keys = {*job_keys(JobWithMetrics), *job_keys(CalibrationKeys)}
    assert ("netting_sets", "csa", "initial_margin", "posted_level") in keys
    # A calibration's swaps share their conventions with the market's curves.
    keys = {key for key in keys if key[:3] != ("calibration", "rates", "quote_conventions") or len(key) == 3}
    keys = {key[1:] if key[:2] == ("calibration", "input") else key for key in keys}
    assert sorted(".".join(key) for key in keys if not any({key[0], key[-1]} <= words for words in sections)) == []


def test_every_product_and_column_is_in_the_reference():
    words = code_words((DOCS / "reference" / "trades.md").read_text())
    terms = {name if name in words else re.sub("^(fixed|float|receive|pay)_", "", name) for name in KNOWN_COLUMNS}
    assert {*PRODUCTS, *terms} - words == set()


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_and_option_is_in_the_reference(name):
    text = (DOCS / "reference" / "commands.md").read_text()
    options = {option for own in COMMANDS[name].params for option in own.opts if option.startswith("-")}
    assert f"`xva {name}" in text
    assert options - set(re.findall(r"`(-[\w-]+)", text)) == set()


def test_commands_parse():
    lines = re.findall(r"^xva (\w.*)", "".join(text for page in PAGES for text in examples(page, "sh")), re.M)
    assert lines
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        COMMANDS[name].make_context(name, arguments)


def yaml_examples(pages, is_wanted=bool):
    found = [
        (page, text) for page in sorted(pages) for text in examples(page, "yaml") if is_wanted(yaml.safe_load(text))
    ]
    assert found
    return [pytest.param(text, id=f"{name_of(page)}: {text.splitlines()[0]}") for page, text in found]


def has_whole_market(keys):
    return {"rates", "credit"} <= set(keys.get("market", ()))


@pytest.mark.parametrize("text", yaml_examples(set(PAGES) - set(DOCS.glob("extending/*")), has_whole_market))
def test_complete_jobs_and_markets_load(text, tmp_path):
    job = yaml.safe_load(text)
    if set(job) == {"market"}:
        text += "as_of: 2026-06-30\nbase_currency: EUR\ntrades: trades.csv\n"
        job = yaml.safe_load(text)
    name = next(name for name in job["market"]["credit"] if name != job.get("bank"))
    (tmp_path / "job.yaml").write_text(text)
    (tmp_path / job["trades"]).write_text(
        "trade_id,counterparty,product,receive_currency,receive_rate,notional,start,maturity,frequency\n"
        f"T1,{name},legs,{job['base_currency']},2%,1000000,1M,5Y,1Y\n"
    )
    assert len(load_job(tmp_path / "job.yaml").trades.ids) == 1


@pytest.mark.parametrize("text", yaml_examples([DOCS / "quick-start.md", DOCS / "reference" / "analyses.md"]))
def test_analyses_load_on_the_starter_job(text):
    blocks = {"market.correlations": []} | yaml.safe_load(text)  # wrong_way brings its own
    load_job(STARTER, [f"{key}={yaml.safe_dump(value)}" for key, value in blocks.items()])


@pytest.mark.parametrize("text", examples(DOCS / "quick-start.md", "csv"), ids=["own", "new"])
def test_the_quick_starts_trades_load(text, tmp_path):
    (tmp_path / "trades.csv").write_text(text)
    assert len(load_job(STARTER, [f"trades={tmp_path / 'trades.csv'}"]).trades.ids) == len(text.splitlines()) - 1
