import pytest


@pytest.fixture
def no_report(monkeypatch):
    """Drawing the charts takes longer than a small run."""
    monkeypatch.setattr("xva_cluster._jobs.report.page.write_report", lambda folder: None)
