"""The Sobolev-trained pricer: its error against training on prices alone, the cost of an update, and calibration.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.sobolev [accuracy published updates calibration smile]
"""

import json
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import torch

from tests.benchmarks.common import measure
from tests.support import local_volatility_cases as cases
from xva_cluster._cluster.collectives import SoloGroup
from xva_cluster._xva.calibration.sobolev.network import initial_parameters
from xva_cluster._xva.calibration.sobolev.pricer import Pricer, ValidationSet
from xva_cluster._xva.calibration.sobolev.settings import PUBLISHED, Box, Derivatives, SobolevTraining
from xva_cluster._xva.calibration.sobolev.training import Trainer

USUAL = SobolevTraining()
OPTIONS = cases.points([30, 91, 182, 365, 730, 1825], [-2.5, -1.5, -1, -0.5, 0, 0.5, 1, 1.25, 1.5])


def accuracy():
    reference = ValidationSet.of(Box(), tiles=8)
    for training in (replace(USUAL, samples=2048, updates=6000), replace(USUAL, samples=8192, updates=8000), USUAL):
        compare(training, reference)


def published():
    compare(replace(USUAL, samples=8192, updates=6000), ValidationSet.of(PUBLISHED, tiles=4))


def compare(training, reference):
    """On the same samples. Prices alone overfit, so they also get a shorter training."""
    box = reference.options.box
    started = time.process_time()
    trainer = Trainer(box, training, SoloGroup())
    print(f"{training.samples} samples in {time.process_time() - started:.1f} CPU s")
    start = initial_parameters(trainer.widths, 0)

    def show(name, parameters):
        errors = reference.errors(Pricer(box, training.hidden, parameters.numpy()))
        print(f"  {name}:", ", ".join(f"{key} {error:.4%}" for key, error in errors.items()), flush=True)

    show("the rough price", start)
    for method, count in (("tangent", training.updates), ("none", training.updates), ("none", training.updates // 4)):
        trainer.training = replace(training, derivatives=method, updates=count)
        started = time.process_time()
        *_, parameters = trainer.rounds(start)
        show(f"{method}, {count} updates in {time.process_time() - started:.1f} CPU s", parameters)


def updates():
    for box, hidden, batch in ((Box(), USUAL.hidden, USUAL.batch), (PUBLISHED, (56,) * 6, 1024)):
        training = replace(USUAL, samples=256, steps=8, hidden=hidden)
        trainer = Trainer(box, training, SoloGroup())
        rng = torch.Generator()
        seconds = {}
        point = initial_parameters(trainer.widths, 0)[None] + 0.01
        for method in get_args(Derivatives) * 25:  # in turns, so that the machine's load falls on all alike
            trainer.training = replace(training, derivatives=method)
            started = time.process_time()
            for _ in range(3):
                trainer.gradient(point, batch, rng)
            seconds.setdefault(method, []).append((time.process_time() - started) / 3)
        shown = ", ".join(f"{method} {np.median(own) * 1e3:.2f}" for method, own in seconds.items())
        print(f"CPU ms a gradient, {len(hidden)} layers, batch {batch}: {shown}")


def calibration():
    known = cases.quantlib_volatilities(cases.KNOWN, OPTIONS, 600)
    with tempfile.TemporaryDirectory() as root:
        pricer = calibrated(Path(root, "trained"), known, {}, 2)
        calibrated(Path(root, "reused"), known, {"pricer": str(pricer)}, 0)


def smile():
    box = {"moneyness": [0.3, 0.5, 0.7, 0.85, 0.93, 0.97, 1, 1.03, 1.07, 1.2, 1.6]}
    with tempfile.TemporaryDirectory() as root:
        calibrated(Path(root, "SSVI"), ssvi(OPTIONS), {"box": box, "training": {"samples": 8192, "updates": 4000}}, 0)


def calibrated(folder, quoted, spec, workers):
    """The pricer's file."""
    job = cases.write_fit(folder, cases.quote_table(OPTIONS, quoted), spec)
    cost = measure("calibrate", job, "--out", folder / "out", "--workers", workers)
    fit = json.loads((folder / "out/summary.json").read_text())["local_volatility"]["X"]
    errors = cases.quantlib_volatilities(cases.written_grid(folder / "out"), OPTIONS, 600) - quoted
    print(
        f"{folder.name}, {workers} workers, {cost['wall']:.1f} s, {cost['cpu']:.0f} CPU s: worst error "
        f"{fit['uncorrected_worst_error']:.3%}, and {fit['worst_error']:.3%} after {fit['corrections']} corrections; "
        f"by QuantLib {np.abs(errors).max():.3%}; updates {fit['pricer']['updates']}"
    )
    return folder / "out" / fit["pricer"]["file"]


def ssvi(options, rho=-0.7, eta=1.0):
    """An index's smile, which no grid gave (Gatheral and Jacquier 2014)."""
    days, strikes = np.array(options).T
    expiries = days / 365
    variance = (0.21 - 0.04 * np.exp(-2 * expiries)) ** 2 * expiries
    away = eta / np.sqrt(variance * (1 + variance)) * (np.log(strikes) - cases.log_forward(expiries))
    return np.sqrt(variance / 2 * (1 + rho * away + np.sqrt((away + rho) ** 2 + 1 - rho**2)) / expiries)


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {part.__name__: part for part in (accuracy, published, updates, calibration, smile)}
    for name in sys.argv[1:] or parts:
        parts[name]()
