"""Run by test_runtime.py: a program that imported Ray first, starts two embedded ones and is interrupted."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import psutil
import ray

from xva_cluster._cluster.pool import RayPool, Request
from xva_cluster._cluster.runtime import embedded_ray


def fit(worker, group):
    import torch

    group.exchange(torch.zeros(1)).finish()
    return sys.path


def remember_processes():
    processes.extend(psutil.Process().children(recursive=True))


def stay_busy(worker, item):
    time.sleep(item)


def press_ctrl_c():
    remember_processes()
    signal.raise_signal(signal.SIGINT)


seen = {}
processes = []
environment = dict(os.environ)

with embedded_ray(cpus=1, gpus=0) as first, RayPool(first, Request(2)) as pool:
    seen["worker_paths"] = pool.together(fit, "parameter_actor").results[0]
    seen["driver_home"] = str(Path.home())
    remember_processes()

try:
    # Ray hands out GPUs by number, whether or not they exist.
    with embedded_ray(cpus=1, gpus=2) as second, RayPool(second, Request()) as pool:
        pool.wait_for_workers()
        seen["gpus"] = pool.map(lambda worker, _: [worker.has_gpu, os.environ["CUDA_VISIBLE_DEVICES"]], [0, 1]).results
        pool.map(stay_busy, [0, 600], on_done=press_ctrl_c)
except KeyboardInterrupt:
    seen["interrupted"] = True

try:
    pool.share(1)
except RuntimeError as error:
    seen["late_call"] = str(error)

seen["started"] = len(processes)
seen["survivors"] = [p.name() for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]
seen["leftovers"] = [first.scratch.exists(), second.scratch.exists(), ray.is_initialized()]
seen["restored"] = dict(os.environ) == environment and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
Path("seen.json").write_text(json.dumps(seen))
