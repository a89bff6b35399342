"""Sets environment variables for a while. Ray takes its settings from them, but they belong to the user's program."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

# Keep the terminal quiet when actors are stopped with calls in flight, and on SIGTERM.
QUIET_RAY = {"RAY_IGNORE_UNHANDLED_ERRORS": "1", "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1"}


@contextmanager
def environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables, or unset those given as `None`. Afterwards undo that, and what Ray set itself."""

    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = dict(os.environ)
    apply(changes)
    try:
        yield
    finally:
        apply(dict.fromkeys(os.environ) | before)
