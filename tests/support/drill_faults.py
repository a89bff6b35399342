"""The faults of the drill. Each strikes while the driver is held, and says whether it found a live target."""

import re
import select
from typing import NamedTuple

from tests.support.testbed import actors
from tests.support.testbed_process import is_running, kill_all
from xva_cluster._cluster.locations import StoredObject

STAGES = ("compile", "start", "simulate", "learn", "validate", "aggregate", "report")
_WITH_WORKERS = STAGES[1:-1]
_WITH_CHUNKS = STAGES[2:-1]
_READ_AGAIN = ("value", "discount", "fx")


class Fault(NamedTuple):
    kind: str
    stage: str


def last_line(driver):
    """The stage that the driver last spoke of, and what it said."""
    return re.findall(r"^\[(\w+)\] (.*)\n", driver.output, re.MULTILINE)[-1]


def workers(drill, stage):
    """This driver's actors that take part in the stage, each with its node."""
    title = {"start": "WorkerActor", "learn": "WorkerActor.run_in_group"}.get(stage, "WorkerActor")
    found = []
    for node in drill.nodes:
        joining = [] if stage == "start" else actors(node.ray, "WorkerActor.join") + actors(node.ray, "WorkerActor.__")
        found += [(node, own) for own in actors(node.ray, title) if own not in joining + drill.orphans]
    return [(node, own) for node, own in found if is_running(own)]


def _on_a_worker(harm):
    def strike(drill, stage):
        if found := workers(drill, stage):
            harm(drill, *drill.random.choice(found))
        return bool(found)

    return strike


@_on_a_worker
def kill_actor(drill, node, actor):
    kill_all([actor])


@_on_a_worker
def kill_node(drill, node, actor):
    node.kill()
    drill.replace(node)


@_on_a_worker
def cut_node_off(drill, node, actor):
    node.cut_off()
    drill.replace(node)


def parameter_actors(drill):
    found = [own for ray in (drill.head, *(node.ray for node in drill.nodes)) for own in actors(ray, "ParameterActor")]
    return [own for own in found if own not in drill.orphans]


def is_set_up(drill, stage):
    """Whether the stage's processes have started. One worker alone has no parameter actor."""
    if stage == "learn":
        return len(workers(drill, stage)) == 1 or parameter_actors(drill)
    return stage != "start" or workers(drill, stage)


def kill_parameter_actor(drill, stage):
    found = parameter_actors(drill) if workers(drill, stage) else []
    kill_all(found)
    return bool(found)


def kill_driver(drill, stage):
    was_running = is_running(drill.driver.process)
    kill_all([drill.driver.process])
    return was_running


def _on_a_chunk(harm):
    def strike(drill, stage):
        store = drill.folder.store
        starts = sorted(store.committed("path"))
        if not starts or not store.verify("path", start := drill.random.choice(starts)):
            return False
        array = store.array(drill.random.choice(_READ_AGAIN))
        position, _, _ = drill.random.choice(list(array.pieces(array.block(start, {}))))
        harm(drill, store.root / array.key(position))
        return not store.verify("path", start)

    return strike


def _flip_a_bit(drill, file):
    content = bytearray(file.read_bytes())
    content[drill.random.randrange(len(content))] ^= 1 << drill.random.randrange(8)
    file.write_bytes(bytes(content))


def truncate_model(drill, stage):
    if models := sorted(drill.folder.models.finished()):
        metric, date = drill.random.choice(models)
        file = drill.folder.models.root / metric / f"{date:05}.npz"
        file.write_bytes(file.read_bytes()[:100])
    return bool(models)


def _refuse(count, status):
    def strike(drill, stage):
        """It counts only once a request has been refused."""
        driver = drill.driver

        def is_of_the_stage(method, path):
            is_heartbeat = "/.claims/" in path and method != "GET"
            has_said_more = select.select([driver.process.stdout], [], [], 0)[0]
            return not is_heartbeat and not has_said_more and last_line(driver)[0] == stage

        if is_remote := isinstance(drill.folder.root, StoredObject):
            drill.s3.refuse(count, status, is_of_the_stage)
        return is_remote

    return strike


# By kind: the strike, and the stages that have a target. One fault of each table can strike at the same moment.
DATA_FAULTS = {
    "delete a chunk": (_on_a_chunk(lambda drill, file: file.unlink()), _WITH_CHUNKS),
    "damage a chunk": (_on_a_chunk(_flip_a_bit), _WITH_CHUNKS),
    "damage a model": (truncate_model, ("learn", "validate")),
}
PROCESS_FAULTS = {
    "kill an actor": (kill_actor, _WITH_WORKERS * 2),
    "kill a node": (kill_node, _WITH_WORKERS),
    "cut a node off": (cut_node_off, _WITH_WORKERS),
    "kill the parameter actor": (kill_parameter_actor, ("learn",) * 2),
    "kill the driver": (kill_driver, STAGES),
}
STORE_FAULTS = {
    "store answers 503": (_refuse(5, 503), STAGES),  # the client retries these
    "store answers 403": (_refuse(1, 403), STAGES),  # and not this
}
KINDS = PROCESS_FAULTS | DATA_FAULTS | STORE_FAULTS
EVERY_FAULT = [Fault(kind, stage) for kind, (_, stages) in KINDS.items() for stage in stages]
