"""HOGWILD with a slow worker against sync, on xva100 at 32 steps.

Run: tests/offline.sh .venv/bin/python -m tests.benchmarks.hogwild [WORKERS...]
"""

import sys
import tempfile
from pathlib import Path

from tests.support import training
from tests.support.shared import PUBLISHED
from xva_cluster._cluster.pool import RayPool, Request
from xva_cluster._cluster.runtime import embedded_ray
from xva_cluster._jobs.loading import load_job

SETTINGS = ["simulation.steps=32", "validation.paths=256"]


def main():
    loaded = load_job(PUBLISHED / "xva100" / "job.yaml", SETTINGS)
    with embedded_ray() as runtime:
        for workers in map(int, sys.argv[1:] or (2, 4, 8)):
            with tempfile.TemporaryDirectory() as folder, RayPool(runtime, Request(workers)) as pool:
                work = training.simulated(pool, loaded, Path(folder))
                training.train(pool, work, "sync")
                in_step = training.twin_errors(pool, work)
                print(f"{workers} workers, sync:", ", ".join(f"{m} {error:.3g}" for m, error in in_step.items()))
                for transport in ("shared_memory", "parameter_actor"):
                    efforts = training.train(pool, work, "hogwild", transport, delay=0.05)
                    ratios = ", ".join(f"{m} {e / in_step[m]:.2f}" for m, e in training.twin_errors(pool, work).items())
                    updates = [effort["updates"] for effort in efforts]
                    print(f"  {transport}: error over sync's: {ratios}; updates {updates}", flush=True)


if __name__ == "__main__":
    main()
