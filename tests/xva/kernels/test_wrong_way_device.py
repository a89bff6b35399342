"""The shifted hazards and the drift method's array code on the device path."""

import numpy as np

from tests.support.wrong_way_cases import effects, mixed_job
from xva_cluster._cluster.worker import Worker


def test_wrong_way_risk_on_the_device_path_matches_the_cpu(cupy, tmp_path, monkeypatch, no_report):
    changes = {"simulation": {"paths": 300, "horizon": 3, "steps": 3, "antithetic": True}}
    on_cpu = effects(mixed_job(tmp_path / "cpu", **changes))
    monkeypatch.setattr("xva_cluster._cluster.pool.Worker", lambda has_gpu: Worker(has_gpu=True))
    on_device = effects(mixed_job(tmp_path / "device", **changes))
    np.testing.assert_allclose(on_device["effect"], on_cpu["effect"], rtol=1e-3, atol=1e-4)
    assert not on_device["effect"].equals(on_cpu["effect"])
