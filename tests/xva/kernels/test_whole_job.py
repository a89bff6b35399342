"""Every stage's array code on the device path: both margins, options, allocation, shocks and the whole stack."""

import numpy as np
import pytest
import torch

from tests.support import fake_cupy
from tests.support.jobs import HEADER, JOB, SWAPS, write_job
from xva_cluster import run_job
from xva_cluster._cluster.worker import Worker

RULES = pytest.mark.parametrize("rule", ["end_of_step", "accurate"])


@RULES
def test_a_job_on_the_device_path_matches_the_cpu(cupy, tmp_path, monkeypatch, no_report, rule):
    rows = [f"{swap},,,," for swap in SWAPS] + [f"{SWAPS[0].replace('A1', 'O')},swaption,2025-02-03,long,physical"]
    job = write_job(
        tmp_path,
        rows,
        HEADER + ",product,expiry,position,settlement",
        metrics=["dva", "fca", "kva", "allocation", "basel"],
        simulation={"paths": 300, "step": "6M", "steps": 4, "rule": rule},
        funding={"borrow_spread": 0.01},
        training={"learner": "linear"},
        netting_sets={
            "B": {"csa": {"threshold_receive": 5000, "mta_pay": 100, "initial_margin": {"threshold": 10000}}}
        },
        margin={"compare": ["schedule", "johnson_percentiles"], "inner": 100},
        validation={"twin": {"times": [1], "inner": 4}, "margin": {"inner": 100}},
        market__credit__S=JOB["market"]["credit"]["A"] | {"recovery": None, "members": ["A", "B"]},
    )
    on_cpu = run_job(job, tmp_path / "cpu", workers=0)
    monkeypatch.setattr("xva_cluster._cluster.pool.Worker", lambda has_gpu: Worker(has_gpu=True))
    if cupy is fake_cupy:
        monkeypatch.setattr(torch, "from_dlpack", lambda array: torch.from_numpy(array._memory))
    on_device = run_job(job, tmp_path / "device", workers=0)
    for metric, figure in on_cpu.summary["portfolio"].items():
        assert on_device.summary["portfolio"][metric]["value"] == pytest.approx(figure["value"], rel=0.02), metric
    for table, column in (("allocation", "cva"), ("exposure", "epe")):
        np.testing.assert_allclose(on_device.table(table)[column], on_cpu.table(table)[column], rtol=1e-3, atol=0.1)
    assert not on_device.paths()["fx"].equals(on_cpu.paths()["fx"])  # the back ends round differently


@RULES
def test_bumps_on_the_device_path_match_the_cpu(cupy, tmp_path, monkeypatch, no_report, rule):
    job = write_job(
        tmp_path,
        metrics=["sensitivities"],
        pathwise=False,
        first_to_default=True,
        sensitivities={"parameters": ["market.rates.*.zero_rates", "market.fx.USD.spot", "market.credit.*.spread"]},
        simulation={"paths": 512, "step": "6M", "steps": 3, "rule": rule},
        netting_sets={"B": {"csa": {"threshold_receive": 5000}}},
    )
    on_cpu = run_job(job, tmp_path / "cpu", workers=0).table("sensitivities")
    monkeypatch.setattr("xva_cluster._cluster.pool.Worker", lambda has_gpu: Worker(has_gpu=True))
    on_device = run_job(job, tmp_path / "device", workers=0).table("sensitivities")
    np.testing.assert_allclose(on_device["value"], on_cpu["value"], rtol=2e-3)
    assert not on_device["value"].equals(on_cpu["value"])
