"""Gives one driver at a time the right to write to a folder. A dead driver's claim lapses by itself.

A local folder is claimed by a file lock, and a folder in object storage by a lease that its holder keeps renewing.
"""

import fcntl
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from .errors import ClaimError, StorageUnavailable
from .locations import LocalFile, Location, StoredObject

FOLDER = ".claims"
HEARTBEAT_SECONDS = 2.0
LAPSE_SECONDS = 12.0  # a lease that does not change for this long is dead; no two clocks are ever compared
_RELEASED = b"released"
_HELD = "another process is running here; wait for it or end it"
_TAKEN_OVER = "another process has taken this run over"


@dataclass(frozen=True)
class MountCheck:
    """A check that a process sees the driver's own folder, and not another one mounted at the same path.

    The driver has written a random `token` to `file`, so only those who share its storage can read it back.
    """

    file: Location
    token: bytes

    def is_visible(self) -> bool:
        with suppress(FileNotFoundError):
            return self.file.read_bytes().startswith(self.token)
        return False


@dataclass(frozen=True)
class Claim:
    """A driver's exclusive hold on a folder."""

    mount_check: MountCheck
    check: Callable[[], None]  # raises ClaimError once another driver has taken over


@contextmanager
def claim(folder: Location) -> Iterator[Claim]:
    """Hold the folder for the length of a `with` block. Raise `ClaimError` if a live driver already holds it."""
    token = uuid.uuid4().hex.encode()
    holding = _locked(folder / FOLDER, token) if isinstance(folder, LocalFile) else _leased(folder / FOLDER, token)
    with holding as held:
        yield held


@contextmanager
def _locked(claims: LocalFile, token: bytes) -> Iterator[Claim]:
    """Hold a local folder by a file lock."""
    claims.path.mkdir(parents=True, exist_ok=True)
    with (claims.path / "lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the system releases it if the driver dies
        except BlockingIOError:
            raise ClaimError(_HELD) from None
        mount_check = MountCheck(claims / "driver", token)
        mount_check.file.write_bytes(token)

        def check() -> None:
            if not mount_check.is_visible():  # some network file systems keep locks to one host
                raise ClaimError(_TAKEN_OVER)

        try:
            yield Claim(mount_check, check)
        finally:
            if mount_check.is_visible():
                mount_check.file.unlink()


@contextmanager
def _leased(claims: StoredObject, token: bytes) -> Iterator[Claim]:
    """Hold a folder in object storage by a lease, which a thread rewrites at every heartbeat.

    Leases are numbered, and only one driver can create the next. A holder that finds a successor to its lease knows
    that it has been taken over.
    """
    number = max((int(name) for name in claims.names() if name.isdecimal()), default=0)
    if number and _is_alive(claims / str(number)):
        raise ClaimError(_HELD)
    lease = claims / str(number + 1)
    successor = claims / str(number + 2)
    # A retried request can find its own first attempt.
    if not lease.create(token) and lease.read_bytes() != token:
        raise ClaimError(_HELD)
    stop = threading.Event()
    confirmed = time.monotonic()
    lost = False

    def renew() -> None:
        nonlocal confirmed, lost
        started = time.monotonic()
        lease.write_bytes(token, uuid.uuid4().hex.encode())
        lost = lost or successor.exists()
        confirmed = started

    def keep_renewing() -> None:
        while not stop.wait(HEARTBEAT_SECONDS):
            with suppress(StorageUnavailable):
                renew()

    def check() -> None:
        if time.monotonic() - confirmed > LAPSE_SECONDS / 2:  # this process, or the storage, has been stalled
            renew()
        if lost:
            raise ClaimError(_TAKEN_OVER)

    heartbeat = threading.Thread(target=keep_renewing, daemon=True)
    heartbeat.start()
    try:
        yield Claim(MountCheck(lease, token), check)
    finally:
        stop.set()
        heartbeat.join(HEARTBEAT_SECONDS)
        with suppress(StorageUnavailable):
            lease.write_bytes(_RELEASED)


def _is_alive(lease: StoredObject) -> bool:
    """Return whether the lease's holder still renews it. This watches the lease for up to `LAPSE_SECONDS`."""
    first = lease.read_bytes()
    deadline = time.monotonic() + LAPSE_SECONDS
    while first != _RELEASED and time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        if (now := lease.read_bytes()) != first:
            return now != _RELEASED
    return False
