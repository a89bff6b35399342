"""The errors that a job raises."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from xva_cluster._cluster.errors import ClaimError, ClusterError, StorageUnavailable, StoreError, WorkerError
from xva_cluster._cluster.redaction import redacted
from xva_cluster._xva.errors import DeviceError

MOST_SHOWN = 50


class InputError(ValueError):
    """The input is bad. Each problem names the file, the row or key, the cause and the fix."""

    def __init__(self, *problems: str, advice: str = "") -> None:
        super().__init__(*problems)
        self.problems = problems
        self._advice = advice  # one fix that would settle several of the problems

    def __str__(self) -> str:
        lines = list(self.problems[:MOST_SHOWN])
        if len(self.problems) > MOST_SHOWN:
            lines.append(f"... and {len(self.problems) - MOST_SHOWN} more problems")
        return "\n".join([*lines, self._advice] if self._advice else lines)


class RunError(RuntimeError):
    """The input was accepted, but the work failed: a fit, a worker, a device, the cluster or the storage."""


class FitError(RunError):
    """A regression diverged. The message names the metric and the date."""


class CalibrationError(RunError):
    """A calibration gave no market that can be trusted. Each line of the message names a cause."""


@contextmanager
def explaining_failures() -> Iterator[None]:
    """Turn the lower layers' failures into a `RunError` that says what to do next."""
    try:
        yield
    except StoreError as error:
        raise RunError(redacted(f"{error}; repeat the `xva run` command to recompute it")) from error
    except (WorkerError, StorageUnavailable) as error:
        raise RunError(redacted(f"{error}. What was finished is kept; repeat the command to resume")) from error
    except (DeviceError, ClusterError, ClaimError) as error:
        raise RunError(redacted(str(error))) from error
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError("the disk is full. Free some space and repeat the command to resume") from error
        raise RunError(redacted(str(error))) from error
