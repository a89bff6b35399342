"""Joins a Ray cluster that is already running."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from .environment import QUIET_RAY, environment
from .errors import ClusterError, TokenRefused
from .redaction import redacted
from .runtime import Runtime, require_no_ray

_CONNECT_SECONDS = 10


@contextmanager
def joined_ray(address: str) -> Iterator[Runtime]:
    """`address` is the head's HOST:PORT, or `auto`. This process must be on one of the cluster's nodes."""
    with environment(QUIET_RAY):
        import ray

        from . import ray_internals

        require_no_ray()
        runtime = Runtime()
        try:
            with ray_internals.quiet_driver():
                _connect(address)
                yield runtime
        finally:
            runtime.running = False
            ray.shutdown()


def _connect(address: str) -> None:
    import ray
    from ray.exceptions import AuthenticationError

    from .ray_internals import JobWithoutDriverPaths

    if address != "auto":
        _require_listener(address)
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False, job_config=JobWithoutDriverPaths())
    except AuthenticationError:
        raise TokenRefused(address) from None
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise ClusterError(f"cannot join the cluster at {address}: {redacted(str(error))}") from None


def _require_listener(address: str) -> None:
    """Ray itself would go on trying for minutes."""
    host, _, port = address.rpartition(":")
    if "/" in address or "@" in address or not port.isdecimal():
        raise ClusterError(
            "to join a cluster, give its head as HOST:PORT or `auto`; for an http address use `xva submit`"
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except (OSError, OverflowError) as error:
        raise ClusterError(f"no Ray head answers at {address} ({error})") from None
