"""The sound inputs that the fuzzers start from."""

import csv
import io
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import yaml

_ROOT = Path(__file__).parents[2]
_DATA = _ROOT / "tests/fuzz/data"
_ORE = _ROOT / "tests/data/ore"
_EXAMPLES = ("starter", "margin", "options", "risk", "stress")


def _text_values(path):
    return yaml.load(path.read_bytes(), yaml.BaseLoader)


TRADES = {name: {"counterparty": "A"} | own for name, own in _text_values(_DATA / "trades.yaml").items()}
FIXINGS = list(csv.reader((_DATA / "fixings.csv").read_text().splitlines()))
JOB_TABLES = {
    "curves.csv": [["curve", "tenor", "zero_rate"], ["EUR", "1Y", "2%"], ["USD", "1Y", "4%"], ["USD", "5Y", "3.8%"]],
    "spots.csv": [["name", "spot", "volatility"], ["EURUSD", "1.1", "8%"]],
    "credit.csv": [["name", "recovery", "1Y", "5Y"], ["A", "40%", "60bp", "90bp"]],
    "csas.csv": [["counterparty", "threshold", "mta_pay", "mpor_flows"], ["A", "1m", "50000", "unpaid"]],
}
NETTING = (_ORE / "csa/netting.xml").read_bytes()


def trade_rows(trades):
    """The header and a row for each trade. An id starts with `ID_`, so that it can be found in a damaged file."""
    trades = [{"trade_id": f"ID_{k}"} | own for k, own in enumerate(trades)]
    header = list(dict.fromkeys(column for own in trades for column in own))
    return [header, *([own.get(column, "") for column in header] for own in trades)]


def csv_bytes(rows, delimiter=",", encoding="utf-8"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue().encode(encoding, "replace")


def yaml_bytes(data, flow_style=None):
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(data, Dumper=dumper, sort_keys=False, default_flow_style=flow_style, encoding="utf-8")


def light_job(**keys):
    """The files of a job that does little but read its trades, all but the trades themselves."""
    return {"job.yaml": yaml_bytes(_light_settings() | keys), "pricers.txt": (_DATA / "pricers.txt").read_bytes()}


@cache
def _light_settings():
    return _text_values(_DATA / "job.yaml")


@cache
def jobs():
    """By name, a job's settings and its other files."""
    found = {}
    for name in _EXAMPLES:
        job = _text_values(_ROOT / "configs" / name / "job.yaml")
        trades = (_ROOT / "configs" / name / job["trades"]).read_bytes()
        found[name] = job | {"trades": "trades.csv"}, {"trades.csv": trades}
    files = {name: (_DATA / name).read_bytes() for name in ("fixings.csv", "pricers.txt")}
    files |= {"trades.csv": csv_bytes(trade_rows([TRADES["seasoned"], TRADES["put"]])), "netting.xml": NETTING}
    found["full"] = _text_values(_DATA / "full_job.yaml"), files
    found["hedge"] = _text_values(_DATA / "hedge_job.yaml"), {"trades.csv": csv_bytes(trade_rows([TRADES["undated"]]))}
    found["tables"] = _text_values(_DATA / "tables_job.yaml"), tabled_files()
    return found


def tabled_files():
    files = {name: csv_bytes(rows) for name, rows in JOB_TABLES.items()}
    return files | {"trades.csv": csv_bytes(trade_rows([TRADES["undated"]]))}


@cache
def ore_trades():
    """The XML of each."""
    roots = [ElementTree.parse(_ORE / name / "portfolio.xml").getroot() for name in ("features", "single_swap")]
    trades = [ElementTree.tostring(trade) for root in roots for trade in root]
    (swaption,) = (own for own in trades if b"payer_swaption" in own)
    later = b"<ExerciseDate>2027-03-29</ExerciseDate></ExerciseDates>"
    bermudan = swaption.replace(b"payer_", b"bermudan_").replace(b"European", b"Bermudan")
    return [*trades, bermudan.replace(b"</ExerciseDates>", later)]
