"""The learned pricer's file, and its training on the workers."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from pydantic import TypeAdapter

from xva_cluster._cluster.collectives import Group
from xva_cluster._cluster.errors import StoreError
from xva_cluster._cluster.locations import Location
from xva_cluster._cluster.pool import Worker
from xva_cluster._xva.calibration.sobolev.inputs import EXTRA_INPUTS
from xva_cluster._xva.calibration.sobolev.network import initial_parameters, parameter_count
from xva_cluster._xva.calibration.sobolev.pricer import Pricer, ValidationSet
from xva_cluster._xva.calibration.sobolev.settings import ROUNDS, Box, SobolevTraining
from xva_cluster._xva.calibration.sobolev.training import Trainer, most_workers

from ..driver import transport_for
from ..runs.archives import ModelFolder, archive_bytes, read_archive
from .context import CalibrationContext


@dataclass(frozen=True)
class PricerDescription:
    """The settings and validation errors that a pricer's file holds beside the network's parameters."""

    format: Literal[1]  # must rise with any change to the network's inputs, units or rough price
    box: Box
    training: SobolevTraining
    validation: dict[str, float]  # errors against the forward equation
    updates: list[int]  # by each worker, since training was last resumed


_DESCRIPTION = TypeAdapter(PricerDescription)


def read_pricer(file: Location) -> tuple[Pricer, PricerDescription]:
    """Read a pricer's file, or raise ValueError with the cause. The archive's checksums show any damage."""
    advice = "give the .npz file that a calibration wrote, or remove `pricer` to train one"
    if not file.exists():
        raise ValueError(f"there is no file {file}; {advice}")
    try:
        arrays = read_archive(file, "pricer")
        description = _DESCRIPTION.validate_json(str(arrays["description"]))
        parameters = arrays["parameters"]
        count = parameter_count((description.box.nodes + EXTRA_INPUTS, *description.training.hidden))
        if parameters.shape == (count,) and parameters.dtype == np.float32 and np.isfinite(parameters).all():
            return Pricer(description.box, description.training.hidden, parameters), description
    except (StoreError, KeyError, TypeError, ValueError):
        pass
    raise ValueError(f"{file} is damaged, or is not a pricer that this version reads; {advice}")


def pricer_name(box: Box, training: SobolevTraining) -> str:
    """Return a name that depends on the settings alone, so that equities with the same settings share a pricer."""
    return f"pricer-{hashlib.sha256(repr((box, training)).encode()).hexdigest()[:8]}"


def trained_pricer(
    context: CalibrationContext, box: Box, training: SobolevTraining
) -> tuple[Pricer, PricerDescription]:
    """Return the output folder's pricer. If it is missing or damaged, train it first, from any checkpoint."""
    name = pricer_name(box, training)
    driver = context.driver
    folder = context.folder
    file = folder.root / f"{name}.npz"
    checkpoints = ModelFolder(folder.scratch)
    with suppress(ValueError):
        return read_pricer(file)

    def train() -> list[dict[str, Any]]:
        done = max((number for saved_name, number in checkpoints.finished() if saved_name == name), default=0)
        task = partial(train_share, box=box, training=training, checkpoints=checkpoints, done=done)
        transport = transport_for(training.mode, context.job.training.transport)
        with driver.stages.stage("pricer") as stage:
            return stage.together(driver.pool, task, ROUNDS, transport=transport, max_workers=most_workers(training))

    shares = driver.recovery.attempt(train)
    pricer = Pricer(box, training.hidden, shares[0]["parameters"])
    with driver.stages.stage("validate"):
        description = PricerDescription(
            1, box, training, ValidationSet.of(box).errors(pricer), [share["updates"] for share in shares]
        )
    arrays = {"description": np.array(_DESCRIPTION.dump_json(description).decode()), "parameters": pricer.parameters}
    driver.recovery.attempt(lambda: file.write_bytes(archive_bytes(arrays)))
    driver.recovery.attempt(folder.scratch.remove_folder)
    return pricer, description


def train_share(
    worker: Worker, group: Group, box: Box, training: SobolevTraining, checkpoints: ModelFolder, done: int
) -> dict[str, Any]:
    """Run one worker's part of the training, after `done` rounds. The first worker saves each round's checkpoint."""
    name = pricer_name(box, training)
    trainer = Trainer(box, training, group, worker.has_gpu)
    parameters = initial_parameters(trainer.widths, training.seed)
    if done:
        parameters = torch.from_numpy(checkpoints.load(name, done)["parameters"])
    latest = parameters.numpy()
    for number, point in enumerate(trainer.rounds(parameters, done), done + 1):
        latest = point.cpu().numpy()
        if group.rank == 0:
            checkpoints.save(name, number, {"parameters": latest})
        group.report(number)
    return {"updates": trainer.effort.updates, "parameters": latest}
