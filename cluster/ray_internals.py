"""Every use of Ray's private names, for the things it has no setting for. Check this file when upgrading Ray."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from ray._private import auto_init_hook, ray_constants, state, utils, worker
from ray._private.node import Node
from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]
from ray.experimental import internal_kv
from ray.job_config import JobConfig

_NAMESPACE = "xva-cluster"


class JobWithoutDriverPaths(JobConfig):
    """A Ray job that keeps the driver's folders off the workers' `sys.path`.

    A user's modules there would shadow installed ones.
    """

    def _serialize(self) -> str:
        self._py_driver_sys_path.clear()
        return super()._serialize()


def reload_settings() -> None:
    """Make Ray read its settings and token from the environment again; it caches both for the life of a process."""
    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def embedded_behaviour() -> Iterator[None]:
    """Override what Ray fixes at import, and leave out the daemons that one machine has no use for."""
    overrides = [
        # Read from the environment at import, which the user's program may have done already.
        (ray_constants, "ENABLE_RAY_CLUSTER", False),
        # Under `uv run` Ray would ship the current folder to the workers.
        (ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
        # The API server starts even without a dashboard, only to report usage, and `ray.init` waits for it.
        (Node, "start_api_server", _do_nothing),
        (Node, "start_monitor", _do_nothing),
        (Node, "start_log_monitor", _do_nothing),
        # Start the node agent as a minimal install would: seconds sooner, and with no HTTP server for jobs.
        (utils, "get_dashboard_dependency_error", lambda: ImportError("the embedded Ray has no dashboard")),
    ]
    with quiet_driver(), _overridden(*overrides):
        yield


def quiet_driver() -> AbstractContextManager[None]:
    """Return a context in which Ray neither starts itself nor prints to the terminal."""
    return _overridden(
        # A call that races with shutdown would start a new Ray, with default settings.
        (auto_init_hook, "enable_auto_connect", False),
        # Prints worker deaths whatever the log settings; the pool reports them instead.
        (worker, "print_to_stdstream", _do_nothing),
    )


@contextmanager
def _overridden(*overrides: tuple[object, str, object]) -> Iterator[None]:
    """Set each (owner, attribute name, value) for the length of a `with` block."""
    with ExitStack() as stack:
        for owner, name, value in overrides:
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


def _do_nothing(*args: object, **kwargs: object) -> None:
    pass


def post(key: str, value: bytes) -> None:
    """Put a value in Ray's own key-value store, which every node can reach with the cluster's token."""
    internal_kv._internal_kv_put(key, value, namespace=_NAMESPACE)


def fetch(key: str) -> bytes | None:
    """Return the value that was posted under `key`, or None if there is none yet."""
    return internal_kv._internal_kv_get(key, namespace=_NAMESPACE)


def erase(prefix: str) -> None:
    """Delete every posted value whose key starts with `prefix`."""
    internal_kv._internal_kv_del(prefix, del_by_prefix=True, namespace=_NAMESPACE)


def is_placed(actor: Any) -> bool:
    """Return whether Ray has found the actor a node and a process."""
    return bool(state.actors(actor._actor_id.hex()).get("State") == "ALIVE")
