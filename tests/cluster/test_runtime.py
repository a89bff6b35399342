"""What an embedded Ray does to its surroundings, seen from outside one run of `user_program.py`."""

import ipaddress
import json
import os
import re
import select
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support.testbed import has_no_way_out

pytestmark = pytest.mark.ray
CAN_TRACE = shutil.which("strace") is not None and has_no_way_out()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    home = tmp_path_factory.mktemp("home")
    command = [sys.executable, str(Path(__file__).with_name("user_program.py"))]
    if CAN_TRACE:
        command = ["strace", "-f", "--seccomp-bpf", "-e", "connect,sendto,sendmmsg", "-o", "trace", *command]
    with socket.create_server(("127.0.0.1", 0)) as other_ray:
        address = f"127.0.0.1:{other_ray.getsockname()[1]}"
        settings = {"HOME": str(home), "RAY_ADDRESS": address, "RAY_REDIS_ADDRESS": address}
        process = subprocess.run(
            command, cwd=folder, env=os.environ | settings, capture_output=True, text=True, timeout=180
        )
        contacted = bool(select.select([other_ray], [], [], 0)[0])
    assert process.returncode == 0, process.stderr
    seen = json.loads((folder / "seen.json").read_text())
    return SimpleNamespace(
        folder=folder, home=home, contacted=contacted, output=process.stdout + process.stderr, **seen
    )


def test_another_ray_named_in_the_environment_is_left_alone(run):
    assert not run.contacted


def test_nothing_is_printed(run):
    assert run.output == ""


def test_home_and_environment_are_left_as_they_were(run):
    assert run.restored
    assert run.driver_home == str(run.home)
    assert list(run.home.iterdir()) == []


def test_workers_do_not_import_from_the_users_folders(run):
    assert not {"", str(run.folder), str(Path(__file__).parent)} & set(run.worker_paths)


def test_each_worker_is_given_its_own_gpu_number(run):
    assert sorted(run.gpus) == [[True, "0"], [True, "1"]]


def test_nothing_outlives_an_exit_or_ctrl_c(run):
    assert run.interrupted
    assert run.started >= 8
    assert run.survivors == []
    assert not any(run.leftovers)
    assert "closed" in run.late_call


@pytest.mark.skipif(not CAN_TRACE, reason="needs strace and a loopback-only network namespace (tests/offline.sh)")
def test_no_outside_address_is_contacted(run):
    pattern = r'port=htons\((\d+)\)[^}]*?(?:inet_addr\(|inet_pton\(AF_INET6, )"(?:::ffff:)?([^"]+)"'
    contacted = set(re.findall(pattern, (run.folder / "trace").read_text()))
    resolvers = re.findall(r"^nameserver\s+(\S+)", Path("/etc/resolv.conf").read_text(), re.MULTILINE)
    outside = {(port, host) for port, host in contacted if not ipaddress.ip_address(host).is_loopback}
    assert len(contacted) > 5
    assert outside <= {("53", resolver) for resolver in resolvers}
