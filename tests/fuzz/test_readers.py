"""A short, fixed run of the fuzzers. tests/benchmarks/fuzz.py runs them for longer."""

import os
import warnings
from collections import Counter

import pytest

from tests.fuzz import samples, verdict
from tests.fuzz.readers import READERS, fuzz
from tests.fuzz.verdict import Case, Hang, judge
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.metrics.registry import JobWithMetrics
from xva_cluster._xva.trades.products import PRODUCTS

EXAMPLES = {
    "csv": 35,
    "xlsx": 20,
    "parquet": 4,
    "fixings": 15,
    "tables": 25,
    "job": 25,
    "set": 25,
    "portfolio": 60,
    "netting": 15,
}
ONE_TRADE = samples.light_job() | {"trades.csv": samples.csv_bytes(samples.trade_rows([samples.TRADES["share"]]))}


@pytest.mark.parametrize("reader", READERS)
def test_every_input_gives_a_result_or_a_refusal(tmp_path, reader):
    counts = Counter()
    fuzz(reader, EXAMPLES[reader], 1, lambda case: counts.update([judge(case, tmp_path)]))
    assert counts["result"] and counts["refusal"], counts


def test_the_samples_are_sound(tmp_path):
    table = samples.csv_bytes(samples.trade_rows(samples.TRADES.values()))
    portfolio = b"<Portfolio>" + b"".join(samples.ore_trades()) + b"</Portfolio>"
    cases = [
        samples.light_job(fixings="f.csv") | {"trades.csv": table, "f.csv": samples.csv_bytes(samples.FIXINGS)},
        samples.light_job(trades="portfolio.xml") | {"portfolio.xml": portfolio},
        *(files | {"job.yaml": samples.yaml_bytes(job)} for job, files in samples.jobs().values()),
    ]
    assert [judge(Case(files), tmp_path) for files in cases] == ["result"] * len(cases)


def test_the_samples_hold_every_product_and_every_block_of_a_job():
    assert {own["product"] for own in samples.TRADES.values()} == set(PRODUCTS)
    assert {key for job, _ in samples.jobs().values() for key in job} == set(JobWithMetrics.model_fields)


def _crashes(loaded):
    raise KeyError("currency")


def _names_no_file(loaded):
    raise InputError("invalid input")


def _hangs(loaded):
    while True:
        pass


@pytest.mark.parametrize(
    ("flaw", "error", "message"),
    [
        (_crashes, KeyError, "currency"),
        (_names_no_file, AssertionError, "names no file"),
        (_hangs, Hang, "no answer"),
        (lambda loaded: warnings.warn("overflow", stacklevel=1), AssertionError, "a warning"),
        (lambda loaded: os.write(2, b"panicked"), AssertionError, "standard error"),
        (lambda loaded: loaded.trades.checked.npv.fill(float("nan")), AssertionError, "not finite"),
    ],
)
def test_a_flawed_reader_is_caught(tmp_path, monkeypatch, flaw, error, message):
    def flawed(*arguments):
        flaw(loaded := load_job(*arguments))
        return loaded

    monkeypatch.setattr(verdict, "load_job", flawed)
    if error is Hang:
        monkeypatch.setattr(verdict, "MOST_SECONDS", 0.2)
    with pytest.raises(error, match=message):
        judge(Case(ONE_TRADE), tmp_path)


def test_a_lost_trade_is_caught(tmp_path):
    with pytest.raises(AssertionError, match="a trade is lost"):
        judge(Case(ONE_TRADE, trades=2), tmp_path)
