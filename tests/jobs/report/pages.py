"""Finished runs written directly, and their pages parsed."""

import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd

from xva_cluster._jobs.report.page import write_report
from xva_cluster._jobs.runs.folder import FORMAT, RunFolder
from xva_cluster._jobs.runs.tables import write_table

FAN = {"mean": 1, "q01": 0.1, "q05": 0.2, "q25": 0.5, "q50": 0.9, "q75": 1.5, "q95": 2, "q99": 3}
ODD = "<b>[red]2008"


def figure(value, stderr=0.0, **more):
    return {"value": value, "stderr": stderr, **more}


def moved(base, change, stderr=0.0):
    return figure(base + change, 10 * stderr, change=change, change_stderr=stderr)


def make_run(root, names=("A", "B"), learned=("cva",), methods=("twin",), days=(0, 900, 1800), scale=1e6, **changes):
    """A finished run in which each name is larger than the one before."""
    folder = RunFolder(root)
    as_of = changes.get("as_of", "2026-06-30")
    grid = [{"time": day / 365, "date": str(np.datetime64(as_of) + day) if as_of else ""} for day in days]
    sizes = {name: scale * (k + 1) for k, name in enumerate(names)}

    def rows(shape, size, **labels):
        return [labels | when | {column: size * factor for column, factor in shape.items()} for when in grid]

    exposure = {"epe": 1, "ene": 0.5, "ee": 1.1, "pfe": 3}
    tables = {
        "exposure": [row for name, size in sizes.items() for row in rows(exposure, size, netting_set=name)],
        "profiles": rows(FAN, scale, metric="exposure", counterparty=""),
        "validation": [],
    }
    for metric in learned:
        for name, size in ({"": scale} | sizes).items():
            tables["profiles"] += rows(FAN, size, metric=metric, counterparty=name)
            for method in methods:
                errors = {"rmse": 0.02, "rmse_upper": 0.03, "norm": 1}
                tables["validation"] += rows(errors, size, method=method, metric=metric, counterparty=name)[1:]
    parties = {name: {"npv": figure(-size), "cva": figure(size / 10, size / 1e3)} for name, size in sizes.items()}
    summary = {
        "base_currency": "EUR",
        "as_of": as_of,
        "size": {"trades": 1, "currencies": 2, "paths": 4096, "steps": len(days) - 1, "horizon": days[-1] / 365},
        "portfolio": {"npv": figure(-5e6), "cva": figure(123456.7, 890.1)},
        "counterparties": parties,
        "netting_sets": parties,
        "notes": [],
        "devices": ["cpu", "cpu"],
        "training": {"mode": "hogwild", "workers": []},
        "timings": {"simulate": {"wall": 1.5, "cpu": 2.75}, "learn": {"wall": 2.0, "cpu": 4.0}},
    }
    manifest = {
        "format": FORMAT,
        "job": {"exposure": {"pfe_level": 0.975}},
        "inputs": {},
        "versions": {"numpy": "2.0.1"},
    }
    for name, table in tables.items():
        if table:
            write_table(folder.table_file(name), pd.DataFrame(table))
    folder.write_summary(summary | changes)
    (root / "manifest.json").write_text(json.dumps(manifest))
    return folder


def scenario(cva, npv, shocks=(), **more):
    parties = {
        name: {"npv": moved(1e6, npv * k), "cva": moved(1e5, cva * k, cva and 10.0)} for k, name in enumerate("ZAB")
    }
    portfolio = {"npv": moved(-5e6, npv), "cva": moved(1e5, cva, cva and 40.0)} | more
    return {"shocks": list(shocks), "portfolio": portfolio, "counterparties": parties, "netting_sets": parties}


def make_stressed_run(root):
    scenarios = {
        "up": scenario(25_000.0, 1e6, ["market.rates.*.zero_rates +0.01 (10 keys)"]),
        ODD: scenario(-5_000.0, 0.0, default_loss=figure(7e5)),
        "007": scenario(0.0, 0.0),
    }
    folder = make_run(root, learned=(), scenarios=scenarios)
    grid = pd.read_csv(folder.table_file("profiles").path)[["time", "date"]]
    shifts = dict(zip(scenarios, (2e6, -5e5, 0), strict=True))
    rows = [grid.assign(scenario=name, mean=1e6 + by, change=by, q95=2e6 + by) for name, by in shifts.items()]
    write_table(folder.table_file("scenario_profiles"), pd.concat(rows))
    return folder


def make_what_if(root):
    parties = {
        "A": {"npv": moved(1e6, 2e5), "cva": moved(5e4, -1_000.0, 20.0)},
        "<NEW>": {"npv": moved(0, -3e5), "cva": moved(0, 4_000.0, 30.0)},
        "IDLE": {"npv": figure(7e5), "cva": figure(9e4, 500.0)},
    }
    touched = ["A", "<NEW>"]
    asked = {"base": "<i>runs/monday", "trades": 2, "counterparties": touched, "netting_sets": touched}
    folder = make_run(
        root,
        names=touched,
        learned=(),
        portfolio={"npv": moved(1.7e6, -1e5), "cva": moved(1.4e5, 3_000.0, 35.0), "kva": moved(2e5, 900.0, 50.0)},
        counterparties=parties,
        netting_sets=parties,
        what_if=asked | {"ftp": figure(3_900.0, 70.0), "ftp_metrics": ["cva", "kva"]},
    )
    folder.table_file("profiles").unlink()
    exposure = pd.read_csv(folder.table_file("exposure").path)
    before = exposure[["epe", "ene", "ee", "pfe"]].mul(exposure["netting_set"].map({"A": 0.5, "<NEW>": 0}), axis=0)
    write_table(folder.table_file("exposure"), exposure.join(before.add_prefix("base_")))
    write_table(folder.table_file("npv"), pd.DataFrame({"trade_id": ["001", "=T2"], "npv": [2e5, -3e5]}))
    return folder


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        write_report(folder)
        self.source = folder.report_file.read_bytes().decode()
        self.tags = []
        self.pieces = []
        self.feed(self.source)
        self.text = " ".join(" ".join(text for _, text in self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        if text.strip() and self.tags[-1][0] not in ("style", "script"):
            self.pieces.append((self.tags[-1], text))

    def texts(self, tag, **attributes):
        return [text for (name, own), text in self.pieces if name == tag and attributes.items() <= own.items()]

    def count(self, tag):
        return sum(name == tag for name, _ in self.tags)

    @property
    def captions(self):
        return self.texts("b", **{"class": "name"})

    def heights(self, chart):
        """Each line or band of a chart as the heights of its points, in steps of the grid."""
        svg = re.findall(r'<svg class="chart".*?</g></svg>', self.source)[chart]
        ticks = {label: float(y) for y, label in re.findall(r'y="([\d.]+)%" dy=".35em">(.*?)<', svg)}
        grid = list(ticks.values())
        percent = int(re.search(r'viewBox="0 0 \d+ (\d+)', svg)[1]) / 100
        moves = [np.array(re.findall(r"-?\d+", path), dtype=int)[1::2] for path in re.findall(r'd="m(.*?)"', svg)]
        return [(ticks["0"] - own.cumsum() / percent) / (grid[0] - grid[1]) for own in moves]
