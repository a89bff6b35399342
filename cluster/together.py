"""Runs one function on all the workers at once, as a group that can sum tensors and share parameters.

This is `Pool.together` on Ray, and training uses it. A lost worker's call cannot be requeued as in `scheduling`, since
the others wait for it at their next sum. So any failure kills the whole group and is raised in the driver. If it is a
`WorkerLost`, jobs/recovery.py runs the stage again. The new group, which may be smaller, shares out the paths afresh,
and goes on from the models that the old one saved (see jobs/runs/archives.py).
"""

import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import RayError

from . import ray_internals
from .actor_pool import POLL_SECONDS, ActorPool, PoolMember
from .errors import ClusterError, PeerLost
from .parameter_actor import ParameterActor
from .rendezvous import Rendezvous
from .replies import pack

_CAUSE_TIMEOUT = 3.0  # seconds to wait, once a worker has lost a peer, to hear what happened to that peer


def run_together(
    actor_pool: ActorPool,
    function: Callable[..., object],
    transport: str,
    on_progress: Callable[[int], None] | None,
    max_workers: int | None,
) -> tuple[list[Any], float]:
    """Return `function(worker, group)` of each worker, in order of rank, and the calls' CPU seconds.

    At most `max_workers` workers take part. A failure kills them all, as some might otherwise wait forever.
    """
    members = actor_pool.wait_for_members()[:max_workers]
    one_host = len({member.placement and member.placement.node for member in members}) == 1
    if transport == "shared_memory" and not one_host:
        raise ClusterError("the workers are on several nodes, so they cannot share memory; use the `auto` transport")
    needs_actor = transport == "parameter_actor" or (transport == "auto" and (actor_pool.on_gpus or not one_host))
    parameter_actor: Any = None
    if needs_actor and len(members) > 1:
        parameter_actor = ray.remote(num_cpus=0)(ParameterActor).remote(len(members))
    name = f"xva-{uuid.uuid4().hex}"
    rendezvous = Rendezvous(name, len(members), one_host, actor_pool.runtime.scratch, parameter_actor)
    payload = pack(function)
    cpu = 0.0
    shown = None
    results = dict.fromkeys(members)
    running = {
        member.actor.run_in_group.remote(payload, rank, rendezvous): member for rank, member in enumerate(members)
    }
    try:
        while running:
            finished, _ = ray.wait(list(running), timeout=4 * POLL_SECONDS)
            if on_progress and (done := rendezvous.progress()) is not None and done != shown:
                shown = done
                on_progress(done)
            for call in finished:
                member = running.pop(call)
                try:
                    results[member], seconds = actor_pool.receive(member, call)
                except PeerLost:
                    _raise_cause(actor_pool, running)
                    raise
                cpu += seconds
        if parameter_actor is not None:
            with suppress(RayError):  # its work is done, so its death now costs only this figure
                cpu += ray.get(parameter_actor.take_cpu_seconds.remote())  # pyright: ignore[reportOperatorIssue]
    except BaseException:
        actor_pool.kill(*members)
        raise
    finally:
        if parameter_actor is not None:
            ray.kill(parameter_actor)
        ray_internals.erase(rendezvous.name)
    return list(results.values()), cpu


def _raise_cause(actor_pool: ActorPool, running: dict[ray.ObjectRef, PoolMember]) -> None:
    """Raise the failure that broke a collective, if one of the calls still running reports it."""
    while running:
        finished, _ = ray.wait(list(running), timeout=_CAUSE_TIMEOUT)
        if not finished:
            return
        with suppress(PeerLost):
            actor_pool.receive(running.pop(finished[0]), finished[0])
