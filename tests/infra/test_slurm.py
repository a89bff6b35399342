"""The script's own logic, with stubs for everything it starts. Nothing here opens a socket."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tests.support.shared import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Slurm's nodes run Linux")

SCRIPT = ROOT / "infra" / "slurm" / "xva.sbatch"
RECORD = r"""
printf '%s\t' "$RAY_AUTH_MODE" "$RAY_AUTH_TOKEN" "${0##*/}" "$@" >"$CALLS/.$$"
mv "$CALLS/.$$" "$CALLS/$$"
"""
STUBS = {
    "scontrol": 'tr , "\\n" <<<"$3"',
    "getent": 'for address in ${ADDRESSES-127.0.1.1 127.0.0.1 head-ip other-ip}; do echo "$address STREAM"; done',
    # The nodes have one /tmp between them here, so what would change the others' is only recorded.
    "srun": 'while [[ $1 == --* ]]; do shift; done; [[ $1 != ray ]] || exec "$@"' + RECORD,
    "ray": """[[ $1 != health-check ]] || exec grep -qrs -e --head "$CALLS"
        [[ -z $HEAD_FAILS ]] || exit 1"""
    + RECORD
    + "exec sleep 60",
    "xva": 'until (($(grep -ls -e --block "$CALLS"/* | wc -l) == 3)); do sleep 0.02; done'
    + RECORD
    + '[[ -z $HANGS ]] || exec sleep 60; exit "${STATUS:-0}"',
}


class Allocation:
    def __init__(self, folder, arguments, variables):
        self.folder = folder
        for name in ("bin", "calls"):
            (folder / name).mkdir(parents=True)
        for name, body in STUBS.items():
            (folder / "bin" / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
            (folder / "bin" / name).chmod(0o755)
        environment = {
            "PATH": f"{folder / 'bin'}:{os.defpath}",
            "CALLS": str(folder / "calls"),
            "SLURM_JOB_ID": "41",
            "SLURM_JOB_NODELIST": "n1,n2",
            "SLURM_CPUS_PER_TASK": "8",
        }
        self.process = subprocess.Popen(
            [SCRIPT, *arguments], env=environment | variables, stderr=subprocess.PIPE, text=True, start_new_session=True
        )

    def finish(self):
        _, self.errors = self.process.communicate(timeout=30)
        return self.process.returncode

    def records(self):
        return {int(path.name): path.read_text().split("\t")[:-1] for path in self.folder.glob("calls/[0-9]*")}

    def calls(self, program):
        return [words for _, _, *words in self.records().values() if words[0] == program]

    def assert_nothing_is_left(self, parse):
        assert not any(map(psutil.pid_exists, self.records()))
        (scratch,) = {parse(call)["temp_dir"] for call in self.calls("ray")}
        assert not Path(scratch).exists()
        assert [call[-1] for call in self.calls("srun") if "rm" in call] == [scratch]


@pytest.fixture
def sbatch(tmp_path):
    started = []

    def start(arguments=("my job.yaml", "run"), **variables):
        started.append(Allocation(tmp_path / str(len(started)), arguments, variables))
        return started[-1]

    yield start
    for allocation in started:
        if not allocation.process.stderr.closed:  # a failed test may leave stubs running
            with suppress(ProcessLookupError):
                os.killpg(allocation.process.pid, signal.SIGKILL)
            allocation.process.communicate()


def test_shellcheck_accepts_the_script_and_refuses_a_broken_one(lint):
    result = lint("shellcheck", SCRIPT.read_text())
    assert result.returncode == 0, result.stdout
    broken = lint("shellcheck", SCRIPT.read_text().replace('--out "$run"', "--out $run"))
    assert broken.returncode != 0
    assert "SC2086" in broken.stdout


@pytest.mark.parametrize(("variables", "device", "workers"), [({}, "cpu", 16), ({"SLURM_GPUS_ON_NODE": "3"}, "gpu", 6)])
def test_the_run_takes_the_whole_allocation(sbatch, parse, variables, device, workers):
    job = sbatch(["my job.yaml", "run", "--set", "simulation.paths=64"], **variables)
    assert job.finish() == 0, job.errors
    (run,) = map(parse, job.calls("xva"))
    assert (str(run["job"]), run["device"], run["workers"]) == ("my job.yaml", device, workers)
    assert list(run["overrides"]) == ["simulation.paths=64"]
    assert {call[1] for call in job.calls("ray")} == {"start"}
    *nodes, head = sorted(map(parse, job.calls("ray")), key=lambda node: node["head"])
    assert (head["num_cpus"], head["num_gpus"], head["include_dashboard"]) == (0, 0, False)
    assert sum(node[f"num_{device}s"] for node in nodes) == workers
    assert {node["address"] for node in (*nodes, run)} == {f"head-ip:{head['port']}"}
    assert all(node["block"] and node["disable_usage_stats"] for node in (*nodes, head))
    job.assert_nothing_is_left(parse)


def test_two_jobs_share_no_port_folder_or_token(sbatch, parse):
    def resources(job):
        assert job.finish() == 0, job.errors
        ((mode, token),) = {(mode, token) for mode, token, *_ in job.records().values()}
        assert (mode, len(token)) == ("token", 64)
        assert not any(token in word for _, _, *words in job.records().values() for word in words)
        nodes = [parse(call) for call in job.calls("ray")]
        ports = {value for node in nodes for name, value in node.items() if name.endswith("port") and value}
        # The dashboard is off, so its default port is never opened.
        return {token, *(node["temp_dir"] for node in nodes), *ports} - {nodes[0]["dashboard_port"]}

    first = sbatch(SLURM_JOB_ID="41")
    second = sbatch(SLURM_JOB_ID="42")
    assert not resources(first) & resources(second)


def test_a_failed_run_gives_its_status(sbatch, parse):
    job = sbatch(STATUS="2")
    assert job.finish() == 2
    job.assert_nothing_is_left(parse)


def test_the_time_limits_signal_ends_everything(sbatch, parse):
    job = sbatch(HANGS="1")
    deadline = time.monotonic() + 30
    while not job.calls("xva"):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    job.process.terminate()
    assert job.finish() == 143
    job.assert_nothing_is_left(parse)


@pytest.mark.parametrize(
    ("settings", "status", "advice"),
    [
        ({"HEAD_FAILS": "1"}, 1, "set XVA_PORT"),
        ({"ADDRESSES": "127.0.1.1"}, 1, "set XVA_HEAD_IP"),
        ({"SLURM_JOB_ID": ""}, 2, "with sbatch"),
        ({"arguments": ["job.yaml"]}, 2, "usage"),
    ],
)
def test_a_bad_start_says_what_to_do(sbatch, settings, status, advice):
    job = sbatch(**settings)
    assert job.finish() == status
    assert advice in job.errors
    assert not job.calls("xva")
