"""Connects this process to Ray for the length of a `with` block.

`embedded_ray` starts a private Ray on this machine, and `joined_ray` joins a cluster that is already running.
"""

import logging
import os
import secrets
import signal
import site
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .environment import QUIET_RAY, environment
from .errors import ClusterError, TokenRefused
from .redaction import redacted

_RAY_SETTINGS = {
    # Despite its name this works on Linux too: listeners go on loopback and no route to 8.8.8.8 is looked up.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AUTH_MODE": "token",
    **QUIET_RAY,
}
_SYSTEM_CONFIG = {
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    # Otherwise `ray.init` starts a process per core and waits for them all, however few the pool will use.
    "enable_worker_prestart": False,
    "prestart_worker_first_driver": False,
}
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "POLARS_MAX_THREADS",
)
# A Unix socket path holds 107 bytes (103 on macOS), and Ray and the scratch folder's own name take up to 81.
_LONGEST_TEMP_ROOT = 22
_CONNECT_SECONDS = 10


@dataclass
class Runtime:
    """A Ray that this process is connected to. The embedded one has a private `scratch` folder, removed at exit."""

    scratch: Path | None = None
    home: Path | None = None  # the user's own, where Ray's daemons were given another
    running: bool = True

    def capacity(self, resource: str) -> int:
        """Return how many of a resource, `CPU` or `GPU`, the live nodes have in all."""
        import ray

        return sum(int(node["Resources"].get(resource, 0)) for node in ray.nodes() if node["Alive"])


@contextmanager
def embedded_ray(cpus: int | None = None, gpus: int | None = None) -> Iterator[Runtime]:
    """Start a Ray that listens on loopback only and contacts nothing else. `None` takes what the machine has."""
    if cpus is not None and cpus < 1:
        raise ValueError(f"cpus must be at least 1, not {cpus}")
    if gpus is not None and gpus < 0:
        raise ValueError(f"gpus must not be negative, not {gpus}")

    with environment(_RAY_SETTINGS):
        import ray

        from . import ray_internals
    _require_no_ray()

    # Upper-case RAY_ variables can point at another cluster, Redis or token. Lower-case ones only tune, so they stay.
    inherited = dict.fromkeys(name for name in os.environ if name.startswith("RAY_") and name.isupper())
    home = Path.home()
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="xva", dir=_short_temp_root())))
        stack.callback(ray_internals.reload_settings)
        stack.enter_context(environment(inherited | _RAY_SETTINGS | {"RAY_AUTH_TOKEN": secrets.token_hex(32)}))
        ray_internals.reload_settings()
        stack.enter_context(ray_internals.embedded_behaviour())
        handler = signal.getsignal(signal.SIGTERM)  # Ray replaces it with one that unwinds, so this block still exits
        if handler is not None and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, handler)
        stack.callback(logging.getLogger("ray").setLevel, logging.getLogger("ray").level)
        stack.enter_context(_stopping_ray(scratch))
        with environment(_daemon_environment(scratch)):
            ray.init(
                address="local",
                num_cpus=cpus,
                num_gpus=gpus,
                include_dashboard=False,
                logging_level=logging.ERROR,
                log_to_driver=False,
                job_config=ray_internals.JobWithoutDriverPaths(),
                _temp_dir=str(scratch),
                _system_config=dict(_SYSTEM_CONFIG),
            )
        runtime = Runtime(scratch, home)
        stack.callback(setattr, runtime, "running", False)
        yield runtime


def _require_no_ray() -> None:
    import ray

    if ray.is_initialized():
        raise RuntimeError("Ray is already initialised in this process; call ray.shutdown() before starting a run")


def _short_temp_root() -> str:
    """Return a temporary directory whose path is short enough to hold Ray's sockets."""
    preferred = tempfile.gettempdir()
    return preferred if len(os.fsencode(preferred)) <= _LONGEST_TEMP_ROOT else "/tmp"


def _daemon_environment(scratch: Path) -> dict[str, str]:
    """Make a private home folder, and return the variables that Ray's daemons, and so its workers, inherit."""
    # Ray asks the cloud metadata addresses who it runs on, even with usage statistics off, unless this file exists.
    private_home = scratch / "home"
    private_home.mkdir()
    (private_home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(private_home),
        "PYTHONUSERBASE": site.getuserbase(),  # `pip install --user` packages are otherwise found through HOME
        **dict.fromkeys(_THREAD_LIMITS, "1"),
    }


@contextmanager
def _stopping_ray(scratch: Path) -> Iterator[None]:
    """End every process of this Ray on exit. `ray.shutdown` alone misses busy workers and an interrupted start."""
    import psutil
    import ray

    try:
        yield
    finally:
        processes = []
        for child in psutil.Process().children():
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                if any(str(scratch) in argument for argument in child.cmdline()):
                    processes += [child, *child.children(recursive=True)]
        try:
            ray.shutdown()
        finally:
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            psutil.wait_procs(processes, timeout=5)


@contextmanager
def joined_ray(address: str) -> Iterator[Runtime]:
    """Join the cluster whose head is at `address`, which is HOST:PORT or `auto`.

    This process must be on one of the cluster's nodes.
    """
    with environment(QUIET_RAY):
        import ray

        from . import ray_internals

        _require_no_ray()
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
    """Raise `ClusterError` if nothing listens at the address. Ray itself would go on trying for minutes."""
    host, _, port = address.rpartition(":")
    if "/" in address or "@" in address or not port.isdecimal():
        raise ClusterError(
            "to join a cluster, give its head as HOST:PORT or `auto`; for an http address use `xva submit`"
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except (OSError, OverflowError) as error:
        raise ClusterError(f"no Ray head answers at {address} ({error})") from None
