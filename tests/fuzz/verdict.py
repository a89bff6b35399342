"""What a reader must make of any input: a sane result, or a refusal that says where."""

import dataclasses
import io
import os
import re
import resource
import signal
import tempfile
import warnings
from contextlib import contextmanager, redirect_stdout

import numpy as np

from xva_cluster._jobs.commands.check import print_check
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job

MOST_SECONDS = 60
MOST_KILOBYTES = 1 << 20  # by which one input may raise the peak of the process's memory


@dataclasses.dataclass
class Case:
    files: dict[str, bytes]  # job.yaml and what it names
    overrides: tuple[str, ...] = ()
    trades: int = 1  # the fewest that a result may hold or list as skipped


class Hang(BaseException):
    """Not an Exception, so that no reader can catch it."""


def judge(case, folder):
    """Does as `xva check`, and returns "result" or "refusal". Any exception is a fault."""
    for name, content in case.files.items():
        (folder / name).write_bytes(content)
    with _bounded(), _silent():
        try:
            loaded = load_job(folder / "job.yaml", case.overrides)
            print_check(loaded, workers=2)
        except InputError as error:
            _check_refusal(error, case)
            return "refusal"
    _check_result(loaded, case)
    return "result"


def _check_refusal(error, case):
    assert error.problems, "a refusal with no cause"
    place = re.compile(rf"({'|'.join(map(re.escape, case.files))})[,:] \S|--set ")
    for problem in error.problems:
        assert place.match(problem), f"names no file: {problem[:200]}"


def _check_result(loaded, case):
    trades = loaded.trades
    assert len(trades.ids) + len(trades.skipped) >= case.trades, "a trade is lost"
    assert trades.ids.drop_nulls().n_unique() == len(trades.ids) == len(trades.checked.npv), "an id is lost"
    assert np.isfinite([*trades.checked.npv, *trades.checked.last_payments]).all(), "a value is not finite"
    assert loaded.times[0] == 0 and np.isfinite(loaded.times).all() and (np.diff(loaded.times) > 0).all(), "a bad grid"
    markets = [loaded.market, *(scenario.market for scenario in loaded.scenarios)]
    assert not _holds_nan([markets, loaded.book.csas]), "NaN in a market or a CSA"


def _holds_nan(value):
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_nan, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float | np.ndarray) and bool(np.any(value != value))


@contextmanager
def _bounded():
    def stop(*_):
        raise Hang(f"no answer in {MOST_SECONDS} seconds")

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    handler = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, MOST_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak <= MOST_KILOBYTES, "a huge allocation"


@contextmanager
def _silent():
    """Warnings are recorded and not raised, as a reader might catch them. Compiled code writes to descriptor 2."""
    with tempfile.TemporaryFile() as log, warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        original = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            with redirect_stdout(io.StringIO()):
                yield
        finally:
            os.dup2(original, 2)
            os.close(original)
        assert not warned, f"a warning at {warned[0].filename}:{warned[0].lineno}: {warned[0].message}"
        log.seek(0)
        assert not (written := log.read(300)), f"wrote to standard error: {written}"
