"""Simulate: workers generate blocks of paths, for a part of the book at a time, into the store."""

import numpy as np

from xva_cluster._cluster.pool import Pool, Worker
from xva_cluster._xva.adjustments.allocation import cva_by_trade
from xva_cluster._xva.adjustments.fine_exposure import fine_moments
from xva_cluster._xva.adjustments.profiles import block_profile, margin_moments
from xva_cluster._xva.arrays import DeviceArray, to_host
from xva_cluster._xva.exposure.paths import Paths
from xva_cluster._xva.exposure.simulator import Simulator

from ..progress import Stage
from .context import RunContext, context_of, simulator_of


def simulate(pool: Pool, context: RunContext, stage: Stage) -> None:
    """Store every block of paths that is not yet stored, for every part of the book."""
    blocks = list(enumerate(context.layout.blocks("path")))
    parts = range(len(context.layout.split.parts))
    stage.map(pool, _simulate_block, [(part, *block) for part in parts for block in blocks])
    # A block is complete only when every part has written to it, and only the driver knows when that is.
    if len(parts) > 1:
        for number, block in blocks:
            _commit(context, number, block)


def _simulate_block(worker: Worker, task: tuple[int, int, range]) -> None:
    part, number, block = task
    context = context_of(worker)
    sets = context.layout.split.parts[part]
    starts = {"path": block.start, "block": number}
    rows = {"netting_set": sets, "part": range(part, part + 1)}
    # What does not depend on the netting sets is the first part's to write.
    specs = {
        name: spec
        for name, spec in context.layout.arrays.items()
        if spec.dims[-1] in starts and (not part or rows.keys() & spec.dims)
    }
    if not all(context.store.holds(name, starts[spec.dims[-1]], rows) for name, spec in specs.items()):
        simulator = simulator_of(worker, part)
        # Fresh memory would cost a page fault for every few paths, so one block's arrays serve them all.
        paths = simulator.paths(block.start, block.stop, buffers=worker.cache.setdefault("buffers", {}))
        arrays = _arrays(context, simulator, paths, block)
        for name, spec in specs.items():
            context.store.write(name, starts[spec.dims[-1]], to_host(arrays[name]), rows)
    if len(context.layout.split.parts) == 1:
        _commit(context, number, block)


def _commit(context: RunContext, number: int, block: range) -> None:
    """Mark a block's arrays as complete."""
    for kind, start in (("block", number), ("path", block.start)):
        if names := [name for name, spec in context.layout.arrays.items() if spec.dims[-1] == kind]:
            context.store.commit(start, names)


def _arrays(context: RunContext, simulator: Simulator, paths: Paths, block: range) -> dict[str, DeviceArray]:
    """Return a block's paths and what is stored about them: exposure statistics and the adjustments' path sums."""
    compiled = simulator.compiled
    xp = simulator.xp
    arrays = paths.arrays
    wanted = context.layout.arrays
    has_defaulted = np.isin(compiled.parties.counterparties, context.defaulted)[compiled.parties.counterparty_of_set]
    total, moments, tail = block_profile(compiled, paths, ~has_defaulted, len(context.layout.coords.get("rank", ())))
    arrays |= {
        "total_exposure": total[:, None],
        "exposure_moments": moments[..., None],
        "exposure_tail": tail[..., None],
    }
    if "margin_moments" in wanted:
        arrays["margin_moments"] = margin_moments(compiled, paths)[..., None]
    if "fine_moments" in wanted:
        arrays["fine_moments"] = fine_moments(simulator, paths, block)[..., None]
    if "adjustment" in wanted:
        defaulted = xp.asarray(has_defaulted[:, None])
        sums = [
            xp.where(defaulted, path_sum.at_default(compiled, paths), path_sum.along_paths(compiled, paths))
            for path_sum in context.path_sums.values()
        ]
        arrays["adjustment"] = xp.stack(sums)
    if "allocated_cva" in wanted:
        arrays["allocated_cva"] = cva_by_trade(simulator, paths, block.start, block.stop)
    if "hazard" in wanted:
        # The hazard follows from the intensity, so the start of each chunk is enough.
        arrays["hazard"] = paths.hazard[:: wanted["value"].chunks[0]]
    return arrays
