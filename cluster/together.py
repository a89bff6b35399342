"""Runs one function on all the workers at once."""

import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import RayError

from . import ray_internals
from .crew import TICK, Crew, Member
from .errors import ClusterError, PeerLost
from .parameters import ParameterActor
from .rendezvous import Rendezvous
from .replies import pack

_CAUSE_TIMEOUT = 3.0  # seconds to wait, once a worker has lost a peer, to hear what happened to that peer


def run_together(
    crew: Crew,
    function: Callable[..., object],
    transport: str,
    on_progress: Callable[[int], None] | None,
    most: int | None,
) -> tuple[list[Any], float]:
    """The results by rank, and their CPU seconds. A failure ends all the workers, as some may wait for it forever."""
    members = crew.muster()[:most]
    one_host = len({member.placement and member.placement.node for member in members}) == 1
    if transport == "shared_memory" and not one_host:
        raise ClusterError("the workers are on several nodes, so they cannot share memory; use the `auto` transport")
    needs_actor = transport == "parameter_actor" or (transport == "auto" and (crew.on_gpus or not one_host))
    kind: Any = ray.remote(num_cpus=0)(ParameterActor)
    actor = kind.remote(len(members)) if needs_actor and len(members) > 1 else None
    rendezvous = Rendezvous(f"xva-{uuid.uuid4().hex}", len(members), one_host, crew.runtime.scratch, actor)
    payload = pack(function)
    cpu = 0.0
    shown = None
    results = dict.fromkeys(members)
    running = {
        member.actor.run_in_group.remote(payload, rank, rendezvous): member for rank, member in enumerate(members)
    }
    try:
        while running:
            finished, _ = ray.wait(list(running), timeout=4 * TICK)
            if on_progress and (done := rendezvous.progress()) is not None and done != shown:
                on_progress(shown := done)
            for call in finished:
                member = running.pop(call)
                try:
                    results[member], seconds = crew.receive(member, call)
                except PeerLost:
                    _raise_cause(crew, running)
                    raise
                cpu += seconds
        with suppress(RayError):  # its work is done, so its death now costs only this figure
            cpu += ray.get(actor.take_cpu_seconds.remote()) if actor is not None else 0
    except BaseException:
        crew.dismiss(*members)
        raise
    finally:
        if actor is not None:
            ray.kill(actor)
        ray_internals.erase(rendezvous.name)
    return list(results.values()), cpu


def _raise_cause(crew: Crew, running: dict[ray.ObjectRef, Member]) -> None:
    """Raise the failure that broke a collective, if one of the calls still running reports it."""
    while running and (finished := ray.wait(list(running), timeout=_CAUSE_TIMEOUT)[0]):
        with suppress(PeerLost):
            crew.receive(running.pop(finished[0]), finished[0])
