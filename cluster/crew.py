"""Keeps a changing set of worker actors: it replaces the dead, and takes on nodes as they join."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayActorError, RayError

from .actor import WorkerActor
from .errors import ClusterError, WorkerError, WorkerLost
from .ray_internals import is_placed
from .replies import Reply, pack
from .runtime import Runtime
from .worker import Placement, Request

TICK = 0.05  # seconds between looks at the workers
_CENSUS_SECONDS = 1.0
_GRACE_SECONDS = 30.0  # how long those that are ready wait for others that the cluster has room for
_MOST_FAILED_STARTS = 8  # in a row, beyond one for each worker


@dataclass(eq=False)
class Member:
    actor: Any
    joining: ray.ObjectRef | None
    placement: Placement | None = None


class Crew:
    def __init__(self, runtime: Runtime, request: Request, say: Callable[[str], None]) -> None:
        self.runtime = runtime
        self._request = request
        self.say = say
        self.on_gpus = request.device == "gpu" or (request.device == "auto" and runtime.capacity("GPU") > 0)
        self._resource = "GPU" if self.on_gpus else "CPU"
        # The embedded Ray allows more workers than cores. On a cluster, what is reserved also drives its autoscaler.
        self._reserves_cpus = not (self.on_gpus or runtime.scratch)
        self._kind: Any = ray.remote(num_cpus=int(self._reserves_cpus), num_gpus=int(self.on_gpus))(WorkerActor)
        self._members: list[Member] = []
        self._payload = ray.put(pack((None, None)))
        self._room = 0
        self._counted = -_CENSUS_SECONDS
        self._failed_starts = 0
        self._has_started = False

    @property
    def ready(self) -> list[Member]:
        return [member for member in self._members if member.joining is None]

    def share(self, payload: bytes) -> None:
        self._payload = ray.put(payload)
        for member in self._members:
            member.joining = member.actor.join.remote(self._payload)

    def tend(self) -> None:
        """Start the actors that are lacking, and note those that have become ready."""
        if time.monotonic() - self._counted > _CENSUS_SECONDS:
            is_limited = self.on_gpus or self._reserves_cpus or not self._request.workers
            self._room = self.runtime.capacity(self._resource) if is_limited else self._request.workers or 0
            self._counted = time.monotonic()
        # With no room at all, one actor still waits for it, which asks an autoscaler for a node.
        while len(self._members) < (self._request.workers or max(self._room, 1)):
            actor = self._kind.remote(self.runtime.home)
            self._members.append(Member(actor, actor.join.remote(self._payload)))
        joining = {member.joining: member for member in self._members if member.joining is not None}
        for call in ray.wait(list(joining), num_returns=len(joining), timeout=0)[0] if joining else ():
            try:
                joining[call].placement, _ = self.receive(joining[call], call)
                joining[call].joining = None
                self._failed_starts = 0
            except WorkerLost as error:
                self._failed_starts += 1
                if self._failed_starts > _MOST_FAILED_STARTS + len(self._members):
                    raise WorkerError(f"workers keep dying as they start: {error.__cause__}") from error
            except Exception:
                # The cause may pass, as a storage error does, so a later call must not meet this same answer.
                joining[call].joining = joining[call].actor.join.remote(self._payload)
                raise

    def muster(self, everyone: bool = True) -> list[Member]:
        """Wait for one worker or, with `everyone`, for all that have room. The first call wants the full request."""
        request = self._request
        started = time.monotonic()
        first_ready = None
        has_said = False
        least = 1 if self._has_started else request.workers or 1
        while True:
            self.tend()
            ready = self.ready
            now = time.monotonic()
            if len(ready) >= least:
                first_ready = first_ready or now
                if (
                    not everyone
                    or len(ready) >= min(self._room, len(self._members))
                    or now - first_ready > _GRACE_SECONDS
                ):
                    self._has_started = True
                    return ready
            elif self.runtime.scratch and self._room < least:
                raise ClusterError(self._shortfall(least))
            elif now - started > request.wait and (self._room < least or self._is_queueing()):
                raise ClusterError(f"after {request.wait:g} s, {self._shortfall(least)}, or allow longer with --wait")
            elif self._room < least and not has_said:
                self.say(f"Waiting up to {request.wait:g} s for nodes: {self._shortfall(least)}")
                has_said = True
            time.sleep(TICK)

    def receive(self, member: Member, call: ray.ObjectRef) -> tuple[Any, float]:
        """A call's result and CPU seconds. A worker that has died is dismissed."""
        try:
            reply: Reply = ray.get(call)
        except RayError as error:
            self.dismiss(member)
            if isinstance(error, OutOfMemoryError):
                raise WorkerLost("a worker was stopped because its machine is out of memory") from error
            cause = (
                "it or its node crashed or was killed" if isinstance(error, RayActorError) else "its result was lost"
            )
            raise WorkerLost(f"a worker died: {cause}") from error
        return reply.unwrap(), reply.cpu

    def dismiss(self, *members: Member) -> None:
        for member in members:
            ray.kill(member.actor)
        self._members = [member for member in self._members if member not in members]

    def stop(self) -> None:
        self.dismiss(*self._members)

    def _is_queueing(self) -> bool:
        """Whether a worker has yet to be given its resources, as opposed to being slow to start."""
        return not all(is_placed(member.actor) for member in self._members)

    def _shortfall(self, wanted: int) -> str:
        found = f"there are {self._room}" if self._room < wanted else f"other jobs hold some of the {self._room}"
        return f"the run needs {wanted} {self._resource}s and {found}; ask for fewer workers or add nodes"
