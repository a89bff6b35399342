"""How a call's result, or its exception, travels from a worker to the driver.

Values are pickled here rather than by Ray, which hands arrays over read-only and wraps exceptions in its own type.
"""

import pickle
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ray import cloudpickle

from .errors import WorkerError


class RemoteTraceback(Exception):
    """The text of a worker's traceback, attached as the cause of the exception that the driver raises again."""


@dataclass(frozen=True)
class Reply:
    """A pickled result and its CPU seconds or, if `traceback` is set, a pickled exception."""

    payload: bytes
    cpu: float = 0.0
    traceback: str | None = None

    def unwrap(self) -> Any:
        """Return the result, or raise the worker's exception."""
        value = pickle.loads(self.payload)
        if self.traceback is not None:
            raise value from RemoteTraceback(f"\n{self.traceback}")
        return value


def pack(value: object) -> bytes:
    """Pickle a value with cloudpickle, which also handles closures and lambdas."""
    return cloudpickle.dumps(value)  # pyright: ignore[reportPrivateImportUsage]


def reply_to(prepare: Callable[[], Callable[[], object]]) -> Reply:
    """Run the call that `prepare` returns, and wrap its result or its exception.

    Preparing, which may import modules, is not timed.
    """
    try:
        call = prepare()
        started = time.process_time()
        result = call()
        cpu = time.process_time() - started
        return Reply(pack(result), cpu)
    except Exception as error:
        return Reply(_pack_exception(error), traceback=traceback.format_exc())


def _pack_exception(error: Exception) -> bytes:
    # Pickle calls the constructor with `args`, which breaks or rewords exceptions that build their own message.
    for candidate in (error, _WithoutConstructor(error)):
        with suppress(Exception):
            payload = pack(candidate)
            if str(pickle.loads(payload)) == str(error):
                return payload
    return pack(WorkerError(f"a worker raised an exception that cannot be pickled: {type(error).__name__}: {error}"))


@dataclass(frozen=True)
class _WithoutConstructor:
    """A wrapper that unpickles as its exception, rebuilt without a call of the exception's `__init__`."""

    error: Exception

    def __reduce__(self) -> tuple[Any, ...]:
        return _new_exception, (type(self.error), self.error.args), vars(self.error)


def _new_exception(kind: type[Exception], args: tuple[object, ...]) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    return error
