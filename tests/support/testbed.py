"""Real Ray clusters inside a network namespace that has no route out. Nodes get namespaces of their own."""

import itertools
import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from tests.support.shared import ROOT
from tests.support.testbed_process import Watched, family, kill_all

NEEDS = "needs root in a loopback-only network namespace (tests/offline.sh), with ip, unshare and setpriv"
LOOPBACK = "127.0.0.1"
# The processes of pytest-xdist share one namespace, so each has its own links, subnet and ports.
_LANE = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_LINKS = "xva-"
_SUBNET = f"10.213.{_LANE}"
_BRIDGE = f"{_LINKS}{_LANE}"
# Below those that the system hands out, which another process could be given before a server has bound its own.
_PORTS = itertools.count(20_000 + 100 * _LANE)
_SYSTEM_CONFIG = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 500,
    "health_check_timeout_ms": 2000,
    "health_check_failure_threshold": 3,
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    "enable_worker_prestart": False,
    "prestart_worker_first_driver": False,
}
_INHERITED = ("LANG", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def is_isolated():
    tools = all(map(shutil.which, ("ip", "unshare", "nsenter", "setpriv")))
    return tools and os.geteuid() == 0 and has_no_way_out()


def has_no_way_out():
    """Whether the only links are loopback and those of testbeds, which may be running in other processes."""
    return all(name == "lo" or name.startswith(_LINKS) for _, name in socket.if_nameindex())


def free_port():
    return next(_PORTS)


def ip(*arguments, inside=None):
    entry = ["nsenter", "--net", "--target", str(inside)] if inside else []
    subprocess.run([*entry, "ip", *map(str, arguments)], check=True)


class Site(ExitStack):
    """The test's own host: a private HOME, a token, and processes that end with it. `bridged` lets nodes reach it."""

    def __init__(self, bridged=False):
        assert is_isolated(), NEEDS
        super().__init__()
        # Short, as Ray's socket paths are limited.
        self.scratch = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bed", dir="/tmp")))
        self.address = f"{_SUBNET}.1" if bridged else LOOPBACK
        self.token = secrets.token_hex(32)
        self.unshared = self.scratch / "unshared"  # each node has a folder of its own here
        self.head = self.dashboard = None
        self._numbers = itertools.count(2)
        for name in ("home", "site", "ray", "unshared"):
            (self.scratch / name).mkdir()
        # Without this file Ray asks the cloud metadata addresses who it runs on.
        (self.scratch / "home/ray_bootstrap_config.yaml").write_text("{}\n")
        shutil.copy(Path(__file__).with_name("testbed_site.py"), self.scratch / "site/sitecustomize.py")
        self.environment = {name: os.environ[name] for name in _INHERITED if name in os.environ} | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HOME": str(self.scratch / "home"),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
            "PYTHONPATH": os.pathsep.join(map(str, (self.scratch / "site", ROOT))),
            "TESTBED_ADDRESS": self.address,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": str(int(bridged)),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": self.token,
            # With no credentials obstore would ask the instance metadata address. A testbed's S3 replaces these.
            "AWS_ACCESS_KEY_ID": "unused",
            "AWS_SECRET_ACCESS_KEY": "unused",
            "AWS_ENDPOINT_URL": f"http://{LOOPBACK}:1",
        }
        if bridged:
            ip("link", "add", _BRIDGE, "address", "02:00:00:00:00:01", "type", "bridge")
            self.callback(ip, "link", "delete", _BRIDGE)
            ip("address", "add", f"{self.address}/24", "dev", _BRIDGE)
            ip("link", "set", _BRIDGE, "up")

    def spawn(self, *command, namespaces=(), prepare="true", **changes):
        """A variable given as None is unset. With no resolv.conf, names are looked up on loopback only."""
        script = f'[ ! -e /etc/resolv.conf ] || mount --bind /dev/null /etc/resolv.conf && {prepare} && exec "$@"'
        wrapper = ["setpriv", "--pdeathsig", "KILL", "unshare", "--mount", *namespaces, "sh", "-c", script, "sh"]
        environment = {name: value for name, value in (self.environment | changes).items() if value is not None}
        watched = Watched([*wrapper, *map(str, command)], environment)
        self.callback(watched.end)
        return watched

    def xva(self, *arguments, status=0, **changes):
        """The output of a command that ends with this status, and with no traceback."""
        command = self.spawn("xva", *arguments, **changes)
        assert command.finish() == status and "Traceback" not in command.output, command.output
        return command.output

    def start_head(self, cpus, dashboard=False):
        port = free_port()
        options = [f"--include-dashboard={dashboard}", "--no-monitor"]
        if dashboard:
            options.append(f"--dashboard-port={(dashboard_port := free_port())}")
            self.dashboard = f"http://{LOOPBACK}:{dashboard_port}"
        options += [f"--temp-dir={self.scratch / 'ray'}", f"--system-config={json.dumps(_SYSTEM_CONFIG)}"]
        head = self.spawn(
            *_ray_start(self.address, cpus, 0),
            "--head",
            f"--port={port}",
            *options,
            TESTBED_DASHBOARD="1" if dashboard else None,
        )
        head.expect("Ray runtime started")
        self.head = f"{self.address}:{port}"
        return head

    def add_node(self, cpus=1, gpus=0):
        """Returns before it has joined."""
        return Node(self, next(self._numbers), cpus, gpus)


class Node:
    """A Ray node with its own network, mounts and process ids, so that ending its first process ends them all."""

    def __init__(self, site, number, cpus, gpus):
        self.address = f"{_SUBNET}.{number}"
        self._link = f"{_BRIDGE}-{number}"
        mounts = [f"mount -t tmpfs none {folder}" for folder in (site.unshared, site.scratch / "ray")]
        wait_for_link = "echo unshared && until ip address show up | grep -q xva-node; do sleep 0.02; done"
        self.ray = site.spawn(
            *_ray_start(self.address, cpus, gpus),
            f"--address={site.head}",
            namespaces=["--net", "--pid", "--kill-child", "--mount-proc"],
            prepare=" && ".join([*mounts, wait_for_link]),
            TESTBED_ADDRESS=self.address,
        )
        self.ray.expect("unshared")
        pid = self.ray.process.pid
        ip("link", "add", self._link, "master", _BRIDGE, "up", "type", "veth", "peer", "xva-node", "netns", pid)
        ip("link", "set", "lo", "up", inside=pid)
        ip("address", "add", f"{self.address}/24", "dev", "xva-node", inside=pid)
        ip("link", "set", "xva-node", "up", inside=pid)
        site.callback(self._unplug)

    def joined(self):
        self.ray.expect("Ray runtime started")
        return self

    def cut_off(self):
        """Its packets vanish, and its processes live on."""
        ip("link", "set", self._link, "nomaster")

    def kill(self):
        kill_all(family(self.ray.process))

    def _unplug(self):
        # The system removes a dead node's link only some time later.
        subprocess.run(["ip", "link", "delete", self._link], capture_output=True)


def actors(ray, title):
    """The processes under a `ray start` whose titles begin so. Ray adds the method that an actor is running."""
    found = []
    for process in family(ray.process):
        with suppress(psutil.NoSuchProcess):
            if "".join(process.cmdline()).startswith(f"ray::{title}"):
                found.append(process)
    return found


def _ray_start(address, cpus, gpus):
    resources = [f"--num-cpus={cpus}", f"--num-gpus={gpus}", "--object-store-memory=80000000"]
    ports = ["--min-worker-port=0", "--max-worker-port=0", f"--dashboard-agent-listen-port={free_port()}"]
    return [
        "ray",
        "start",
        "--block",
        "--include-log-monitor=false",
        f"--node-ip-address={address}",
        *resources,
        *ports,
    ]
