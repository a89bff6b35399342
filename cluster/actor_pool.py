"""The pool of Ray actors behind a `RayPool`. It replaces actors that die, and takes on nodes as they join.

Recovery from a lost worker starts here: `ActorPool.receive` detects the loss, and `ActorPool.replenish` starts a
replacement. What becomes of the lost work is up to the caller, `scheduling` or `together`. The package's docstring
follows the whole path.
"""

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

POLL_SECONDS = 0.05  # how often the driver looks at the workers
_RECOUNT_SECONDS = 1.0  # how often it counts the cluster's CPUs or GPUs again
_GRACE_SECONDS = 30.0  # how long the ready workers wait for others that the cluster has room for
_MOST_FAILED_STARTS = 8  # in a row, beyond one for each worker


@dataclass(eq=False)
class PoolMember:
    """The driver's record of one worker actor."""

    actor: Any
    joining: ray.ObjectRef | None  # the pending call of `WorkerActor.join`, or None once the worker is ready
    placement: Placement | None = None


class ActorPool:
    """A changing set of worker actors. It has no thread, so it changes only when the driver calls it.

    `say` shows a message to the user.
    """

    def __init__(self, runtime: Runtime, request: Request, say: Callable[[str], None]) -> None:
        self.runtime = runtime
        self._request = request
        self.say = say
        self.on_gpus = request.device == "gpu" or (request.device == "auto" and runtime.capacity("GPU") > 0)
        self._resource = "GPU" if self.on_gpus else "CPU"
        # The embedded Ray allows more workers than cores. On a cluster, what is reserved also drives its autoscaler.
        self._reserves_cpus = not (self.on_gpus or runtime.scratch)
        self._actor_class: Any = ray.remote(num_cpus=int(self._reserves_cpus), num_gpus=int(self.on_gpus))(WorkerActor)
        self._members: list[PoolMember] = []
        self._shared_payload = ray.put(pack((None, None)))
        self._capacity = 0  # how many workers the live nodes have room for
        self._capacity_counted_at = -_RECOUNT_SECONDS
        self._failed_starts = 0
        self._has_started = False

    @property
    def ready(self) -> list[PoolMember]:
        """Return the members that hold the latest shared value and can take work, whether busy or idle."""
        return [member for member in self._members if member.joining is None]

    def share(self, payload: bytes) -> None:
        """Send a pickled value and its preparation to every member, and keep them for members that start later."""
        self._shared_payload = ray.put(payload)
        for member in self._members:
            member.joining = member.actor.join.remote(self._shared_payload)

    def replenish(self) -> None:
        """Start actors until the pool has its full size, and mark as ready those that have joined. This does not wait.

        An actor that dies as it starts is replaced at the next call. If that keeps happening, raise `WorkerError`.
        """
        if time.monotonic() - self._capacity_counted_at > _RECOUNT_SECONDS:
            if self.on_gpus or self._reserves_cpus or not self._request.workers:
                self._capacity = self.runtime.capacity(self._resource)
            else:
                self._capacity = self._request.workers
            self._capacity_counted_at = time.monotonic()
        # With no room at all, one actor still waits for it, which asks an autoscaler for a node.
        while len(self._members) < (self._request.workers or max(self._capacity, 1)):
            actor = self._actor_class.remote(self.runtime.home)
            self._members.append(PoolMember(actor, actor.join.remote(self._shared_payload)))
        joining = {member.joining: member for member in self._members if member.joining is not None}
        if not joining:
            return
        answered, _ = ray.wait(list(joining), num_returns=len(joining), timeout=0)
        for call in answered:
            member = joining[call]
            try:
                member.placement, _ = self.receive(member, call)
                member.joining = None
                self._failed_starts = 0
            except WorkerLost as error:
                self._failed_starts += 1
                if self._failed_starts > _MOST_FAILED_STARTS + len(self._members):
                    raise WorkerError(f"workers keep dying as they start: {error.__cause__}") from error
            except Exception:
                # The cause may be temporary, as a storage error is, so ask again rather than keep this failed reply.
                member.joining = member.actor.join.remote(self._shared_payload)
                raise

    def wait_for_members(self, everyone: bool = True) -> list[PoolMember]:
        """Wait until enough members are ready, and return them.

        The first call needs as many as were requested. Later calls need only one, so that a run goes on after it has
        lost a node. With `everyone`, also wait up to `_GRACE_SECONDS` for the others that the cluster has room for.
        Raise `ClusterError` if the cluster cannot supply the minimum within the request's `wait`.
        """
        request = self._request
        started = time.monotonic()
        minimum_reached_at = None
        has_announced_wait = False
        minimum = 1 if self._has_started else request.workers or 1
        while True:
            self.replenish()
            ready = self.ready
            now = time.monotonic()
            if len(ready) >= minimum:
                minimum_reached_at = minimum_reached_at or now
                if (
                    not everyone
                    or len(ready) >= min(self._capacity, len(self._members))
                    or now - minimum_reached_at > _GRACE_SECONDS
                ):
                    self._has_started = True
                    return ready
            elif self.runtime.scratch and self._capacity < minimum:
                raise ClusterError(self._shortfall(minimum))
            elif now - started > request.wait and (self._capacity < minimum or self._is_queueing()):
                raise ClusterError(f"after {request.wait:g} s, {self._shortfall(minimum)}, or allow longer with --wait")
            elif self._capacity < minimum and not has_announced_wait:
                self.say(f"Waiting up to {request.wait:g} s for nodes: {self._shortfall(minimum)}")
                has_announced_wait = True
            time.sleep(POLL_SECONDS)

    def receive(self, member: PoolMember, call: ray.ObjectRef) -> tuple[Any, float]:
        """Wait for a call, and return its result and CPU seconds. An exception in the call is raised again here.

        If the worker has died, or its result is lost, remove it from the pool and raise `WorkerLost`.
        """
        try:
            reply: Reply = ray.get(call)
        except RayError as error:
            self.kill(member)
            if isinstance(error, OutOfMemoryError):
                raise WorkerLost("a worker was stopped because its machine is out of memory") from error
            cause = (
                "it or its node crashed or was killed" if isinstance(error, RayActorError) else "its result was lost"
            )
            raise WorkerLost(f"a worker died: {cause}") from error
        return reply.unwrap(), reply.cpu

    def kill(self, *members: PoolMember) -> None:
        """End these members' processes and forget them. The next `replenish` starts replacements."""
        for member in members:
            ray.kill(member.actor)
        self._members = [member for member in self._members if member not in members]

    def stop(self) -> None:
        self.kill(*self._members)

    def _is_queueing(self) -> bool:
        """Return whether a worker has yet to be given its resources, as opposed to being slow to start."""
        return not all(is_placed(member.actor) for member in self._members)

    def _shortfall(self, wanted: int) -> str:
        """Return the message that says why `wanted` workers cannot be had."""
        if self._capacity < wanted:
            available = f"there are {self._capacity}"
        else:
            available = f"other jobs hold some of the {self._capacity}"
        return f"the run needs {wanted} {self._resource}s and {available}; ask for fewer workers or add nodes"
