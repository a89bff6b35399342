"""A client of Ray's Jobs API, which submits a command with its files and follows it."""

import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from .environment import environment
from .errors import ClusterError, TokenRefused
from .redaction import redacted

_PREFIX = "xva-"
_POLL_SECONDS = 1.0


@dataclass(frozen=True)
class Submission:
    """A submitted job, as the cluster last reported it."""

    id: str
    state: str  # PENDING, RUNNING, SUCCEEDED, FAILED or STOPPED
    has_ended: bool
    started: datetime | None
    labels: dict[str, str]


class JobClient:
    """A connection to the cluster's dashboard at `address`. A request that fails raises `ClusterError`."""

    def __init__(self, address: str) -> None:
        url = urlsplit(address)
        if url.scheme not in ("http", "https") or not url.hostname or "@" in address or url.query:
            raise ClusterError(
                "the address must be the dashboard's, such as http://127.0.0.1:8265, with no credentials"
            )
        from ray.job_submission import JobSubmissionClient

        self._address = address
        for logger in ("ray", "ray.dashboard.modules.dashboard_sdk"):  # the second sets its own level
            logging.getLogger(logger).setLevel(logging.ERROR)
        # Ray would let these variables overrule the address, and send the job and the token elsewhere.
        with self._translating_errors(), environment({"RAY_ADDRESS": None, "RAY_API_SERVER_ADDRESS": None}):
            self._client = JobSubmissionClient(address)

    def submit(self, command: str, folder: Path, labels: dict[str, str]) -> str:
        """Run a shell command in a copy of `folder`, and return its id. Each id is new, as Ray never reuses one."""
        name = f"{_PREFIX}{uuid.uuid4().hex[:10]}"
        with self._translating_errors():
            return self._client.submit_job(
                entrypoint=command, runtime_env={"working_dir": str(folder)}, metadata=labels, submission_id=name
            )

    def describe(self, name: str) -> Submission:
        with self._translating_errors(name):
            return _submission(self._client.get_job_info(name))

    def submissions(self) -> list[Submission]:
        """Return the jobs that were submitted by this program, oldest first."""
        with self._translating_errors():
            jobs = [job for job in self._client.list_jobs() if (job.submission_id or "").startswith(_PREFIX)]
        return [_submission(job) for job in sorted(jobs, key=lambda job: job.start_time or 0)]

    def logs(self, name: str) -> str:
        with self._translating_errors(name):
            return redacted(self._client.get_job_logs(name))

    def follow(self, name: str) -> Iterator[str]:
        """Yield the log's lines as they come, until the job ends."""
        shown = 0
        while True:
            has_ended = self.describe(name).has_ended
            lines = self.logs(name).splitlines(keepends=True)
            complete = [line for line in lines[shown:] if has_ended or line.endswith("\n")]
            yield from (line.rstrip("\n") for line in complete)
            shown += len(complete)
            if has_ended:
                return
            time.sleep(_POLL_SECONDS)

    def cancel(self, name: str) -> Submission:
        """Stop the job, wait until it has ended, and return its final state."""
        with self._translating_errors(name):
            self._client.stop_job(name)
        while not (submission := self.describe(name)).has_ended:
            time.sleep(_POLL_SECONDS / 4)
        return submission

    @contextmanager
    def _translating_errors(self, name: str = "") -> Iterator[None]:
        """Turn the errors of a request, which may be about job `name`, into a `ClusterError` without secrets."""
        from ray.exceptions import AuthenticationError

        try:
            yield
        except (AuthenticationError, RuntimeError, OSError, ValueError) as error:
            text = redacted(str(error))
            if isinstance(error, AuthenticationError) or "status code 401" in text or "status code 403" in text:
                raise TokenRefused(self._address) from None
            if name and "status code 404" in text:
                raise ClusterError(
                    f"there is no job {name!r} at {self._address}; `xva list` shows those there"
                ) from None
            raise ClusterError(f"the request to {self._address} failed: {text}") from None


def _submission(job: Any) -> Submission:
    started = datetime.fromtimestamp(job.start_time / 1000) if job.start_time else None
    return Submission(job.submission_id, job.status.value, job.status.is_terminal(), started, job.metadata or {})
