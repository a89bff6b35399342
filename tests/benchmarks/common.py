"""Runs the command as a user would, and measures it."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import yaml

XVA = Path(sys.executable).with_name("xva")


def run(job, workers, out=None, **settings):
    """The summary of a run, by default in a temporary folder, with the command's `measure`."""
    overrides = [part for k, v in settings.items() for part in ("--set", f"{k.replace('__', '.')}={json.dumps(v)}")]
    with tempfile.TemporaryDirectory() as folder:
        measured = measure("run", job, "--out", out or folder, "--workers", workers, *overrides)
        disk = sum(path.stat().st_size for path in Path(out or folder).rglob("*") if path.is_file())
        return json.loads(Path(out or folder, "summary.json").read_text()) | measured | {"disk_gb": disk / 1e9}


def generate(folder, trades, counterparties, *options, step="3M"):
    """The job of a generated book. With `step=None` it keeps the default grid."""
    measure("generate", "--trades", trades, "--counterparties", counterparties, *options, "--out", folder)
    path = Path(folder, "job.yaml")
    if step:
        job = yaml.safe_load(path.read_text())
        job["simulation"]["step"] = step
        path.write_text(yaml.safe_dump(job, sort_keys=False))
    return path


def measure(*arguments):
    """The wall time and CPU seconds of a command, and the peak memory of its processes."""
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen([XVA, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=log)
        largest_worker = 0
        in_all = 0
        seconds = {}
        while process.poll() is None:
            worker, total = _memory(process, seconds)
            largest_worker = max(largest_worker, worker)
            in_all = max(in_all, total)
            time.sleep(0.2)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    wall = time.perf_counter() - started
    return {"wall": wall, "cpu": sum(seconds.values()), "worker_gb": largest_worker / 1e9, "total_gb": in_all / 1e9}


def _memory(driver, seconds):
    """Resident bytes of the largest worker, and of all processes. Notes each process's CPU seconds so far."""
    try:
        processes = [driver, *driver.children(recursive=True)]
        seconds |= {p.pid: sum(p.cpu_times()[:2]) for p in processes}
        sizes = [(p.name(), p.memory_info().rss) for p in processes]
    except psutil.Error:
        return 0, 0
    return max((size for name, size in sizes if name.startswith("ray::")), default=0), sum(size for _, size in sizes)
