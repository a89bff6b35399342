import pytest

from tests.support.testbed import NEEDS, is_isolated
from tests.support.testbed_runs import write_testbed_job
from xva_cluster import run_job


@pytest.fixture(scope="session", autouse=True)
def _isolated():
    if not is_isolated():
        pytest.skip(NEEDS)


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    return write_testbed_job(tmp_path_factory.mktemp("job"))


@pytest.fixture(scope="session")
def reference(job):
    """The job, undisturbed and in this process."""
    return run_job(job, job.parent / "reference", workers=0)
