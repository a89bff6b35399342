"""A child process whose output is watched as it comes."""

import os
import re
import select
import signal
import subprocess
import time
from contextlib import suppress

import psutil

PATIENCE = 180  # seconds


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return found


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def family(process):
    with suppress(psutil.NoSuchProcess):
        return [process, *process.children(recursive=True)]
    return []


def kill_all(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


class Watched:
    def __init__(self, command, environment):
        self.process = psutil.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        self.output = ""
        self._searched = 0

    def read(self, timeout=0):
        """Take in what has been written. False once the output has ended."""
        while select.select([self.process.stdout], [], [], timeout)[0]:
            if not (data := os.read(self.process.stdout.fileno(), 2**16)):
                return False
            self.output = self.output + data.decode(errors="replace")
            timeout = 0
        return True

    def next_match(self, pattern):
        """The next line that matches, or None if the output ends first."""
        deadline = time.monotonic() + PATIENCE
        is_open = True
        while not (found := re.compile(pattern, re.MULTILINE).search(self.output, self._searched)):
            if not is_open:
                return None
            assert time.monotonic() < deadline, f"no {pattern!r} in time:\n{self.output}"
            is_open = self.read(1)
        self._searched = found.end()
        return found

    def expect(self, pattern):
        assert self.next_match(pattern), f"ended without {pattern!r}:\n{self.output}"

    def hold(self):
        """Stop the process where it is, and read all that it has said."""
        self.process.send_signal(signal.SIGSTOP)
        while is_running(self.process) and self.process.status() != psutil.STATUS_STOPPED:
            time.sleep(0.001)
        self.read()

    def release(self):
        self.process.send_signal(signal.SIGCONT)

    def finish(self):
        """The exit status."""
        self.next_match(r"(?!)")
        return self.process.wait(PATIENCE)

    def end(self):
        kill_all(family(self.process))
        self.process.wait(PATIENCE)
        self.process.stdout.close()
