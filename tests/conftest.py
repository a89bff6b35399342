import os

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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    return report if item.get_closest_marker("gpu") else _skip_as_failure_in_ci(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skip_as_failure_in_ci((yield))


def _skip_as_failure_in_ci(report):
    """CI has all that the tests need except a GPU, so a skip there means that a check has silently stopped."""
    if os.environ.get("CI") and report.skipped and not hasattr(report, "wasxfail"):
        path, line, reason = report.longrepr
        report.outcome = "failed"
        report.longrepr = f"{path}:{line}: only tests marked `gpu` may skip in CI. {reason}"
    return report
