"""The examples in docs/extending, added to a copy of the package as those pages say, against closed forms."""

import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from scipy.stats import norm

import xva_cluster
from tests.support.jobs import write_job
from tests.support.manual import copy_package
from tests.support.shared import ROOT
from xva_cluster import InputError
from xva_cluster._jobs.config.schema import models
from xva_cluster._jobs.config.schema.market import ENTRY_TYPES
from xva_cluster._jobs.config.schema.models.cir import CirSpec
from xva_cluster._jobs.loading import load_job
from xva_cluster._xva.trades import products

PAGES = [ROOT / "docs" / "extending" / name for name in ("product.md", "model.md")]
TIMES = np.arange(7) / 4
NOTIONAL = 1e6
PRICE = 9e5
START = 2
MATURITY = 7
MARKET = {
    "market.rates.EUR.zero_rates": 0.02,
    "market.rates.EUR.volatility": 0.01,
    "market.credit.ACME.recovery": 0.4,
    "market.credit.ACME.intensity": 0.05,
    "market.credit.ACME.volatility": 0.3,
}


def follow(page, root):
    """Each block belongs in the file that the paragraph before it names last."""
    for paragraph, language, code in re.findall(r"((?:.+\n)+)\n```(\w+)\n((?s:.*?))```", page.read_text()):
        path = re.findall(r"`([\w/]+\.\w+)`", paragraph)[-1]
        file = root / re.sub(r"^(xva|jobs)/", r"xva_cluster/_\1/", path)  # where the package has those folders
        if language == "diff":
            before, after = (re.sub(r"(?m)^.", "", text) for text in (re.sub(r"(?m)^\+.*\n", "", code), code))
            assert file.read_text().count(before) == 1
            file.write_text(file.read_text().replace(before, after))
        else:
            assert not file.exists()
            file.write_text(code)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("extended")
    copy_package(root)
    for page in PAGES:
        follow(page, root)
    script = "import xva_cluster; xva_cluster.run_job('job.yaml', 'run', workers=0)"
    subprocess.run([sys.executable, "-c", script], cwd=root, check=True)
    return xva_cluster.open_run(root / "run")


def legs(rate):
    return NOTIONAL * np.exp(-rate * MATURITY), PRICE * np.exp(-rate * START)


def exposure(rate, volatility):
    """Margrabe's formula: under Ho-Lee, the ratio of two bonds has `volatility` times the gap of their maturities."""
    bond, price = legs(rate)
    deviation = volatility * (MATURITY - START) * np.sqrt(TIMES[1:])
    above = np.log(bond / price) / deviation + deviation / 2
    return bond * norm.cdf(above) - price * norm.cdf(above - deviation)


def cva(rate, rate_volatility, recovery, intensity, volatility):
    speed = volatility / np.sqrt(2)
    survival = np.exp(-intensity * np.tanh(speed * TIMES) / speed)
    return (1 - recovery) * exposure(rate, rate_volatility) @ -np.diff(survival)


def assert_close(found, error, expected, precision):
    """The error must be small enough for the comparison to mean something."""
    assert np.all(np.abs(found - expected) <= 4 * error)
    assert np.all(error < precision * np.abs(expected))


def test_value_exposure_and_cva(run):
    assert run.table("npv")["npv"].item() == pytest.approx(np.subtract(*legs(0.02)), rel=1e-12)
    profile = run.table("exposure").query("netting_set == 'ACME' and time > 0")
    found = run.summary["portfolio"]["cva"]
    assert_close(profile["epe"], profile["epe_stderr"], exposure(0.02, 0.01), 0.01)
    assert_close(found["value"], found["stderr"], cva(*MARKET.values()), 0.01)


def test_a_scenario_finds_the_new_numbers_by_their_kinds(run):
    found = run.summary["scenarios"]["stress"]["portfolio"]
    assert found["npv"]["value"] == pytest.approx(np.subtract(*legs(0.025)), rel=1e-12)
    assert_close(found["cva"]["value"], found["cva"]["stderr"], cva(0.025, 0.015, 0.4, 0.05 + 0.012 / 0.6, 0.3), 0.01)


def test_every_new_number_is_bumped(run):
    found = run.table("sensitivities").set_index("parameter")
    assert list(found.index) == list(MARKET)
    for key, value in MARKET.items():
        up, down = (cva(*(MARKET | {key: value + step}).values()) for step in (1e-6, -1e-6))
        precision = 0.2 if key == "market.credit.ACME.volatility" else 0.02  # which CVA barely depends on
        assert_close(found["value"][key], found["stderr"][key], (up - down) / 2e-6, precision)


@pytest.mark.parametrize("registry", [models, products])
def test_every_module_is_registered(registry):
    assert sorted(registry._MODULES) == sorted(file.stem for file in Path(registry.__file__).parent.glob("[!_]*.py"))


def test_no_two_modules_give_a_product_one_name():
    assert sum(len(getattr(products, module).PRODUCTS) for module in products._MODULES) == len(products.PRODUCTS)


@pytest.mark.parametrize("entry", [entry for types in ENTRY_TYPES.values() for entry in types])
def test_an_entry_lists_all_its_numbers(entry):
    def is_numeric(kind):
        fields = [field.annotation for field in getattr(kind, "model_fields", {}).values()]
        return kind is float or any(map(is_numeric, [*get_args(kind), *fields]))

    assert set(entry.numbers) == {name for name, field in entry.model_fields.items() if is_numeric(field.annotation)}


def test_taylor_refuses_a_process_whose_start_it_cannot_find(tmp_path, monkeypatch):
    job = write_job(tmp_path, metrics=["risk"], risk={"proxies": ["network", "taylor"], "horizons": ["6M"]})
    load_job(job)
    monkeypatch.setattr(CirSpec, "numbers", {key: kind for key, kind in CirSpec.numbers.items() if key != "intensity"})
    with pytest.raises(InputError, match="taylor has no delta to the cir model of A"):
        load_job(job)


@pytest.mark.parametrize(
    ("product", "expected"), [("swap", "not a product with a choice"), ("custom", "only gaussian_process can value")]
)
def test_a_product_says_how_it_may_be_valued(tmp_path, product, expected):
    with pytest.raises(InputError, match=f"valuation.products.{product}: {expected}"):
        load_job(write_job(tmp_path, valuation__products={product: "regression"}))
