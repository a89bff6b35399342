import pytest


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """As in a worker. More threads only slow tensors this small."""
    import torch

    torch.set_num_threads(1)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the charts takes longer than a small run."""
    monkeypatch.setattr("xva_cluster._jobs.report.page.write_report", lambda folder: None)
