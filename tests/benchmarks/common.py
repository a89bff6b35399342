"""Runs the command as a user would, and measures it."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

XVA = Path(sys.executable).with_name("xva")


def run(job, workers, **settings):
    """The summary of a run made in a temporary folder, with its wall time and the peak memory of its processes."""
    overrides = [part for k, v in settings.items() for part in ("--set", f"{k.replace('__', '.')}={json.dumps(v)}")]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        command = [XVA, "run", job, "--out", folder, "--workers", str(workers), *overrides]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        largest_worker = in_all = 0
        while process.poll() is None:
            worker, total = _memory(process)
            largest_worker, in_all = max(largest_worker, worker), max(in_all, total)
            time.sleep(0.25)
        if process.returncode:
            sys.exit(process.stderr.read())
        measured = {"wall": time.perf_counter() - started, "worker_gb": largest_worker / 1e9, "total_gb": in_all / 1e9}
        return json.loads((Path(folder) / "summary.json").read_text()) | measured


def _memory(driver):
    """Resident bytes of the largest worker, and of all processes."""
    try:
        sizes = [(p.name(), p.memory_info().rss) for p in [driver, *driver.children(recursive=True)]]
    except psutil.Error:
        return 0, 0
    return max((size for name, size in sizes if name.startswith("ray::")), default=0), sum(size for _, size in sizes)
